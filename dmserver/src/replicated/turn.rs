//! One request's dealings with the machine, and the updates that it makes.

use std::time::Instant;

use fileset::managed::{Author, Deed};
use fileset::{Error, Result};
use replication::{Answer, Intent, Ticket, Update, Via};

use super::Group;
use super::call::{Call, Change, Reply, key_of};
use super::group::Terms;
use super::ledger::{Payload, RequestId};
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
        let (group, mut core) = (self.group, self.group.core.lock());
        group.answered.wait_while_until(
            &mut core,
            |it| !it.answers.contains_key(&self.ticket) && group.takes_part(it),
            until,
        );
        core.answers.remove(&self.ticket)
    }

    pub(super) fn finish(self, until: Instant) -> Option<Answer> {
        self.group.input(|machine, now| machine.finish(now, self.ticket));
        self.answer(until).map(|(answer, _)| answer)
    }

    /// The caller has the group's `order`.
    pub(super) fn write(
        &self,
        call: &Call,
        request: Option<RequestId>,
        terms: Terms,
    ) -> Result<Reply> {
        let (group, local) = (self.group, self.group.local()?);
        let core = group.core.lock();
        let ledger = &core.summary.ledger;
        let earlier = request.and_then(|request| ledger.outcome_of(request));
        let is_taken =
            matches!(call, Call::Snapshot(id) if ledger.snapshots.iter().any(|it| it.0 == *id));
        let leaps = terms.epoch.0.saturating_sub(ledger.deed_epoch.0);
        drop(core);
        let stable = !matches!(call, Call::Change(change) if !change.is_stable());
        let record = |Deed { bytes, born, is_last }| {
            let request = request.filter(|_| is_last);
            self.record(Payload::Deed { bytes, request, born }, stable)
        };
        let author = Author { rank: terms.rank, ranks: terms.ranks, leaps, record: &record };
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
            (Call::Tenure(file, petition), _) => {
                let (ruling, tenures) = group.hear(*file, petition)?;
                tenures.into_iter().for_each(|it| self.record(Payload::Tenures(*file, it), true));
                return Ok(ruling.into());
            }
            (Call::Look(..) | Call::Commit(_) | Call::Recall(_), _) => return Err(Error::Invalid),
        }
        Ok(().into())
    }

    fn record(&self, payload: Payload, stable: bool) {
        let born = match payload {
            Payload::Deed { born, .. } => Vec::from_iter(born.map(key_of)),
            _ => Vec::new(),
        };
        self.group.input(|machine, now| {
            machine.record(now, self.ticket, Update { payload, born, stable })
        });
    }

    fn record_and_apply(&self, payload: Payload) -> Result<()> {
        self.record(payload.clone(), true);
        self.group.apply(&payload).map_err(|cause| {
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
