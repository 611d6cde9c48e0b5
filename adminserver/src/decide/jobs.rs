//! The life of a job: submitted, advanced by its steps' reports, perhaps cancelled, and at last forgotten.

use celldb::{
    Action, Authority, Change, Database, Draft, Fileset, Job, JobId, Key, Outcome, Record,
    RequestId, Step, UnixTime, Verdict, Write,
};
use serde::{Deserialize, Serialize};

use super::boundaries::{absorb, set_free};
use super::history::{note_absence, put_history};
use super::migration::settle;
use super::replicas::forget_leaving;
use super::{Halt, Plan, Result, addresses, copies, forget_server, refuse};

const JOBS_KEPT: usize = 1000;
const JOBS_RUNNING: usize = 256;
/// For each read-only or confined administrator.
const JOBS_RUNNING_RESTRICTED: usize = 16;

/// A change, and who asks for it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Proposal {
    pub request: RequestId,
    pub change: Change,
    pub by: String,
    pub authority: Authority,
    #[serde(default)]
    pub reason: Option<String>,
}

pub(crate) fn new_job(database: &Database, proposal: Proposal, now: UnixTime) -> Job {
    let Proposal { request, change, by, authority, reason } = proposal;
    let id = JobId(database.jobs.last().map_or(0, |(id, _)| id.0) + 1);
    Job {
        id,
        request,
        change,
        by,
        authority,
        started: now,
        advanced: now,
        done: Vec::new(),
        pending: Vec::new(),
        verdict: None,
        is_cut_over: false,
        reason,
    }
}

/// A change that is refused outright leaves no trace. One that was submitted before gives its job again.
pub(crate) fn submit(
    database: &Database,
    proposal: Proposal,
    now: UnixTime,
) -> std::result::Result<(JobId, Vec<Write>), String> {
    if let Some(job) =
        database.jobs.values().find(|job| job.request == proposal.request && job.by == proposal.by)
    {
        return Ok((job.id, Vec::new()));
    }
    let (mut draft, job) = advance(database, new_job(database, proposal, now), now);
    if let Some(Verdict::Failed(reason)) = job.verdict {
        return Err(reason);
    }
    check_room(database, &job)?;
    let finished = database.jobs.values().filter(|job| job.is_finished());
    finished
        .take((database.jobs.size() + 1).saturating_sub(JOBS_KEPT))
        .for_each(|old| draft.delete(Key::Job(old.id)));
    let id = job.id;
    draft.put(Record::Job(job.into()));
    Ok((id, draft.into_writes()))
}

/// Removing a dead server is how the jobs that wait for it are ended, so there is always room for that.
fn check_room(database: &Database, job: &Job) -> std::result::Result<(), String> {
    let is_restricted = job.authority != Authority::default();
    let limit = if is_restricted { JOBS_RUNNING_RESTRICTED } else { JOBS_RUNNING };
    let running = database
        .jobs
        .values()
        .filter(|other| !other.is_finished() && (!is_restricted || other.by == job.by));
    if job.is_finished()
        || matches!(job.change, Change::RemoveServer { .. })
        || running.count() < limit
    {
        return Ok(());
    }
    Err(format!("{limit} jobs are running; wait for some, or cancel them"))
}

/// False only if submitting it would write nothing but its job.
pub(crate) fn would_change(database: &Database, proposal: Proposal, now: UnixTime) -> bool {
    let (draft, job) = advance(database, new_job(database, proposal, now), now);
    !(draft.is_unchanged() && job.is_finished() && job.verdict == Some(Verdict::Done))
}

