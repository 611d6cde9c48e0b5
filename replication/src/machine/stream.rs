//! Appending to this server's stream, applying the others', and getting both on disk.

use std::collections::BTreeMap;

use super::{Machine, Phase};
use crate::{Body, Effect, Entry, Epoch, Payload, Position, ServerId, Stamp, Time};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Syncing {
    epoch: Epoch,
    position: Position,
    /// The disk counts as slow if it takes longer.
    deadline: Time,
}

/// Entries that came before their causes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Inbox<P> {
    entries: BTreeMap<(ServerId, u64), Entry<P>>,
    size_bytes: u64,
}

impl<P: Payload> Inbox<P> {
    pub(super) fn new() -> Self {
        Self { entries: BTreeMap::new(), size_bytes: 0 }
    }

    #[cfg(test)]
    pub(super) fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn put(&mut self, entry: Entry<P>) {
        self.take(entry.origin, entry.stamp.number);
        self.size_bytes += entry.size_bytes();
        self.entries.insert((entry.origin, entry.stamp.number), entry);
    }

    fn take(&mut self, origin: ServerId, number: u64) -> Option<Entry<P>> {
        let entry = self.entries.remove(&(origin, number))?;
        self.size_bytes -= entry.size_bytes();
        Some(entry)
    }

    fn take_fitting(&mut self, origin: ServerId, position: &Position) -> Option<Entry<P>> {
        let number = position.get(origin).number + 1;
        self.entries.get(&(origin, number)).filter(|entry| entry.fits(position))?;
        self.take(origin, number)
    }
}

impl<P: Payload> Machine<P> {
    /// Reports that the last [`Effect::Sync`] is complete. A failed one is a crash.
    pub fn synced(&mut self, now: Time) {
        let Some(Syncing { epoch, position, deadline }) = self.syncing.take() else { return };
        for (server, peer) in &mut self.peers {
            let awaited = !self.view.started || position.get(*server) > self.durable.get(*server);
            peer.due |=
                awaited && self.phase == Phase::Reported && self.view.members.contains(server);
        }
        self.slow_disk = now > deadline;
        self.durable_epoch = epoch;
        self.durable = position;
        self.advance(now);
    }

    pub(super) fn append(&mut self, body: Body<P>) -> Stamp {
        self.append_in(self.view.epoch, body)
    }

    pub(super) fn append_in(&mut self, epoch: Epoch, body: Body<P>) -> Stamp {
        let stamp = Stamp { epoch, number: self.applied.get(self.me).number + 1 };
        let entry = Entry { origin: self.me, stamp, after: self.applied.clone(), body };
        self.absorb(&entry);
        self.emit(Effect::Log(entry));
        stamp
    }

    pub(super) fn accept(&mut self, entry: Entry<P>) {
        if entry.fits(&self.applied) {
            self.inbox.take(entry.origin, entry.stamp.number);
            self.apply(entry);
            while let Some(next) = self.next_from_inbox() {
                self.apply(next);
            }
        } else if entry.stamp > self.applied.get(entry.origin)
            && self.inbox.size_bytes < self.config.window_bytes
        {
            self.inbox.put(entry);
        }
    }

    fn next_from_inbox(&mut self) -> Option<Entry<P>> {
        self.view.members.iter().find_map(|origin| self.inbox.take_fitting(*origin, &self.applied))
    }

    fn apply(&mut self, entry: Entry<P>) {
        self.absorb(&entry);
        self.emit(Effect::Apply(entry));
    }

    fn absorb(&mut self, entry: &Entry<P>) {
        self.applied.advance(entry.origin, entry.stamp);
        self.tail.push(entry.clone());
        if entry.stamp.epoch == self.view.epoch && self.phase == Phase::Reported {
            self.interpret(entry);
        }
    }

