//! An open family.
//!
//! An update is worked out in a `draft` under the writer's lock, appended to the log, and laid over
//! the database in memory. Its caller waits for the log with no lock held. A `checkpoint` later
//! moves many updates into the database at once. Readers take only short locks, on memory.
//!
//! Locks are taken in this order: `keeper`, `writer`, `gate`, `tables`.

mod cache;
mod checkpoint;
pub(super) mod draft;
mod open;
pub(super) mod owner;
mod recovery;
pub(super) mod reshape;
pub(super) mod retained;
pub(super) mod room;
pub(super) mod server;
pub(super) mod sharing;
pub(super) mod slot;
mod space;
pub(super) mod tables;
pub(super) mod view;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use hashlink::LruCache;
use parking_lot::{Mutex, RwLock};
use rusqlite::Connection;

pub(super) use open::{needs_visit, read_roster};
pub(super) use space::Placed;

use super::disk::Health;
use super::disk::allocator::Allocator;
use super::disk::database::Readers;
use super::disk::lock::Lock;
use super::disk::log::Log;
use super::disk::page_sums::PageSums;
use super::disk::pool::{FamilyId, Pool};
use super::disk::segments::Segments;
use super::format::history::Chore;
use super::format::update::{Counters, Sequence};
use crate::{FilesetId, ObjectId, WriteVerifier};

pub(crate) struct Family {
    pub id: FamilyId,
    pub dir: PathBuf,
    pub home: Arc<Pool>,
    pub server: Arc<server::Server>,
    pub retained: Arc<retained::Retained>,
    journals: Arc<sharing::Journals>,
    pub verifier: WriteVerifier,
    pub health: Arc<Health>,
    pub log: Log,
    pub segments: Segments,
    pub allocator: Mutex<Allocator>,
    /// Counts the times that blocks were freed, for readers that hold an old map.
    pub frees: AtomicU64,
    /// Some fileset may have objects without names.
    pub has_orphans: AtomicBool,
    /// Where objects were last found that old handles name.
    heirs: Mutex<LruCache<ObjectId, FilesetId>>,
    /// The members that a damaged database no longer has. They have not been destroyed.
    lost: Vec<FilesetId>,
    pub page_sums: Arc<PageSums>,
    pub readers: Readers,
    pub keeper: Mutex<Keeper>,
    pub writer: Mutex<Writer>,
    /// Shut while the database and the catalog in memory disagree about who holds an object.
    gate: RwLock<()>,
    tables: RwLock<tables::Tables>,
    /// Last, so that it is released when all else is closed.
    _lock: Lock,
}

/// The right to write to the database.
pub(crate) struct Keeper {
    pub connection: Connection,
    pub chores: Vec<Chore>,
    /// The log of a crash has been read, and is not yet in the database.
    is_recovering: bool,
}

/// The right to make the next update.
pub(crate) struct Writer {
    pub counters: Counters,
    pub deeds: sharing::DeedCounts,
    /// Each file's last update whose blocks are not in the log, since the checkpoint before last.
    pub unlogged: HashMap<ObjectId, Sequence>,
}
