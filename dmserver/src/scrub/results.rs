//! What the scrub last found in each fileset, and which are due. It is kept in the state directory.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use celldb::{ScrubSettings, UnixTime};
use fileset::FilesetId;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::state_dir::{self, Stored};
use crate::{Fault, StateDir};

/// A fileset that is new here, or whose last pass left anything open, is due after this at most.
const RETRY: Duration = Duration::from_secs(3600);
const SAVE_INTERVAL: Duration = Duration::from_secs(10);

/// One pass over a location and its snapshots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubResult {
    /// In seconds since 1970.
    pub finished: UnixTime,
    pub verified_bytes: u64,
    pub mended_blocks: u64,
    /// What needs the operator.
    pub problems: Vec<String>,
}

/// For the metrics. The counts begin with the daemon.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ScrubTotals {
    pub verified_bytes: u64,
    pub mended_blocks: u64,
    pub filesets_with_problems: u64,
    /// Of the filesets that have had a pass, or 0.
    pub oldest_finished: UnixTime,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Saved {
    filesets: BTreeMap<FilesetId, ScrubResult>,
}

impl Stored for Saved {
    const FORMAT: u32 = 1;
}

pub(crate) struct ScrubResults(Mutex<State>);

#[derive(Default)]
struct State {
    saved: Saved,
    /// Since when each fileset has waited that has had no pass, or no conclusive one.
    waiting: HashMap<FilesetId, Instant>,
    /// A `check` has shown that the last result may be out of date.
    urgent: Vec<FilesetId>,
    totals: ScrubTotals,
    is_changed: bool,
    saved_at: Option<Instant>,
}

impl ScrubResults {
    /// Results that cannot be read only make the next passes come sooner.
    pub(crate) fn load(state: &StateDir) -> Self {
        let saved = state_dir::read(&state.scrub_results()).ok().flatten().unwrap_or_default();
        Self(State { saved, ..State::default() }.into())
    }

    /// Those that have gone longest without a pass come first. A jump of the wall clock, either way,
    /// only brings a pass forward.
    pub(super) fn due(
        &self,
        filesets: impl Iterator<Item = FilesetId>,
        settings: ScrubSettings,
    ) -> Vec<FilesetId> {
        let State { saved, waiting, urgent, .. } = &mut *self.0.lock();
        let (retry, now) =
            (RETRY.min(Duration::from_secs(settings.every_seconds)), UnixTime::now());
        let mut due = Vec::from_iter(filesets.filter(|id| {
            let last = saved.filesets.get(id);
            if last.is_none_or(|it| !it.problems.is_empty()) {
                waiting.entry(*id).or_insert_with(Instant::now);
            }
            let is_old = |it: &ScrubResult| it.finished.0.abs_diff(now.0) >= settings.every_seconds;
            urgent.contains(id)
                || waiting.get(id).map_or(last.is_some_and(is_old), |it| it.elapsed() >= retry)
        }));
        urgent.retain(|id| !due.contains(id));
        due.sort_by_key(|id| saved.filesets.get(id).map(|it| it.finished));
        due
    }

    pub(super) fn record(&self, id: FilesetId, result: ScrubResult, is_conclusive: bool) {
        let state = &mut *self.0.lock();
        state.totals.verified_bytes += result.verified_bytes;
        state.totals.mended_blocks += result.mended_blocks;
        state.saved.filesets.insert(id, result);
        state.is_changed = true;
        match is_conclusive {
            true => state.waiting.remove(&id),
            false => state.waiting.insert(id, Instant::now()),
        };
    }

    pub(super) fn postpone(&self, id: FilesetId) {
        self.0.lock().waiting.insert(id, Instant::now());
    }

    /// After a `check`, the fileset is scrubbed again at once if its last result may be out of date.
    pub(crate) fn note_check(&self, id: FilesetId, has_found_problems: bool) {
        let state = &mut *self.0.lock();
        let has_problems = state.saved.filesets.get(&id).is_some_and(|it| !it.problems.is_empty());
        if (has_problems || has_found_problems) && !state.urgent.contains(&id) {
            state.urgent.push(id);
        }
    }

    pub(super) fn retain(&self, is_here: impl Fn(FilesetId) -> bool) {
        let state = &mut *self.0.lock();
        let count = state.saved.filesets.len();
        state.saved.filesets.retain(|&id, _| is_here(id));
        state.waiting.retain(|&id, _| is_here(id));
        state.urgent.retain(|&id| is_here(id));
        state.is_changed |= state.saved.filesets.len() < count;
    }

    pub(super) fn save_if_due(&self, dir: &StateDir) {
        let mut state = self.0.lock();
        if !state.is_changed || state.saved_at.is_some_and(|at| at.elapsed() < SAVE_INTERVAL) {
            return;
        }
        (state.is_changed, state.saved_at) = (false, Some(Instant::now()));
        let (saved, path) = (state.saved.clone(), dir.scrub_results());
        drop(state);
        // A damaged file is not written over, so it is removed for the next time.
        if let Err(cause) = state_dir::write(&path, &saved) {
            tracing::warn!("cannot save the results of the scrub: {cause}");
            std::fs::remove_file(path).ok();
        }
    }

    pub(crate) fn of(&self, id: FilesetId) -> Option<ScrubResult> {
        self.0.lock().saved.filesets.get(&id).cloned()
    }

    pub(crate) fn faults(&self) -> Vec<Fault> {
        let state = self.0.lock();
        let faults = state.saved.filesets.iter().flat_map(|(&fileset, result)| {
            let fault =
                move |cause: &String| Fault { fileset, is_outage: false, cause: cause.clone() };
            result.problems.iter().map(fault)
        });
        faults.collect()
    }

    pub(crate) fn totals(&self) -> ScrubTotals {
        let state = self.0.lock();
        let results = || state.saved.filesets.values();
        ScrubTotals {
            filesets_with_problems: results().filter(|it| !it.problems.is_empty()).count() as u64,
            oldest_finished: results().map(|it| it.finished).min().unwrap_or_default(),
            ..state.totals
        }
    }
}
