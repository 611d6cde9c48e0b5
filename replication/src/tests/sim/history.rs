//! Judges what clients were told.
//!
//! Every request sees a key's whole history, so the order of writes is known and need not be
//! searched for. A history is then linearizable if all that was seen is a prefix of the final order,
//! and no request saw less than one that had ended before it began. Keys can be judged one by one.

use std::collections::BTreeMap;

use crate::tests::store::{Store, Write};
use crate::{Consistency, Epoch, Key, ServerId};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(in crate::tests) struct Observation {
    pub job: u64,
    pub key: Key,
    /// With the request's own write, if any, at the end.
    pub seen: Vec<Write>,
    pub begun_ms: u64,
    pub ended_ms: u64,
    pub epoch: Epoch,
    pub commits: bool,
    /// For a read: the server, and how often its store had been set back.
    pub reads_at: Option<(ServerId, u64)>,
}

impl Observation {
    /// The part that may never be lost. Unstable writes after it may be, when the epoch changes.
    fn promised(&self) -> &[Write] {
        let last = self.seen.iter().rposition(|write| write.stable || self.commits);
        &self.seen[..last.map_or(0, |index| index + 1)]
    }
}

pub(super) fn check(history: &[Observation], end: &Store, epoch: Epoch, mode: Consistency) {
    let mut by_key: BTreeMap<Key, Vec<&Observation>> = BTreeMap::new();
    history.iter().for_each(|it| by_key.entry(it.key).or_default().push(it));
    for (key, all) in by_key {
        let (late, exact): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|it| mode == Consistency::Ordered && it.reads_at.is_some());
        check_linearizable(&exact, end.history(key), epoch);
        check_ordered(&late, end.history(key));
    }
}

fn check_linearizable(all: &[&Observation], order: &[Write], last_epoch: Epoch) {
    for first in all {
        let owed = |epoch| if epoch <= first.epoch { &first.seen } else { first.promised() };
        assert!(order.starts_with(owed(last_epoch)), "lost: {first:?}");
        for second in all.iter().filter(|second| second.begun_ms > first.ended_ms) {
            assert!(
                second.seen.starts_with(owed(second.epoch)),
                "stale: {second:?} after {first:?}"
            );
        }
    }
}

fn check_ordered(reads: &[&Observation], order: &[Write]) {
    for first in reads {
        let shared = first.seen.iter().zip(order).take_while(|(seen, kept)| seen == kept).count();
        let lost = &first.seen[shared..];
        assert!(lost.iter().all(|write| !order.contains(write)), "out of order: {first:?}");
        let later =
            |it: &&&Observation| it.reads_at == first.reads_at && it.begun_ms > first.ended_ms;
        for second in reads.iter().filter(later) {
            assert!(second.seen.starts_with(&first.seen), "went back: {second:?} after {first:?}");
        }
    }
}
