//! From one epoch to the next: the members stop, make their copies equal, and start again.

use super::{CatchUp, Inbox, Machine};
use crate::{Effect, Payload, Position, Proposal, Report, ServerId, Stamp, Start, Time, View};

/// This server's place in the epoch that it knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Phase {
    /// Not a member. A location follows the streams, to rejoin.
    Outside,
    /// It may have acted in this epoch before it restarted, so it must not again.
    Retired,
    /// A member that has yet to report.
    Sealing,
    Reported,
}

impl<P: Payload> Machine<P> {
    /// Takes the cell's record. Revisions may be skipped, and old ones are ignored.
    pub fn learn(&mut self, now: Time, view: View) {
        if view.revision <= self.view.revision {
            return;
        }
        let old = std::mem::replace(&mut self.view, view);
        self.check_disk();
        if self.view.epoch != old.epoch {
            self.enter_epoch();
        }
        if self.view.started && !old.started {
            self.epoch_start = self.applied.get(self.me);
        }
        self.meet_peers();
        self.advance(now);
    }

    pub(super) fn is_active(&self) -> bool {
        self.view.started && self.phase == Phase::Reported
    }

    pub(super) fn is_holder(&self) -> bool {
        self.view.holders.contains(&self.me)
    }

    /// A holder had the last epoch that started on its disk, with that epoch's first position.
    ///
    /// A server that returns with an older disk may know an older view too, and so enter that epoch
    /// a second time. The start then names another incarnation than this one.
    pub(super) fn check_disk(&mut self) {
        let Start { epoch, position, incarnations } = &self.view.last_start;
        let has_entered_twice = self.entered == *epoch
            && incarnations.get(&self.me).is_some_and(|first| *first != self.incarnation);
        let is_older = self.durable_epoch < *epoch || !self.applied.covers(position);
        if self.is_holder() && (is_older || has_entered_twice) {
            self.give_up_position();
            self.phase = Phase::Retired;
        }
    }

    pub(super) fn meet_peers(&mut self) {
        self.peers.retain(|server, _| self.view.has(*server));
        for server in self.view.servers().filter(|server| *server != self.me) {
            self.peers.entry(server).or_default();
        }
    }

    pub(super) fn enter_epoch(&mut self) {
        let member = self.view.members.contains(&self.me);
        self.phase = if self.view.epoch <= self.durable_epoch || member && self.view.started {
            Phase::Retired
        } else if member {
            Phase::Sealing
        } else {
            Phase::Outside
        };
        if self.phase == Phase::Sealing {
            self.entered = self.view.epoch;
        }
        for (server, peer) in &mut self.peers {
            let owed = self.owed.entry(*server).or_default();
            *owed = std::mem::take(&mut peer.now).promised_until.max(*owed);
            peer.due = true;
        }
        self.queues.clear();
        self.restless.clear();
        self.unanswered.clear();
        self.inbox = Inbox::new();
        self.catch_up = CatchUp { copying: self.catch_up.copying, ..CatchUp::default() };
        self.propose_at = Time(0);
        self.urgent = Stamp::default();
        self.interrupt_requests(self.phase == Phase::Sealing && self.is_holder());
    }

    pub(super) fn form(&mut self) {
        self.owed.retain(|_, until| self.now < *until);
        if self.phase == Phase::Sealing && self.may_report() {
            self.phase = Phase::Reported;
            self.tell_members();
        }
        if self.phase == Phase::Reported && !self.view.started && self.all_equal_on_disk() {
            let others = self.reports().filter_map(|(server, it)| Some((server, it.incarnation?)));
            let incarnations = others.chain([(self.me, self.incarnation)]).collect();
            let (epoch, position) = (self.view.epoch, self.applied.clone());
            self.propose(Proposal::Start(Start { epoch, position, incarnations }));
        }
    }

    /// The store cannot undo, so an update in the making belongs to the old epoch and is waited for.
    fn may_report(&self) -> bool {
        let leases_over = self.owed.is_empty() && self.now >= self.forgotten_until;
        #[cfg(test)]
        let leases_over = leases_over || self.flaw == Some(crate::tests::Flaw::IgnoresLeases);
        let recorded = self.durable_epoch == self.view.epoch;
        let current = self.whole && (self.is_holder() || self.equals_holders());
        leases_over && recorded && current && !self.is_writing()
    }

    /// Holders take entries only from each other, so once they are equal they have all there is.
    pub(super) fn equals_holders(&self) -> bool {
        let mut holders = self.view.members.intersection(&self.view.holders);
        let is_equal = |holder: &ServerId| {
            *holder == self.me
                || self.report_of(*holder).is_some_and(|it| it.applied == self.applied)
        };
        !self.view.holders.is_empty() && holders.all(is_equal)
    }

    fn all_equal_on_disk(&self) -> bool {
        let equal = |it: &Report| it.applied == self.applied && it.durable == self.applied;
        self.durable == self.applied
            && self.fellows().all(|peer| peer.now.report.as_ref().is_some_and(equal))
    }

    pub(super) fn propose(&mut self, proposal: Proposal) {
        if self.now >= self.propose_at {
            self.propose_at = self.now.plus(self.config.retry_ms);
            self.emit(Effect::Propose(proposal));
        }
    }

    fn report_of(&self, server: ServerId) -> Option<&Report> {
        self.peers.get(&server)?.now.report.as_ref()
    }

    pub(super) fn reports(&self) -> impl Iterator<Item = (ServerId, &Report)> {
        self.peers.iter().filter_map(|(server, peer)| Some((*server, peer.now.report.as_ref()?)))
    }

    /// All that the other members are known to have.
    pub(super) fn reported(&self) -> Position {
        let mut all = Position::default();
        self.reports().for_each(|(_, report)| all.merge(&report.applied));
        all
    }
}
