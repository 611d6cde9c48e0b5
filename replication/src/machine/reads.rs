//! Reads that need no request, because they would neither wait nor be forwarded.
//!
//! The driver asks before and after such a read. It is right if both answers allow it within one
//! epoch, and the store had taken every `Apply` of its keys when it began.

use super::Machine;
use crate::{Consistency, Key, Payload, Time};

impl<P: Payload> Machine<P> {
    /// Whether this location's copy of the key is current, and shows no stable update that could be lost.
    pub fn may_read(&self, now: Time, key: Key) -> bool {
        let is_current = self.queues.get(&key).is_none_or(|queue| {
            (queue.foreign.is_empty() || queue.is_held()) && queue.last_stable <= self.agreed()
        });
        self.reads_in_any_state() || is_current && self.is_serving(now)
    }

    /// Until then, or the next input, [`Machine::may_read`] holds for every key.
    pub fn reads_freely_until(&self) -> Time {
        if self.reads_in_any_state() {
            return Time(u64::MAX);
        }
        if !self.is_active() || self.foreign_claims > 0 || self.last_stable > self.agreed() {
            return Time(0);
        }
        let ends = || self.fellows().map(|peer| peer.now.lease_until).chain([Time(u64::MAX)]);
        let is_granted =
            |end: &Time| ends().filter(|other| other >= end).count() >= self.view.quorum;
        ends().filter(is_granted).max().unwrap_or_default()
    }

    fn reads_in_any_state(&self) -> bool {
        self.view.consistency == Consistency::Ordered && self.whole
    }

    /// Has the model and the simulation hold both short cuts against each read that they make.
    #[cfg(test)]
    pub(super) fn check_free_read(&mut self, request: &super::Request) {
        let foreign_claims = self.queues.values().map(|queue| queue.foreign.len()).sum::<usize>();
        assert_eq!(self.foreign_claims, foreign_claims);
        let is_free = request.intent.keys().iter().all(|key| self.may_read(self.now, *key));
        assert!(is_free || self.now >= self.reads_freely_until());
        if is_free {
            let mut request = super::Request { epoch: self.view.epoch, ..request.clone() };
            assert_eq!(self.route(&mut request), Some(crate::Answer::Execute));
            assert!(self.relied_on(&request) <= self.agreed());
        }
    }
}
