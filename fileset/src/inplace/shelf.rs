//! Snapshots that are kept between the calls of a listing, within a budget.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::StoreKey;
use super::snapshot::Snapshot;
use crate::{Change, ObjectRef};

const READINGS_MAX: usize = 256;
/// A reading that was used this recently probably has a listing in progress.
const ACTIVE_FOR: Duration = Duration::from_secs(10);
const IDLE_MAX: Duration = Duration::from_secs(60);

/// A snapshot, and how it came about.
pub(super) struct Reading {
    pub(super) dir: (StoreKey, ObjectRef),
    pub(super) snapshot: Snapshot,
    /// The directory's change value beforehand, unless a later change could have the same.
    pub(super) change: Option<Change>,
    pub(super) began: Instant,
    pub(super) cost: Duration,
}

pub(super) struct Shelf {
    budget_bytes: usize,
    /// With the time of last use, the oldest first.
    readings: Mutex<Vec<(Arc<Reading>, Instant)>>,
}

impl Shelf {
    pub(super) const fn new(budget_bytes: usize) -> Self {
        Self { budget_bytes, readings: Mutex::new(Vec::new()) }
    }

    pub(super) fn find(&self, test: impl Fn(&Reading) -> bool) -> Option<Arc<Reading>> {
        let mut readings = self.readings.lock();
        let position = readings.iter().rposition(|(reading, _)| test(reading))?;
        let (reading, _) = readings.remove(position);
        readings.push((reading.clone(), Instant::now()));
        Some(reading)
    }

    pub(super) fn put(&self, reading: Arc<Reading>) {
        let mut readings = self.readings.lock();
        readings.push((reading, Instant::now()));
        let mut bytes: usize = readings.iter().map(|(kept, _)| kept.snapshot.size_bytes()).sum();
        while readings.len() > 1 && (bytes > self.budget_bytes || readings.len() > READINGS_MAX) {
            bytes -= readings.remove(0).0.snapshot.size_bytes();
        }
    }

    pub(super) fn drop_where(&self, test: impl Fn(&Reading) -> bool) {
        self.readings.lock().retain(|(reading, _)| !test(reading));
    }

    pub(super) fn drop_idle(&self) {
        self.readings.lock().retain(|(_, used)| used.elapsed() < IDLE_MAX);
    }

    /// The size for one more snapshot. If each took all it could, listings that run side by side
    /// would push each other out, and read their directories again at every call.
    pub(super) fn fair_share_bytes(&self) -> usize {
        let readings = self.readings.lock();
        let active = readings.iter().filter(|(_, used)| used.elapsed() < ACTIVE_FOR);
        let (count, bytes) = active.fold((0, 0), |(count, bytes), (reading, _)| {
            (count + 1, bytes + reading.snapshot.size_bytes())
        });
        (self.budget_bytes / (count + 1)).max(self.budget_bytes.saturating_sub(bytes))
    }
}
