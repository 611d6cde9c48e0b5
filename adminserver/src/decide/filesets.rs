//! Filesets coming and going.

use std::path::Path;

use celldb::{Action, Backing, Creation, Fileset, Key, Location, Record, Step, Target};
use fileset::FilesetId;
use names::{CellPath, Label};

use super::inheritance::{bypass, check_older_copies};
use super::junctions::touch_layout;
use super::pools::check_pool;
use super::{Plan, Result, refuse};

impl Plan<'_> {
    pub(super) fn check_new_name(&self, name: &Label) -> Result<()> {
        if self.db.fileset_named(name).is_some() {
            refuse!("there is a fileset {name} already; choose another name");
        }
        Ok(())
    }

    pub(super) fn promote_directory(
        &mut self,
        name: &Label,
        path: &Path,
        on: &Label,
        at: Option<&CellPath>,
    ) -> Result<()> {
        self.check_new_name(name)?;
        let server = self.open_server(on)?.id;
        let place = at.map(|at| self.free_place(at)).transpose()?;
        let backing =
            Backing::InPlace(self.directory(server, path, Action::InspectExport(path.into()))?);
        let id = self.job.new_id();
        self.add_fileset(Fileset::new(id, name.clone(), Location::new(server, backing), self.now));
        place.map_or(Ok(()), |place| self.mount(place, Target::Fileset(id)))
    }

    pub(super) fn create(
        &mut self,
        name: &Label,
        on: &Label,
        at: Option<&CellPath>,
        creation: &Creation,
    ) -> Result<()> {
        self.check_new_name(name)?;
        let server = self.open_server(on)?;
        check_pool(&server, &creation.pool)?;
        check_owner(creation)?;
        let (place, id) = (at.map(|at| self.free_place(at)).transpose()?, self.job.new_id());
        self.step(server.id, Action::Create { id, creation: creation.clone() })?;
        let location = Location::new(server.id, Backing::Managed { pool: creation.pool.clone() });
        let mut fileset = Fileset::new(id, name.clone(), location, self.now);
        fileset.managed.quota_bytes = creation.quota_bytes;
        self.add_fileset(fileset);
        place.map_or(Ok(()), |place| self.mount(place, Target::Fileset(id)))
    }

    /// A new fileset that starts from `origin`'s data, on its server and with a copy of its rules.
    pub(super) fn offshoot(&self, origin: &Fileset, id: FilesetId, name: &Label) -> Fileset {
        let location = self.workplace(origin).unwrap_or(&origin.locations[0]);
        let mut new = Fileset::new(id, name.clone(), location.clone(), self.now);
        new.ids = self.db.ids_of(origin).clone();
        (new.allow, new.managed.placement) =
            (self.db.allow_of(origin).to_vec(), origin.managed.placement.clone());
        new.redirect = origin.redirect;
        new
    }

    /// Reads everything on each server in turn. What is found is in the steps' outcomes.
    pub(super) fn check(&self, name: Option<&Label>) -> Result<()> {
        if let Some(fileset) = name.map(|name| self.fileset_even_if_busy(name)).transpose()? {
            if fileset.replica.is_none() {
                self.manager(&fileset, "check")?;
            }
            let check =
                |at: &Location| self.step(at.server, Action::Check(Some(fileset.id))).map(drop);
            let is_current = |at: &&Location| fileset.copies.is_none() || fileset.is_up_to_date(at);
            fileset.locations.iter().filter(is_current).try_for_each(check)?;
            return self.compare(&fileset);
        }
        let mut servers = self.db.members().filter(|server| {
            self.db.filesets_on(server.id).any(|fileset| fileset.pool().is_some())
        });
        servers.try_for_each(|server| self.step(server.id, Action::Check(None)).map(drop))?;
        self.db.filesets.values().try_for_each(|fileset| self.compare(fileset))
    }

    pub(super) fn add_fileset(&mut self, mut fileset: Fileset) {
        (fileset.keeper, fileset.managed.snapshots_changed) =
            (self.job.authority.subtree.clone(), self.now);
        self.db.put(Record::Fileset(fileset));
        touch_layout(&mut self.db, None, self.now);
    }

    pub(super) fn destroy(&mut self, name: &Label, force: bool) -> Result<()> {
        let fileset = self.fileset(name)?;
        if let Some(location) = fileset
            .locations
            .iter()
            .find(|location| matches!(location.backing, Backing::Exported(_)))
        {
            let server = self.db.server_name(location.server);
            refuse!(
                "{name} comes from an --export flag of {server}; restart that server without it"
            );
        }
        if fileset
            .locations
            .iter()
            .any(|location| matches!(location.backing, Backing::Subtree { .. }))
        {
            refuse!(
                "{name} is a directory of another fileset; `glamour-admin demote {name}` gives it back"
            );
        }
        if let Some(junction) = self.db.junctions_in(Some(fileset.id)).next() {
            let remedy = match junction.covers_subtree {
                true => format!("demote {}", self.db.target_name(&junction.target)),
                false => format!("unmount {}", self.db.path_to(&junction.place)),
            };
            refuse!("{name} has a junction inside it; first run `glamour-admin {remedy}`");
        }
        let is_restricted = |(it, _): &(&Fileset, _)| self.db.restricting_source_of(it).is_some();
        if let Some((replica, _)) = self.db.replicas_of(fileset.id).find(is_restricted) {
            refuse!(
                "the replica {0} admits only those who may search the directories above {name}, and would be open to others without it; \
                 first destroy {0}, or give it rules of its own with `glamour-admin set {0} allow=RULE`",
                replica.name
            );
        }
        if !force {
            check_older_copies(&self.db, &fileset)?;
        }
        if fileset.pool().is_some() && fileset.replica.is_none() && !force {
            let server = self.probed_manager(&fileset, "destroy").map_err(|halt| {
                halt.reworded(|reason| {
                    format!("{reason}. If its disk is lost for good, give --force")
                })
            })?;
            self.step(server, Action::Recall(fileset.id))?;
        }
        let stored = fileset
            .locations
            .iter()
            .filter(|location| matches!(location.backing, Backing::Managed { .. }));
        self.afterwards.extend(
            stored.map(|location| Step {
                server: location.server,
                action: Action::Destroy(fileset.id),
            }),
        );
        fileset.replica.iter().for_each(|replica| self.let_go_of_source(replica));
        self.remove_fileset(&fileset);
        Ok(())
    }

    /// With the junctions that lead to it.
    pub(super) fn remove_fileset(&mut self, fileset: &Fileset) {
        for place in Vec::from_iter(self.db.mounts_of(fileset.id).cloned()) {
            self.remove_junction(place);
        }
        bypass(&mut self.db, fileset.id, None);
        self.db.delete(Key::Fileset(fileset.id));
        touch_layout(&mut self.db, None, self.now);
    }
}

pub(super) fn check_owner(creation: &Creation) -> Result<()> {
    if creation.mode > 0o7777 || creation.uid == u32::MAX || creation.gid == u32::MAX {
        refuse!("that is not a usable owner and mode");
    }
    Ok(())
}
