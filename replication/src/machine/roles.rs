//! Becoming a primary, and ceasing to be one.
//!
//! A claim is an entry in its origin's stream, and a member grants it by reporting a position that
//! includes it. The origin counts that grant once it has all of the position itself. Two quorums
//! share a member, so of two claims on a key at least one origin sees the other's before it wins.

use super::Machine;
use crate::queue::{Claim, Queue};
use crate::{Body, Consistency, Entry, Key, Payload, ServerId, Stamp};

/// Keeps a release well inside a message.
const RELEASES_MAX: usize = 4096;
/// All keys are looked at once a beat.
const LINGERING_MAX: usize = 8192;

impl<P: Payload> Machine<P> {
    #[cfg(test)]
    pub(crate) fn is_primary(&self, key: Key) -> bool {
        self.queues.get(&key).is_some_and(Queue::is_held)
    }

    /// Whether any server is, or is about to be, the primary of `key`.
    pub fn is_claimed(&self, key: Key) -> bool {
        self.queues.contains_key(&key)
    }

    /// Follows an entry of this epoch, whoever made it.
    pub(super) fn interpret(&mut self, entry: &Entry<P>) {
        let origin = entry.origin;
        match &entry.body {
            Body::Update { keys, born, forwarded, .. } => {
                self.enqueue(entry, born, 0, true);
                if origin != self.me {
                    self.spoil_reads(|key| keys.contains(key) || born.contains(key));
                }
                for key in keys.iter().filter(|_| !forwarded) {
                    self.queues.entry(*key).and_modify(|queue| queue.forwards = 0);
                }
            }
            Body::Claim { keys, rank } => {
                self.enqueue(entry, keys, *rank, false);
                self.peers.entry(origin).and_modify(|peer| peer.due = true);
            }
            Body::Release { claims } => {
                claims.iter().for_each(|(key, stamp)| self.dequeue(*key, origin, *stamp));
            }
            Body::Halt => {
                self.peers.entry(origin).and_modify(|peer| peer.now.halted = entry.after.clone());
            }
            Body::Ask if origin != self.me => self.unanswered.push((origin, entry.stamp)),
            Body::Reply { asker, ask } if *asker == self.me => self.take_reply(origin, *ask),
            Body::Ask | Body::Reply { .. } => {}
        }
    }

    fn enqueue(&mut self, entry: &Entry<P>, keys: &[Key], rank: u64, won: bool) {
        let Entry { origin, stamp, .. } = *entry;
        for key in keys {
            let claim = Claim { origin, stamp, after: entry.after.clone(), rank, won };
            let queue = self.queues.entry(*key).or_default();
            if origin == self.me {
                queue.own.push(claim);
                queue.used = self.now;
            } else {
                queue.foreign.push(claim);
            }
            if !queue.is_calm() {
                self.restless.insert(*key);
            }
        }
    }

    fn dequeue(&mut self, key: Key, origin: ServerId, stamp: Stamp) {
        let Some(queue) = self.queues.get_mut(&key) else { return };
        queue.remove(origin, stamp);
        if queue.own.is_empty() && queue.foreign.is_empty() {
            self.queues.remove(&key);
        }
    }

    pub(super) fn win_claims(&mut self) {
        self.peers.values_mut().for_each(|peer| peer.now.confirm(self.me, &self.applied));
        if self.restless.is_empty() {
            return;
        }
        let granted = self.granted();
        for key in &self.restless {
            let Some(Queue { own, foreign, .. }) = self.queues.get_mut(key) else { continue };
            for claim in own.iter_mut().filter(|claim| claim.stamp <= granted) {
                claim.won |= foreign.iter().all(|other| other.follows(claim));
            }
        }
    }

    /// How far this server's claims have their grants. In `synchronized` every member must know of
    /// a primary, because one that does not reads its own copy.
    fn granted(&self) -> Stamp {
        let needed = match self.view.consistency {
            Consistency::Synchronized => self.view.members.len(),
            Consistency::Ordered => self.view.quorum,
        };
        #[cfg(test)]
        let needed = if self.flaw == Some(crate::tests::Flaw::GrantsItself) { 1 } else { needed };
        let mut stamps: Vec<_> = self.fellows().map(|peer| peer.now.confirmed).collect();
        stamps.push(self.applied.get(self.me));
        stamps.sort_unstable();
        stamps.into_iter().nth_back(needed.saturating_sub(1)).unwrap_or_default()
    }

    /// Gives up what others wait for, and claims that have become redundant.
    pub(super) fn hand_over(&mut self) {
        let mut claims = Vec::new();
        for key in std::mem::take(&mut self.restless) {
            let Some(queue) = self.queues.get(&key) else { continue };
            let wanted = key == Key::Barrier || !queue.foreign.is_empty();
            if queue.own.is_empty() || !wanted && queue.is_calm() {
                continue;
            }
            self.restless.insert(key);
            if wanted {
                claims.extend(self.releasable(key));
            } else if let Some(held) = queue.own.iter().find(|claim| claim.won) {
                let spare = self.unused_claims(key).filter(|(_, stamp)| *stamp != held.stamp);
                claims.extend(spare);
            }
        }
        self.release(&claims);
    }

    pub(super) fn release_idle(&mut self) {
        let is_costly =
            std::mem::take(&mut self.is_read_elsewhere) || self.queues.len() > LINGERING_MAX;
        let span_ms = if is_costly { self.config.idle_ms } else { self.config.linger_ms };
        let idle = |queue: &Queue| !queue.own.is_empty() && self.now >= queue.used.plus(span_ms);
        let keys: Vec<Key> = self.queues.iter().filter(|it| idle(it.1)).map(|it| *it.0).collect();
        let claims: Vec<_> = keys.into_iter().flat_map(|key| self.releasable(key)).collect();
        self.release(&claims);
    }

    /// Whoever has the key next, or reads it when nobody does, takes its updates to be agreed.
    fn releasable(&mut self, key: Key) -> Vec<(Key, Stamp)> {
        let last = self.queues.get(&key).map(|queue| queue.last).unwrap_or_default();
        if last > self.agreed() {
            self.hurry(last);
            return Vec::new();
        }
        if self.writers().any(|request| request.intent.keys().contains(&key)) {
            return Vec::new();
        }
        self.unused_claims(key).collect()
    }

    fn unused_claims(&self, key: Key) -> impl Iterator<Item = (Key, Stamp)> {
        let own = self.queues.get(&key).into_iter().flat_map(|queue| &queue.own);
        let unused = |stamp: &Stamp| self.requests.values().all(|it| it.entry != Some(*stamp));
        own.map(|claim| claim.stamp).filter(unused).map(move |stamp| (key, stamp))
    }

    fn release(&mut self, claims: &[(Key, Stamp)]) {
        for some in claims.chunks(RELEASES_MAX) {
            self.append(Body::Release { claims: some.to_vec() });
        }
    }
}
