//! Gets a call answered: here when the machine lets it run, or else by the location that it names.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use celldb::ServerId;
use fileset::{Attrs, Error, ObjectRef, Result, WriteVerifier};
use peer::CallError;
use replication::{Answer, Epoch, Intent, Receipt, Stamp, Via, View};
use serde::{Deserialize, Serialize};

use super::Group;
use super::call::{Call, Change, Look, Outcome, Reply, Sender, key_of};

use super::ledger::RequestId;
use super::messages::Forwarded;
use super::turn::Turn;
use crate::clock::now;

/// A change of view takes less. After this the client is told to try again, if that is safe.
pub(super) const PATIENCE: Duration = Duration::from_secs(4);
const STALLED_PATIENCE: Duration = Duration::from_millis(50);
const FORWARD_TIMEOUT: Duration = Duration::from_secs(30);
const RECHECK: Duration = Duration::from_millis(20);
const REACH_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub(super) enum Attempt {
    Done(Result<Reply>, Receipt),
    Elsewhere(ServerId),
    /// It has had no effect.
    Again,
    /// It may have had its effect.
    Unknown,
}

/// How a call has come to this location.
#[derive(Clone, Copy)]
struct Arrival {
    sender: Sender,
    /// For one that was forwarded, the epoch in which that was. Its sender may since have given up.
    sent_in: Option<Epoch>,
}

impl Group {
    /// Gives [`Error::Busy`] only if it is safe to make the call again.
    pub(super) fn serve<T: TryFrom<Reply, Error = Error>>(&self, call: &Call) -> Result<T> {
        self.serve_as(call, Sender::default())
    }

    pub(super) fn serve_as<T: TryFrom<Reply, Error = Error>>(
        &self,
        call: &Call,
        sender: Sender,
    ) -> Result<T> {
        if let Call::Look(object, look) = call
            && let Some(result) = self.look_freely(*object, look)
        {
            return result?.try_into();
        }
        let change = if let Call::Change(change) = call { Some(change) } else { None };
        let overwrites = change.is_some_and(Change::overwrites);
        let own_id = || RequestId {
            origin: self.me,
            number: self.requests.fetch_add(1, SeqCst),
            alias: None,
        };
        // A client with a ticket can be left to ask again.
        let must_persist = change.is_some() && sender.request.is_none();
        let request = change.map(|it| it.id_within(sender.request.unwrap_or_else(own_id)));
        let arrival = Arrival { sender: Sender { request, ..sender }, sent_in: None };
        // Requests that waited for a fileset that is down would hold up their client's others.
        let patience = if self.is_stalled() { STALLED_PATIENCE } else { PATIENCE };
        let (deadline, mut is_uncertain) = (Instant::now() + patience, false);
        loop {
            let until = if is_uncertain { Instant::now() + PATIENCE } else { deadline };
            let is_held_back = matches!(call, Call::Change(_)) && self.has_stray_call();
            let attempt = if is_held_back {
                Attempt::Again
            } else {
                self.attempt_with_care(call, arrival, until)
            };
            let attempt = match attempt {
                Attempt::Elsewhere(to) => self.forward(to, call, arrival.sender),
                attempt => attempt,
            };
            match attempt {
                Attempt::Done(Err(Error::Busy), _) | Attempt::Again | Attempt::Elsewhere(_) => {}
                Attempt::Done(result, _) => return result?.try_into(),
                Attempt::Unknown => is_uncertain |= must_persist,
            }
            let is_futile = self.members().is_empty() || self.is_outdated(sender);
            match is_uncertain {
                true if is_futile && overwrites => return Err(Error::Busy),
                true if is_futile => {
                    return Err(Error::Io("the outcome of an update is not known".into()));
                }
                false if is_futile || Instant::now() >= deadline => return Err(Error::Busy),
                _ => thread::sleep(RECHECK),
            }
        }
    }

    pub(super) fn serve_peer(&self, call: &Call, sender: Sender, sent_in: Epoch) -> Attempt {
        self.attempt_with_care(
            call,
            Arrival { sender, sent_in: Some(sent_in) },
            Instant::now() + PATIENCE / 2,
        )
    }

    /// Whether the client has gone on at another server, and may have made newer updates there.
    fn is_outdated(&self, sender: Sender) -> bool {
        sender.term.is_some_and(|term| self.hub.member.database().is_superseded(term))
    }

