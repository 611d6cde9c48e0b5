//! One file's model, and the clients' turns at it.

use std::time::{Duration, Instant};

use integration::history::History;
use parking_lot::Mutex;

use super::Outcome;
use crate::logs;

/// The check's cost grows with the factorial of this.
const OVERLAP_MAX: usize = 3;

pub(crate) struct File {
    /// From the fileset's root.
    pub(crate) path: String,
    fileset: &'static str,
    turns: usize,
    /// How many turns are taken, and since when any has been.
    taken: Mutex<(usize, Instant)>,
    history: History<Outcome>,
}

/// The right to make requests for a file.
pub(crate) struct Access<'a> {
    pub(crate) file: &'a File,
    turns: usize,
}

impl File {
    pub(super) fn new(fileset: &'static str, path: String, may_overlap: bool) -> Self {
        let turns = if may_overlap { OVERLAP_MAX } else { 1 };
        Self {
            path,
            fileset,
            turns,
            taken: (0, Instant::now()).into(),
            history: History::default(),
        }
    }

    /// Access beside other clients, if there is a turn left.
    pub(crate) fn shared(&self) -> Option<Access<'_>> {
        self.take(1)
    }

    /// Access for one client alone, if no other has any.
    pub(crate) fn exclusive(&self) -> Option<Access<'_>> {
        self.take(self.turns)
    }

    /// For how long some client has had access.
    pub(crate) fn in_use_for(&self) -> Duration {
        let (taken, since) = *self.taken.lock();
        if taken == 0 { Duration::ZERO } else { since.elapsed() }
    }

    fn take(&self, turns: usize) -> Option<Access<'_>> {
        let (taken, since) = &mut *self.taken.lock();
        if *taken + turns > self.turns {
            return None;
        } else if *taken == 0 {
            *since = Instant::now();
        }
        *taken += turns;
        Some(Access { file: self, turns })
    }
}

impl Access<'_> {
    /// Runs `request`, and checks its outcome against all others.
    pub(crate) fn record(&self, client: &str, request: impl FnOnce(&str) -> Outcome) {
        let File { fileset, path, history, .. } = self.file;
        if let Err(violation) = history.record(client, || request(path)) {
            logs::fail(&format!("{fileset}/{path}"), violation);
        }
    }
}

impl Drop for Access<'_> {
    fn drop(&mut self) {
        self.file.taken.lock().0 -= self.turns;
    }
}
