//! LOCK, LOCKT, LOCKU and RELEASE_LOCKOWNER.

use nfs4_proto::{
    LockArgs, LockDenied, LockRes, LockType, Locker, LocktArgs, LocktRes, LockuArgs, NewLocker, Op,
    OpResult, Opcode, SHARE_READ, SHARE_WRITE, StateOwner, Stateid, Status,
};

use super::close::change_state;
use super::io;
use super::turn::InTurn;
use crate::forward::ask_holders;
use crate::request::Request;
use crate::state::{ClientId, Grant, Intrusion, LockKind, LockRequest, Range, State};
use crate::status::{OrStatus, Result, require};
use crate::{Lock, Ruling, Want};

pub(super) fn lock(request: &mut Request, args: &LockArgs) -> Result<OpResult> {
    let result = match &args.locker {
        Locker::Known(known) => InTurn::new(Opcode::Lock, known.seqid, args).run_for(
            request,
            known.stateid,
            |request| take(request, args, known.stateid, None),
        ),
        Locker::New(new) => InTurn::new(Opcode::Lock, new.open_seqid, args).run_for(
            request,
            new.open_stateid,
            |request| take_first(request, args, new),
        ),
    };
    // The server has changed again since the open was reclaimed. On STALE_STATEID, Linux would give
    // the lock up. On this it begins its reclaims anew.
    let is_overtaken =
        |status| args.reclaim && request.minor_version == 0 && status == Status::StaleStateid;
    match result {
        Err(status) if is_overtaken(status) => Err(Status::StaleClientid),
        Ok(answer) if is_overtaken(answer.status()) => Err(Status::StaleClientid),
        result => result,
    }
}

/// On 4.0 this is a turn of the lock owner as well as of the open owner.
fn take_first(request: &mut Request, args: &LockArgs, new: &NewLocker) -> Result<OpResult> {
    let (server, is_sequenced) = (request.server, request.minor_version == 0);
    if is_sequenced {
        server.with_state(|state, _| {
            state.check_lock_seqid(new.open_stateid, &new.owner, new.lock_seqid)
        })?;
    }
    let result = take(request, args, new.open_stateid, Some(&new.owner.name));
    if is_sequenced {
        let status = result.as_ref().map_or_else(|&status| status, OpResult::status);
        server.with_state(|state, _| state.advance_lock_seqid(&new.owner, new.lock_seqid, status));
    }
    result
}

fn take(
    request: &mut Request,
    args: &LockArgs,
    stateid: Stateid,
    new_owner: Option<&[u8]>,
) -> Result<OpResult> {
    let wanted = LockRequest {
        used: io::stateid_use(request, request.current()?, stateid)?,
        new_owner,
        kind: args.kind.into(),
        range: range(args.offset, args.length)?,
        is_reclaim: args.reclaim,
        // A replica's locations keep no common record, and need none: no lock there is exclusive.
        needs_record: request.term.is_none() || request.current()?.store()?.abilities().writable,
    };
    let (server, lock) = (request.server, wanted.kind.on(wanted.range));
    let want = if args.reclaim { Want::Reclaim(lock) } else { Want::Lock(lock) };
    let (node, client) =
        (request.current()?, server.with_state(|state, _| state.client_of(wanted.used.stateid)));
    let wait = |state: &mut State, now| {
        if matches!(args.kind, LockType::ReadWait | LockType::WriteWait) {
            state.await_lock(wanted, node.sealed_handle(), now);
        }
    };
    let grant = || {
        server.grant_in(&node.fileset, |state, now| {
            let outcome = state.lock(wanted, now)?;
            if let Grant::Decided(Err(_)) = outcome {
                wait(state, now);
            }
            Ok(outcome)
        })
    };
    let outcome = match server.arbitrate(node, client, (want, args.reclaim), grant)? {
        Ok(outcome) => outcome,
        Err(_) if args.reclaim => return Err(Status::ReclaimConflict),
        Err(other) => {
            server.with_state(wait);
            Err(denial(other.unwrap_or(lock)))
        }
    };
    let outcome = outcome.inspect(|&stateid| request.set_current_stateid(stateid));
    Ok(OpResult::Lock(outcome.map_or_else(LockRes::Denied, LockRes::Ok)))
}

pub(super) fn test(request: &Request, args: &LocktArgs) -> Result<LocktRes> {
    let node = request.current()?;
    io::regular_file(request, node)?;
    let (client, file) = (request.client(args.owner.client_id), node.file_key()?);
    let wanted = (args.kind.into(), range(args.offset, args.length)?);
    let access = if wanted.0 == LockKind::Shared { SHARE_READ } else { SHARE_WRITE };
    request.make_way(node, Intrusion::Question(access))?;
    request.server.relax(node);
    let denied = request.server.with_state(|state, now| {
        if request.minor_version == 0 {
            state.renew_without_session(client, now)?;
        }
        state.test_lock(client, &args.owner.name, file, wanted, now)
    })?;
    let elsewhere = node.fileset.arbiter.as_ref().filter(|_| denied.is_none());
    let party = request.server.with_state(|state, _| state.party(client));
    let lock = wanted.0.on(wanted.1);
    let ruling = elsewhere.map(|it| it.test(node.object, party.as_ref(), Want::Lock(lock)));
    let denied = match (ruling.transpose().or_status()?, denied) {
        (Some(Ruling::Refused(Some(other))), _) => Some(denial(other)),
        (_, None) => request.server.test_locally(node, lock)?.map(denial),
        (_, denied) => denied,
    };
    Ok(denied.map_or(LocktRes::Ok, LocktRes::Denied))
}

/// For the lock of a local program or a client of another server, whose owner we do not know.
fn denial(Lock { first, last, is_exclusive }: Lock) -> LockDenied {
    LockDenied {
        offset: first,
        length: Range { first, last }.wire_length(),
        kind: if is_exclusive { LockType::Write } else { LockType::Read },
        owner: StateOwner { client_id: 0, name: Default::default() },
    }
}

pub(super) fn unlock(request: &mut Request, args: LockuArgs) -> Result<OpResult> {
    InTurn::new(Opcode::Locku, args.seqid, &args).run_for(request, args.stateid, |request| {
        let range = range(args.offset, args.length)?;
        let step = |state: &mut State, used, now| state.unlock(used, range, now);
        let result = change_state(request, args.stateid, step)?;
        request.server.unlock_locally(request.current()?.file_key()?, range);
        Ok(OpResult::Locku(result))
    })
}

pub(super) fn release_owner(request: &Request, owner: &StateOwner) -> Result<()> {
    let client = ClientId(owner.client_id);
    request.server.with_state(|state, now| state.release_lock_owner(client, &owner.name, now))?;
    let there = ask_holders(request, client, &Op::ReleaseLockowner(owner.clone()))?;
    require(there.iter().all(|result| result.status() != Status::LocksHeld), Status::LocksHeld)
}

fn range(offset: u64, length: u64) -> Result<Range> {
    Range::from_wire(offset, length).ok_or(Status::Inval)
}
