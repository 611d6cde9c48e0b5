//! Where and when a request runs.

use super::{Machine, Phase};
use crate::queue::Queue;
use crate::{Answer, Body, Consistency, Effect, Epoch, Intent, Key, Payload, Receipt};
use crate::{ServerId, Servers, Stamp, Ticket, Time, Via};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Request {
    pub intent: Intent,
    pub via: Via,
    pub stage: Stage,
    /// The claim or ask that it waits on.
    pub entry: Option<Stamp>,
    /// Fixed by its first claim, so that a request that keeps losing comes to beat all others.
    pub rank: Option<u64>,
    pub replies: Servers,
    /// The epoch in which it was let run.
    pub epoch: Epoch,
    /// Its last update, or zero.
    pub made: Stamp,
    /// It is done when this server's stream is agreed up to here.
    pub needs: Stamp,
    /// What it read may have changed under it, or what it wrote may be lost.
    pub spoiled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Stage {
    Waiting,
    Running,
    Finished,
}

impl<P: Payload> Machine<P> {
    /// Takes a request. An [`Effect::Answer`] follows: at once, unless it has to wait.
    pub fn ask(&mut self, now: Time, intent: Intent, via: Via) -> Ticket {
        self.last_ticket.0 += 1;
        self.is_read_elsewhere |= via == Via::Peer && matches!(intent, Intent::Read(_));
        let request = Request {
            intent,
            via,
            stage: Stage::Waiting,
            entry: None,
            rank: None,
            replies: Servers::new(),
            epoch: self.view.epoch,
            made: Stamp::default(),
            needs: Stamp::default(),
            spoiled: false,
        };
        self.take_request(now, self.last_ticket, request);
        self.last_ticket
    }

    /// Forgets a request whose thread has stopped waiting. Any update that it made stays.
    /// Returns whether it had yet to end.
    pub fn cancel(&mut self, now: Time, ticket: Ticket) -> bool {
        self.requests.remove(&ticket).map(|_| self.advance(now)).is_some()
    }

    pub(super) fn serve_requests(&mut self) {
        let pending = self.requests.iter().filter(|(_, request)| request.stage != Stage::Running);
        for ticket in pending.map(|(ticket, _)| *ticket).collect::<Vec<_>>() {
            if let Some(request) = self.requests.remove(&ticket) {
                self.serve(ticket, request);
            }
        }
    }

    /// A read of keys that have no primary changes nothing else, so the common case stays cheap.
    pub(super) fn take_request(&mut self, now: Time, ticket: Ticket, request: Request) {
        if matches!(request.intent, Intent::Read(_)) && self.queues_of(&request).next().is_none() {
            self.set_clock(now);
            self.serve(ticket, request);
        } else {
            self.requests.insert(ticket, request);
            self.advance(now);
        }
    }

    fn serve(&mut self, ticket: Ticket, mut request: Request) {
        let answer = match request.stage {
            Stage::Waiting => self.route(&mut request),
            Stage::Running => None,
            Stage::Finished => self.conclude(&request),
        };
        if answer == Some(Answer::Execute) {
            self.let_run(&mut request);
        }
        if matches!(answer, None | Some(Answer::Execute)) {
            self.requests.insert(ticket, request);
        }
        self.effects.extend(answer.map(|answer| Effect::Answer(ticket, answer)));
    }

    fn let_run(&mut self, request: &mut Request) {
        request.stage = Stage::Running;
        request.epoch = self.view.epoch;
        request.entry = None;
        for key in request.intent.keys().iter().filter(|_| request.intent.writes()) {
            self.queues.entry(*key).and_modify(|queue| queue.used = self.now);
        }
    }

    fn route(&mut self, request: &mut Request) -> Option<Answer> {
        let ordered = self.view.consistency == Consistency::Ordered;
        match request.intent {
            Intent::Read(_) if ordered && self.whole => Some(Answer::Execute),
            Intent::Reach(receipt) => self.has_reached(receipt).then_some(Answer::Done(receipt)),
            _ if !self.is_serving(self.now) => self.route_from_outside(request),
            Intent::Survey => self.survey(request),
            // In `ordered` this location may not yet know of the primary that took the writes.
            Intent::Commit(_) if ordered => self.route_write(request),
            Intent::Read(_) | Intent::Commit(_) => self.route_read(request),
            Intent::Write(_) => self.route_write(request),
            Intent::Barrier => self.route_barrier(request),
        }
    }

    /// Once a later epoch has started, what this location lacks of an earlier one is lost.
    fn has_reached(&self, receipt: Receipt) -> bool {
        self.applied.get(receipt.server) >= receipt.stamp
            || self.is_active() && self.view.epoch > receipt.epoch
    }

    fn route_from_outside(&self, request: &Request) -> Option<Answer> {
        let forwardable = request.via == Via::Client && !request.intent.keys().is_empty();
        if self.phase != Phase::Outside || !forwardable {
            return None;
        }
        let in_touch = |it: &&ServerId| self.peers.get(it).is_some_and(|it| it.in_touch(self.now));
        self.view.members.iter().find(in_touch).map(|member| Answer::Forward(*member))
    }

    fn route_read(&mut self, request: &mut Request) -> Option<Answer> {
        let elsewhere = self.queues_of(request).filter(|queue| !queue.is_held());
        let primary =
            elsewhere.filter_map(|queue| queue.foreign.first()).map(|it| it.origin).next();
        match primary {
            None => Some(Answer::Execute),
            Some(primary) if request.via == Via::Client => Some(Answer::Forward(primary)),
            // It is not chased from server to server: it takes its turn as a write would.
            Some(_) => self.route_write(request),
        }
    }

    fn route_write(&mut self, request: &mut Request) -> Option<Answer> {
        let stopped = self.is_claimed(Key::Barrier) && request.intent.writes();
        if !self.has_room() || stopped {
            return None;
        }
        if self.all_queues(request, |queue| queue.admits(request.entry)) {
            return Some(Answer::Execute);
        }
        if let Some(primary) = self.forward_write(request) {
            return Some(Answer::Forward(primary));
        }
        let under_way = self.all_queues(request, |it| !it.own.is_empty() && it.foreign.is_empty());
        if !under_way {
            self.claim(request);
        }
        self.all_queues(request, |queue| queue.admits(request.entry)).then_some(Answer::Execute)
    }

    /// Syncs are asked for at half the window, so that a steady writer never finds it full.
    pub(super) fn has_room(&mut self) -> bool {
        let unreplicated_bytes = self.unreplicated_bytes();
        if unreplicated_bytes >= self.config.window_bytes / 2 && self.urgent <= self.everywhere() {
            self.hurry(self.applied.get(self.me));
        }
        unreplicated_bytes < self.config.window_bytes
    }

    /// The primary of all the request's keys, unless it is time to take the role from it.
    fn forward_write(&mut self, request: &Request) -> Option<ServerId> {
        let primary = self.queues_of(request).next()?.foreign.first()?.origin;
        let theirs = |queue: &Queue| {
            let first = queue.foreign.first().is_some_and(|claim| claim.origin == primary);
            first && queue.own.is_empty() && queue.forwards < self.config.forwards_max
        };
        if request.via == Via::Peer || request.rank.is_some() || !self.all_queues(request, theirs) {
            return None;
        }
        for key in request.intent.keys() {
            self.queues.entry(*key).and_modify(|queue| queue.forwards += 1);
        }
        Some(primary)
    }

    /// One claim names all the keys, held ones too. It then waits only for claims that caused it,
    /// and causes have no cycles. Claims that crossed would wait for each other, so one is made anew.
    pub(super) fn claim(&mut self, request: &mut Request) {
        let beaten = |queue: &Queue| {
            let own = queue.own_claim(request.entry);
            own.is_none_or(|own| queue.foreign.iter().any(|other| other.beats(own)))
        };
        if request.entry.is_none() || self.queues_of(request).any(beaten) {
            let rank = *request.rank.get_or_insert(self.applied.weight());
            let mut keys = request.intent.keys().to_vec();
            keys.sort_unstable();
            keys.dedup();
            request.entry = Some(self.append(Body::Claim { keys, rank }));
            // A sole member has its grants already.
            self.win_claims();
        }
    }

    pub(super) fn queues_of(&self, request: &Request) -> impl Iterator<Item = &Queue> {
        request.intent.keys().iter().filter_map(|key| self.queues.get(key))
    }

    fn all_queues(&self, request: &Request, test: impl Fn(&Queue) -> bool) -> bool {
        request.intent.keys().iter().all(|key| self.queues.get(key).is_some_and(&test))
    }

    pub(super) fn writers(&self) -> impl Iterator<Item = &Request> {
        self.requests.values().filter(|it| it.stage == Stage::Running && it.intent.writes())
    }

    pub(super) fn is_writing(&self) -> bool {
        self.writers().next().is_some()
    }
}
