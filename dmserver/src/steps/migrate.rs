//! The steps of a migration.

use celldb::{Destination, Fileset, Move, Outcome, Route, ServerId, snapshots_dir};
use fileset::{FilesetId, Store};
use names::Label;
use nfs4d::Departure;
use transfer::Source;

use super::Worker;
use super::courier::PATIENCE;
use super::migrant::Migrant;
use crate::fences::Fence;
use crate::held::Held;
use crate::messages::Appraise;
use crate::replicated;

impl Worker {
    pub(super) fn assess(
        &self,
        id: FilesetId,
        to: ServerId,
        pool: Option<&Label>,
    ) -> Result<Outcome, String> {
        let (fileset, held) = self.own(id)?;
        let store = held.usable_store()?;
        if fileset.pool().is_none() && lists_snapshots_dir(&*store) {
            return Err("it has an entry .snapshot, which a managed fileset's own would hide; rename that first".into());
        }
        let database = self.member.database();
        let usual = database
            .servers
            .get(&to)
            .map_or_else(celldb::default_pool, |it| it.usual_pool(&fileset));
        let mut destination = Destination { server: to, pool: pool.cloned().unwrap_or(usual) };
        let may_be_shared = fileset.pool().is_some_and(|pool| *pool != celldb::default_pool());
        let offer = if may_be_shared { self.storage(|storage| storage.offer(id))? } else { None };
        let appraisal =
            self.appraise(to, Appraise { pool: destination.pool.clone(), offer: offer.clone() })?;
        if let Some(shared) =
            appraisal.shared.clone().filter(|shared| pool.is_none_or(|it| it == shared))
        {
            destination.pool = shared;
            return Ok(Outcome::Route(Route { to: destination, offer, bytes: 0 }));
        }
        let bytes =
            transfer::size_of(&self.source(&fileset, &held)?, &self.kept_snapshots(&fileset)?);
        let bytes = bytes.map_err(|cause| cause.to_string())?;
        self.check_room(&destination, &appraisal, bytes)?;
        Ok(Outcome::Route(Route { to: destination, offer: None, bytes }))
    }

    /// A fileset that is here, with its record.
    pub(super) fn own(&self, id: FilesetId) -> Result<(Fileset, Held), String> {
        self.record(id)
            .zip(self.node.held(&self.member, id))
            .ok_or("the fileset is not on this server".into())
    }

    pub(super) fn source<'a>(
        &'a self,
        fileset: &Fileset,
        held: &'a Held,
    ) -> Result<Source<'a>, String> {
        let (store, tap) = (held.store.clone()?, &*held.tap);
        Ok(match fileset.pool() {
            Some(_) => Source::Managed { storage: &self.node.storage, fileset: fileset.id, tap },
            None => Source::InPlace { store, tap },
        })
    }

    /// Its snapshots that the cell knows of, those that hold releases too. Oldest first.
    fn kept_snapshots(&self, fileset: &Fileset) -> Result<Vec<FilesetId>, String> {
        Ok(if fileset.pool().is_some() { self.sort_snapshots(fileset)?.0 } else { Vec::new() })
    }

    /// Those that the cell knows of, and those left from copies.
    fn sort_snapshots(
        &self,
        fileset: &Fileset,
    ) -> Result<(Vec<FilesetId>, Vec<FilesetId>), String> {
        let database = self.member.database();
        let releases = database.replicas_of(fileset.id).map(|(_, replica)| replica.release.id);
        let known =
            Vec::from_iter(fileset.managed.snapshots.iter().map(|it| it.id).chain(releases));
        let stored = self.storage(|storage| storage.describe(fileset.id))?.snapshots;
        Ok(stored
            .into_iter()
            .partition(|&id| known.contains(&id) || transfer::is_kept(fileset.id, id)))
    }

    pub(super) fn migrate(&self, moving: &Move) -> Result<Outcome, String> {
        let Move { fileset: id, route, .. } = moving;
        if self.node.fences.get(*id).is_some_and(|fence| fence.job == self.job) {
            return self.give_away(moving).map(|()| self.copied(vec![route.to.server]));
        }
        let (fileset, held) = self.own(*id)?;
        let (snapshots, courier) = (
            self.kept_snapshots(&fileset)?,
            self.courier(route.to.server, *id, moving.limit_bytes_per_second),
        );
        self.gauge.activity.lock().total_bytes = route.offer.is_none().then_some(route.bytes);
        let mut migrant = Migrant {
            worker: self,
            moving,
            fileset: &fileset,
            held: &held,
            courier: &courier,
            sender: None,
        };
        courier.persist(PATIENCE, || migrant.attempt(&snapshots))
    }

    pub(super) fn give_away(&self, moving: &Move) -> Result<(), String> {
        let to =
            self.member.database().servers.get(&moving.route.to.server).map(|it| it.name.clone());
        let fence = Fence {
            job: self.job,
            to: to.ok_or("the destination is gone")?,
            offer: moving.route.offer.clone(),
        };
        self.node.fences.put(moving.fileset, &fence).map_err(|cause| cause.to_string())?;
        fence.offer.map_or(Ok(()), |offer| self.storage(|storage| storage.relinquish(&offer)))
    }

    /// Reports, and returns when this server's clients see what the cell has decided.
    pub(super) fn conclude_and_apply(&self, outcome: &Outcome) {
        self.conclude(outcome);
        self.node.reconcile(false);
    }

    /// Lets go of what clients had in a fileset that has left.
    pub(super) fn see_off(&self, departure: &Departure, id: FilesetId) {
        let database = self.member.database();
        let can_follow = database.filesets.get(&id).is_some_and(|it| database.can_follow(it));
        self.node.await_nfs().depart(departure, can_follow);
    }

    pub(super) fn settle(&self, id: FilesetId) -> Result<(), String> {
        self.node.reconcile(true);
        let (fileset, held) = self.own(id)?;
        if fileset.pool().is_none() {
            return Ok(());
        }
        held.store?;
        self.configure(id)?;
        let (_, leftovers) = self.sort_snapshots(&fileset)?;
        leftovers.into_iter().try_for_each(|id| self.destroy_snapshot(id))
    }

    pub(super) fn discard(&self, id: FilesetId) -> Result<(), String> {
        let database = self.member.database();
        let location = database.filesets.get(&id).and_then(|it| it.copy_on(self.member.id));
        if location.is_some_and(|location| location.pool().is_some()) {
            return Ok(());
        }
        self.node.await_nfs().turn_back(id);
        self.destroy(id)
    }

    pub(super) fn destroy(&self, id: FilesetId) -> Result<(), String> {
        let storage = &self.node.storage;
        replicated::remove_journal(storage, id)
            .map_err(|cause| format!("cannot remove its journal: {cause}"))?;
        self.storage(|storage| storage.discard_set_aside(id))?;
        self.node
            .intake
            .after_deliveries(id, || self.free(|| storage.destroy(id).map_err(|error| error.cause)))
    }
}

/// Another server's `.snapshot`, which is not listed, is not copied either.
fn lists_snapshots_dir(store: &dyn Store) -> bool {
    let name = snapshots_dir();
    let mut is_listed = false;
    let _ = store.list(store.root(), fileset::Cookie(name.cookie().0 - 1), false, &mut |entry| {
        is_listed = entry.name == name;
        std::ops::ControlFlow::Break(())
    });
    is_listed
}
