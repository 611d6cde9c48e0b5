//! Snapshots, forks and restores.

use celldb::{
    Action, Draft, Fileset, KeptSnapshot, Location, Managed, Place, Record, ServerId, Snapshot,
    Step, Target, UnixTime,
};
use fileset::{FilesetGeneration, FilesetId};
use names::{CellPath, Label, SnapshotName};

use super::copies::check_sole;
use super::{Plan, Result, refuse};

pub(super) const SNAPSHOTS: usize = 1024;

/// Also gives the server of a snapshot that only one location has.
pub(crate) fn find_snapshot<'a>(
    fileset: &'a Fileset,
    name: &SnapshotName,
) -> std::result::Result<(&'a Snapshot, Option<ServerId>), String> {
    let found = fileset.managed.all_snapshots().find(|(it, _)| it.name == name.snapshot);
    found.ok_or_else(|| {
        format!("there is no snapshot {name}; `glamour-admin show {}` lists them", name.fileset)
    })
}

impl Plan<'_> {
    pub(super) fn snapshot(&mut self, name: &SnapshotName) -> Result<()> {
        let mut fileset = self.fileset(&name.fileset)?;
        self.take(&mut fileset, &name.snapshot, None)?;
        put_history(&mut self.db, fileset, self.now);
        Ok(())
    }

    pub(super) fn take(
        &self,
        fileset: &mut Fileset,
        name: &Label,
        schedule: Option<Label>,
    ) -> Result<()> {
        let (server, id) = (self.manager(fileset, "snapshot")?, self.job.new_id());
        check_new_snapshot(fileset, name)?;
        self.step(server, Action::Snapshot { fileset: fileset.id, id })?;
        fileset
            .managed
            .snapshots
            .push(Snapshot { schedule, ..Snapshot::new(id, name.clone(), self.now) });
        Ok(())
    }

    pub(super) fn destroy_snapshot(&mut self, name: &SnapshotName) -> Result<()> {
        let mut fileset = self.fileset(&name.fileset)?;
        let (doomed, only_on) = find_snapshot(&fileset, name)?;
        let doomed = doomed.clone();
        if let Some(server) = only_on {
            fileset.managed.kept.retain(|it| it.snapshot != doomed);
            self.afterwards.push(Step { server, action: Action::DestroySnapshot(doomed.id) });
        } else {
            self.probed_manager(&fileset, "destroy a snapshot of")?;
            self.discard(&mut fileset, &doomed);
        }
        put_history(&mut self.db, fileset, self.now);
        Ok(())
    }

    pub(super) fn record_kept(
        &mut self,
        name: &Label,
        on: ServerId,
        ids: &[FilesetId],
    ) -> Result<()> {
        let mut fileset = self.fileset_even_if_busy(name)?;
        let (is_located, managed) = (fileset.copy_on(on).is_some(), &mut fileset.managed);
        managed.kept.retain(|it| it.server != on || ids.contains(&it.snapshot.id));
        for &id in ids.iter().filter(|_| is_located) {
            if managed.all_snapshots().all(|(it, _)| it.id != id) {
                let mut names = (1..).filter_map(|number| format!("kept-{number}").parse().ok());
                let is_free =
                    |name: &Label| managed.all_snapshots().all(|(it, _)| it.name != *name);
                let name = names.find(is_free).expect("the names never end");
                let snapshot = Snapshot::new(id, name, self.now);
                managed.kept.push(KeptSnapshot { snapshot, server: on });
            }
        }
        self.db.put(Record::Fileset(fileset));
        Ok(())
    }

    pub(super) fn discard(&mut self, fileset: &mut Fileset, doomed: &Snapshot) {
        fileset.managed.snapshots.retain(|snapshot| snapshot != doomed);
        let destroy =
            |at: &Location| Step { server: at.server, action: Action::DestroySnapshot(doomed.id) };
        self.afterwards.extend(self.workplace(fileset).map(destroy));
    }

    /// The fork keeps its origin's rules, so that it admits nobody new to the data.
    pub(super) fn fork(
        &mut self,
        from: &SnapshotName,
        name: &Label,
        at: Option<&CellPath>,
    ) -> Result<()> {
        let origin = self.fileset(&from.fileset)?;
        let (manager, (snapshot, only_on)) =
            (self.manager(&origin, "fork")?, find_snapshot(&origin, from)?);
        let (server, snapshot) = (only_on.unwrap_or(manager), snapshot.id);
        self.check_new_name(name)?;
        let (place, id) = (at.map(|at| self.free_place(at)).transpose()?, self.job.new_id());
        self.step(server, Action::Fork { snapshot, id })?;
        let mut fork = self.offshoot(&origin, id, name);
        fork.managed = Managed { origin: Some(from.clone()), ..fork.managed };
        self.add_fileset(fork);
        place.map_or(Ok(()), |place| self.mount(place, Target::Fileset(id)))
    }

    /// Clients wait until the server has done it, so none sees the new generation with the old contents.
    pub(super) fn restore(&mut self, name: &SnapshotName) -> Result<()> {
        let fileset = self.fileset(&name.fileset)?;
        check_sole(&fileset, "restore")?;
        self.manager(&fileset, "restore")?;
        let (snapshot, server) =
            (find_snapshot(&fileset, name)?.0.id, self.probed_manager(&fileset, "restore")?);
        let present =
            Snapshot::new(self.job.new_id(), celldb::before_restore(self.job.id), self.now);
        check_new_snapshot(&fileset, &present.name)?;
        self.step(server, Action::Recall(fileset.id))?;
        let like = Some(present.id);
        let keep = Action::SnapshotBeforeRestore { fileset: fileset.id, snapshot: present };
        self.afterwards.push(Step { server, action: keep });
        self.afterwards
            .push(Step { server, action: Action::Restore { fileset: fileset.id, snapshot } });
        // The snapshot may be older than the directories that lead to its junctions.
        let paths =
            self.db.junctions_in(Some(fileset.id)).map(|junction| junction.place.path.clone());
        self.afterwards.extend(paths.map(|path| Step {
            server,
            action: Action::MakeParents { fileset: fileset.id, path, like },
        }));
        let (generation, layout_changed) =
            (FilesetGeneration(fileset.generation.0 + 1), self.now.after(fileset.layout_changed));
        self.db.put(Record::Fileset(Fileset {
            generation,
            layout_changed,
            paused: true,
            ..fileset
        }));
        Ok(())
    }
}