    /// How far a quorum has this server's stream on disk. All of earlier epochs counts, since the
    /// members had that on disk before this one started.
    pub(super) fn agreed(&self) -> Stamp {
        #[cfg(test)]
        if self.flaw == Some(crate::tests::Flaw::AgreesAlone) {
            return self.on_disks(1);
        }
        self.on_disks(self.view.quorum)
    }

    pub(super) fn everywhere(&self) -> Stamp {
        self.on_disks(self.view.members.len())
    }

    fn on_disks(&self, count: usize) -> Stamp {
        self.stream_on_disks(self.me, count)
    }

    /// How far this location knows each stream to be agreed. `None` unless it is serving an epoch.
    pub fn agreed_position(&self) -> Option<Position> {
        let mut agreed = Position::default();
        for (origin, own) in self.durable.iter() {
            agreed.advance(origin, own.min(self.stream_on_disks(origin, self.view.quorum)));
        }
        self.is_active().then_some(agreed)
    }

    fn stream_on_disks(&self, origin: ServerId, count: usize) -> Stamp {
        let own = self.durable.get(origin);
        let stamps = || self.fellows().map(|peer| peer.durable(origin)).chain([own]);
        let enough = |stamp: &Stamp| stamps().filter(|other| other >= stamp).count() >= count;
        stamps().filter(enough).max().unwrap_or_default()
    }

    pub(super) fn unreplicated_bytes(&self) -> u64 {
        self.tail.bytes_after(self.me, self.everywhere())
    }

    /// Asks all members to sync this server's stream up to `stamp` without delay.
    pub(super) fn hurry(&mut self, stamp: Stamp) {
        if stamp > self.urgent {
            self.urgent = stamp;
            self.tell_members();
        }
    }

    pub(super) fn sync_if_awaited(&mut self) {
        let others = self.reports().map(|(server, report)| (server, report.urgent));
        let awaited = others.chain([(self.me, self.urgent)]).any(|(origin, urgent)| {
            urgent.min(self.applied.get(origin)) > self.durable.get(origin)
        });
        if awaited || !self.is_active() {
            self.sync();
        }
    }

    pub(super) fn sync(&mut self) {
        let epoch = if self.phase == Phase::Sealing { self.view.epoch } else { self.durable_epoch };
        let dirty = epoch != self.durable_epoch || self.applied != self.durable;
        // A disk that was slow is tried again, since the location may rejoin only once it is not.
        let trial = self.slow_disk && self.phase == Phase::Outside;
        if (dirty || trial) && self.whole && self.syncing.is_none() {
            let deadline = self.now.plus(self.config.slow_ms / 2);
            self.syncing = Some(Syncing { epoch, position: self.applied.clone(), deadline });
            self.emit(Effect::Sync(epoch));
        }
    }

    /// The entries up to here need not be kept as a tail. A holder keeps what another may lack, so
    /// that recovery never depends on a copy by delta.
    pub fn dispensable(&self) -> Position {
        if !self.is_holder() {
            return self.durable.clone();
        }
        let mut limit = Position::default();
        for (origin, stamp) in self.durable.iter().filter(|_| self.is_active()) {
            limit.advance(origin, stamp.min(self.everywhere_of(origin)));
        }
        limit
    }

    pub(super) fn trim(&mut self) {
        if self.tail.size_bytes() <= self.config.tail_bytes {
            return;
        }
        let limit = self.dispensable();
        let cut = self.tail.trim(self.config.tail_bytes, |origin| limit.get(origin));
        if cut != Position::default() {
            self.emit(Effect::Trim(cut));
        }
    }

    fn everywhere_of(&self, origin: ServerId) -> Stamp {
        let seen = self.fellows().map(|peer| peer.durable(origin)).min();
        let told = self.peers.get(&origin).and_then(|peer| peer.now.report.as_ref());
        let seen = seen.unwrap_or(self.durable.get(origin));
        told.map_or(seen, |report| report.everywhere.max(seen))
    }
}
