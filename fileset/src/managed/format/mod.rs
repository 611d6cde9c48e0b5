//! What is stored, as values and as bytes. Nothing here does I/O.

pub(super) mod blocks;
pub(super) mod catalog;
pub(super) mod history;
pub(super) mod row;
pub(super) mod update;
pub(super) mod wire;

/// Of everything in a family's directories but the database, which has its own.
/// `docs/storage-format.md` describes it.
pub(super) const VERSION: u8 = 1;
