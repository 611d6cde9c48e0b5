//! Keeps a name from being replaced between the two steps of a client's last try at an open.
//!
//! From 4.1 on, Linux opens a file that it has cached by its handle, and tries again if that is stale.
//! Its last try is a LOOKUP and then an OPEN of the handle (`nfs4_do_lookup_revalidate`). If the name
//! is replaced once more between those two, the program gets ESTALE. To keep the old file for that
//! OPEN would show replaced contents to later ones, so the replacement waits instead.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use crate::state::{ClientId, FileKey};

/// For so long after a stale OPEN, a client's LOOKUP may be a step of its next try.
const RETRY_TIME: Duration = Duration::from_secs(1);
/// For so long after such a LOOKUP, the file keeps its name.
const HOLD_TIME: Duration = Duration::from_millis(500);
const HOLDS_MAX: usize = 4096;

/// Each entry has the time at which it ends.
#[derive(Default)]
pub(crate) struct Reopens {
    clients: RwLock<HashMap<ClientId, Instant>>,
    holds: RwLock<HashMap<FileKey, Instant>>,
}

impl Reopens {
    pub(crate) fn note_stale_open(&self, client: ClientId, now: Instant) {
        self.clients.write().insert(client, now + RETRY_TIME);
    }

    pub(crate) fn is_retrying(&self, client: ClientId) -> bool {
        self.clients.read().get(&client).is_some_and(|&end| Instant::now() < end)
    }

    /// The caller has had a lock on the file's name since before it found the file. A hold is never
    /// prolonged, so that repeated look-ups cannot keep a name for good.
    pub(crate) fn hold(&self, file: FileKey, now: Instant) {
        let mut holds = self.holds.write();
        if holds.len() < HOLDS_MAX {
            holds.entry(file).or_insert(now + HOLD_TIME);
        }
    }

    /// How much longer the file must keep its name.
    pub(crate) fn time_held(&self, file: FileKey) -> Option<Duration> {
        self.holds.read().get(&file)?.checked_duration_since(Instant::now())
    }

    pub(crate) fn tick(&self, now: Instant) {
        self.clients.write().retain(|_, end| now < *end);
        self.holds.write().retain(|_, end| now < *end + RETRY_TIME);
    }
}
