//! The holder's half: runs what a front sends.

use bytes::Bytes;
use fileset::{FilesetId, ObjectSpace};
use nfs4_proto::{Op, Opcode, Status};
use onc_rpc::Call;
use xdr_codec::{Decoder, Encoder};

use super::place::{call_of, node_at, place_of};
use super::{Attempt, Lead, attempt};
use crate::mount_paths::{self, MountPath};
use crate::ops::catalog;
use crate::ops::mentions::rename_client;
use crate::reply::Reply;
use crate::request::{Request, Scope, Visit};
use crate::sender::Sender;
use crate::state::ClientId;
use crate::status::Result;
use crate::wire::{self, Answer, AnswerBody, Original, Question, QuestionBody, Ran, Run};
use crate::{Holder, Server, compound, limits};

impl Server {
    /// Answers a message from another server's [`Cell::send`](crate::Cell::send). It reaches only
    /// the filesets that `scope` accepts.
    pub fn answer_peer(
        &self,
        from: Holder,
        message: Bytes,
        scope: &dyn Fn(FilesetId) -> bool,
    ) -> Bytes {
        let incarnation = self.incarnation.0;
        let body = match wire::open(message) {
            Some(Question { expected: Some(run), .. }) if run != incarnation => {
                Some(AnswerBody::Restarted)
            }
            Some(Question { body: QuestionBody::Run(run), .. }) => self.run_for(from, run, scope),
            Some(Question { body: QuestionBody::Whole(call), .. }) => self.run_whole(call, scope),
            Some(Question { body: QuestionBody::Renew(clients), .. }) => {
                Some(self.renew_all(&clients))
            }
            Some(Question { body: QuestionBody::Probe(id), .. }) => {
                let is_served = scope(FilesetId(id)) && self.is_served_here(FilesetId(id));
                Some(if is_served { AnswerBody::Served } else { AnswerBody::Unserved })
            }
            Some(Question { body: QuestionBody::Inspect(path), .. }) => self.inspect(path, scope),
            None => None,
        };
        wire::seal(&Answer { incarnation, body: body.unwrap_or(AnswerBody::Unreadable) })
    }

    fn inspect(&self, path: wire::MountPath, scope: Scope) -> Option<AnswerBody> {
        let path = MountPath::try_from(path).ok().filter(|path| scope(path.within))?;
        Some(match self.read_directories(&path) {
            Ok(directories) => AnswerBody::Inspected(mount_paths::pack(&directories)),
            Err(Status::Noent | Status::Notdir) => AnswerBody::NoSuchPath,
            Err(Status::Delay) => AnswerBody::Unserved,
            Err(_) => AnswerBody::Unreadable,
        })
    }

    fn renew_all(&self, clients: &[wire::Introduction]) -> AnswerBody {
        let service = self.cell.own_service().owner;
        AnswerBody::Renewed(self.with_state(|state, now| {
            clients.iter().map(|who| state.renew_from_afar(&service, who, now)).collect()
        }))
    }

    fn run_whole(&self, original: Original, scope: Scope) -> Option<AnswerBody> {
        let call = call_of(original)?;
        let reply = compound::run(self, &call, Some(scope), None);
        onc_rpc::Program::disconnected(self, call.connection.id);
        Some(AnswerBody::Replied(reply.ok()?.into_bytes()))
    }

    fn run_for(&self, front: Holder, run: Run, scope: Scope) -> Option<AnswerBody> {
        let service = self.cell.own_service().owner;
        let must_reclaim = |who: &wire::Introduction| {
            self.with_state(|state, now| {
                state.note_front(front, ClientId(who.id));
                state.must_reclaim(&service, who, now)
            })
        };
        if run.client.as_ref().is_some_and(must_reclaim) {
            Some(AnswerBody::ReclaimFirst)
        } else {
            self.run_once(run, scope)
        }
    }

    /// A front that has lost our answer sends the same run again.
    fn run_once(&self, run: Run, scope: Scope) -> Option<AnswerBody> {
        let call = call_of(run.call.clone())?;
        let mut input = Decoder::new(call.args.clone());
        let ops = (0..run.count.min(limits::OPERATIONS)).map(|_| input.get().ok());
        let ops: Vec<Op> = ops.collect::<Option<_>>()?;
        if ops.iter().all(|op| catalog::is_idempotent(op.discriminant())) {
            return Some(AnswerBody::Ran(self.run(&run, &call, ops, scope)));
        }
        let identity = Call { args: Bytes::copy_from_slice(&run.token), ..call.clone() };
        let ran = self.replays.run_once(&identity, Sender::of(&call), || {
            let mut out = Encoder::new();
            out.put(&self.run(&run, &call, ops, scope));
            out
        });
        Decoder::new(ran.into_bytes()).get().ok().map(AnswerBody::Ran)
    }

