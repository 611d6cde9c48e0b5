//! Restore, promote, demote and fork of a replicated fileset.
//!
//! The first three are entries behind a barrier, made while the cell has the fileset paused. A
//! location that cannot repeat one, because it has been away, is copied by delta instead. A fork needs
//! no entry: each member makes its own from the snapshot.

use std::time::Duration;

use bytes::Bytes;
use celldb::{Action, JobId, ServerId};
use fileset::managed::{Cause, Moment, Restructuring};
use fileset::{Error, ObjectRef, Result};
use replication::{Epoch, Position, Servers, Stamp};
use serde::{Deserialize, Serialize};

use super::Group;
use super::call::{Call, Refused};
use super::ledger::Ledger;
use super::messages::{Fork, Poll};
use super::records::{History, Record, Summary};
use super::recovery::{Failure, Local};
use super::request::PATIENCE;

/// A member answers a poll only when its store has taken the entry, which may move a million files.
const POLL_TIMEOUT: Duration = Duration::from_secs(60);
/// No server has this id. Its stream stands for the files with which a promoted fileset begins.
const PARENT: ServerId = ServerId(0);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Restructure {
    pub job: JobId,
    pub change: Restructuring,
    /// For a demote, the child's members, and a position by which they had all its updates.
    pub child_state: Option<(Servers, Position)>,
    /// For a promote, the files whose tenures go to the child's ledger.
    pub moved_tenures: Vec<ObjectRef>,
}

/// How a member stands once its clients see a paused fileset.
#[derive(Serialize, Deserialize)]
pub(crate) struct MemberState {
    pub server: ServerId,
    pub open_files: usize,
    pub restructured_by: Option<JobId>,
}

/// The records of a new fileset's first state.
fn first_records(founded: JobId, position: Position, ledger: Ledger) -> Vec<Bytes> {
    let summary = Summary { founded, epoch: Epoch(0), position: Some(position), ledger };
    Record::encode_state(summary, History::default())
}

impl Group {
    /// When it returns, every member serves this server's database, has ended its clients' earlier
    /// requests, and has applied every entry that any of them had.
    pub(crate) fn poll_members(&self) -> Result<Vec<MemberState>> {
        let (view, revision) = (self.view(), self.hub.member.database().revision);
        self.catch_up()?;
        let poll = |&to: &ServerId| match to == self.me {
            true => self.answer_poll(revision),
            false => self.ask(to, Poll(revision), POLL_TIMEOUT).ok()?,
        };
        let states = view.members.iter().map(poll).collect::<Option<_>>();
        states.filter(|_| self.view().epoch == view.epoch).ok_or(Error::Busy)
    }

    pub(super) fn answer_poll(&self, revision: u64) -> Option<MemberState> {
        let (node, member) = (self.hub.node(), &self.hub.member);
        member.await_served(revision, PATIENCE).then_some(())?;
        drop(node.gate(member.database().filesets.get(&self.id)?).close());
        let (open_files, _order) = (node.open_files(self.id), self.order.lock());
        let state =
            MemberState { server: self.me, open_files, restructured_by: self.restructured_by() };
        self.failure().is_none().then_some(state)
    }

    /// The job of the last restore, promote or demote that this location has an entry for.
    pub(crate) fn restructured_by(&self) -> Option<JobId> {
        self.core.lock().summary.ledger.restructured_by
    }

    /// How far this location has come in the streams, on disk or not.
    pub(crate) fn applied(&self) -> Result<Position> {
        self.core.lock().summary.position.clone().ok_or(Error::Busy)
    }

    /// Does nothing if the job has made its change before.
    pub(crate) fn restructure(&self, request: Restructure) -> std::result::Result<(), Cause> {
        let Refused(reason) = self.serve(&Call::Restructure(request.into()))?;
        reason.map_or(Ok(()), |reason| Err(Cause::Refused(reason)))
    }

