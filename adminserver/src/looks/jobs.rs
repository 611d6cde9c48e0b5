//! The cell's jobs, and how far each has come.

use celldb::{Job, JobId, Outcome, Step, Traffic, Verdict};
use dmserver::{Activity, GetActivity};

use super::{DETAILS_TIMEOUT, Look};
use crate::api::{JobState, JobView};
use crate::decide::no_such_job;

impl Look<'_> {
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
        job.map(|job| self.job_view(job)).ok_or_else(|| no_such_job(id))
    }

    fn job_view(&self, job: &Job) -> JobView {
        let error = match &job.verdict {
            Some(Verdict::Failed(reason)) => Some(reason.clone()),
            _ => None,
        };
        let activity = job.pending.first().and_then(|step| self.activity(job.id, step));
        let doing = job.pending.first().map(|step| self.doing(step, activity.as_ref()));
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
            state: job_state(job),
            steps_done: job.done.len(),
            doing,
            error,
            problems,
            traffic: traffic(job, activity.as_ref()),
            total_bytes: activity.as_ref().and_then(|activity| activity.total_bytes),
            held: activity.is_some_and(|activity| activity.is_held),
            not_in_force_on: self.not_in_force_on(job),
            reason: job.reason.clone(),
            cancellable: job.verdict.is_none() || job.is_joining(),
        }
    }

    /// Steps report in order, so a later server counts only if it does not answer.
    fn not_in_force_on(&self, job: &Job) -> Vec<String> {
        let lacks_it = |&(index, step): &(usize, &Step)| {
            step.action == celldb::Action::Enforce
                && (index == 0 || self.cell.member.health(step.server).is_silent())
        };
        let steps = job.pending.iter().enumerate().filter(lacks_it);
        let mut names =
            Vec::from_iter(steps.map(|(_, step)| self.database.server_name(step.server)));
        names.sort();
        names
    }

    fn activity(&self, job: JobId, step: &Step) -> Option<Activity> {
        let member = &self.cell.member;
        match step.server {
            _ if !step.action.is_long() => None,
            own if own == member.id => self.cell.node.activity(member, job),
            other if member.health(other).is_silent() => None,
            other => member.call(other, &GetActivity { job }, DETAILS_TIMEOUT).ok()?,
        }
    }

    fn doing(&self, step: &Step, activity: Option<&Activity>) -> String {
        let is_stuck = step.action != celldb::Action::Leave
            && self.cell.member.health(step.server).is_silent();
        let aside = if is_stuck { ", which does not answer," } else { "" };
        let server = self.database.server_name(step.server);
        activity
            .and_then(|activity| activity.doing.clone())
            .unwrap_or_else(|| format!("waiting for {server}{aside} to {}", step.action))
    }
}

pub(crate) fn job_state(job: &Job) -> JobState {
    match job.verdict {
        Some(Verdict::Done) if job.is_finished() => JobState::Done,
        Some(Verdict::Done) | None => JobState::Running,
        Some(Verdict::Failed(_)) => JobState::Failed,
        Some(Verdict::Cancelled) => JobState::Cancelled,
    }
}

fn traffic(job: &Job, activity: Option<&Activity>) -> Option<Traffic> {
    let done = job.done.iter().filter_map(|(_, outcome)| match outcome {
        Outcome::Copied { traffic, .. } => Some(*traffic),
        _ => None,
    });
    let all = Vec::from_iter(done.chain(activity.and_then(|activity| activity.traffic)));
    (!all.is_empty()).then(|| all.into_iter().sum())
}
