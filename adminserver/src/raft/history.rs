//! Compares copies of the database, and decides which of two that differ gives way. It has no I/O.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use openraft::LogId;
use openraft::type_config::alias::LogIdOf;
use serde::{Deserialize, Serialize};

use super::Types;

/// What one copy has applied.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct History {
    pub applied: Option<LogIdOf<Types>>,
    /// The first entry that it has of each of the latest leaders, oldest first.
    pub terms: Vec<LogIdOf<Types>>,
    pub revision: u64,
    /// The exclusive or of the hashes of all records.
    pub digest: u64,
    /// Two sets while the voters change.
    pub voters: Vec<BTreeSet<u64>>,
}

impl History {
    pub(super) fn all_voters(&self) -> BTreeSet<u64> {
        self.voters.iter().flatten().copied().collect()
    }

    fn entry_at(&self, index: u64) -> Option<LogIdOf<Types>> {
        self.applied.filter(|last| index <= last.index)?;
        let start = self.terms.iter().rfind(|start| start.index <= index)?;
        Some(LogId::new(start.leader_id, index))
    }

    /// Whether the two have applied different entries, which Raft can neither notice nor undo.
    pub(super) fn has_forked_from(&self, other: &Self) -> bool {
        let Some((ours, theirs)) = self.applied.zip(other.applied) else { return false };
        let shared = ours.index.min(theirs.index);
        ours.cmp(&theirs) != ours.index.cmp(&theirs.index)
            || self.entry_at(shared).zip(other.entry_at(shared)).is_some_and(|(a, b)| a != b)
    }

    pub(super) fn differs_from(&self, other: &Self) -> bool {
        self.has_forked_from(other) || self.applied == other.applied && self.digest != other.digest
    }

    /// Whether the two have forked, and only this one has had a write since.
    pub(super) fn supersedes(&self, other: &Self) -> bool {
        let their_last_write = other.entry_at(other.revision);
        self.has_forked_from(other)
            && self.revision > other.revision
            && their_last_write.is_some()
            && their_last_write == self.entry_at(other.revision)
    }
}

/// The server to whose copy that of `me` must give way, if any. `all` includes `me`.
///
/// A copy that loses no write by giving way does so. Otherwise one gives way if a majority of the
/// voters differs from it. If all differ from each other, the one that has got furthest stays.
pub(super) fn overruled_by(me: u64, all: &BTreeMap<u64, &History>) -> Option<u64> {
    let own = all.get(&me)?;
    if let Some((&id, _)) = all.iter().find(|(_, other)| other.supersedes(own)) {
        return Some(id);
    }
    let voters = own.all_voters();
    let opponents = |of: &History| {
        let opposes = |other: &History| other.differs_from(of) && !of.supersedes(other);
        Vec::from_iter(
            voters.iter().copied().filter(|id| all.get(id).is_some_and(|it| opposes(it))),
        )
    };
    let rank =
        |id: &u64| (voters.contains(id), Reverse(opponents(all[id]).len()), all[id].applied, *id);
    let against = opponents(own);
    let is_majority = against.len() * 2 > voters.len();
    against.into_iter().max_by_key(rank).filter(|best| is_majority && rank(best) > rank(&me))
}
