//! A driver with a disk that can lose power. The model and the simulation share it.

use super::Flaw;
use super::store::{Change, Store};
use crate::{Body, Config, Effect, Entry, Epoch, Key, Machine, Position, ServerId, Stored};
use crate::{Incarnation, Ticket, Time, Update, View};

/// A store, and its place in the streams.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Image {
    pub store: Store,
    position: Position,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Host {
    pub id: ServerId,
    pub machine: Machine<Change>,
    pub memory: Option<Image>,
    pub disk: Option<Image>,
    pub tail: Vec<Entry<Change>>,
    pub unsynced: Vec<Entry<Change>>,
    /// The sync in progress, with how many entries it covers.
    pub syncing: Option<(Epoch, usize)>,
    pub copying: Option<ServerId>,
    pub damage: Option<&'static str>,
    epoch: Epoch,
    incarnation: Incarnation,
    config: Config,
}

/// The default is an empty disk.
#[derive(Clone, Default)]
pub(super) struct SavedDisk {
    image: Option<Image>,
    tail: Vec<Entry<Change>>,
    pub epoch: Epoch,
}

impl Image {
    fn apply(&mut self, entry: &Entry<Change>) -> Result<(), &'static str> {
        self.position.advance(entry.origin, entry.stamp);
        match &entry.body {
            Body::Update { payload, .. } => self.store.apply(payload),
            _ => Ok(()),
        }
    }
}

impl Host {
    pub(super) fn new(id: ServerId, config: Config, view: &View, flaw: Option<Flaw>) -> Self {
        let disk = view.holders.contains(&id).then(Image::default);
        let position = disk.as_ref().map(|_| Position::default());
        let stored = Stored { epoch: Epoch(0), position, tail: Vec::new() };
        let mut machine = Machine::new((id, Incarnation(0)), config, view.clone(), stored, Time(0));
        machine.flaw = flaw;
        Self {
            id,
            machine,
            memory: disk.clone(),
            disk,
            tail: Vec::new(),
            unsynced: Vec::new(),
            syncing: None,
            copying: None,
            damage: None,
            epoch: Epoch(0),
            incarnation: Incarnation(0),
            config,
        }
    }

    pub(super) fn store(&self) -> Option<&Store> {
        self.memory.as_ref().map(|image| &image.store)
    }

    /// Does the host's own part of the next effect, and returns it.
    pub(super) fn next_effect(&mut self) -> Option<Effect<Change>> {
        let effect = self.machine.next_effect()?;
        match &effect {
            Effect::Apply(entry) | Effect::Log(entry) => {
                let image = self.memory.as_mut().expect("entries go only to a whole copy");
                self.damage = self.damage.or(image.apply(entry).err());
                self.unsynced.push(entry.clone());
            }
            Effect::Sync(epoch) => {
                assert!(self.syncing.replace((*epoch, self.unsynced.len())).is_none());
            }
            Effect::Trim(cut) => self.tail.retain(|entry| entry.stamp > cut.get(entry.origin)),
            Effect::Copy(donor) => {
                self.erase();
                self.copying = Some(*donor);
            }
            Effect::Answer(..) | Effect::Propose(_) => {}
        }
        Some(effect)
    }

    pub(super) fn record(&mut self, now: Time, ticket: Ticket, change: Change, born: Vec<Key>) {
        let stable = change.write.stable;
        self.machine.record(now, ticket, Update { payload: change, born, stable });
    }

    pub(super) fn end_sync(&mut self, now: Time) {
        let (epoch, count) = self.syncing.take().expect("a sync in progress");
        self.epoch = epoch;
        self.write_out(count);
        self.machine.synced(now);
    }

    pub(super) fn end_copy(&mut self, now: Time, snapshot: Option<Image>) {
        self.copying = None;
        self.disk = snapshot.clone();
        self.memory = snapshot.clone();
        self.machine.copied(now, snapshot.map(|image| image.position));
    }

    /// Starts again from the disk, which `lucky` of the unsynced entries have reached.
    pub(super) fn lose_power(&mut self, now: Time, lucky: usize) {
        self.write_out(lucky);
        self.unsynced.clear();
        (self.syncing, self.copying) = (None, None);
        self.memory = self.disk.clone();
        let position = self.disk.as_ref().map(|image| image.position.clone());
        let stored = Stored { epoch: self.epoch, position, tail: self.tail.clone() };
        let (view, flaw) = (self.machine.view().clone(), self.machine.flaw);
        self.incarnation.0 += 1;
        self.machine = Machine::new((self.id, self.incarnation), self.config, view, stored, now);
        self.machine.flaw = flaw;
    }

    /// What a copy of the disk would hold.
    pub(super) fn save_disk(&self) -> SavedDisk {
        SavedDisk { image: self.disk.clone(), tail: self.tail.clone(), epoch: self.epoch }
    }

    /// The host is off, and its next start finds this disk.
    pub(super) fn replace_disk(&mut self, saved: SavedDisk) {
        self.erase();
        (self.disk, self.tail, self.epoch) = (saved.image, saved.tail, saved.epoch);
    }

    pub(super) fn erase(&mut self) {
        (self.memory, self.disk) = (None, None);
        self.tail.clear();
        self.unsynced.clear();
    }

    fn write_out(&mut self, count: usize) {
        for entry in self.unsynced.drain(..count) {
            let image = self.disk.as_mut().expect("entries go only to a whole copy");
            self.damage = self.damage.or(image.apply(&entry).err());
            self.tail.push(entry);
        }
    }
}
