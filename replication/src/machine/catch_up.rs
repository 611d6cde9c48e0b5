//! Getting what was missed: from another member's tail, or failing that by delta.

use super::{Inbox, Machine, Phase};
use crate::tail::{Tail, batch};
use crate::{Effect, Message, Payload, Position, Pulled, ServerId, Stamp, Time};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct CatchUp {
    pub copying: bool,
    pub pull_at: Time,
    pub last_donor: ServerId,
    /// What other members had when `pull_at` was set. As a rule it is already on its way.
    pub lacking: Position,
    /// Where a location outside the view stood, and when, on getting all that a member had.
    pub level: Option<(Position, Time)>,
    /// Until then it counts as keeping up.
    pub fit_until: Time,
}

impl<P: Payload> Machine<P> {
    /// Reports the end of an [`Effect::Copy`], with the snapshot's position unless it failed.
    pub fn copied(&mut self, now: Time, position: Option<Position>) {
        if !std::mem::take(&mut self.catch_up.copying) {
            return;
        }
        self.whole = position.is_some();
        self.applied = position.unwrap_or_default();
        self.durable = self.applied.clone();
        self.catch_up.pull_at = if self.whole { now } else { now.plus(self.config.retry_ms) };
        self.advance(now);
    }

    /// A holder that is left out of an epoch stays as it is until that starts: the next may need it.
    fn may_follow(&self) -> bool {
        match self.phase {
            Phase::Reported => true,
            Phase::Retired => false,
            Phase::Sealing | Phase::Outside => {
                // A copy by delta may be from an epoch that this server has yet to learn.
                let ahead = self.applied.iter().any(|(_, stamp)| stamp.epoch > self.view.epoch);
                let placed = self.view.locations.contains(&self.me);
                placed && !ahead && !self.is_holder() && !self.is_writing()
            }
        }
    }

    pub(super) fn may_take_entries(&self) -> bool {
        self.whole && self.may_follow()
    }

    pub(super) fn catch_up(&mut self) {
        if !self.may_follow() || self.catch_up.copying {
            return;
        }
        if self.is_active() && self.applied.covers(&self.catch_up.lacking) {
            self.catch_up.lacking = self.reported();
            self.catch_up.pull_at = self.now.plus(self.config.retry_ms);
        }
        if self.phase == Phase::Outside && self.whole {
            self.judge_fitness();
        }
        if self.now >= self.catch_up.pull_at
            && !self.is_backlogged()
            && let Some(donor) = self.next_donor()
        {
            self.catch_up.pull_at = self.now.plus(self.config.retry_ms);
            self.catch_up.last_donor = donor;
            if !self.whole {
                self.copy_from(donor);
            } else if let Some(peer) = self.peers.get_mut(&donor) {
                peer.now.pull_from_it = true;
                peer.due = true;
            }
        }
    }

    /// Members take turns, so that one bad link stops nothing.
    fn next_donor(&self) -> Option<ServerId> {
        let useful = |applied: &Position| match self.phase {
            Phase::Reported => !self.applied.covers(applied),
            _ => !self.whole || self.applied != *applied,
        };
        let donors = self.reports().filter(|(_, report)| useful(&report.applied));
        let turn = |server: &ServerId| {
            let silent = self.peers.get(server).is_none_or(|peer| self.now >= peer.heard_until);
            (silent, *server <= self.catch_up.last_donor)
        };
        donors.map(|(server, _)| server).min_by_key(turn)
    }

    /// A location whose disk is slow would only be dropped again, so it stays outside.
    fn judge_fitness(&mut self) {
        if self.reports().any(|(_, report)| report.applied == self.applied) {
            self.note_level();
        }
        if let Some((_, since)) = self.catch_up.level.take_if(|it| self.durable.covers(&it.0)) {
            self.catch_up.fit_until = since.plus(self.config.silence_ms);
        }
    }

    fn note_level(&mut self) {
        self.catch_up.level.get_or_insert_with(|| (self.applied.clone(), self.now));
    }

    pub(super) fn answer_pull(&self, to: ServerId, position: Position, message: &mut Message<P>) {
        // Until the holders are equal, nobody can tell whether another copy has too much.
        let settled = self.view.started || self.equals_holders();
        // A holder that is left out pulls once it knows of the start, which may be before we do.
        let takes_part = self.view.holders.contains(&to) && self.view.members.contains(&to);
        if self.phase != Phase::Reported || !settled && !takes_part {
            return;
        }
        let leads_on = |(origin, _)| self.leads_on(origin, position.get(origin), settled);
        if position.iter().chain(self.applied.iter()).all(leads_on) {
            message.entries = batch(self.tail.beyond(&position), self.config.batch_bytes);
            let more = self.tail.beyond(&position).nth(message.entries.len()).is_some();
            message.pulled = Some(if more { Pulled::Part } else { Pulled::All });
        } else {
            message.pulled = Some(Pulled::Unreachable(position));
        }
    }

    /// Whether a copy with `origin`'s stream up to `stamp` can go on from there. One that is ahead
    /// of us can if we are still to get those entries ourselves.
    fn leads_on(&self, origin: ServerId, stamp: Stamp, settled: bool) -> bool {
        let own = self.applied.get(origin);
        let may_come = stamp.epoch == self.view.epoch || !settled;
        stamp == own || stamp > own && may_come || self.tail.continues(origin, stamp)
    }

    /// Only an answer that `helped` is followed by another pull at once, so that pulls cannot spin.
    pub(super) fn take_pulled(&mut self, from: ServerId, pulled: Pulled, helped: bool) {
        if helped && (pulled == Pulled::Part || !self.is_active()) {
            self.catch_up.pull_at = self.now;
        }
        match pulled {
            Pulled::All if self.phase == Phase::Outside => self.note_level(),
            // A holder keeps each entry until all the others have reported it on their disks.
            Pulled::Unreachable(position)
                if position == self.applied && self.is_holder() && !self.view.started =>
            {
                self.give_up_position();
                self.phase = Phase::Retired;
            }
            Pulled::Unreachable(position) if position == self.applied => self.copy_from(from),
            _ => {}
        }
    }

    /// No writer's window waits for a location outside the view, so it must limit itself.
    fn is_backlogged(&self) -> bool {
        let unsynced = |(origin, _)| self.tail.bytes_after(origin, self.durable.get(origin));
        self.phase != Phase::Reported
            && self.applied.iter().map(unsynced).sum::<u64>() >= self.config.window_bytes
    }

    fn copy_from(&mut self, donor: ServerId) {
        if self.phase == Phase::Reported || self.syncing.is_some() {
            return;
        }
        self.give_up_position();
        self.catch_up = CatchUp { copying: true, last_donor: donor, ..CatchUp::default() };
        self.emit(Effect::Copy(donor));
    }

    /// From now on the copy counts for nothing, until a copy by delta has replaced it.
    pub(super) fn give_up_position(&mut self) {
        self.whole = false;
        self.applied = Position::default();
        self.durable = Position::default();
        self.tail = Tail::new(Vec::new());
        self.inbox = Inbox::new();
        self.spoil_reads(|_| true);
    }
}