/// Refuses unless the fileset can have one more snapshot, with that name.
fn check_new_snapshot(fileset: &Fileset, name: &Label) -> Result<()> {
    if fileset.managed.all_snapshots().any(|(snapshot, _)| snapshot.name == *name) {
        refuse!("there is a snapshot {}@{name} already; choose another name", fileset.name);
    }
    if fileset.managed.snapshots.len() >= SNAPSHOTS {
        refuse!(
            "{} has {SNAPSHOTS} snapshots, which is the most; destroy some first",
            fileset.name
        );
    }
    Ok(())
}

/// Writes a fileset whose list of snapshots has changed.
pub(super) fn put_history(db: &mut Draft, mut fileset: Fileset, now: UnixTime) {
    fileset.managed.snapshots_changed = now.after(fileset.managed.snapshots_changed);
    db.put(Record::Fileset(fileset));
}

/// Records that the parent's snapshots since the promote lack a child that is now demoted at `place`.
pub(super) fn note_absence(db: &mut Draft, child: FilesetId, place: &Place) {
    let promoted = db.filesets.get(&child).and_then(|it| it.managed.promoted).unwrap_or_default();
    let Some(mut parent) = place.within.and_then(|id| db.filesets.get(&id)).cloned() else {
        return;
    };
    for snapshot in &mut parent.managed.snapshots {
        if snapshot.taken >= promoted && !snapshot.lacks.contains(&place.path) {
            snapshot.lacks.push(place.path.clone());
        }
    }
    db.put(Record::Fileset(parent));
}