    /// Whether an update that we have forwarded and given up on may yet be made. It would undo any
    /// that went before it, so none does until the epoch has ended.
    fn has_stray_call(&self) -> bool {
        let mut stray = self.stray_call.lock();
        let Some((epoch, since)) = *stray else { return false };
        let Some(view) = self.cell_view().filter(|view| view.epoch == epoch) else {
            return stray.take().is_none();
        };
        drop(stray);
        if since.elapsed() > PATIENCE / 2 {
            self.propose(&mut self.core.lock(), self.reform(&view, view.members.clone()));
        }
        true
    }

    /// While nothing has a primary, a read costs no lock. `None` if it needs more than that.
    fn look_freely(&self, object: ObjectRef, look: &Look) -> Option<Result<Reply>> {
        let before = self.disturbances.load(SeqCst);
        if now().0 >= self.calm_until_ms.load(SeqCst) {
            return None;
        }
        let result = look.run(&*self.local.read().as_ref()?.reader, object);
        let is_doubtful = matches!(result, Err(Error::Stale | Error::Io(_)));
        let is_calm =
            self.calm_until_ms.load(SeqCst) > 0 && self.disturbances.load(SeqCst) == before;
        (is_calm && !is_doubtful).then_some(result)
    }

    /// Doubts the two errors that another location may not have.
    fn attempt_with_care(&self, call: &Call, arrival: Arrival, until: Instant) -> Attempt {
        let attempt = || self.attempt(call, arrival, until);
        match attempt() {
            // The object may just have been born elsewhere.
            Attempt::Done(Err(Error::Stale), _) if self.survey(until).is_err() => Attempt::Again,
            Attempt::Done(Err(Error::Stale), _) => attempt(),
            Attempt::Done(Err(Error::Io(_)), _)
                if self.hub.stop_if_disk_has_failed(self) || self.recover_for(call) =>
            {
                attempt()
            }
            attempt => attempt,
        }
    }

    /// Only a member can make a survey.
    fn recall(&self, request: RequestId, via: Via, until: Instant) -> Attempt {
        if self.failure().is_some() || !self.members().contains(&self.me) {
            return self.pass_on(via);
        }
        if self.survey(until).is_err() {
            return Attempt::Again;
        }
        let outcome = Outcome(self.core.lock().summary.ledger.outcome_of(request));
        let nothing = Receipt { epoch: Epoch(0), server: self.me, stamp: Stamp::default() };
        Attempt::Done(Ok(outcome.into()), nothing)
    }

    fn pass_on(&self, via: Via) -> Attempt {
        let others = self.members().into_iter().filter(|&to| to != self.me && via == Via::Client);
        let to = others.min_by_key(|&to| self.hub.member.health(to).is_silent());
        to.map_or(Attempt::Again, Attempt::Elsewhere)
    }

    fn attempt(
        &self,
        call: &Call,
        Arrival { sender, sent_in }: Arrival,
        until: Instant,
    ) -> Attempt {
        let via = if sent_in.is_some() { Via::Peer } else { Via::Client };
        if let Call::Recall(request) = call {
            return self.recall(*request, via, until);
        }
        let local = self.local().ok();
        let intent = || call.intent(local.as_ref().map(|it| &*it.reader));
        let asked = intent();
        let Some(turn) = Turn::ask(self, asked.clone(), via) else { return self.pass_on(via) };
        let terms = match turn.answer(until) {
            Some((Answer::Execute, terms)) => terms,
            Some((Answer::Forward(to), _)) => return Attempt::Elsewhere(to),
            _ => return Attempt::Again,
        };
        let (result, seen) = match call {
            Call::Look(object, look) => self.look(*object, |store| look.run(store, *object)),
            Call::Commit(file) => self.look(*file, |store| store.commit(*file).map(Reply::from)),
            _ => {
                let _order = self.order.lock();
                let is_late =
                    sent_in.is_some_and(|epoch| epoch != terms.epoch) || self.is_outdated(sender);
                if is_late || self.failure().is_some() || intent() != asked {
                    return Attempt::Again;
                }
                (turn.write(call, sender.request, terms), None)
            }
        };
        match turn.finish(until.max(Instant::now() + PATIENCE / 4)) {
            Some(Answer::Done(receipt)) => Attempt::Done(
                result.and_then(|reply| self.complete(call, reply, receipt, seen)),
                receipt,
            ),
            Some(Answer::Retry) => Attempt::Again,
            _ => Attempt::Unknown,
        }
    }

