//! Carries out this server's steps of jobs. Each can be repeated, since its report may be lost.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use celldb::{Action, Database, Job, JobId, Outcome, Step};
use fileset::{Attrs, Body, Cookie, Error, FilesetId, Kind, Name, NewObject, Store};
use names::CellPath;
use parking_lot::Mutex;
use peer::Refusal;

use crate::state_dir::make_private_dir;
use crate::{Member, Node, directories};

const WORKERS: usize = 16;
const REPORT_RETRY: Duration = Duration::from_secs(1);

/// Takes the outcome of a step to whoever decides what comes next.
pub trait Reporter: Send + Sync + 'static {
    fn report(
        &self,
        member: &Member,
        job: JobId,
        step: &Step,
        outcome: &Outcome,
    ) -> Result<(), Refusal>;
}

/// The jobs, by cell, that have a thread at work.
#[derive(Default)]
pub(crate) struct Workers(Mutex<HashSet<(FilesetId, JobId)>>);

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
        let mut busy = node.workers.0.lock();
        if busy.len() >= WORKERS || !busy.insert((member.cell.id, job.id)) {
            continue;
        }
        drop(busy);
        let worker =
            Worker { node: node.clone(), member: member.clone(), job: job.id, step: step.clone() };
        let reporter = reporter.clone();
        if let Err(cause) =
            thread::Builder::new().name("job".into()).spawn(move || worker.run(&*reporter))
        {
            tracing::warn!("cannot start on job {}: {cause}", job.id);
        }
    }
}

struct Worker {
    node: Arc<Node>,
    member: Arc<Member>,
    job: JobId,
    step: Step,
}

impl Worker {
    fn run(&self, reporter: &dyn Reporter) {
        // The database may have moved on since this worker was chosen.
        if !self.is_wanted(&self.member.database()) {
            return;
        }
        let outcome = self.perform().unwrap_or_else(Outcome::Failed);
        while !self.member.is_removed() {
            if let Err(cause) = reporter.report(&self.member, self.job, &self.step, &outcome) {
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

    fn perform(&self) -> Result<Outcome, String> {
        match &self.step.action {
            Action::InspectExport(path) => {
                let directory = directories::inspect_export(path, self.node.state.path())?;
                self.node
                    .check_other_cells(&self.member, &directory)
                    .map(|()| Outcome::Directory(directory))
            }
            Action::PreparePool(path) => self.prepare_pool(path),
            Action::MakeWay { fileset, path } => {
                make_way(&*self.node.store(&self.member, *fileset)?, path).map(|()| Outcome::Done)
            }
            Action::Leave => Err("only the leader takes a server out of Raft".into()),
        }
    }

    fn prepare_pool(&self, path: &Path) -> Result<Outcome, String> {
        let refuse =
            |cause: std::io::Error| format!("cannot use {} as a pool: {cause}", path.display());
        let check = |directory: &celldb::Directory| {
            let database = self.member.database();
            database.check_unused(self.member.id, directory)?;
            self.node.check_other_cells(&self.member, directory)
        };
        // Before it is made, so that a refusal leaves nothing in someone's export.
        let existing = path.ancestors().find(|above| above.exists()).unwrap_or(path);
        let mut planned = directories::inspect(existing).map_err(refuse)?;
        planned.path.extend(path.strip_prefix(existing).into_iter().flatten());
        check(&planned)?;
        make_private_dir(path).map_err(refuse)?;
        rustix::fs::access(path, rustix::fs::Access::WRITE_OK)
            .map_err(|cause| refuse(cause.into()))?;
        directories::inspect(path).map(Outcome::Directory).map_err(refuse)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.node.workers.0.lock().remove(&(self.member.cell.id, self.job));
        self.member.wake.set(true);
    }
}

/// A junction may cover an empty directory, but nothing that clients would lose sight of.
fn make_way(store: &dyn Store, path: &CellPath) -> Result<(), String> {
    let Some((name, parents)) = path.names().split_last() else { return Ok(()) };
    let root = store.attrs(store.root()).map_err(|cause| cause.to_string())?;
    let dir = parents.iter().try_fold(root, |dir, name| enter_or_make(store, &dir, name))?;
    let is_empty = |dir| {
        store
            .list(dir, Cookie::START, false, &mut |_| ControlFlow::Break(()))
            .map(|flow| flow.is_continue())
    };
    match store.lookup(dir.object, name) {
        Err(Error::NotFound) => Ok(()),
        Ok(attrs) if attrs.kind == Kind::Directory && is_empty(attrs.object) == Ok(true) => Ok(()),
        Ok(_) => Err(format!(
            "the path is in use: a junction would hide {name:?}; move that away, or choose another path"
        )),
        Err(cause) => Err(format!("cannot look for {name:?}: {cause}")),
    }
}

/// A new directory is like its parent.
fn enter_or_make(store: &dyn Store, dir: &Attrs, name: &Name) -> Result<Attrs, String> {
    let like = NewObject {
        body: Body::Directory,
        mode: dir.mode,
        uid: dir.uid,
        gid: dir.gid,
        accessed: None,
        modified: None,
    };
    let attrs = match store.lookup(dir.object, name) {
        Err(Error::NotFound) => store.create(dir.object, name, &like).map(|created| created.attrs),
        found => found,
    };
    let attrs = attrs.map_err(|cause| format!("cannot make the directory {name:?}: {cause}"))?;
    if attrs.kind == Kind::Directory {
        Ok(attrs)
    } else {
        Err(format!("{name:?} is not a directory; choose another path"))
    }
}
