//! Builds what the commands show, from the database and from what the servers report.

mod filesets;
mod servers;

use std::collections::BTreeMap;
use std::time::Duration;

use celldb::{Database, Job, JobId, Outcome, ServerId, Verdict};
use dmserver::{Details, GetDetails};

use crate::Cell;
use crate::api::{AdminView, CellView, JobState, JobView};
use crate::commands::Operator;

const DETAILS_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Look<'a> {
    pub cell: &'a Cell,
    pub operator: &'a Operator,
    pub database: Database,
    /// Why the database could not be confirmed to be the latest.
    pub doubt: Option<String>,
}

/// From the servers that answered.
type Reports = BTreeMap<ServerId, Details>;

pub(crate) fn cell(cell: &Cell) -> CellView {
    let database = cell.member.database();
    CellView {
        name: cell.member.cell.name.clone(),
        servers: database.members().count(),
        filesets: database.filesets.size(),
        allow: database.cell.allow.iter().map(ToString::to_string).collect(),
        referrals: database.cell.referrals,
    }
}

impl Look<'_> {
    fn reports(&self) -> Reports {
        self.reports_with(GetDetails::default())
    }

    fn reports_with(&self, wanted: GetDetails) -> Reports {
        let member = &self.cell.member;
        let peers = member
            .call_peers(&wanted, DETAILS_TIMEOUT)
            .into_iter()
            .filter_map(|(id, reply)| Some((id, reply.ok()?)));
        peers.chain([(member.id, self.cell.node.details(member, wanted))]).collect()
    }

    pub(crate) fn admins(&self) -> Vec<AdminView> {
        let view = |admin: &celldb::Admin| AdminView {
            name: admin.name.clone(),
            read_only: admin.authority.read_only,
            subtree: admin.authority.subtree.clone(),
        };
        let is_visible = |admin: &&celldb::Admin| {
            self.operator.authority.subtree.is_none() || admin.name.as_str() == self.operator.name
        };
        self.database.admins.values().filter(is_visible).map(view).collect()
    }

    /// A confined administrator sees their own.
    fn may_see(&self, job: &Job) -> bool {
        self.operator.authority.subtree.is_none() || job.by == self.operator.name
    }

    pub(crate) fn jobs(&self) -> Vec<JobView> {
        self.database
            .jobs
            .values()
            .filter(|job| self.may_see(job))
            .map(|job| self.job_view(job))
            .collect()
    }

    pub(crate) fn job(&self, id: JobId) -> Result<JobView, String> {
        let job = self.database.jobs.get(&id).filter(|job| self.may_see(job));
        job.map(|job| self.job_view(job))
            .ok_or_else(|| format!("there is no job {id}; `glamour-admin job list` shows them"))
    }

    fn job_view(&self, job: &Job) -> JobView {
        let (state, error) = match &job.verdict {
            Some(Verdict::Done) if !job.is_finished() => (JobState::Running, None),
            None => (JobState::Running, None),
            Some(Verdict::Done) => (JobState::Done, None),
            Some(Verdict::Failed(reason)) => (JobState::Failed, Some(reason.clone())),
            Some(Verdict::Cancelled) => (JobState::Cancelled, None),
        };
        let doing = job.pending.first().map(|step| {
            let is_stuck = step.action != celldb::Action::Leave
                && self.cell.member.health(step.server).is_silent();
            let aside = if is_stuck { ", which does not answer," } else { "" };
            format!(
                "waiting for {}{aside} to {}",
                self.database.server_name(step.server),
                step.action
            )
        });
        let found = job.done.iter().filter_map(|(_, outcome)| {
            if let Outcome::Problems(found) = outcome { Some(found) } else { None }
        });
        let problems = found.flatten().cloned().collect();
        let (command, by) = (job.change.to_string(), job.by.clone());
        JobView {
            id: job.id.0,
            command,
            by,
            started: job.started.0,
            state,
            steps_done: job.done.len(),
            doing,
            error,
            problems,
        }
    }
}
