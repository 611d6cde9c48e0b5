//! The files that are open, which outlive their last names.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

use parking_lot::Mutex;

use super::server::Server;
use crate::{ObjectRef, ObjectSpace};

type File = (ObjectSpace, ObjectRef);

/// Belongs to the slot, so it lasts while the family is closed.
#[derive(Default)]
pub(crate) struct Retained {
    holds: Mutex<HashMap<File, Hold>>,
    /// An orphan has been released.
    pub is_reaping_due: AtomicBool,
    /// When the family was taken over, if that was since the server started.
    claimed_at: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Hold {
    count: usize,
    /// The entry then stays after the last release, for the reaper to find.
    is_orphan: bool,
}

impl Retained {
    pub(crate) fn expect_reclaims(&self) {
        *self.claimed_at.lock() = Some(Instant::now());
    }

    /// Whether clients may still come back for files that they had open before this server had them.
    pub(crate) fn awaits_reclaims(&self, server: &Server) -> bool {
        self.claimed_at.lock().unwrap_or(server.started).elapsed() < server.config.reclaim_time
    }

    pub(crate) fn retain(&self, file: File) {
        self.holds.lock().entry(file).or_default().count += 1;
    }

    pub(crate) fn release(&self, file: File) {
        let mut holds = self.holds.lock();
        let Entry::Occupied(mut hold) = holds.entry(file) else { return };
        hold.get_mut().count = hold.get().count.saturating_sub(1);
        match hold.get() {
            Hold { count: 0, is_orphan: true } => self.is_reaping_due.store(true, SeqCst),
            Hold { count: 0, .. } => drop(hold.remove()),
            _ => {}
        }
    }

    pub(crate) fn is_retained(&self, file: File) -> bool {
        self.holds.lock().get(&file).is_some_and(|hold| hold.count > 0)
    }

    /// Whether anyone holds a file that has no name. If so, its release will be noted.
    pub(crate) fn keeps_orphan(&self, file: File) -> bool {
        let mut holds = self.holds.lock();
        let Some(hold) = holds.get_mut(&file) else { return false };
        hold.is_orphan = true;
        hold.count > 0
    }

    /// The files that have been released since the last call.
    pub(crate) fn take_released(&self) -> HashSet<File> {
        self.is_reaping_due.store(false, SeqCst);
        self.holds.lock().extract_if(|_, hold| hold.count == 0).map(|(file, _)| file).collect()
    }
}
