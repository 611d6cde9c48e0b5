//! Promising room to the other locations, and asking them for it.
//!
//! Half of a pool's free room is divided among all replicated filesets, and the other half among
//! those that are being written. A fileset's part is divided among its members. So the promises add
//! up to no more than the pool has, and an idle fileset's first write needs no question.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use super::messages::MakeRoom;
use super::request::PATIENCE;
use super::{Group, Hub};
use crate::clock::now;

/// A fileset counts as being written for so long after another location's last update or question.
const BUSY_MS: u64 = 5000;

/// How many replicated filesets a server has, in all its pools.
#[derive(Default)]
pub(super) struct Claimants {
    all: AtomicU64,
    busy: AtomicU64,
}

impl Hub {
    pub(super) fn count_claimants(&self, groups: &[Arc<Group>]) {
        let busy = groups.iter().filter(|group| group.is_busy()).count();
        self.claimants.all.store(groups.len() as u64, Relaxed);
        self.claimants.busy.store(busy as u64, Relaxed);
    }
}

impl Group {
    fn is_busy(&self) -> bool {
        now().0 < self.busy_until_ms.load(Relaxed)
    }

    pub(super) fn note_busy(&self) {
        let now_ms = now().0;
        if self.busy_until_ms.swap(now_ms + BUSY_MS, Relaxed) <= now_ms {
            self.hub.claimants.busy.fetch_add(1, Relaxed);
        }
    }

    /// Measures the pool, so it may wait for a disk.
    pub(super) fn renew_room(&self) {
        let Ok(available_bytes) = self.local().and_then(|it| it.shared.available_bytes()) else {
            return;
        };
        let Claimants { all, busy } = &self.hub.claimants;
        let part = |count: &AtomicU64| available_bytes / 2 / count.load(Relaxed).max(1);
        let own_bytes = part(all) + if self.is_busy() { part(busy) } else { 0 };
        let machine = &mut self.core.lock().machine;
        machine.set_room(own_bytes / machine.view().members.len().max(1) as u64);
    }

    /// For a location that is about to refuse an update for want of room here.
    pub(super) fn make_room(&self) {
        self.note_busy();
        if let Err(cause) = self.local().and_then(|it| it.shared.make_room()) {
            tracing::debug!("fileset {}: cannot make room: {cause}", self.id);
        }
        self.renew_room();
    }

    /// When it returns true, the machine knows the most room that the members can promise.
    pub(super) fn ask_for_room(&self, until: Instant) -> bool {
        // The first survey gives them every deletion, and the second brings their reports.
        let ask_each = || {
            let others = self.members().into_iter().filter(|&to| to != self.me);
            others.for_each(|to| _ = self.ask(to, MakeRoom, PATIENCE / 2));
        };
        self.survey(until).map(|()| ask_each()).and_then(|()| self.survey(until)).is_ok()
    }
}
