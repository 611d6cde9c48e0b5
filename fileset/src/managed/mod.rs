//! The managed store: filesets with snapshots, forks and quotas, kept in pools.
//!
//! A fileset is an ordered map of rows. With its snapshots, forks and promoted subtrees it makes a
//! *family*, which shares one database, one log and one set of block files.
//!
//! | Module | Its job |
//! |---|---|
//! | `format` | The stored values and their bytes |
//! | `disk` | The files: database, log, segments, pools |
//! | `family` | An open family: reading rows, applying updates, checkpoints, recovery |
//! | `ops` | The [`Store`](crate::Store) calls, as reads of rows and as updates |
//! | `admin` | [`Storage`]: what makes, copies, divides, checks and removes filesets |
//!
//! Each imports only those listed before it, and `config`.
//! `docs/storage-format.md` describes the files and why they survive a crash.

mod admin;
mod config;
mod disk;
mod family;
mod format;
mod ops;

pub use admin::{
    Assembly, Cause, DamagedPlace, Description, Fingerprint, NewFileset, Offer, PATCH_BYTES, Pace,
    Problem, Scrubbed, Shared, Step, Storage, StorageError, Touch, UNSEALED,
};
pub use config::Config;
pub use family::sharing::{Author, Deed, SyncJournal};
pub use format::blocks::BLOCK_BYTES;
pub use format::catalog::{Listed, PlacementRule};
pub use ops::image::{Image, LastIds, Record};
