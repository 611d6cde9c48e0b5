//! The schedules that take snapshots or make releases.

use std::time::{Duration, UNIX_EPOCH};

use celldb::{Database, Draft, Fileset, Record, Schedule, UnixTime};
use fileset::FilesetId;
use names::Label;

use super::history::{SNAPSHOTS, put_history};
use super::{Plan, Result, refuse};

const SCHEDULES: usize = 16;

impl Plan<'_> {
    /// It replaces an inherited schedule of the same name. The other inherited ones go on.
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
        if fileset.managed.schedules.iter().any(|other| other.name == schedule.name) {
            refuse!(
                "{name} has a schedule {} already; remove that first, or give another --name",
                schedule.name
            );
        }
        stop_inheriting(&self.db, &mut fileset);
        let schedules = &mut fileset.managed.schedules;
        schedules.retain(|inherited| inherited.name != schedule.name);
        schedules.push(schedule.clone());
        let kept = schedules.iter().map(|schedule| schedule.keep as usize).sum::<usize>();
        if schedule.every_seconds == 0
            || schedule.keep == 0 && fileset.replica.is_none()
            || kept >= SNAPSHOTS
            || schedules.len() > SCHEDULES
        {
            refuse!(
                "a schedule needs a second or more and a --keep of 1 or more; a fileset can have {SCHEDULES}, which keep fewer than {SNAPSHOTS} snapshots in all"
            );
        }
        self.db.put(Record::Fileset(fileset));
        Ok(())
    }

    /// Its snapshots stay and no longer expire, also in the filesets that inherit it.
    pub(super) fn remove_schedule(&mut self, name: &Label, which: Option<&Label>) -> Result<()> {
        let mut fileset = self.fileset(name)?;
        stop_inheriting(&self.db, &mut fileset);
        let schedules = &mut fileset.managed.schedules;
        let removed = Vec::from_iter(
            schedules.extract_if(.., |schedule| which.is_none_or(|which| schedule.name == *which)),
        );
        let [removed] = &removed[..] else {
            refuse!(
                "name one of the schedules of {name} with --name; `glamour-admin schedule list` shows them"
            )
        };
        let id = fileset.id;
        self.db.put(Record::Fileset(fileset));
        let affected = self.db.filesets.values().filter(|it| self.db.schedule_source(it).id == id);
        for mut fileset in Vec::from_iter(affected.cloned()) {
            fileset.managed.inherited_runs.remove(&removed.name);
            for snapshot in &mut fileset.managed.snapshots {
                snapshot.schedule.take_if(|by| *by == removed.name);
            }
            self.db.put(Record::Fileset(fileset));
        }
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
        let mut schedules = self.db.schedules_of(&fileset).into_iter();
        let Some(schedule) = schedules.find(|it| it.name == *which && it.last != period) else {
            refuse!("the schedule {which} of {name} has been removed, or has run since")
        };
        match fileset.managed.schedules.iter_mut().find(|own| own.name == *which) {
            Some(own) => own.last = period,
            None => _ = fileset.managed.inherited_runs.insert(which.clone(), period),
        }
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
        put_history(&mut self.db, fileset, self.now);
        Ok(())
    }
}

/// The schedules that the fileset inherits become its own.
fn stop_inheriting(db: &Database, fileset: &mut Fileset) {
    fileset.managed.schedules = db.schedules_of(fileset);
    fileset.managed.overrides_schedules = true;
    fileset.managed.inherited_runs.clear();
}

/// For a fileset that is about to be removed: its own schedules go on in those that inherit them.
pub(super) fn pass_schedules_on(db: &mut Draft, id: FilesetId) {
    let inherits = |it: &&Fileset| {
        it.promoted_from == Some(id)
            && db.schedule_source(it).id == id
            && !db.schedules_of(it).is_empty()
    };
    for mut fileset in Vec::from_iter(db.filesets.values().filter(inherits).cloned()) {
        stop_inheriting(db, &mut fileset);
        db.put(Record::Fileset(fileset));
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