    fn run(&self, run: &Run, call: &Call, mut ops: Vec<Op>, scope: Scope) -> Ran {
        let mut request = Request::new(self, call, run.minor_version, Some(scope));
        request.uses_found_file = crate::ops::uses_found_file(ops.iter());
        let mut reply = Reply::default();
        let limit_bytes = reply.len() + run.room_bytes as usize;
        let (mut current, mut saved) = (run.current.clone(), run.saved.clone());
        let alias_space = match arrive(&mut request, run, &mut ops) {
            Ok(()) => {
                if request.current.is_none() {
                    crate::ops::release_behind_stale_handle(&request, ops.iter());
                }
                let alias_space = execute(&mut request, ops, &mut reply, limit_bytes);
                let place = |node: &Option<_>| node.as_ref().map(place_of);
                (current, saved) = (place(&request.current), place(&request.saved));
                alias_space
            }
            // Our database may be a moment behind the front's.
            Err(Status::Stale) => None,
            Err(status) => ops.first().and_then(|op| {
                reply.record(&request, op.discriminant(), Err(status), limit_bytes);
                None
            }),
        };
        let (count, status, results) = reply.into_parts();
        request.account(status);
        let alias_space = alias_space.map(|space| space.0);
        Ran { count, status: status as u32, results, current, saved, alias_space }
    }
}

/// Gives the request the client and the filehandles that it had at the front.
fn arrive(request: &mut Request, run: &Run, ops: &mut [Op]) -> Result<()> {
    (request.term, request.ticket) = (run.term.map(Into::into), run.ticket);
    request.check_term()?;
    let service = request.server.cell.own_service().owner;
    let receive = |who: &wire::Introduction| {
        let id = request.server.with_state(|state, now| state.receive_visitor(&service, who, now));
        id.map(|id| (ClientId(who.id), id))
    };
    let ids = run.client.as_ref().map(receive).transpose()?;
    ids.inspect(|&(from, to)| ops.iter_mut().for_each(|op| rename_client(op, from, to)));
    let (known_as, client) = ids.unzip();
    request.visit = Some(Visit { client, known_as });
    request.too_big = Status::try_from(run.too_big).unwrap_or(Status::RepTooBig);
    request.alias_space = run.alias_space.map(ObjectSpace);
    // The flavour is checked when a handle is taken in, which may have been spared that.
    request.negotiating = ops.first().is_some_and(|op| catalog::is_secinfo(op.discriminant()));
    let restore = |place: &Option<_>| place.as_ref().map(|it| node_at(request, it)).transpose();
    (request.current, request.saved) = (restore(&run.current)?, restore(&run.saved)?);
    Ok(())
}

/// Returns a space if it stopped at a handle whose object has left its fileset.
fn execute(
    request: &mut Request,
    ops: Vec<Op>,
    reply: &mut Reply,
    limit_bytes: usize,
) -> Option<ObjectSpace> {
    let mut ops = ops.into_iter().peekable();
    while let Some(op) = ops.next() {
        let (opcode, next) = (op.discriminant(), ops.peek());
        request.negotiating = catalog::negotiates(opcode, next.map(Op::discriminant));
        let outcome = match request.make_room(opcode, limit_bytes.saturating_sub(reply.len())) {
            Ok(()) => match attempt(request, op, next) {
                Attempt::Done(outcome) => outcome,
                Attempt::Elsewhere(_, Lead::Holder(_)) => return None,
                Attempt::Elsewhere(_, Lead::Kin(_, space)) => return Some(space),
            },
            Err(status) => Err(status),
        };
        let will_reclaim = || {
            request.term.is_some()
                || request.server.with_state(|state, now| state.awaits_reclaims(now))
        };
        let outcome = outcome.map_err(|status| for_front(opcode, status, will_reclaim));
        if reply.record(request, opcode, outcome, limit_bytes) != Status::Ok {
            break;
        }
    }
    None
}

/// The client's lease is good at the front, whatever has become of its record here.
fn for_front(opcode: Opcode, status: Status, will_reclaim: impl FnOnce() -> bool) -> Status {
    match status {
        // A 4.0 client checks its lease on this, and asks again. That ends only if the front is about
        // to have it reclaim.
        Status::StaleStateid if !will_reclaim() => Status::BadStateid,
        // The record has ended while the request waited. These need no earlier state, and the next
        // try makes a new record.
        Status::Expired if matches!(opcode, Opcode::Open | Opcode::Lockt) => Status::Delay,
        Status::Expired => Status::BadStateid,
        status => status,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_without_a_stateid_is_tried_again_when_its_clients_record_has_ended() {
        let told = [Opcode::Open, Opcode::Lockt, Opcode::Read]
            .map(|opcode| for_front(opcode, Status::Expired, || false));
        assert_eq!(told, [Status::Delay, Status::Delay, Status::BadStateid]);
    }
}
