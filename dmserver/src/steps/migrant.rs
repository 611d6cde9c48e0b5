//! The source's side of a migration: copy in rounds, stop the clients, hand over.
//!
//! The order at the end is what keeps one writable copy. The destination is complete and has the
//! locks on disk; then this server writes its fence; only then does the cell hear of it.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use celldb::{Database, Fileset, Move, Outcome};
use fileset::{FilesetId, ObjectRef, ObjectSpace, Store};
use nfs4d::{Departure, Holder};
use rustix::process::Signal;
use transfer::{Error, Sender};

use super::Worker;
use super::courier::Courier;
use crate::held::Held;
use crate::messages::Contents;

/// Between the rounds of a migration that is ready and may not hand over yet.
const IDLE_ROUND: Duration = Duration::from_secs(2);

/// A fileset on its way.
pub(super) struct Migrant<'a> {
    pub worker: &'a Worker,
    pub moving: &'a Move,
    pub fileset: &'a Fileset,
    pub held: &'a Held,
    pub courier: &'a Courier<'a>,
    /// `None` between servers that share the pool.
    pub sender: Option<Sender<'a>>,
}

impl Migrant<'_> {
    pub(super) fn attempt(&mut self, snapshots: &[FilesetId]) -> Result<Outcome, Error> {
        let (worker, courier) = (self.worker, self.courier);
        self.sender = None;
        if self.moving.route.offer.is_none() {
            let source = worker.source(self.fileset, self.held).map_err(Error::Failed)?;
            self.sender = Some(Sender::new(source, courier, &courier.control));
        }
        worker.gauge.say(format!("copying {} to {}", self.fileset.name, courier.name()));
        loop {
            let converged = self.sender.as_mut().map_or(Ok(()), |it| it.converge(snapshots));
            let doing = match converged.and_then(|()| self.hand_over_if_allowed()) {
                Ok(Break(outcome)) => return Ok(outcome),
                Ok(Continue(doing)) => doing,
                Err(Error::DirectWrites(path)) => format!(
                    "waiting for direct writes to the old directory to stop; the last was to {path:?}"
                ),
                Err(error) => return self.rest(Err(error)),
            };
            worker.gauge.say(doing);
            self.rest(Ok(()))?;
            let was_held = self.is_held(&worker.member.database());
            let is_news = |it: &Database| !worker.is_wanted(it) || self.is_held(it) != was_held;
            worker.member.wait_for_database(IDLE_ROUND, is_news);
            worker.pause(Duration::ZERO).map_err(|_| Error::Cancelled)?;
        }
    }

    /// Writers go at their own pace while nothing is being copied.
    fn rest<T>(&mut self, result: Result<T, Error>) -> Result<T, Error> {
        self.sender.iter_mut().for_each(Sender::rest);
        result
    }

    fn is_held(&self, database: &Database) -> bool {
        self.moving.hold && database.jobs.get(&self.worker.job).is_none_or(|job| !job.is_cut_over)
    }

    /// Otherwise it says what it waits for.
    fn hand_over_if_allowed(&mut self) -> Result<ControlFlow<Outcome, String>, Error> {
        let worker = self.worker;
        self.pass("converged");
        if self.sender.is_none() {
            self.courier.knock(&self.moving.route.to.pool)?;
        }
        let is_held = self.is_held(&worker.member.database());
        worker.gauge.activity.lock().is_held = is_held;
        if is_held {
            return Ok(Continue(format!(
                "ready, and waiting for `glamour-admin job cutover {}`",
                worker.job
            )));
        }
        worker.recall_delegations(self.fileset.id).map_err(|_| Error::Cancelled)?;
        // Clients would wait for as long as there is nobody to decide.
        if let Err(cause) = worker.reporter.catch_up(&worker.member) {
            return Ok(Continue(format!("ready, and waiting for the cell: {cause}")));
        }
        self.courier.is_hurried.store(true, Ordering::Relaxed);
        let outcome = self.hand_over();
        self.courier.is_hurried.store(false, Ordering::Relaxed);
        outcome.map(Break)
    }

    /// In a debug build, a test can have the daemon stop itself here, to make a fault at this point.
    fn pass(&self, phase: &str) {
        let order = || self.worker.node.state.path().join(format!("stop-when-{phase}"));
        if cfg!(debug_assertions) && std::fs::remove_file(order()).is_ok() {
            let _ = rustix::process::kill_process(rustix::process::getpid(), Signal::STOP);
            // The signal may take a moment to reach this thread.
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Clients wait throughout.
    fn hand_over(&mut self) -> Result<Outcome, Error> {
        let (worker, id, to) = (self.worker, self.fileset.id, self.courier.to);
        let (nfs, store) =
            (worker.node.await_nfs(), self.held.store.clone().map_err(Error::Failed)?);
        let (started, _closed) = (Instant::now(), worker.node.gate(self.fileset).close());
        let _frozen = self.held.tap.freeze();
        self.sender.as_mut().map_or(Ok(()), |it| it.finish(&nfs.open_objects(store.space())))?;
        let departure = self.send_clients(&*store)?;
        self.pass("delivered");
        let outcome = worker
            .give_away(self.moving)
            .map_or_else(Outcome::Failed, |()| worker.copied(vec![to]));
        self.pass("fenced");
        worker.conclude_and_apply(&outcome);
        self.pass("committed");
        if worker.record(id).is_some_and(|it| it.moved_by == Some(worker.job)) {
            departure.inspect(|departure| worker.see_off(departure, id));
            let (name, to, pause) = (&self.fileset.name, self.courier.name(), started.elapsed());
            tracing::info!(
                "{name} has moved to {to}; its clients waited for {} ms",
                pause.as_millis()
            );
        } else {
            worker.node.reconcile(true);
        }
        Ok(outcome)
    }

    /// `None` if the fileset stays on this server, and its clients' opens and locks with it.
    fn send_clients(&self, store: &dyn Store) -> Result<Option<Departure>, Error> {
        let (node, id, to) = (&self.worker.node, self.fileset.id, self.courier.to);
        if to == self.worker.member.id {
            return self
                .courier
                .send(Contents::Clients, Default::default())
                .map(|_| None)
                .map_err(Error::Cut);
        }
        let snapshots = self.fileset.managed.snapshots.iter().map(|it| ObjectSpace(it.id.0));
        let spaces = Vec::from_iter(snapshots.chain([store.space()]));
        let belongs = |space: ObjectSpace, object: ObjectRef| {
            space != store.space()
                || self.fileset.pool().is_none()
                || node.storage.holds(id, object)
        };
        let mut departure = node.await_nfs().pack(id, &spaces, &belongs);
        let receipt =
            self.courier.send(Contents::Clients, departure.parcel.clone()).map_err(Error::Cut)?;
        let accepted = node.await_nfs().accept_receipt(&mut departure, Holder(to.0), receipt);
        accepted.map(|()| Some(departure)).map_err(|cause| Error::Failed(cause.to_string()))
    }
}
