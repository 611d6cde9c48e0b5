//! One file's model, and the clients' turns at it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::history::{History, Outcome};
use crate::logs;

/// The check's cost grows with the factorial of this.
const OVERLAP_MAX: usize = 3;
const REMEMBERED_REQUESTS: usize = 3000;
const PRINTED_REQUESTS: usize = 15;

pub(crate) struct File {
    /// From the fileset's root.
    pub(crate) path: String,
    fileset: &'static str,
    turns: usize,
    /// How many turns are taken, and since when any has been.
    taken: Mutex<(usize, Instant)>,
    history: Mutex<History>,
    /// The latest requests by id, in the order of their ends, for a failure's report.
    latest: Mutex<VecDeque<(u64, String)>>,
}

/// The right to make requests for a file.
pub(crate) struct Access<'a> {
    pub(crate) file: &'a File,
    turns: usize,
}

impl File {
    pub(super) fn new(fileset: &'static str, path: String, may_overlap: bool) -> Self {
        let turns = if may_overlap { OVERLAP_MAX } else { 1 };
        let (history, latest) = (History::new().into(), Mutex::default());
        Self { path, fileset, turns, taken: (0, Instant::now()).into(), history, latest }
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

    fn fail(&self, id: u64, expected: &str) -> ! {
        let latest = self.latest.lock();
        let lines = Vec::from_iter(latest.iter().map(|(_, line)| line.as_str()));
        logs::append("history", &format!("{}/{}\n{}", self.fileset, self.path, lines.join("\n")));
        let end = latest.iter().position(|it| it.0 == id).map_or(lines.len(), |index| index + 1);
        // Ids are in the order of beginnings.
        let running = latest.iter().skip(end).filter(|it| it.0 < id);
        panic!(
            "{}/{} has the wrong contents in the last of these requests:\n{}\nIt should have {expected}{}",
            self.fileset,
            self.path,
            lines[end.saturating_sub(PRINTED_REQUESTS)..end].join("\n"),
            String::from_iter(running.map(|(_, line)| format!("\nStill running: {line}"))),
        );
    }
}

impl Access<'_> {
    /// Runs `request`, and checks its outcome against all others.
    pub(crate) fn record(&self, client: &str, request: impl FnOnce(&str) -> Outcome) {
        let (file, began) = (self.file, logs::now());
        let id = file.history.lock().begin();
        let outcome = request(&file.path);
        let mut history = file.history.lock();
        let mut latest = file.latest.lock();
        if latest.len() == REMEMBERED_REQUESTS {
            latest.pop_front();
        }
        latest.push_back((id, format!("{began} to {} {client}: {outcome}", logs::now())));
        drop(latest);
        if let Err((id, expected)) = history.end(id, outcome) {
            file.fail(id, &expected);
        }
    }
}

impl Drop for Access<'_> {
    fn drop(&mut self) {
        self.file.taken.lock().0 -= self.turns;
    }
}
