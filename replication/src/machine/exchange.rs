//! Making and taking messages.

use super::{Machine, Phase};
use crate::peer::Peer;
use crate::tail::batch;
use crate::{BadMessage, Message, Payload, Report, ServerId, Stamp, Standing, Time, VERSION};

impl<P: Payload> Machine<P> {
    pub fn has_message(&self, now: Time, to: ServerId) -> bool {
        self.has_heading(now, to) || self.backlog_bytes(to).is_some()
    }

    /// Whether `to` is due a beat, or waits for news, whatever entries there are for it.
    pub fn has_heading(&self, now: Time, to: ServerId) -> bool {
        self.peers.get(&to).is_some_and(|peer| peer.due || now >= peer.beat_at)
    }

    /// The size of the entries that are to be pushed to `to`, or that it has pulled. `None` if there
    /// is neither a push nor a pull.
    pub fn backlog_bytes(&self, to: ServerId) -> Option<u64> {
        let peer = self.peers.get(&to)?;
        let pushes = || Some(self.tail.bytes_after(self.me, self.pushed_to(to, peer)?));
        let pulled = peer.now.its_pull.as_ref().map(|position| self.bytes_beyond(position));
        pulled.or_else(|| pushes().filter(|bytes| *bytes > 0))
    }

    /// The next message for `to`, if there is any. The driver asks only when the link has room, so
    /// a slow link gets fuller messages and nothing queues up outside the machine.
    pub fn next_message(&mut self, now: Time, to: ServerId) -> Option<Message<P>> {
        let mut message = self.has_message(now, to).then(|| self.take_heading(now, to))??;
        let pull = self.peers.get_mut(&to)?.now.its_pull.take();
        if let Some(position) = pull {
            self.answer_pull(to, position, &mut message);
        } else if let Some(start) = self.pushed_to(to, self.peers.get(&to)?) {
            message.entries = batch(self.tail.after(self.me, start), self.config.batch_bytes);
            if let Some(last) = message.entries.last() {
                self.peers.get_mut(&to)?.now.pushed = last.stamp;
            }
        }
        Some(message)
    }

    /// As [`Machine::next_message`], without entries. It need not queue behind large ones.
    pub fn next_heading(&mut self, now: Time, to: ServerId) -> Option<Message<P>> {
        self.has_heading(now, to).then(|| self.take_heading(now, to))?
    }

    fn take_heading(&mut self, now: Time, to: ServerId) -> Option<Message<P>> {
        let mut message = self.heading(now, self.peers.get(&to)?);
        let peer = self.peers.get_mut(&to)?;
        (peer.due, peer.beat_at) = (false, now.plus(self.config.beat_ms));
        if std::mem::take(&mut peer.now.pull_from_it) && self.whole {
            message.pull = Some(self.applied.clone());
        }
        Some(message)
    }

    /// `from` is the server at the other end of the link.
    pub fn receive(
        &mut self,
        now: Time,
        from: ServerId,
        message: Message<P>,
    ) -> Result<(), BadMessage> {
        message.check()?;
        self.set_clock(now);
        if message.epoch >= self.view.epoch {
            // It has left the epochs in which we gave it leases.
            self.owed.remove(&from);
        }
        let peer = self.peers.get_mut(&from).ok_or(BadMessage::Stranger(from))?;
        if message.epoch > self.view.epoch {
            // One that has been unplaced may be gone by the time that we hear of that epoch.
            peer.now.promised_until = Time(0);
        }
        peer.due |= self.now >= peer.heard_until;
        peer.heard_until = self.now.plus(self.config.silence_ms);
        peer.hears_us = message.hears_you;
        if message.hears_you {
            peer.touch_until = peer.heard_until;
        }
        if message.epoch == self.view.epoch {
            self.take_in(from, message);
        }
        self.advance(now);
        Ok(())
    }

    fn heading(&self, now: Time, peer: &Peer) -> Message<P> {
        let reported = self.phase == Phase::Reported;
        let report = reported.then(|| Report {
            incarnation: Some(self.incarnation),
            sent: now,
            applied: self.applied.clone(),
            durable: self.durable.clone(),
            urgent: self.urgent,
            everywhere: self.everywhere(),
            room_bytes: self.room_bytes,
        });
        Message {
            version: VERSION,
            epoch: self.view.epoch,
            hears_you: now < peer.heard_until,
            standing: self.standing(),
            report,
            echo: peer.now.report.as_ref().filter(|_| reported).map(|report| report.sent),
            pull: None,
            pulled: None,
            entries: Vec::new(),
        }
    }

    pub(super) fn standing(&self) -> Standing {
        match self.phase {
            _ if !self.whole => Standing::Copying,
            Phase::Retired => Standing::Restarted,
            _ => Standing::Sound,
        }
    }

    /// How far this server's stream has gone to `to`, unless it gets no pushes. Entries are pushed
    /// once, and a member that misses some pulls them.
    fn pushed_to(&self, to: ServerId, peer: &Peer) -> Option<Stamp> {
        let start = self.epoch_start.max(peer.now.pushed).max(peer.durable(self.me));
        (self.is_active() && self.view.members.contains(&to)).then_some(start)
    }

    fn take_in(&mut self, from: ServerId, message: Message<P>) {
        let from_member = self.view.members.contains(&from);
        let Some(peer) = self.peers.get_mut(&from) else { return };
        peer.now.standing = message.standing;
        if self.phase == Phase::Retired {
            return;
        }
        if message.pull.is_some() {
            peer.now.its_pull = message.pull;
            peer.due = true;
        }
        let Some(report) = message.report.filter(|_| from_member) else { return };
        // Its lease has run out, so the renewal does not wait for a beat.
        peer.due |= self.now >= peer.now.promised_until;
        peer.now.report.get_or_insert_default().merge(&report);
        peer.now.promised_until = self.now.plus(self.config.promise_ms());
        if let Some(sent) = message.echo.filter(|sent| *sent <= self.now) {
            peer.now.lease_until = peer.now.lease_until.max(sent.plus(self.config.lease_ms));
        }
        if self.may_take_entries() {
            let weight_before = self.applied.weight();
            message.entries.into_iter().for_each(|entry| self.accept(entry));
            if let Some(pulled) = message.pulled {
                self.take_pulled(from, pulled, self.applied.weight() > weight_before);
            }
        }
    }
}
