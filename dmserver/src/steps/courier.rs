//! Carries a step's copy to another server, and keeps at it while that is away.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use celldb::{Outcome, ServerId};
use fileset::FilesetId;
use names::{Label, Size};
use peer::{CallError, Refusal};
use transfer::{Control, Error, Link};

use super::Worker;
use crate::messages::{Appraisal, Appraise, Consignment, Contents};

/// How long a step waits for a destination that has gone silent: enough for it to reboot.
pub(super) const PATIENCE: Duration = Duration::from_secs(300);
/// For one message, which may have to wait for a slow disk.
const TIMEOUT: Duration = Duration::from_secs(60);
/// Clients are waiting.
const HURRIED_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(250);
const WATCH: Duration = Duration::from_millis(100);

pub(super) struct Courier<'a> {
    worker: &'a Worker,
    pub to: ServerId,
    fileset: FilesetId,
    pub control: Arc<Control>,
    pub is_hurried: AtomicBool,
    /// When the destination last answered.
    heard: parking_lot::Mutex<Instant>,
    refusal: parking_lot::Mutex<Option<String>>,
}

impl Link for Courier<'_> {
    fn call(&self, message: Bytes) -> Result<Bytes, String> {
        self.send(Contents::Files, message)
    }

    fn is_local(&self) -> bool {
        self.to == self.worker.member.id
    }
}

impl Courier<'_> {
    pub(super) fn name(&self) -> String {
        self.worker.member.database().server_name(self.to)
    }

    pub(super) fn send(&self, contents: Contents, payload: Bytes) -> Result<Bytes, String> {
        let Worker { node, member, job, .. } = self.worker;
        let consignment = Consignment { job: *job, fileset: self.fileset, contents };
        let timeout =
            if self.is_hurried.load(Ordering::Relaxed) { HURRIED_TIMEOUT } else { TIMEOUT };
        let reply = match self.to == member.id {
            true => node.take_in(member, &consignment, payload).map_err(CallError::from),
            false => member.call_with(self.to, &consignment, &payload, timeout).map(|((), it)| it),
        };
        match &reply {
            Ok(_) => *self.heard.lock() = Instant::now(),
            Err(CallError::Refused(Refusal::Refused(cause))) => {
                *self.refusal.lock() = Some(cause.clone())
            }
            Err(_) => {}
        }
        reply.map_err(|cause| cause.to_string())
    }

    /// Sees that a destination is there to which no copy is being sent.
    pub(super) fn knock(&self, pool: &Label) -> Result<(), Error> {
        self.worker
            .appraise(self.to, Appraise { pool: pool.clone(), offer: None })
            .map_err(Error::Cut)?;
        *self.heard.lock() = Instant::now();
        Ok(())
    }

    /// Runs `attempt` again after each cut, until the destination has been silent for `patience`.
    pub(super) fn persist<T>(
        &self,
        patience: Duration,
        mut attempt: impl FnMut() -> Result<T, Error>,
    ) -> Result<T, String> {
        self.while_wanted(|| {
            loop {
                let cause = match attempt() {
                    Err(Error::Cut(cause)) => cause,
                    result => {
                        return result.map_err(|error| self.worker.with_names(error.to_string()));
                    }
                };
                if let Some(refusal) = self.refusal.lock().take() {
                    return Err(format!("{} refused the copy: {refusal}", self.name()));
                }
                if self.heard.lock().elapsed() > patience {
                    return Err(format!("{} does not answer: {cause}", self.name()));
                }
                self.worker.gauge.say(format!(
                    "waiting for {}, which does not answer, to go on with the copy",
                    self.name()
                ));
                self.worker.pause(RETRY)?;
            }
        })
    }

    /// Cancels the copy when its job is.
    fn while_wanted<T>(&self, work: impl FnOnce() -> T) -> T {
        let (done, ended) = std::sync::mpsc::channel::<()>();
        thread::scope(|scope| {
            scope.spawn(move || {
                while ended.recv_timeout(WATCH) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
                    if !self.worker.is_still_wanted() {
                        return self.control.cancel();
                    }
                }
            });
            let result = work();
            drop(done);
            result
        })
    }
}

impl Worker {
    pub(super) fn courier(
        &self,
        to: ServerId,
        fileset: FilesetId,
        limit: Option<u64>,
    ) -> Courier<'_> {
        let control = Arc::new(Control::new(limit));
        self.gauge.controls.lock().push(control.clone());
        let (is_hurried, refusal) = Default::default();
        Courier {
            worker: self,
            to,
            fileset,
            control,
            is_hurried,
            heard: Instant::now().into(),
            refusal,
        }
    }

    pub(super) fn copied(&self, reached: Vec<ServerId>) -> Outcome {
        Outcome::Copied { reached, traffic: self.gauge.traffic() }
    }

    pub(super) fn appraise(&self, at: ServerId, question: Appraise) -> Result<Appraisal, String> {
        let appraisal = match at == self.member.id {
            true => self.node.appraise(&self.member, question),
            false => self.member.call(at, &question, HURRIED_TIMEOUT).map_err(|it| it.to_string()),
        };
        appraisal.map_err(|cause| {
            format!("cannot use {}: {cause}", self.member.database().server_name(at))
        })
    }

    pub(super) fn check_room(
        &self,
        to: &celldb::Destination,
        appraisal: &Appraisal,
        needed_bytes: u64,
    ) -> Result<(), String> {
        if appraisal.available_bytes >= needed_bytes {
            return Ok(());
        }
        Err(format!(
            "it needs {}, and the pool {} of {} has room for {}; free some, or name another with --pool",
            Size(needed_bytes).rounded(),
            to.pool,
            self.member.database().server_name(to.server),
            Size(appraisal.available_bytes).rounded(),
        ))
    }
}
