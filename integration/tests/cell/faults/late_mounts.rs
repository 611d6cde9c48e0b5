//! Exports whose file system is mounted late, or is not the same as before.