    /// Also returns how many of the others' updates the store had, if it was taking none.
    fn look(
        &self,
        object: ObjectRef,
        read: impl FnOnce(&dyn fileset::Store) -> Result<Reply>,
    ) -> (Result<Reply>, Option<u64>) {
        let core = self.core.lock();
        let (must_wait, seen) = (
            core.unapplied.contains(&key_of(object)),
            core.unapplied.is_empty().then_some(core.applied),
        );
        drop(core);
        if must_wait {
            drop(self.order.lock());
        }
        (self.local().and_then(|local| read(&*local.reader)), seen)
    }

    /// Puts in what the store does not know: the verifier, and the attributes that other primaries have.
    fn complete(
        &self,
        call: &Call,
        mut reply: Reply,
        receipt: Receipt,
        seen: Option<u64>,
    ) -> Result<Reply> {
        let verifier = WriteVerifier((self.founded.0 << 32 ^ receipt.epoch.0).to_be_bytes());
        match &mut reply {
            Reply::Written(written) => written.verifier = verifier,
            Reply::Verifier(own) => *own = verifier,
            Reply::Attrs(attrs) if matches!(call, Call::Look(_, Look::Lookup(_))) => {
                self.refresh(vec![attrs], seen)?
            }
            Reply::Page(page) => self.refresh(
                page.entries.iter_mut().filter_map(|it| it.attrs.as_mut().ok()).collect(),
                seen,
            )?,
            _ => {}
        }
        Ok(reply)
    }

    fn refresh(&self, mut children: Vec<&mut Attrs>, seen: Option<u64>) -> Result<()> {
        let core = self.core.lock();
        children
            .retain(|it| seen != Some(core.applied) || core.machine.is_claimed(key_of(it.object)));
        drop(core);
        for attrs in children {
            match self.serve(&Call::Look(attrs.object, Look::Attrs)) {
                // It has been removed since its name was read.
                Err(Error::Stale) => {}
                newer => *attrs = newer?,
            }
        }
        Ok(())
    }

    /// When it returns, this location has all that any member had when it began.
    pub(super) fn survey(&self, until: Instant) -> Result<()> {
        let turn = Turn::ask(self, Intent::Survey, Via::Client).ok_or(Error::Busy)?;
        let answer = turn.answer(until).filter(|(answer, _)| *answer == Answer::Surveyed);
        drop(self.order.lock());
        answer.map(drop).ok_or(Error::Busy)
    }

    /// Gives up on a location as soon as it has left the view.
    fn forward(&self, to: ServerId, call: &Call, sender: Sender) -> Attempt {
        let Some(View { epoch, .. }) = self.cell_view() else { return Attempt::Again };
        let ((done, outcome), question) = (mpsc::channel(), Forwarded(call.clone(), sender, epoch));
        self.spawn(move |group| _ = done.send(group.ask(to, question, FORWARD_TIMEOUT)));
        let started = Instant::now();
        let answer = loop {
            match outcome.recv_timeout(RECHECK) {
                Ok(Ok(attempt)) => break Some(attempt),
                Ok(Err(CallError::Lost(..))) => break None,
                Ok(Err(_)) => return Attempt::Again,
                Err(_) if started.elapsed() > PATIENCE || !self.members().contains(&to) => {
                    break None;
                }
                Err(_) => {}
            }
        };
        let Some(attempt) = answer else {
            let mut stray = self.stray_call.lock();
            if matches!(call, Call::Change(_)) && stray.is_none_or(|(known, _)| known < epoch) {
                *stray = Some((epoch, Instant::now()));
            }
            return Attempt::Unknown;
        };
        if let Attempt::Done(_, receipt) = attempt {
            self.reach(receipt);
        }
        attempt
    }

    /// So that the client finds here what it has just had done elsewhere.
    fn reach(&self, receipt: Receipt) {
        let is_reading_here = self.calm_until_ms.load(SeqCst) > 0 || self.is_serving();
        if receipt.stamp.number > 0
            && is_reading_here
            && let Some(turn) = Turn::ask(self, Intent::Reach(receipt), Via::Client)
        {
            turn.answer(Instant::now() + REACH_PATIENCE);
            drop(self.order.lock());
        }
    }
}