    /// Completes the request behind the barrier, and tries it on this copy. The caller has `order`.
    pub(super) fn rehearse(
        &self,
        request: &mut Restructure,
        epoch: Epoch,
    ) -> std::result::Result<Moment, Cause> {
        if !self.is_paused() || !self.is_ready_for(request) {
            return Err(Cause::Refused("this location cannot take part yet; try again".into()));
        }
        let mut ledger = Ledger::default();
        ledger.tenures.clone_from(&self.core.lock().summary.ledger.tenures);
        let tenured = Vec::from_iter(ledger.tenures.keys().copied());
        let (moment, moved) = self.local()?.shared.rehearse(&request.change, &tenured)?;
        if let Restructuring::Promote { records, .. } = &mut request.change {
            // A copy from an attempt that was never agreed is from an earlier epoch, and so is not equal.
            let mut position = Position::default();
            position.advance(PARENT, Stamp { epoch: Epoch(0), number: epoch.0 });
            ledger.tenures.retain(|file, _| moved.binary_search(file).is_ok());
            *records = first_records(request.job, position, ledger);
        }
        request.moved_tenures = moved;
        Ok(moment)
    }

    /// Whether this server's copy of the child is as it is at the other locations.
    fn is_ready_for(&self, request: &Restructure) -> bool {
        match (&request.change, &request.child_state) {
            (&Restructuring::Promote { child, .. }, _) => {
                let database = self.hub.member.database();
                let mut steps = database.pending_steps();
                // Afterwards the child has a life of its own, and may even have been destroyed.
                let is_under_way = database.may_yet_move(request.job)
                    || steps.any(|(_, it)| matches!(it.action, Action::Split { child: id, .. } if id == child));
                is_under_way && self.hub.node().storage.store(child).is_none()
            }
            (Restructuring::Demote { child, .. }, Some((members, position))) => {
                let own = self.hub.group(*child).and_then(|child| child.applied().ok());
                members.contains(&self.me) && own.is_some_and(|own| own.covers(position))
            }
            _ => true,
        }
    }

    /// Has the store take the entry, whose record is `record`. The caller has `order`.
    pub(super) fn apply_restructure(
        &self,
        (request, moment): (&Restructure, Moment),
        record: Bytes,
    ) -> std::result::Result<(), Failure> {
        let (local, storage) = (self.local()?, &self.hub.node().storage);
        let applied = if self.is_ready_for(request) {
            if let Restructuring::Demote { child, .. } = request.change {
                self.hub.group(child).inspect(|child| child.stop());
            }
            local.shared.restructure(&request.change, moment, record)
        } else {
            Err(Cause::Refused("it has been away".into()))
        };
        match applied {
            Ok(()) => {}
            Err(Cause::Store(cause @ (Error::Io(_) | Error::NoSpace | Error::Busy))) => {
                return Err(cause.into());
            }
            Err(cause) => {
                let reason = format!(
                    "it cannot repeat job {}, and will be copied again: {cause}",
                    request.job
                );
                tracing::info!("fileset {}: {reason}", self.id);
                self.halt(reason);
                self.give_up_position(false)?;
                self.hub.node().recheck_soon();
                return Err(cause.to_string().into());
            }
        }
        crate::panics::panic_if_asked("restructuring", &[]);
        *self.local.write() = Some(Local::open(storage, self.id)?.into());
        *self.plain.write() = storage.store(self.id);
        // This ledger would call the locks on the child's files lost, if it were asked about them.
        let mut doubtful = self.core.lock().doubtful.clone();
        doubtful.retain(|(file, _)| !storage.holds(self.id, *file));
        self.core.lock().doubtful.retain(|doubt| !doubtful.contains(doubt));
        self.chores.reaper.rouse();
        self.publish_edition();
        Ok(())
    }

    /// Returns the members that have made the fork, among them this one.
    pub(crate) fn fork_at_members(
        &self,
        fork: Fork,
        others: &[ServerId],
    ) -> std::result::Result<Vec<ServerId>, Cause> {
        self.catch_up()?;
        self.fork(fork)?;
        let others = self.members().into_iter().filter(|to| others.contains(to));
        let others = others.filter(|&to| self.ask(to, fork, PATIENCE).is_ok_and(|made| made));
        Ok(others.chain([self.me]).collect())
    }

    pub(super) fn fork(&self, Fork { snapshot, id, job }: Fork) -> std::result::Result<(), Cause> {
        let (_order, records) =
            (self.order.lock(), first_records(job, Position::default(), Ledger::default()));
        self.local()?.shared.fork(snapshot, id, &records)
    }
}
