//! One request's dealings with the machine, and the updates that it makes.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use fileset::managed::{Author, Cause, NewUpdate};
use fileset::{Error, Result};
use parking_lot::{Condvar, MutexGuard};
use replication::{Answer, Intent, Room, Ticket, Update, Via};

use super::Group;
use super::call::{Call, Change, Refused, Reply, key_of};
use super::group::{Core, Terms};
use super::ledger::{Payload, RequestId};
use super::log::encode_all;
use super::restructure::Restructure;
use crate::clock::now;

/// The machine forgets the request when this is dropped.
pub(super) struct Turn<'a> {
    group: &'a Group,
    ticket: Ticket,
}

impl<'a> Turn<'a> {
    /// `None` if this server is not, or no longer, one of the view's.
    pub(super) fn ask(group: &'a Group, intent: Intent, via: Via) -> Option<Self> {
        let mut core = group.core.lock();
        let ticket = group.takes_part(&core).then(|| core.machine.ask(now(), intent, via))?;
        group.act(&mut core);
        Some(Self { group, ticket })
    }

    pub(super) fn answer(&self, until: Instant) -> Option<(Answer, Terms)> {
        self.await_answer(&mut self.group.core.lock(), until)
    }

    fn await_answer(&self, core: &mut MutexGuard<Core>, until: Instant) -> Option<(Answer, Terms)> {
        let must_wait = |core: &mut Core| {
            !core.answers.contains_key(&self.ticket) && self.group.takes_part(core)
        };
        if must_wait(core) {
            let answered = Arc::new(Condvar::new());
            core.waiters.insert(self.ticket, answered.clone());
            answered.wait_while_until(core, must_wait, until);
            core.waiters.remove(&self.ticket);
        }
        core.answers.remove(&self.ticket)
    }

    pub(super) fn finish(self, until: Instant) -> Option<Answer> {
        let mut core = self.group.core.lock();
        core.machine.finish(now(), self.ticket);
        self.group.act(&mut core);
        let answer = self.await_answer(&mut core, until);
        drop(core);
        answer.map(|(answer, _)| answer)
    }

    /// The caller has the group's `order`.
    pub(super) fn write(
        &self,
        call: &Call,
        request: Option<RequestId>,
        terms: Terms,
    ) -> Result<Reply> {
        let (group, local) = (self.group, self.group.local()?);
        let mut core = group.core.lock();
        let ledger = &core.summary.ledger;
        let earlier = request.and_then(|request| ledger.outcome_of(request));
        let is_taken =
            matches!(call, Call::Snapshot(id) if ledger.snapshots.iter().any(|it| it.0 == *id));
        let leaps = terms.epoch.0.saturating_sub(ledger.update_epoch.0);
        let change = if let Call::Change(change) = call { Some(change) } else { None };
        if let Some(bytes) = change.and_then(Change::growth_bytes).filter(|_| earlier.is_none()) {
            self.admit(&mut core, bytes)?;
        }
        drop(core);
        let stable = change.is_none_or(Change::is_stable);
        let record = |NewUpdate { redo, born, is_last }| {
            let request = request.filter(|_| is_last);
            self.record_update(Payload::Update { redo, request, born }, stable)
        };
        let (Terms { rank, ranks, .. }, buffer) = (terms, change.and_then(Change::data));
        let author = Author { rank, ranks, leaps, buffer, record: &record };
        match (call, earlier) {
            (Call::Change(change), Some(born)) => return change.recall(&*local.reader, born),
            (Call::Change(change), None) => {
                let reply = change.run(&local.shared.store(Some(&author)));
                if matches!(change, Change::Remove(..) | Change::Rename(..)) {
                    group.chores.reaper.rouse();
                }
                return reply;
            }
            (Call::Reap(files), _) => {
                files.iter().try_for_each(|&it| local.shared.reap(&author, it))?
            }
            (Call::Snapshot(_), _) if is_taken => {}
            (&Call::Snapshot(id), _) => self.record_and_apply(Payload::Snapshot(id))?,
            (&Call::ForgetSnapshot(id), _) => self.record_and_apply(Payload::ForgetSnapshot(id))?,
            (Call::Restructure(request), _) => {
                return self.restructure(request.clone(), terms).map(Reply::from);
            }
            (Call::Tenure(file, petition), _) => {
                let (ruling, tenures) = group.hear(*file, petition)?;
                tenures
                    .into_iter()
                    .for_each(|it| drop(self.record(Payload::Tenures(*file, it), true)));
                return Ok(ruling.into());
            }
            (Call::Look(..) | Call::Commit(_) | Call::Recall(_), _) => return Err(Error::Invalid),
        }
        Ok(().into())
    }

    fn restructure(&self, mut request: Box<Restructure>, terms: Terms) -> Result<Refused> {
        if self.group.restructured_by() >= Some(request.job) {
            return Ok(Refused(None));
        }
        match self.group.rehearse(&mut request, terms.epoch) {
            Ok(moment) => self.record_and_apply(Payload::Restructure(request, moment))?,
            Err(Cause::Store(cause @ (Error::Io(_) | Error::Busy))) => return Err(cause),
            Err(cause) => return Ok(Refused(Some(cause.to_string()))),
        }
        Ok(Refused(None))
    }

    fn admit(&self, core: &mut Core, bytes: u64) -> Result<()> {
        match core.machine.room_for(now(), bytes) {
            Room::Enough => Ok(()),
            Room::Lacking => Err(Error::NoSpace),
            Room::Later => {
                self.group.act(core);
                Err(Error::Busy)
            }
        }
    }

    fn record(&self, payload: Payload, stable: bool) -> MutexGuard<'a, Core> {
        let born = match payload {
            Payload::Update { born, .. } => Vec::from_iter(born.map(key_of)),
            _ => Vec::new(),
        };
        let mut core = self.group.core.lock();
        core.machine.record(now(), self.ticket, Update { payload, born, stable });
        self.group.act(&mut core);
        core
    }

    /// Returns the records that the store is to log with the update.
    fn record_update(&self, payload: Payload, stable: bool) -> Vec<Bytes> {
        let records = self.record(payload, stable).queue.take_through_change();
        encode_all(records)
    }

    fn record_and_apply(&self, payload: Payload) -> Result<()> {
        drop(self.record(payload, true));
        self.group.apply_queued().map_err(|cause| {
            self.group.fail(cause);
            Error::Busy
        })
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut core = self.group.core.lock();
        core.answers.remove(&self.ticket);
        if core.machine.cancel(now(), self.ticket) {
            self.group.act(&mut core);
        }
    }
}
