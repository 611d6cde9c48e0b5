//! Voters whose copy of the cell's database is older or differs.
