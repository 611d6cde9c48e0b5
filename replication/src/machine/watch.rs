//! Who should be in the view. The cell's rule keeps data safe whatever is proposed here.

use super::{Machine, Phase};
use crate::peer::Peer;
use crate::{Payload, Proposal, ServerId, Servers, Standing};

impl<P: Payload> Machine<P> {
    pub(super) fn watch(&mut self) {
        self.set_expectations();
        if self.is_holder() && !self.whole {
            self.propose(Proposal::DropHolder { epoch: self.view.epoch, server: self.me });
        } else if self.view.members.contains(&self.me) {
            self.tend_view();
        } else if self.may_join() {
            let members = self.view.members.iter().copied().chain([self.me]).collect();
            self.propose_first_of([members]);
        }
    }

    fn set_expectations(&mut self) {
        let deadline = self.now.plus(self.config.slow_ms);
        for epoch in self.peers.values_mut().map(|peer| &mut peer.now) {
            let met =
                |position| epoch.report.as_ref().is_some_and(|it| it.durable.covers(position));
            if self.phase != Phase::Reported || epoch.expected.as_ref().is_none_or(|it| met(&it.0))
            {
                epoch.expected = Some((self.applied.clone(), deadline));
            }
        }
    }

    /// Prefers the healthy members, then adds other locations, and then makes do with slow ones.
    fn tend_view(&mut self) {
        let healthy = self.in_touch(|peer| self.is_healthy(peer));
        let kept: Servers = healthy.intersection(&self.view.members).copied().collect();
        let restarted = self.phase == Phase::Retired
            || self.fellows().any(|peer| peer.now.standing == Standing::Restarted);
        let unchanged = kept == self.view.members;
        if unchanged && !restarted || !unchanged && self.now < self.patient_until {
            return;
        }
        let anyone = self.in_touch(|_| true);
        let helps = restarted || !self.view.members.is_subset(&anyone);
        self.propose_first_of([kept, healthy].into_iter().chain(helps.then_some(anyone)));
    }

    fn is_healthy(&self, peer: &Peer) -> bool {
        !self.is_late(peer) && peer.now.standing != Standing::Copying
    }

    fn is_late(&self, peer: &Peer) -> bool {
        peer.now.expected.as_ref().is_some_and(|(_, deadline)| self.now > *deadline)
    }

    /// Why this location would leave that one out of the view, for the log.
    pub fn complaint_about(&self, server: ServerId) -> Option<&'static str> {
        match self.peers.get(&server)? {
            peer if !peer.in_touch(self.now) => Some("it is out of touch"),
            peer if peer.now.standing == Standing::Copying => Some("its copy is not whole"),
            peer => self.is_late(peer).then_some("its disk is too slow"),
        }
    }

    /// This location, and those in touch with it that are `wanted`.
    fn in_touch(&self, wanted: impl Fn(&Peer) -> bool) -> Servers {
        let chosen = |server: &ServerId| match self.peers.get(server) {
            Some(peer) => peer.in_touch(self.now) && wanted(peer),
            None => true,
        };
        self.view.locations.iter().copied().filter(chosen).collect()
    }

    /// It must be in touch with every member, or two that cannot meet would keep ousting each other.
    fn may_join(&self) -> bool {
        let stalled =
            !self.view.started && self.fellows().any(|it| it.now.standing == Standing::Copying);
        let fit = self.whole && !self.slow_disk && (stalled || self.now < self.catch_up.fit_until);
        // The others would have to wait with it for the leases that it may have granted before a restart.
        let is_free = self.now >= self.forgotten_until;
        fit && is_free
            && self.phase == Phase::Outside
            && self.fellows().all(|peer| peer.hears_us && peer.in_touch(self.now))
    }

    fn propose_first_of(&mut self, choices: impl IntoIterator<Item = Servers>) {
        let witness = self.view.witness.and_then(|witness| self.peers.get(&witness));
        let witnessed = witness.is_some_and(|peer| peer.in_touch(self.now));
        let reform = |members| Proposal::Reform { epoch: self.view.epoch, members, witnessed };
        let allowed = choices.into_iter().map(reform).find(|it| self.view.decide(it).is_ok());
        if let Some(proposal) = allowed {
            self.propose(proposal);
        }
    }
}
