//! What all of a server's families share.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Instant;

use parking_lot::{Condvar, Mutex, RwLock};

use super::Family;
use super::cache::Cache;
use super::slot::Slot;
use crate::FilesetId;
use crate::managed::config::Config;
use crate::managed::disk::pool::Pools;

pub(crate) struct Server {
    pub config: Config,
    pub pools: Arc<Pools>,
    pub started: Instant,
    pub is_stopped: AtomicBool,
    /// The families that are open.
    pub open: Mutex<Vec<Arc<Slot>>>,
    /// The filesets that old handles, of the filesets that they came out of, no longer reach.
    pub hidden: RwLock<HashSet<FilesetId>>,
    /// The memory that updates take until they are in their databases.
    pub(super) pending_bytes: AtomicUsize,
    pub(super) cache: Cache,
    has_work: Mutex<bool>,
    work_came: Condvar,
}

impl Server {
    pub(crate) fn new(config: Config) -> Self {
        Self {
            cache: Cache::new(config.memory_bytes / 4 * 3),
            config,
            pools: Arc::default(),
            started: Instant::now(),
            is_stopped: AtomicBool::new(false),
            open: Mutex::default(),
            hidden: RwLock::default(),
            pending_bytes: AtomicUsize::new(0),
            has_work: Mutex::new(false),
            work_came: Condvar::new(),
        }
    }

    pub(super) fn pending_max_bytes(&self) -> usize {
        self.config.memory_bytes / 4
    }

    pub(crate) fn open_slots(&self) -> Vec<Arc<Slot>> {
        self.open.lock().clone()
    }

    pub(crate) fn open_families(&self) -> Vec<Arc<Family>> {
        self.open_slots().iter().filter_map(|slot| slot.if_open()).collect()
    }

    pub(crate) fn wake_housekeeper(&self) {
        *self.has_work.lock() = true;
        self.work_came.notify_all();
    }

    pub(crate) fn wait_for_work(&self) {
        let mut has_work = self.has_work.lock();
        if !*has_work {
            self.work_came.wait_for(&mut has_work, self.config.tick);
        }
        *has_work = false;
    }
}
