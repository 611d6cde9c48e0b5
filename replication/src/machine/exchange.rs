//! Making and taking messages.

use super::{Machine, Phase};
use crate::peer::Peer;
use crate::tail::batch;
use crate::{BadMessage, Entry, Message, Payload, Report, ServerId, Standing, Time, VERSION};

impl<P: Payload> Machine<P> {
    pub fn has_message(&self, now: Time, to: ServerId) -> bool {
        self.peers.get(&to).is_some_and(|peer| {
            peer.due || now >= peer.beat_at || self.unpushed(to, peer).next().is_some()
        })
    }

    /// The next message for `to`, if there is any. The driver asks only when the link has room, so
    /// a slow link gets fuller messages and nothing queues up outside the machine.
    pub fn next_message(&mut self, now: Time, to: ServerId) -> Option<Message<P>> {
        let peer = self.peers.get(&to).filter(|_| self.has_message(now, to))?;
        let pushes = batch(self.unpushed(to, peer), self.config.batch_bytes);
        let mut message = self.heading(now, peer);
        let peer = self.peers.get_mut(&to)?;
        peer.due = false;
        peer.beat_at = now.plus(self.config.beat_ms);
        if std::mem::take(&mut peer.now.pull_from_it) && self.whole {
            message.pull = Some(self.applied.clone());
        }
        if let Some(position) = peer.now.its_pull.take() {
            self.answer_pull(to, position, &mut message);
        } else if let Some(last) = pushes.last() {
            peer.now.pushed = last.stamp;
            message.entries = pushes;
        }
        Some(message)
    }

    /// A message without entries, if `to` has had none for a beat. It is for a link whose other
    /// messages are held up.
    pub fn next_beat(&mut self, now: Time, to: ServerId) -> Option<Message<P>> {
        let message = self.heading(now, self.peers.get(&to).filter(|it| now >= it.beat_at)?);
        self.peers.get_mut(&to)?.beat_at = now.plus(self.config.beat_ms);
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

    /// Entries are pushed once. A member that misses some pulls them.
    fn unpushed(&self, to: ServerId, peer: &Peer) -> impl Iterator<Item = &Entry<P>> {
        let start = self.epoch_start.max(peer.now.pushed).max(peer.durable(self.me));
        let pushing = self.is_active() && self.view.members.contains(&to);
        self.tail.after(self.me, start).take_while(move |_| pushing)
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
