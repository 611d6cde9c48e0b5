//! The two requests that every member must answer: surveys and barriers.

use super::Machine;
use super::admit::Request;
use crate::{Answer, Body, Key, Payload, ServerId, Stamp};

impl<P: Payload> Machine<P> {
    /// Sets what this location replies to surveys of `key`, such as the ways in which a file is open
    /// here. Zero is nothing. It sends no message, and outlasts epochs.
    pub fn mark(&mut self, key: Key, marks: u32) {
        if marks == 0 {
            self.marks.remove(&key);
        } else {
            self.marks.insert(key, marks);
        }
    }

    fn marks_on(&self, key: Key) -> u32 {
        self.marks.get(&key).copied().unwrap_or(0)
    }

    pub(super) fn survey(&mut self, request: &mut Request, key: Key) -> Option<Answer> {
        if request.entry.is_none() && self.has_room() {
            request.entry = Some(self.append(Body::Ask { key }));
        }
        request.replies.insert(self.me, self.marks_on(key));
        let complete = self.view.members.iter().all(|it| request.replies.contains_key(it));
        complete.then(|| {
            request.replies.retain(|_, marks| *marks != 0);
            Answer::Surveyed(std::mem::take(&mut request.replies))
        })
    }

    pub(super) fn reply_to_asks(&mut self) {
        for (asker, ask, key) in std::mem::take(&mut self.unanswered) {
            self.append(Body::Reply { asker, ask, marks: self.marks_on(key) });
        }
    }

    pub(super) fn take_reply(&mut self, from: ServerId, ask: Stamp, marks: u32) {
        if let Some(request) = self.requests.values_mut().find(|it| it.entry == Some(ask)) {
            request.replies.insert(from, marks);
        }
    }

    /// A barrier needs no object's role, so it cannot deadlock with the claims that it holds up.
    pub(super) fn route_barrier(&mut self, request: &mut Request) -> Option<Answer> {
        if !self.has_room() {
            return None;
        }
        self.claim(request);
        let claim = self.queues.get(&Key::Barrier)?.own_claim(request.entry)?;
        let halted = self.fellows().all(|peer| peer.now.halted.get(self.me) >= claim.stamp);
        (claim.won && halted && !self.is_writing()).then_some(Answer::Execute)
    }

    pub(super) fn halt_for_barriers(&mut self) {
        let Some(queue) = self.queues.get(&Key::Barrier) else { return };
        let unanswered = queue.foreign.iter().any(|it| it.stamp > self.halted.get(it.origin));
        if unanswered && !self.is_writing() {
            self.halted = self.applied.clone();
            self.append(Body::Halt);
        }
    }
}
