//! Copies that are damaged, emptied, older or half filled.
