//! Carries out this server's steps of jobs. Each can be repeated, since its report may be lost.

mod addresses;
mod boundaries;
mod copies;
mod courier;
mod disks;
mod drain;
mod managed;
mod migrant;
mod migrate;
mod replicas;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use celldb::{Action, Database, Fileset, Job, JobId, Outcome, ServerId, Step};
use fileset::FilesetId;

use crate::activity::{Gauge, Gauges};
use crate::{Member, Node, Reporter};
use boundaries::make_way;

/// For short steps. Long ones are bounded by the number of jobs.
const WORKERS: usize = 16;
const REPORT_RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Workers {
    /// The jobs that have a thread at work.
    pub busy: Gauges,
    short_steps: AtomicUsize,
}

/// Gives a thread to each job whose next step is ours.
pub(crate) fn start(
    node: &Arc<Node>,
    member: &Arc<Member>,
    database: &Database,
    reporter: &Arc<dyn Reporter>,
) {
    for job in database.jobs.values() {
        let is_ours = |step: &&Step| step.server == member.id && step.action != Action::Leave;
        let Some(step) = job.pending.first().filter(is_ours) else { continue };
        let mut busy = node.workers.busy.lock();
        let (key, is_short) = ((member.cell.id, job.id), !step.action.is_long());
        if busy.contains_key(&key)
            || is_short && node.workers.short_steps.load(Ordering::Relaxed) >= WORKERS
        {
            continue;
        }
        let gauge = busy.entry(key).or_default().clone();
        node.workers.short_steps.fetch_add(is_short.into(), Ordering::Relaxed);
        drop(busy);
        let (node, member, reporter) = (node.clone(), member.clone(), reporter.clone());
        let worker = Worker { node, member, reporter, job: job.id, step: step.clone(), gauge };
        if let Err(cause) = thread::Builder::new().name("job".into()).spawn(move || worker.run()) {
            tracing::warn!("cannot start on job {}: {cause}", job.id);
        }
    }
}

struct Worker {
    node: Arc<Node>,
    member: Arc<Member>,
    reporter: Arc<dyn Reporter>,
    job: JobId,
    step: Step,
    gauge: Arc<Gauge>,
}

impl Worker {
    fn run(self) {
        // After a crash, our copy may still ask for a step whose failure the cell has acted on.
        while self.reporter.catch_up(&self.member).is_err() {
            if self.member.is_removed() {
                return;
            }
            thread::sleep(REPORT_RETRY);
        }
        if !self.is_wanted(&self.member.database()) {
            return;
        }
        self.conclude(&self.perform().unwrap_or_else(Outcome::Failed));
    }

    /// Reports until the cell has moved on from this step.
    fn conclude(&self, outcome: &Outcome) {
        while self.is_still_wanted() {
            if let Action::Recall(id) = self.step.action {
                // Without a quorum, the change may begin much later.
                self.node.recall_delegations(&self.member, id, Duration::ZERO);
            }
            if let Err(cause) = self.reporter.report(&self.member, self.job, &self.step, outcome) {
                tracing::debug!("cannot report on job {}: {cause}", self.job);
            }
            if self
                .member
                .wait_for_database(REPORT_RETRY, |database| !self.is_wanted(database))
                .is_some()
            {
                return;
            }
        }
    }

    fn is_wanted(&self, database: &Database) -> bool {
        database.jobs.get(&self.job).and_then(|job: &Job| job.pending.first()) == Some(&self.step)
    }

    fn is_still_wanted(&self) -> bool {
        !self.member.is_removed() && self.is_wanted(&self.member.database())
    }

    /// Fails as soon as the job is cancelled.
    fn pause(&self, time: Duration) -> Result<(), String> {
        self.member.wait_for_database(time, |database| !self.is_wanted(database));
        if self.is_still_wanted() { Ok(()) } else { Err("the job was cancelled".into()) }
    }

    fn record(&self, id: FilesetId) -> Option<Fileset> {
        self.member.database().filesets.get(&id).cloned()
    }

    /// One that was silent is asked again.
    fn answers(&self, server: ServerId) -> bool {
        let is_back = || {
            self.member
                .peers()
                .iter()
                .any(|it| it.id == server && !self.member.check_health(it).is_silent())
        };
        !self.member.health(server).is_silent() || is_back()
    }

    fn perform(&self) -> Result<Outcome, String> {
        match &self.step.action {
            Action::InspectExport(path) => return self.inspect_export(path),
            Action::PreparePool(path) => return self.prepare_pool(path),
            Action::InspectSubtree { fileset, path } => {
                return self.inspect_subtree(*fileset, path);
            }
            Action::Check(only) => return Ok(self.check(*only)),
            Action::Assess { fileset, to, pool } => {
                return self.assess(*fileset, *to, pool.as_ref());
            }
            Action::Move(moving) => return self.migrate(moving),
            Action::Capture(capture) => return self.capture(capture),
            Action::Seek { replica, pool } => return self.seek(*replica, pool),
            Action::Spread(spread) => return self.spread(spread),
            Action::Join(join) => return self.join(join),
            Action::Compare { fileset, snapshot } => return self.compare(*fileset, *snapshot),
            Action::CheckAddress { address, is_new } => self.check_address(*address, *is_new),
            Action::AwaitAddress(address) => self.await_address(*address),
            Action::Settle(id) => self.settle(*id),
            Action::Discard(id) => self.discard(*id),
            Action::Withdraw(id) => self.withdraw(*id),
            Action::Drain { to, limit_bytes_per_second } => {
                self.drain(*to, *limit_bytes_per_second)
            }
            Action::ReleasePool(pool) => self.release_pool(pool),
            Action::MakeWay { fileset, path } => {
                make_way(&*self.node.store(&self.member, *fileset)?, path)
            }
            Action::MakeParents { fileset, path, like } => self.make_parents(*fileset, path, *like),
            Action::Probe(id) => self.probe(*id),
            Action::Recall(id) => self.recall_delegations(*id),
            Action::Create { id, creation } => self.create(*id, creation),
            Action::Configure(id) => self.configure(*id),
            Action::Destroy(id) => self.destroy(*id),
            Action::Snapshot { fileset, id } => {
                self.probe(*fileset).and_then(|()| self.snapshot(*fileset, *id))
            }
            Action::DestroySnapshot(id) => self.destroy_snapshot(*id),
            Action::Fork { snapshot, id } => self.fork(*snapshot, *id),
            Action::SnapshotBeforeRestore { fileset, snapshot } => {
                self.snapshot_before_restore(*fileset, snapshot.id)
            }
            Action::Restore { fileset, snapshot } => {
                self.storage(|storage| storage.restore(*fileset, *snapshot, self.job.0))
            }
            Action::Split { parent, root, child } => self.split(*parent, *root, *child),
            Action::Merge { child, place, force } => self.merge(*child, place, *force),
            // No step starts before the server serves the database that asks for it.
            Action::Enforce => Ok(()),
            Action::Leave => Err("only the leader takes a server out of Raft".into()),
        }
        .map(|()| Outcome::Done)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.node.workers.busy.lock().remove(&(self.member.cell.id, self.job));
        self.node
            .workers
            .short_steps
            .fetch_sub((!self.step.action.is_long()).into(), Ordering::Relaxed);
        self.member.wake.set(true);
    }
}
