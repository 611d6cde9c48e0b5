//! What a panic ends.
