//! The front's half: sends operations to a holder, and takes up where they left off.

use std::collections::HashSet;
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fileset::{FilesetId, ObjectSpace, SealedHandle};
use nfs4_proto::{Attr, AttrSet, Fattr, Op, OpResult, Status};
use xdr_codec::{Decoder, Encoder};

use super::Lead;
use super::ask::{Asking, PROBE_TIMEOUT, TIMEOUT};
use super::place::{node_at, original, place_of};
use crate::node::Node;
use crate::ops::catalog;
use crate::request::Request;
use crate::state::ClientId;
use crate::status::{Result, require};
use crate::wire::{AnswerBody, QuestionBody, Ran, Run};
use crate::{Fileset, Holder};

/// How long servers may disagree about who holds a fileset before the client is told to wait.
const DISAGREEMENT: Duration = Duration::from_secs(2);
const RECHECK: Duration = Duration::from_millis(5);

/// Some operations, and where they start from.
struct Errand<'a> {
    ops: &'a [&'a Op],
    current: Option<&'a Node>,
    saved: Option<&'a Node>,
    client: Option<ClientId>,
    alias_space: Option<ObjectSpace>,
    timeout: Duration,
}

impl<'a> Errand<'a> {
    fn new(request: &Request, ops: &'a [&'a Op]) -> Self {
        let client = request.known_client();
        Self { ops, current: None, saved: None, client, alias_space: None, timeout: TIMEOUT }
    }

    fn continuing(request: &'a Request, ops: &'a [&'a Op]) -> Self {
        let starts_afresh = matches!(ops.first(), Some(Op::Putfh(_)));
        let current = request.current.as_ref().filter(|_| !starts_afresh);
        Self { current, saved: request.saved.as_ref(), ..Self::new(request, ops) }
    }

    fn send(&self, request: &Request, (about, holder): (FilesetId, Holder)) -> Result<Ran> {
        let (expected, client, token) = request.server.with_state(|state, now| {
            self.client.inspect(|&id| state.note_elsewhere(id, about, now));
            let client = self.client.and_then(|id| state.introduction(id, now));
            (state.incarnation_of(holder), client, state.token())
        });
        // A 4.0 client that we do not know is told so by the holder, in the right operation.
        require(
            client.is_some() || self.client.is_none() || request.minor_version == 0,
            Status::Delay,
        )?;
        let mut args = Encoder::new();
        self.ops.iter().for_each(|op| args.put(op));
        let run = Run {
            token,
            client,
            term: request.term.map(Into::into),
            ticket: request.ticket,
            minor_version: request.minor_version,
            room_bytes: request.room_bytes as u32,
            too_big: request.too_big as u32,
            current: self.current.map(place_of),
            saved: self.saved.map(place_of),
            alias_space: self.alias_space.map(|space| space.0),
            count: self.ops.len() as u32,
            call: original(request.call, request.peer, args.into_bytes()),
        };
        // With a ticket the client may safely ask again, and must not be kept waiting for a dead holder.
        let may_update = request.term.is_none()
            && self.ops.iter().any(|op| !catalog::is_idempotent(op.discriminant()));
        let asking = Asking { about, holder, expected, timeout: self.timeout, may_update };
        match request.server.ask(&asking, QuestionBody::Run(run))? {
            AnswerBody::Ran(ran) if ran.count as usize <= self.ops.len() => Ok(ran),
            AnswerBody::ReclaimFirst => {
                self.client.inspect(|&id| {
                    request.server.with_state(|state, now| state.start_over(id, now))
                });
                Err(Status::Delay)
            }
            _ => Err(Status::Serverfault),
        }
    }
}

/// Has as many of `ops` run elsewhere as can be. If none is, the first is to be attempted again.
pub(crate) fn send_on(request: &mut Request, lead: &Lead, ops: &[&Op]) -> Result<Ran> {
    let ran = match lead {
        Lead::Holder(fileset) => to_holder(request, fileset, ops)?,
        Lead::Kin(fileset, space) => among_kin(request, fileset, *space, ops)?,
    };
    request.alias_space = ran.alias_space.map(ObjectSpace);
    if ran.count == 0 && ran.alias_space.is_none() {
        let since = *request.disagreed_since.get_or_insert_with(Instant::now);
        require(since.elapsed() < DISAGREEMENT, Status::Delay)?;
        thread::sleep(RECHECK);
    }
    let restore = |place: &Option<_>| node_at(request, place.as_ref()?).ok();
    (request.current, request.saved) = (restore(&ran.current), restore(&ran.saved));
    Ok(ran)
}

