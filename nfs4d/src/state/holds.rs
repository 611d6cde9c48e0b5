//! What the journal says, or is about to say, that each client holds on each file.
//!
//! The record always covers the truth: it grows before a lock is granted, and shrinks only once
//! the client has left the file alone for a moment. A database that locks a thousand times a second
//! therefore costs two writes, not a thousand a second.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nfs4_proto::Verifier;

use super::{ClientId, ClientName, FileKey, Grant, Range, RangeSet, State};

const QUIET: Duration = Duration::from_secs(1);
/// More ranges than this are recorded as the whole file.
const RECORDED_RANGES: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct HoldKey {
    pub file: FileKey,
    pub client: Arc<ClientName>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Hold {
    /// Of the run of the client that holds it.
    pub verifier: Verifier,
    pub deny: u32,
    pub ranges: RangeSet,
    /// The access that a delegation keeps from others. Its holder may have any lock.
    pub delegated: u32,
    /// It may have been taken through another server, which the client reclaims it through.
    pub is_relayed: bool,
}

impl Hold {
    pub(super) fn is_empty(&self) -> bool {
        self.excludes() == 0 && self.ranges.is_empty()
    }

    pub(super) fn excludes(&self) -> u32 {
        self.deny | self.delegated
    }

    fn has_modes_of(&self, other: &Self) -> bool {
        other.deny & !self.deny == 0 && other.delegated & !self.delegated == 0
    }
}

/// Changes for the journal. `None` deletes.
pub(crate) struct HoldBatch {
    pub changes: Vec<(HoldKey, Option<Hold>)>,
    version: u64,
}

pub(super) struct Holds {
    recorded: HashMap<HoldKey, Hold>,
    /// Records that may say too much, and when their client last touched the file.
    unsettled: HashMap<HoldKey, Instant>,
    /// Records that differ from the journal, and the version at which they last changed.
    unwritten: HashMap<FileKey, HashMap<Arc<ClientName>, u64>>,
    /// Files on which the journal still shows a deny mode or delegation that has ended, with the version.
    lifted: HashMap<FileKey, u64>,
    version: u64,
}

impl Holds {
    pub(super) fn new(recorded: impl Iterator<Item = (HoldKey, Hold)>) -> Self {
        Self {
            recorded: recorded.collect(),
            unsettled: HashMap::new(),
            unwritten: HashMap::new(),
            lifted: HashMap::new(),
            version: 0,
        }
    }

    /// A delegation that was given up willingly is never reclaimed, so nobody need wait for its record to go.
    fn set(&mut self, key: HoldKey, hold: Hold, is_willing: bool) {
        let lifts = self.recorded.get(&key).is_some_and(|old| match is_willing {
            true => old.deny & !hold.deny != 0,
            false => !hold.has_modes_of(old),
        });
        let changed = if hold.is_empty() {
            self.recorded.remove(&key).is_some()
        } else {
            self.recorded.insert(key.clone(), hold.clone()) != Some(hold)
        };
        if changed {
            self.version += 1;
            self.unwritten.entry(key.file).or_default().insert(key.client, self.version);
        }
        if lifts {
            self.lifted.insert(key.file, self.version);
        }
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        let Self { recorded, unsettled, unwritten, lifted, version: _ } = self;
        recorded.is_empty() && unsettled.is_empty() && unwritten.is_empty() && lifted.is_empty()
    }
}

impl State {
    /// Makes the record cover the deny mode and delegation of `modes`, and a range. True once the
    /// journal has that and every other change for the file, such as the end of a revoked client's hold.
    pub(super) fn record_hold(
        &mut self,
        id: ClientId,
        file: FileKey,
        modes: &Hold,
        range: Option<Range>,
        now: Instant,
    ) -> bool {
        let client = &self.clients[&id];
        let key = HoldKey { file, client: client.name.clone() };
        let recorded = self.holds.recorded.get(&key);
        let covers = |hold: &Hold| range.is_none_or(|range| hold.ranges.covers(range));
        // A record from before the client's own restart would be thrown away at ours.
        let is_current =
            |hold: &Hold| hold.verifier == client.verifier && hold.is_relayed >= client.is_relayed;
        if !recorded.is_some_and(|h| is_current(h) && h.has_modes_of(modes) && covers(h)) {
            let mut hold = recorded.cloned().unwrap_or_default();
            (hold.verifier, hold.deny) = (client.verifier, hold.deny | modes.deny);
            hold.delegated |= modes.delegated;
            hold.is_relayed |= client.is_relayed;
            if let Some(range) = range.filter(|_| !covers(&hold)) {
                // A client that takes a second range is likely to take more.
                hold.ranges.insert(if hold.ranges.is_empty() { range } else { Range::ALL }, ());
            }
            self.holds.set(key.clone(), hold, true);
        }
        self.holds.unsettled.insert(key, now);
        !self.holds.unwritten.contains_key(&file)
    }

    /// Grants access to a file once the journal shows no ended deny mode on it. Before that, a
    /// restart would give the reservation back as if nobody had used the file in between.
    pub(super) fn once_lifted<T>(&self, file: FileKey, outcome: T) -> Grant<T> {
        if self.holds.lifted.contains_key(&file) {
            Grant::Unrecorded
        } else {
            Grant::Decided(outcome)
        }
    }

    pub(super) fn has_lifted_holds(&self, is_chosen: impl Fn(&FileKey) -> bool) -> bool {
        self.holds.lifted.keys().any(is_chosen)
    }

    /// The client has closed or narrowed an open whose deny mode was `deny`.
    pub(super) fn open_shrank(&mut self, id: ClientId, file: FileKey, deny: u32, now: Instant) {
        self.hold_may_shrink(id, file, now);
        // At once, because a recorded deny mode stops others from reclaiming their opens.
        if deny != 0 {
            self.settle_hold(file, &self.clients[&id].name.clone());
        }
    }

    /// The client has changed what it holds on the file in the ordinary way, not by reclaiming.
    pub(super) fn hold_may_shrink(&mut self, id: ClientId, file: FileKey, now: Instant) {
        let key = HoldKey { file, client: self.clients[&id].name.clone() };
        if self.holds.recorded.contains_key(&key) {
            // 4.0 has no RECLAIM_COMPLETE, but clients reclaim a file's locks before they use it.
            if !key.client.uses_sessions {
                self.reclaims.remove(file, &key.client);
            }
            self.holds.unsettled.insert(key, now);
        }
    }

    /// What the client holds on the file, with what it may still reclaim.
    pub(super) fn exact_hold(&self, file: FileKey, name: &Arc<ClientName>) -> Hold {
        let mut hold = self.reclaims.awaited(file, name).cloned().unwrap_or_default();
        let id = self.records(name).confirmed;
        if let Some((_, offer)) = id.and_then(|id| self.delegation_of(id, file)) {
            hold.verifier = self.clients[&offer.client].verifier;
            hold.delegated |= offer.kind.excludes();
        }
        if let (Some(id), Some(state)) = (id, self.files.get(&file)) {
            hold.verifier = self.clients[&id].verifier;
            hold.is_relayed |= self.clients[&id].is_relayed;
            let opens = state
                .denying
                .iter()
                .map(|key| &self.opens[key])
                .filter(|open| open.holder.client == id);
            hold.deny = opens.fold(hold.deny, |deny, open| deny | open.share.deny);
            let sets = state
                .locks
                .iter()
                .map(|key| &self.locks[key])
                .filter(|set| set.holder.client == id);
            hold.ranges.add_all(sets.flat_map(|set| set.ranges.iter()));
        }
        hold
    }

    /// Shrinks a record to the truth.
    pub(super) fn settle_hold(&mut self, file: FileKey, name: &Arc<ClientName>) {
        self.settle(file, name, false);
    }

    fn settle(&mut self, file: FileKey, name: &Arc<ClientName>, is_willing: bool) {
        let mut hold = self.exact_hold(file, name);
        if hold.ranges.len() > RECORDED_RANGES {
            hold.ranges.insert(Range::ALL, ());
        }
        let key = HoldKey { file, client: name.clone() };
        self.holds.unsettled.remove(&key);
        self.holds.set(key, hold, is_willing);
    }

    pub(super) fn settle_quiet_holds(&mut self, now: Instant) {
        self.settle_holds(|touched| now >= touched + QUIET);
    }

    pub(crate) fn settle_all_holds(&mut self) {
        self.settle_holds(|_| true);
    }

    fn settle_holds(&mut self, is_due: impl Fn(Instant) -> bool) {
        let due = self.holds.unsettled.iter().filter(|&(_, &touched)| is_due(touched));
        for key in Vec::from_iter(due.map(|(key, _)| key.clone())) {
            self.settle(key.file, &key.client, true);
        }
    }

    pub(crate) fn unwritten_holds(&self) -> HoldBatch {
        let keys = self.holds.unwritten.iter().flat_map(|(&file, clients)| {
            clients.keys().map(move |client| HoldKey { file, client: client.clone() })
        });
        let changes =
            keys.map(|key| (key.clone(), self.holds.recorded.get(&key).cloned())).collect();
        HoldBatch { changes, version: self.holds.version }
    }

    /// For a journal that is written anew.
    pub(crate) fn all_holds(&self) -> HoldBatch {
        let holds = self.holds.recorded.iter().map(|(key, hold)| (key.clone(), Some(hold.clone())));
        HoldBatch { changes: holds.collect(), version: self.holds.version }
    }

    pub(crate) fn holds_written(&mut self, batch: &HoldBatch) {
        self.holds.lifted.retain(|_, &mut version| version > batch.version);
        self.holds.unwritten.retain(|_, clients| {
            clients.retain(|_, &mut version| version > batch.version);
            !clients.is_empty()
        });
    }
}
