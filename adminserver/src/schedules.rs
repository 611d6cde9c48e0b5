//! The leader starts a job for each schedule that is due, and for each location that is behind.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, UNIX_EPOCH};

use celldb::{Change, Database, Fileset, Job, Location, RequestId, Schedule, UnixTime, Verdict};
use fileset::FilesetId;
use names::Label;

use crate::Cell;
use crate::decide::Proposal;

/// So that the leader's other duties get their turn.
const JOBS_AT_ONCE: usize = 16;
const CATCH_UP_PERIOD_SECONDS: u64 = 30;
/// The longest wait after a failed run is then about an hour.
const RETRY_DOUBLINGS: usize = 12;

/// Keeps a step of the wall clock, or a new leader with another clock, from bringing a run forward.
/// Each run expires the oldest snapshot, so a few steps could otherwise replace all of them.
#[derive(Default)]
pub(crate) struct ScheduleTimers(BTreeMap<(FilesetId, Label), Timer>);

#[derive(Clone, Copy)]
struct Timer {
    /// The period of the schedule's last run.
    last: UnixTime,
    started: Instant,
    /// What was left of that period then.
    wait: Duration,
}

impl ScheduleTimers {
    pub(crate) fn update(&mut self, database: &Database) {
        let wall = UNIX_EPOCH.elapsed().unwrap_or_default();
        let old = std::mem::take(&mut self.0);
        for fileset in database.filesets.values() {
            for schedule in database.schedules_of(fileset) {
                let (key, last) = ((fileset.id, schedule.name.clone()), schedule.last);
                let every = Duration::from_secs(schedule.every_seconds);
                let left = Duration::from_secs(last.0).saturating_add(every).saturating_sub(wall);
                let start = |wait| Timer { last, started: Instant::now(), wait };
                let timer = match old.get(&key) {
                    Some(timer) if timer.last == last => *timer,
                    // It has just run, in a period that is over by this server's clock.
                    Some(_) if left.is_zero() && last != UnixTime::default() => start(every),
                    _ => start(left.min(every)),
                };
                self.0.insert(key, timer);
            }
        }
    }

    fn has_run_out(&self, fileset: &Fileset, schedule: &Schedule) -> bool {
        let timer = self.0.get(&(fileset.id, schedule.name.clone()));
        timer.is_some_and(|it| it.started.elapsed() >= it.wait)
    }
}

impl Cell {
    /// A period that passes while the fileset's server is down, or the cell has no leader, is not made up for.
    pub(crate) fn run_schedules(&self, database: &Database, timers: &ScheduleTimers) {
        let now = UnixTime::now();
        let is_up = |fileset: &&Fileset| {
            let source =
                fileset.replica.as_ref().map_or(Some(*fileset), |it| database.filesets.get(&it.of));
            source.and_then(|it| it.offered().next()).is_some_and(|at| self.is_up(at))
        };
        let schedules = database.filesets.values().flat_map(|fileset| {
            database.schedules_of(fileset).into_iter().map(move |schedule| (fileset, schedule))
        });
        let schedules = schedules
            .filter(|(fileset, schedule)| timers.has_run_out(fileset, schedule) && is_up(fileset));
        let due =
            schedules.filter_map(|(fileset, schedule)| proposal(database, fileset, &schedule, now));
        // One that is refused now, being busy, is proposed again.
        let new = due
            .chain(self.catch_ups(database, now))
            .filter(|proposal| database.jobs.values().all(|job| job.request != proposal.request));
        new.filter_map(|proposal| self.submit(proposal).ok()).take(JOBS_AT_ONCE).for_each(drop);
    }

    fn is_up(&self, location: &Location) -> bool {
        !self.member.health(location.server).is_silent()
    }

    fn catch_ups(&self, database: &Database, now: UnixTime) -> Vec<Proposal> {
        let replicas = database.filesets.values().filter(|fileset| fileset.replica.is_some());
        let copyable = replicas.filter(|replica| replica.offered().any(|at| self.is_up(at)));
        let locations =
            copyable.flat_map(|replica| replica.locations.iter().map(move |at| (replica, at)));
        let behind = locations.filter(|(replica, at)| !replica.is_up_to_date(at) && self.is_up(at));
        let is_new = |proposal: &Proposal| {
            database.pending_steps().all(|(job, _)| job.change != proposal.change)
        };
        behind
            .filter_map(|(replica, at)| catch_up(database, replica, at, now))
            .filter(is_new)
            .collect()
    }
}

