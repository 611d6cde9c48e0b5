//! The leader starts a job for each schedule that is due.

use celldb::{Change, Fileset, RequestId, Schedule};
use fileset::FilesetId;

use crate::decide::Proposal;
use crate::{Cell, now};

/// So that the leader's other duties get their turn.
const JOBS_AT_ONCE: usize = 16;

impl Cell {
    /// A period that passes while the fileset's server is down, or the cell has no leader, is not made up for.
    pub(crate) fn run_schedules(&self) {
        let (database, now) = (self.member.database(), now());
        let is_up = |fileset: &&Fileset| {
            fileset.locations.first().is_some_and(|at| !self.member.health(at.server).is_silent())
        };
        let scheduled = database
            .filesets
            .values()
            .filter(|fileset| !fileset.managed.schedules.is_empty())
            .filter(is_up);
        let schedules = scheduled.flat_map(|fileset| {
            fileset.managed.schedules.iter().map(move |schedule| (fileset, schedule))
        });
        let due = schedules.filter_map(|(fileset, schedule)| {
            Some(proposal(fileset, schedule, schedule.due(now)?))
        });
        // One that is refused now, being busy, is proposed again.
        let new = due
            .filter(|proposal| database.jobs.values().all(|job| job.request != proposal.request));
        new.filter_map(|proposal| self.submit(proposal).ok()).take(JOBS_AT_ONCE).for_each(drop);
    }
}

/// The same on every leader, so that a period gets one job.
fn proposal(fileset: &Fileset, schedule: &Schedule, period: celldb::UnixTime) -> Proposal {
    let which =
        FilesetId::derive(&[&fileset.id.0.to_be_bytes(), schedule.name.as_str().as_bytes()]);
    let request = RequestId((u128::from(which.0) << 64 | u128::from(period.0)).to_be_bytes());
    let change =
        Change::RunSchedule { name: fileset.name.clone(), schedule: schedule.name.clone(), period };
    Proposal { request, change, by: "schedule".into(), authority: Default::default() }
}