/// A report on a step that is not the one under way is a repeat, and writes nothing.
pub(crate) fn report(
    database: &Database,
    id: JobId,
    step: Step,
    outcome: Outcome,
    now: UnixTime,
) -> Vec<Write> {
    let Some(mut job) =
        database.jobs.get(&id).filter(|job| job.pending.first() == Some(&step)).cloned()
    else {
        return Vec::new();
    };
    job.pending.remove(0);
    job.advanced = now;
    job.done.push((step.clone(), outcome.clone()));
    let is_afterwards = job.verdict.is_some();
    if let (Some(Verdict::Done), Outcome::Failed(cause)) = (&job.verdict, &outcome) {
        job.verdict =
            Some(Verdict::Failed(format!("on {}: {cause}", database.server_name(step.server))));
    }
    if let (Action::SnapshotBeforeRestore { .. }, Outcome::Failed(_)) = (&step.action, &outcome) {
        job.pending.clear();
    }
    let (mut draft, mut job) = if is_afterwards {
        (Draft::new(database.clone()), job)
    } else {
        advance(database, job, now)
    };

    if let Err(cause) = conclude(&mut draft, &step, !matches!(outcome, Outcome::Failed(_)), now) {
        job.verdict = Some(Verdict::Failed(cause));
    }
    draft.put(Record::Job(job.into()));
    draft.into_writes()
}

/// The writes that wait for a step that cannot be undone.
fn conclude(
    db: &mut Draft,
    step: &Step,
    succeeded: bool,
    now: UnixTime,
) -> std::result::Result<(), String> {
    match (&step.action, succeeded) {
        (&Action::Settle(id), true) => settle(db, id, step.server),
        (Action::Join(join), true) => return copies::replace(db, join),
        (&Action::Withdraw(id), _) => forget_leaving(db, id, step.server),
        (&Action::AwaitAddress(ip), false) => addresses::forget_home(db, ip, step.server),
        (Action::Leave, _) => forget_server(db, step.server, now),
        (&Action::Split { parent, child, .. }, true) => set_free(db, parent, child),
        (&Action::Split { child, .. }, false) => absorb(db, child, now),
        (Action::Merge { child, place, .. }, true) => {
            note_absence(db, *child, place);
            absorb(db, *child, now)
        }
        (Action::SnapshotBeforeRestore { fileset, snapshot }, true) => {
            if let Some(mut fileset) = db.filesets.get(fileset).cloned() {
                fileset.managed.snapshots.push(snapshot.clone());
                put_history(db, fileset, now);
            }
        }
        (
            Action::Merge { child: id, .. }
            | Action::Restore { fileset: id, .. }
            | Action::SnapshotBeforeRestore { fileset: id, .. },
            _,
        ) => {
            if let Some(fileset) = db.filesets.get(id).cloned() {
                db.put(Record::Fileset(Fileset { paused: false, ..fileset }));
            }
        }
        _ => {}
    }
    Ok(())
}

/// The draft has the change's writes only if the job has come to [`Verdict::Done`].
fn advance(database: &Database, mut job: Job, now: UnixTime) -> (Draft, Job) {
    let mut plan =
        Plan { db: Draft::new(database.clone()), job: &job, now, afterwards: Vec::new() };
    let result = plan.run();
    let Plan { db, afterwards, .. } = plan;
    match result {
        Ok(()) => return (db, Job { verdict: Some(Verdict::Done), pending: afterwards, ..job }),
        Err(Halt::Needs(step)) => job.pending = vec![*step],
        Err(Halt::Refused(reason)) => abandon(&mut job, Verdict::Failed(reason)),
    }
    (Draft::new(database.clone()), job)
}

/// The step that is under way may have been done, so it is undone too.
pub(super) fn abandon(job: &mut Job, verdict: Verdict) {
    let begun = job.done.iter().map(|(step, _)| step).chain(&job.pending);
    let undoing = begun.rev().flat_map(Step::undo);
    (job.verdict, job.pending) = (Some(verdict), undoing.collect());
}

impl Plan<'_> {
    pub(super) fn cancel(&mut self, id: JobId) -> Result<()> {
        let mut job = self.job_numbered(id)?;
        if self.job.authority.subtree.is_some() && job.by != self.job.by {
            refuse!("job {id} is not yours, and your credential is confined to a subtree");
        }
        job.advanced = self.now;
        match job.verdict {
            None => abandon(&mut job, Verdict::Cancelled),
            Some(Verdict::Done) if job.is_joining() => self.cancel_join(&mut job)?,
            Some(_) if job.is_finished() => refuse!("job {id} has ended"),
            Some(Verdict::Cancelled) => refuse!("job {id} has been cancelled, and is clearing up"),
            Some(_) => refuse!(
                "job {id} is past the point where it can be cancelled, and will end by itself"
            ),
        }
        self.db.put(Record::Job(job.into()));
        Ok(())
    }
}
