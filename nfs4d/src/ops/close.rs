//! OPEN_CONFIRM, OPEN_DOWNGRADE and CLOSE: what can happen to an open afterwards.

use std::time::Instant;

use nfs4_proto::{
    CloseArgs, Op, OpResult, Opcode, OpenConfirmArgs, OpenDowngradeArgs, Stateid, StateidRes,
};

use super::turn::InTurn;
use super::{io, open};
use crate::forward;
use crate::request::Request;
use crate::state::{Belonging, Range, State, Use};
use crate::status::Result;

/// What CLOSE returns from 4.1 on, so that a client that uses it finds out (RFC 8881, 18.2.4).
const INVALID_STATEID: Stateid = Stateid { seqid: u32::MAX, other: [0; 12] };

pub(super) fn confirm(request: &mut Request, args: OpenConfirmArgs) -> Result<OpResult> {
    InTurn::new(Opcode::OpenConfirm, args.seqid, &args).run_for(request, args.stateid, |request| {
        change_state(request, args.stateid, State::confirm_open).map(OpResult::OpenConfirm)
    })
}

pub(super) fn downgrade(request: &mut Request, args: OpenDowngradeArgs) -> Result<OpResult> {
    InTurn::new(Opcode::OpenDowngrade, args.seqid, &args).run_for(
        request,
        args.stateid,
        |request| {
            let share = open::share(request, args.share_access, args.share_deny)?;
            let step = |state: &mut State, used, now| state.downgrade(used, share, now);
            change_state(request, args.stateid, step).map(OpResult::OpenDowngrade)
        },
    )
}

pub(super) fn close(request: &mut Request, args: CloseArgs) -> Result<OpResult> {
    InTurn::new(Opcode::Close, args.seqid, &args).run_for(request, args.stateid, |request| {
        let step = |state: &mut State, used: Use, now| {
            let last = state.close(used, now)?;
            Ok(if used.session_client.is_some() { INVALID_STATEID } else { last })
        };
        let result = change_state(request, args.stateid, step)?;
        request.server.unlock_closed_locally(request.current()?.file_key()?);
        Ok(OpResult::Close(result))
    })
}

/// Runs a step that takes a stateid for the current file and gives the next.
pub(super) fn change_state(
    request: &mut Request,
    stateid: Stateid,
    step: impl FnOnce(&mut State, Use, Instant) -> Result<Stateid>,
) -> Result<StateidRes> {
    let used = io::stateid_use(request, request.current()?, stateid)?;
    let stateid = request.server.with_state(|state, now| step(state, used, now))?;
    request.server.relax(request.current()?);
    request.set_current_stateid(stateid);
    Ok(StateidRes::Ok(stateid))
}

/// After a `restore` or a forced `demote`, the client's CLOSE and LOCKU fail at their PUTFH. The client
/// forgets the open or the lock all the same, so it must end here too. `rest` follows that PUTFH.
pub(crate) fn release_behind_stale_handle<'a>(
    request: &Request,
    rest: impl Iterator<Item = &'a Op>,
) {
    let mut rest = rest.skip_while(|op| matches!(op, Op::Getattr(_)));
    let Some(op) = rest.next() else { return };
    let (stateid, unlocked) = match op {
        Op::Close(args) => (args.stateid, None),
        Op::Locku(args) => match Range::from_wire(args.offset, args.length) {
            None => return,
            range => (args.stateid, range),
        },
        _ => return,
    };
    let (session_client, speaker) = (request.session_client(), request.speaker());
    let released = request.server.with_state(|state, now| {
        if session_client.is_none() {
            state.check_speaker(Belonging::Stateid(stateid), speaker).ok()?;
        }
        let used = Use { session_client, stateid, file: state.file_of(stateid)? };
        let ended = match unlocked {
            Some(range) => state.unlock(used, range, now),
            None => state.close(used, now),
        };
        ended.ok().map(|_| used.file)
    });
    if let Some(file) = released {
        return request.server.unlock_locally(file, Range::ALL);
    }
    // The handle no longer says which server has the state, and on 4.0 nothing says which client asks.
    let at_address = || request.server.with_state(|state, _| state.forwarded_clients_at(speaker.0));
    for client in session_client.map_or_else(at_address, |client| vec![client]) {
        // The client gets STALE in any case.
        _ = forward::ask_holders(request, client, op);
    }
}