fn to_holder(request: &Request, fileset: &Fileset, ops: &[&Op]) -> Result<Ran> {
    let errand = Errand::continuing(request, ops);
    let Some(holder) = request.server.cell.holder(fileset.id) else {
        // It has just come here.
        let (current, saved) = (errand.current.map(place_of), errand.saved.map(place_of));
        let (status, results) = (Status::Ok as u32, Bytes::new());
        return Ok(Ran { count: 0, status, results, current, saved, alias_space: None });
    };
    let ran = errand.send(request, (fileset.id, holder))?;
    if fileset.reach.can_follow() && ran.count > 0 && request.term.is_none() {
        let (client, connection) = (request.session_client(), request.call.connection.id);
        request.server.with_state(|state, now| state.strayed(client, connection, now));
    }
    Ok(ran)
}

fn among_kin(request: &Request, fileset: &Fileset, space: ObjectSpace, ops: &[&Op]) -> Result<Ran> {
    let errand = Errand { alias_space: Some(space), ..Errand::continuing(request, ops) };
    let (mut asked, mut failure) = (HashSet::new(), Status::Stale);
    let kin = fileset.kin.iter().filter_map(|&id| Some((id, request.server.cell.holder(id)?)));
    for kin in kin.filter(|(_, holder)| asked.insert(*holder)) {
        match errand.send(request, kin) {
            Ok(ran) if ran.count > 0 => return Ok(ran),
            Ok(_) => {}
            Err(status) => failure = status,
        }
    }
    Err(failure)
}

/// The holder of the current filehandle's fileset, if it serves that now with the client's state.
pub(super) fn ready_holder(request: &Request, fileset: FilesetId) -> Option<Holder> {
    let holder = request.server.cell.holder(fileset)?;
    let op = Op::Getattr(AttrSet::of(&[Attr::Type]).to_words());
    let ops = [&op];
    let errand = Errand { timeout: PROBE_TIMEOUT, ..Errand::continuing(request, &ops) };
    let is_served = |ran: Ran| ran.count == 1 && ran.status != Status::Delay as u32;
    errand.send(request, (fileset, holder)).is_ok_and(is_served).then_some(holder)
}

/// The attributes of a fileset's root, for the listing of its junction.
pub(crate) fn root_attrs(request: &Request, root: &Node, set: AttrSet) -> Result<Fattr> {
    let op = Op::Getattr(set.to_words());
    let ops = [&op];
    let errand = Errand { current: Some(root), client: None, ..Errand::new(request, &ops) };
    let holder = request.server.cell.holder(root.fileset.id).ok_or(Status::Delay)?;
    match only_result(errand.send(request, (root.fileset.id, holder))?)? {
        OpResult::Getattr(nfs4_proto::GetattrRes::Ok(attrs)) => Ok(attrs),
        other => Err(other.status()),
    }
}

/// Runs an operation that has no filehandle at each server that may have the client's state.
pub(crate) fn ask_holders(request: &Request, client: ClientId, op: &Op) -> Result<Vec<OpResult>> {
    let ops = [op];
    let errand = Errand { client: Some(client), ..Errand::new(request, &ops) };
    let filesets = request.server.with_state(|state, _| state.filesets_elsewhere(client));
    let holders = filesets.into_iter().filter(|_| request.visit.is_none());
    let holders = holders.filter_map(|id| Some((id, request.server.cell.holder(id)?)));
    let mut asked = HashSet::new();
    holders
        .filter(|(_, holder)| asked.insert(*holder))
        .map(|holder| only_result(errand.send(request, holder)?))
        .collect()
}

fn only_result(ran: Ran) -> Result<OpResult> {
    Decoder::new(ran.results).get().map_err(|_| Status::Delay)
}

/// While Linux changes servers, queued requests take the new session to the old one, or the old
/// session to the new. Gives the reply of the server that may have the session of `client`.
pub(crate) fn send_whole(request: &Request, client: ClientId, next: Option<&Op>) -> Option<Bytes> {
    let Some(Op::Putfh(handle)) = next.filter(|_| request.scope.is_none()) else { return None };
    let (server, about) = (request.server, SealedHandle::parse(handle)?.claimed_fileset());
    let front = server.with_state(|state, _| state.front_of(client));
    let holder = front.or_else(|| server.cell.holder(about))?;
    // The session sees to it that the request runs once, and in the run that made the session.
    let asking = Asking { about, holder, expected: None, timeout: TIMEOUT, may_update: false };
    // With the port that it really came from: only the holder can tell what its session is worth.
    let call = request.call;
    let whole = QuestionBody::Whole(original(call, call.connection.peer, call.args.clone()));
    // BADSESSION would have Linux recover a client that it is freeing, so a dead link is no cause for it.
    let ask = || server.ask(&asking, whole.clone());
    match ask().or_else(|_| ask()) {
        Ok(AnswerBody::Replied(reply)) => Some(reply),
        _ => None,
    }
}
