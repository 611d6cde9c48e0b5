//! The two requests that every member must answer: surveys and barriers.

use super::Machine;
use super::admit::Request;
use crate::{Answer, Body, Key, Payload, ServerId, Stamp};

impl<P: Payload> Machine<P> {
    pub(super) fn survey(&mut self, request: &mut Request) -> Option<Answer> {
        if request.entry.is_none() && self.has_room() {
            request.entry = Some(self.append(Body::Ask));
        }
        request.replies.insert(self.me);
        self.view.members.is_subset(&request.replies).then_some(Answer::Surveyed)
    }

    pub(super) fn reply_to_asks(&mut self) {
        for (asker, ask) in std::mem::take(&mut self.unanswered) {
            self.append(Body::Reply { asker, ask });
        }
    }

    pub(super) fn take_reply(&mut self, from: ServerId, ask: Stamp) {
        if let Some(request) = self.requests.values_mut().find(|it| it.entry == Some(ask)) {
            request.replies.insert(from);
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
