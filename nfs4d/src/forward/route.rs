//! Decides whether an operation runs here.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fileset::{FilesetId, ObjectSpace};
use nfs4_proto::{Op, OpResult};

use super::front;
use crate::node::{ABSENT_ROOT, Node};
use crate::ops::{self, catalog};
use crate::request::Request;
use crate::state::{Clearance, ClientId, RENEWAL_INTERVAL};
use crate::status::Result;
use crate::{Fileset, Server, survey};

const RECHECK: Duration = Duration::from_millis(50);

pub(crate) enum Attempt {
    Done(Result<OpResult>),
    /// The operation has had no effect.
    Elsewhere(Op, Lead),
}

/// Where to go on.
pub(crate) enum Lead {
    Holder(Arc<Fileset>),
    /// The object has left this fileset for one of its kin, with that space.
    Kin(Arc<Fileset>, ObjectSpace),
}

pub(crate) fn attempt(request: &mut Request, op: Op, next: Option<&Op>) -> Attempt {
    if let Some(status) = request.must_tell.filter(|_| survey::can_be_told(&op)) {
        return Attempt::Done(Err(status));
    }
    if matches!(op, Op::Putfh(_)) {
        return put(request, op, next);
    }
    let needs_holder = |node: &&Node| {
        node.is_remote()
            && catalog::uses_current(op.discriminant())
            && (op != Op::Getfh || node.object == ABSENT_ROOT)
    };
    match request.current.as_ref().filter(needs_holder) {
        Some(node) => Attempt::Elsewhere(op, Lead::Holder(node.fileset.clone())),
        None => {
            request.guard_roots(op.discriminant());
            Attempt::Done(ops::execute_before(request, op, next))
        }
    }
}

/// A run begins with its PUTFH, so that a failure to reach the holder takes no 4.0 owner's turn.
fn put(request: &mut Request, op: Op, next: Option<&Op>) -> Attempt {
    let result = ops::execute(request, op.clone());
    let is_answered_here = request.must_tell.is_some() && next.is_some_and(survey::can_be_told);
    let Some(node) = request.current.as_ref().filter(|_| result.is_ok() && !is_answered_here)
    else {
        return Attempt::Done(result);
    };
    let (fileset, is_remote) = (node.fileset.clone(), node.is_remote());
    if let Some(space) = node.left_within {
        return Attempt::Elsewhere(op, Lead::Kin(fileset, space));
    }
    let may_follow = is_remote && fileset.reach.can_follow() && request.term.is_none();
    let is_answered = match next.filter(|next| survey::is_enquiry(next) && request.visit.is_none())
    {
        Some(Op::Getfh) if may_follow => {
            answer_probe(request, fileset.id);
            true
        }
        Some(Op::Getfh) => {
            let client = request.survey.named.into_iter();
            client.for_each(|id| {
                request.server.with_state(|state, now| state.probed_and_stays(id, fileset.id, now))
            });
            false
        }
        Some(Op::Getattr(_)) if request.term.is_none() => {
            give_directions(request, fileset.id, may_follow)
        }
        _ => false,
    };
    match is_answered || !is_remote {
        true => Attempt::Done(result),
        false => Attempt::Elsewhere(op, Lead::Holder(fileset)),
    }
}

/// One failed migration ends a Linux mount, so a probe gets MOVED only if the holder is serving.
fn answer_probe(request: &mut Request, fileset: FilesetId) {
    let (server, client) = (request.server, request.known_client());
    if client.is_some_and(|id| !await_clearance(server, id, fileset)) {
        return;
    }
    let is_reclaiming =
        client.is_some_and(|id| server.with_state(|state, now| state.is_about_to_reclaim(id, now)));
    let Some(holder) = front::ready_holder(request, fileset).filter(|_| !is_reclaiming) else {
        return client
            .into_iter()
            .for_each(|id| server.with_state(|state, now| state.probed_too_soon(id, now)));
    };
    request.current.iter_mut().for_each(|node| node.is_referral = true);
    server.with_state(|state, now| state.begin_switch((request.peer.ip(), fileset), holder, now));
}

fn await_clearance(server: &Server, client: ClientId, fileset: FilesetId) -> bool {
    let deadline = Instant::now() + RENEWAL_INTERVAL;
    loop {
        match server.with_state(|state, now| state.clear_to_leave(client, fileset, now)) {
            Clearance::Soon if Instant::now() < deadline => std::thread::sleep(RECHECK),
            clearance => return clearance == Clearance::Given,
        }
    }
}

/// Returns whether the client is sent to another server.
fn give_directions(request: &mut Request, fileset: FilesetId, may_follow: bool) -> bool {
    let server = request.server;
    let told = server.with_state(|state, now| state.end_switch((request.peer.ip(), fileset), now));
    request.sent_to = told.or_else(|| server.cell.holder(fileset).filter(|_| may_follow));
    if request.sent_to.is_some() {
        request.current.iter_mut().for_each(|node| node.is_referral = true);
        let client = request.known_client();
        client
            .into_iter()
            .for_each(|id| server.with_state(|state, now| state.followed(id, fileset, now)));
    }
    request.sent_to.is_some()
}
