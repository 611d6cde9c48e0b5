//! Which family holds which fileset, kept in step with the families' catalogs.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock};

use super::error::Outcome;
use super::{Cause, Config, refuse};
use crate::managed::disk::pool::FamilyId;
use crate::managed::family::Family;
use crate::managed::family::server::Server;
use crate::managed::family::slot::Slot;
use crate::managed::format::catalog::Roster;
use crate::managed::ops::store::{Alone, ManagedStore};
use crate::{FilesetId, Result};

const CLAIM_STRIPES: usize = 32;

pub(super) struct Registry {
    pub server: Arc<Server>,
    /// Read while something comes to use a pool, and written while one is added or removed.
    pub pool_use: RwLock<()>,
    /// Families whose creation failed in a way that may have worked. A retry uses the same one.
    pub attempts: Mutex<HashMap<FilesetId, Arc<Slot>>>,
    index: RwLock<Index>,
    claims: [Mutex<()>; CLAIM_STRIPES],
}

#[derive(Default)]
struct Index {
    stores: HashMap<FilesetId, Arc<ManagedStore>>,
    families: HashMap<FamilyId, (Arc<Slot>, Roster)>,
}

impl Registry {
    pub(super) fn new(config: Config) -> Self {
        let (pool_use, attempts, index, claims) = Default::default();
        Self { server: Arc::new(Server::new(config)), pool_use, attempts, index, claims }
    }

    pub(super) fn find(&self, id: FilesetId) -> Outcome<Arc<ManagedStore>> {
        self.index.read().stores.get(&id).cloned().ok_or(Cause::Missing(id))
    }

    pub(super) fn slot(&self, id: FamilyId) -> Option<Arc<Slot>> {
        self.index.read().families.get(&id).map(|(slot, _)| slot.clone())
    }

    pub(super) fn snapshots_in(&self, family: FamilyId, of: FilesetId) -> Vec<FilesetId> {
        let index = self.index.read();
        let members = index.families.get(&family).into_iter().flat_map(|(_, it)| &it.members);
        members.filter(|it| it.snapshot_of == Some(of)).map(|it| it.id).collect()
    }

    pub(super) fn hide(&self, id: FilesetId, hidden: bool) {
        // Held throughout, so that a fileset that is just being destroyed leaves no entry behind.
        let index = self.index.read();
        if hidden && index.stores.contains_key(&id) {
            self.server.hidden.write().insert(id);
        } else {
            self.server.hidden.write().remove(&id);
        }
    }

    pub(super) fn each_family<T>(&self, pick: impl Fn(&Arc<Slot>, &Roster) -> Option<T>) -> Vec<T> {
        self.index
            .read()
            .families
            .values()
            .filter_map(|(slot, roster)| pick(slot, roster))
            .collect()
    }

    /// Held while something is given this id, so that only one thing is.
    pub(super) fn claim(&self, id: FilesetId) -> MutexGuard<'_, ()> {
        self.claims[id.0 as usize % CLAIM_STRIPES].lock()
    }

    /// Whether `new` has been made already, as a snapshot of that fileset or else as a fileset.
    pub(super) fn is_made(&self, new: FilesetId, snapshot_of: Option<FilesetId>) -> Outcome<bool> {
        match self.find(new) {
            Ok(store) if store.listed.snapshot_of == snapshot_of => Ok(true),
            Ok(_) => refuse(format!("the id {new} is in use")),
            Err(_) => Ok(false),
        }
    }

    pub(super) fn administer(
        &self,
        id: FilesetId,
        step: impl FnOnce(&Family) -> Outcome,
    ) -> Outcome {
        self.administer_slot(&self.find(id)?.slot, step)
    }

    /// Runs the step, and then makes known what the family holds.
    pub(super) fn administer_slot(
        &self,
        slot: &Arc<Slot>,
        step: impl FnOnce(&Family) -> Outcome,
    ) -> Outcome {
        let _admin = slot.admin.lock();
        let family = slot.family()?;
        let outcome = step(&family);
        let settled = settle(slot, family, |roster| self.record(slot, roster));
        outcome.and(settled.map_err(Cause::from))
    }

    pub(super) fn record(&self, slot: &Arc<Slot>, roster: Roster) {
        let mut index = self.index.write();
        let before = index.families.remove(&slot.id).map(|(_, roster)| roster.members);
        let old =
            before.iter().flatten().filter_map(|listed| index.stores.remove_entry(&listed.id));
        let mut old: HashMap<_, _> = old.collect();
        for &listed in &roster.members {
            let same = old.remove(&listed.id).filter(|store| store.listed == listed);
            let store = same.unwrap_or_else(|| {
                Arc::new(ManagedStore { slot: slot.clone(), listed, access: Alone })
            });
            index.stores.insert(listed.id, store);
        }
        self.server.hidden.write().retain(|id| index.stores.contains_key(id));
        if !roster.members.is_empty() {
            index.families.insert(slot.id, (slot.clone(), roster));
        }
    }

    pub(super) fn forget(&self, slot: &Arc<Slot>) {
        self.record(slot, Roster::default());
    }
}

/// Gives the roster to `record` and to the disk, or removes a family that holds nothing.
pub(super) fn settle(slot: &Slot, family: Arc<Family>, record: impl FnOnce(Roster)) -> Result<()> {
    // The catalog in memory may not be the one on disk.
    family.health.check()?;
    let roster = family.shape().catalog.roster();
    if roster.members.is_empty() {
        record(roster);
        return slot.remove(family);
    }
    family.write_roster(&roster);
    record(roster);
    Ok(())
}
