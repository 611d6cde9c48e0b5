//! From a request's execution to its reply.

use super::Machine;
use super::admit::{Request, Stage};
use crate::{Answer, Body, Consistency, Intent, Key, Payload, Receipt, Stamp};
use crate::{Ticket, Time, Update, Via};

impl<P: Payload> Machine<P> {
    /// Adds a running write's update to the stream. The driver calls it before any reader can see
    /// the update. It never fails, since the store could not undo.
    ///
    /// # Panics
    ///
    /// If `ticket` is not that of a write or barrier between `Execute` and `finish`.
    pub fn record(&mut self, now: Time, ticket: Ticket, update: Update<P>) -> Stamp {
        self.set_clock(now);
        let running = |it: &Request| it.stage == Stage::Running && it.intent.writes();
        let mut request = self.requests.remove(&ticket).filter(running).expect("a running write");
        let Update { payload, born, stable } = update;
        let stable = stable || !born.is_empty() || request.intent == Intent::Barrier;
        let keys = request.intent.keys().to_vec();
        let touched = [keys.as_slice(), &born].concat();
        let forwarded = request.via == Via::Peer;
        let stamp = self.append_in(request.epoch, Body::Update { keys, born, forwarded, payload });
        request.made = stamp;
        for key in touched {
            let Some(queue) = self.queues.get_mut(&key) else { continue };
            queue.last = stamp;
            queue.last_stable = if stable { stamp } else { queue.last_stable };
        }
        if stable {
            request.needs = stamp;
            self.hurry(stamp);
        }
        self.requests.insert(ticket, request);
        self.advance(now);
        stamp
    }

    /// Says that the store has run the request, with or without an update. Its last answer follows.
    pub fn finish(&mut self, now: Time, ticket: Ticket) {
        let Some(mut request) = self.requests.remove(&ticket) else { return };
        if request.stage == Stage::Running {
            request.stage = Stage::Finished;
            request.needs = request.needs.max(self.relied_on(&request));
            if self.is_active() && request.needs > self.agreed() {
                self.hurry(request.needs);
            }
        }
        self.take_request(now, ticket, request);
    }

    /// A reply must not betray a stable update that could still be lost. Unstable ones may show:
    /// the verifier covers them, and the attributes after each WRITE would otherwise cost a sync.
    fn relied_on(&self, request: &Request) -> Stamp {
        let queues = self.queues_of(request);
        let last = match request.intent {
            _ if request.epoch != self.view.epoch => Some(request.made),
            Intent::Read(_) if self.view.consistency == Consistency::Ordered => None,
            Intent::Commit(_) => queues.map(|queue| queue.last).max(),
            _ => queues.map(|queue| queue.last_stable).max(),
        };
        last.unwrap_or_default()
    }

    pub(super) fn conclude(&self, request: &Request) -> Option<Answer> {
        if request.spoiled {
            let wrote = request.made != Stamp::default();
            return Some(if wrote { Answer::Unknown } else { Answer::Retry });
        }
        let agreed = request.needs == Stamp::default()
            || self.is_active()
                && (request.needs.epoch < self.view.epoch || request.needs <= self.agreed());
        let receipt = Receipt { epoch: request.epoch, server: self.me, stamp: request.made };
        agreed.then_some(Answer::Done(receipt))
    }

    /// Reads hold nothing up. One that another server's update overtakes is run again instead.
    pub(super) fn spoil_reads(&mut self, changed: impl Fn(&Key) -> bool) {
        let exact = self.view.consistency == Consistency::Synchronized || !self.whole;
        for request in self.requests.values_mut().filter(|it| it.stage == Stage::Running) {
            let overtaken = !request.intent.writes() && request.intent.keys().iter().any(&changed);
            request.spoiled |= exact && overtaken;
        }
    }

    /// At a new epoch. If this server `survives` into it, so does all that it has written.
    pub(super) fn interrupt_requests(&mut self, survives: bool) {
        for request in self.requests.values_mut() {
            request.entry = None;
            request.replies.clear();
            match request.stage {
                Stage::Waiting => {}
                Stage::Running => {
                    request.spoiled |= !survives || !request.intent.writes();
                    // The record of which updates it may have seen goes with the epoch.
                    request.needs = self.applied.get(self.me);
                }
                Stage::Finished => request.spoiled |= !survives,
            }
        }
    }
}
