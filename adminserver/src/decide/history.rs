//! Snapshots, forks, restores, and the schedules that take snapshots or make releases.

use std::time::{Duration, UNIX_EPOCH};

use celldb::{
    Action, Fileset, KeptSnapshot, Location, Managed, Record, Schedule, ServerId, Snapshot, Step,
    Target, UnixTime,
};
use fileset::{FilesetGeneration, FilesetId};
use names::{CellPath, Label, SnapshotName};

use super::copies::check_sole;
use super::{Plan, Result, refuse};

const SNAPSHOTS: usize = 1024;
const SCHEDULES: usize = 16;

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
        self.put_history(fileset);
        Ok(())
    }

    fn take(&self, fileset: &mut Fileset, name: &Label, schedule: Option<Label>) -> Result<()> {
        let (server, snapshots) = (self.manager(fileset, "snapshot")?, &fileset.managed.snapshots);
        if fileset.managed.all_snapshots().any(|(snapshot, _)| snapshot.name == *name) {
            refuse!("there is a snapshot {}@{name} already; choose another name", fileset.name);
        }
        if snapshots.len() >= SNAPSHOTS {
            refuse!(
                "{} has {SNAPSHOTS} snapshots, which is the most; destroy some first",
                fileset.name
            );
        }
        let id = self.job.new_id();
        self.step(server, Action::Snapshot { fileset: fileset.id, id })?;
        fileset.managed.snapshots.push(Snapshot {
            id,
            name: name.clone(),
            taken: self.now,
            schedule,
        });
        Ok(())
    }

    fn put_history(&mut self, mut fileset: Fileset) {
        fileset.managed.snapshots_changed = self.now.after(fileset.managed.snapshots_changed);
        self.db.put(Record::Fileset(fileset));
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
        self.put_history(fileset);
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
                let snapshot = Snapshot { id, name, taken: self.now, schedule: None };
                managed.kept.push(KeptSnapshot { snapshot, server: on });
            }
        }
        self.db.put(Record::Fileset(fileset));
        Ok(())
    }

    fn discard(&mut self, fileset: &mut Fileset, doomed: &Snapshot) {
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
        self.step(server, Action::Recall(fileset.id))?;
        self.afterwards
            .push(Step { server, action: Action::Restore { fileset: fileset.id, snapshot } });
        // The snapshot may be older than the directories that lead to its junctions.
        let paths =
            self.db.junctions_in(Some(fileset.id)).map(|junction| junction.place.path.clone());
        self.afterwards.extend(paths.map(|path| Step {
            server,
            action: Action::MakeParents { fileset: fileset.id, path },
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

    pub(super) fn add_schedule(&mut self, name: &Label, schedule: &Schedule) -> Result<()> {
        let mut fileset = self.fileset(name)?;
        match (&fileset.replica, schedule.keep) {
            (Some(_), 0) => {}
            (Some(_), _) => {
                refuse!("{name} is a replica, whose schedule makes releases; leave --keep out")
            }
            (None, _) => _ = self.manager(&fileset, "snapshot")?,
        }
        scheduled_name(schedule, self.now)?;
        let schedules = &mut fileset.managed.schedules;
        if schedules.iter().any(|other| other.name == schedule.name) {
            refuse!(
                "{name} has a schedule {} already; remove that first, or give another --name",
                schedule.name
            );
        }
        let kept = schedules
            .iter()
            .chain([schedule])
            .map(|schedule| schedule.keep as usize)
            .sum::<usize>();
        if schedule.every_seconds == 0
            || schedule.keep == 0 && fileset.replica.is_none()
            || kept >= SNAPSHOTS
            || schedules.len() >= SCHEDULES
        {
            refuse!(
                "a schedule needs a second or more and a --keep of 1 or more; a fileset can have {SCHEDULES}, which keep fewer than {SNAPSHOTS} snapshots in all"
            );
        }
        schedules.push(schedule.clone());
        self.db.put(Record::Fileset(fileset));
        Ok(())
    }

    /// Its snapshots stay, and no longer expire.
    pub(super) fn remove_schedule(&mut self, name: &Label, which: Option<&Label>) -> Result<()> {
        let mut fileset = self.fileset(name)?;
        let Managed { schedules, snapshots, .. } = &mut fileset.managed;
        let removed = Vec::from_iter(
            schedules.extract_if(.., |schedule| which.is_none_or(|which| schedule.name == *which)),
        );
        let [removed] = &removed[..] else {
            refuse!(
                "name one of the schedules of {name} with --name; `glamour-admin schedule list` shows them"
            )
        };
        snapshots
            .iter_mut()
            .for_each(|snapshot| _ = snapshot.schedule.take_if(|by| *by == removed.name));
        self.db.put(Record::Fileset(fileset));
        Ok(())
    }

    /// Old snapshots expire only when a new one has been taken.
    pub(super) fn run_schedule(
        &mut self,
        name: &Label,
        which: &Label,
        period: UnixTime,
    ) -> Result<()> {
        let mut fileset = self.fileset(name)?;
        let Some(schedule) = fileset
            .managed
            .schedules
            .iter_mut()
            .find(|schedule| schedule.name == *which && schedule.last != period)
        else {
            refuse!("the schedule {which} of {name} has been removed, or has run since")
        };
        schedule.last = period;
        let schedule = schedule.clone();
        if fileset.replica.is_some() {
            self.db.put(Record::Fileset(fileset));
            return self.release(name, None);
        }
        self.take(
            &mut fileset,
            &scheduled_name(&schedule, self.job.started)?,
            Some(which.clone()),
        )?;
        let own = fileset
            .managed
            .snapshots
            .iter()
            .filter(|snapshot| snapshot.schedule.as_ref() == Some(which));
        for expired in Vec::from_iter(own.rev().skip(schedule.keep as usize).cloned()) {
            self.discard(&mut fileset, &expired);
        }
        self.put_history(fileset);
        Ok(())
    }
}

/// Such as `hourly-2031-05-04T130000Z`: without colons, which `tar` and `scp` take for a host.
fn scheduled_name(schedule: &Schedule, time: UnixTime) -> Result<Label> {
    let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time.0))
        .to_string()
        .replace(':', "");
    format!("{}-{time}", schedule.name)
        .parse()
        .map_err(|cause: names::TextError| cause.to_string().into())
}