/// One that fails is tried again in the next period.
fn catch_up(
    database: &Database,
    replica: &Fileset,
    at: &Location,
    now: UnixTime,
) -> Option<Proposal> {
    let (wanted, on) =
        (replica.replica.as_ref()?.release.id, database.servers.get(&at.server)?.name.clone());
    let which = FilesetId::derive(&[&wanted.0.to_be_bytes(), &at.server.0.to_be_bytes()]);
    let change = Change::CatchUp { name: replica.name.clone(), on };
    Some(periodic(which, now.0 / CATCH_UP_PERIOD_SECONDS, change, "the cell"))
}

/// The same on every leader, so that a period gets one job.
fn periodic(which: FilesetId, period: u64, change: Change, by: &str) -> Proposal {
    let request = RequestId((u128::from(which.0) << 64 | u128::from(period)).to_be_bytes());
    Proposal { request, change, by: by.into(), authority: Default::default(), reason: None }
}

/// A run that has failed, as when a command took the fileset in the middle of it, is tried again
/// within its period. The wait doubles with each failure.
fn proposal(
    database: &Database,
    fileset: &Fileset,
    schedule: &Schedule,
    now: UnixTime,
) -> Option<Proposal> {
    let period = schedule.due(now)?;
    let change =
        Change::RunSchedule { name: fileset.name.clone(), schedule: schedule.name.clone(), period };
    let has_failed = |job: &&Job| matches!(job.verdict, Some(Verdict::Failed(_)));
    let runs = database.jobs.values().filter(|job| job.change == change);
    let failures = Vec::from_iter(runs.filter(has_failed));
    let wait_seconds = (1 << failures.len().min(RETRY_DOUBLINGS)) - 1;
    if failures.last().is_some_and(|job| now.0.abs_diff(job.advanced.0) < wait_seconds) {
        return None;
    }
    // A period comes again after a clock has been set back, so the request also names the last result.
    let own =
        fileset.managed.snapshots.iter().rfind(|it| it.schedule.as_ref() == Some(&schedule.name));
    let latest = fileset.replica.as_ref().map(|it| it.release.id).or(own.map(|it| it.id));
    let which = FilesetId::derive(&[
        &fileset.id.0.to_be_bytes(),
        &latest.map_or(0, |id| id.0).to_be_bytes(),
        &failures.last().map_or(0, |job| job.id.0).to_be_bytes(),
        schedule.name.as_str().as_bytes(),
    ]);
    Some(periodic(which, period.0, change, "schedule"))
}

#[cfg(test)]
mod tests {
    use celldb::{Backing, Record, ServerId, Write, default_pool};

    use super::*;
    use crate::decide::new_job;

    #[test]
    fn a_failed_run_is_tried_again_in_its_period_after_a_growing_wait() {
        let location = Location::new(ServerId(1), Backing::Managed { pool: default_pool() });
        let fileset = Fileset::new(FilesetId(1), "x".parse().unwrap(), location, UnixTime(0));
        let name = "daily".parse().unwrap();
        let daily = Schedule { name, every_seconds: 86_400, keep: 1, last: UnixTime(0) };
        let (mut database, mut now) = (Database::default(), UnixTime(86_400));
        for wait_seconds in [1, 3, 7] {
            let run = proposal(&database, &fileset, &daily, now).unwrap();
            assert!(database.jobs.values().all(|job| job.request != run.request));
            let verdict = Some(Verdict::Failed("busy".into()));
            let job = Job { verdict, ..new_job(&database, run, now) };
            database.apply(Write::Put(Record::Job(job.into())));
            now.0 += wait_seconds;
            assert!(proposal(&database, &fileset, &daily, UnixTime(now.0 - 1)).is_none());
        }
    }
}
