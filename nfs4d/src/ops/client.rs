//! The operations on a client as a whole: its id, its lease and its stateids.

use std::time::Duration;

use bytes::Bytes;
use nfs4_proto::{
    ClientConfirmation, EXCHANGE_BIND_PRINCIPAL, EXCHANGE_CONFIRMED, EXCHANGE_FENCE_OPS,
    EXCHANGE_MOVED_MIGRATE, EXCHANGE_MOVED_REFER, EXCHANGE_NON_PNFS, EXCHANGE_PNFS_MASK,
    EXCHANGE_UPDATE, ExchangeIdArgs, ExchangeIdOk, Op, OpResult, Protection, ProtectionGranted,
    ServerOwner, SetclientidArgs, SetclientidRes, Stateid, Status, TestStateidRes,
};

use crate::forward::ask_holders;
use crate::request::Request;
use crate::state::ClientId;
use crate::status::{Result, require};

const HOLD_RECHECK: Duration = Duration::from_millis(250);
const CLIENT_FLAGS: u32 = EXCHANGE_MOVED_REFER
    | EXCHANGE_MOVED_MIGRATE
    | EXCHANGE_BIND_PRINCIPAL
    | EXCHANGE_PNFS_MASK
    | EXCHANGE_UPDATE;

pub(super) fn set_id(request: &Request, args: &SetclientidArgs) -> Result<SetclientidRes> {
    let origin = request.origin();
    request.server.with_state(|state, now| {
        let result = state.set_client_id(origin, args, now)?;
        if let SetclientidRes::Ok(told) = &result {
            state.client_id_told(ClientId(told.client_id), request.privileged_address());
        }
        Ok(result)
    })
}

pub(super) fn confirm_id(request: &Request, args: ClientConfirmation) -> Result<()> {
    request.server.with_state(|state, now| state.confirm_client_id(request.principal(), args, now))
}

pub(super) fn renew(request: &Request, id: u64) -> Result<()> {
    let (id, is_enquiry) = (ClientId(id), request.survey.is_enquiry);
    let mut is_held = request.server.with_state(|state, now| {
        state.renew_without_session(id, now)?;
        if is_enquiry { Ok(false) } else { state.begin_renewal(id, now) }
    })?;
    while is_held {
        std::thread::sleep(HOLD_RECHECK);
        is_held = request.server.with_state(|state, now| state.renewal_hold(id, now))?;
    }
    match is_enquiry {
        true => Ok(()),
        false => request.server.with_state(|state, now| state.check_callback_path(id, now)),
    }
}

pub(super) fn exchange_id(request: &Request, args: &ExchangeIdArgs) -> Result<ExchangeIdOk> {
    let since_4_2 = if request.minor_version >= 2 { EXCHANGE_FENCE_OPS } else { 0 };
    require(args.flags & !(CLIENT_FLAGS | since_4_2) == 0, Status::Inval)?;
    // Neither kind of protection (RFC 8881, 18.35.3) is offered, even under Kerberos.
    match args.protection {
        Protection::None => {}
        Protection::Machine(_) => return Err(Status::Inval),
        Protection::Ssv(_) => return Err(Status::EncrAlgUnsupp),
    }
    let (origin, is_update) = (request.origin(), args.flags & EXCHANGE_UPDATE != 0);
    let exchanged = request
        .server
        .with_state(|state, now| state.exchange_id(origin, &args.owner, is_update, now))?;
    let service = request.service();
    Ok(ExchangeIdOk {
        client_id: exchanged.client.0,
        sequence: exchanged.sequence,
        flags: EXCHANGE_NON_PNFS
            | EXCHANGE_MOVED_REFER
            | EXCHANGE_MOVED_MIGRATE
            | if exchanged.confirmed { EXCHANGE_CONFIRMED } else { 0 },
        protection: ProtectionGranted::None,
        owner: ServerOwner { minor: 0, major: Bytes::from_owner(service.owner) },
        scope: Bytes::from_owner(service.scope),
        implementation: Vec::new(),
    })
}

pub(super) fn destroy(request: &Request, id: u64) -> Result<()> {
    request.server.with_state(|state, _| state.destroy_client(ClientId(id)))
}

/// For one file system alone, it ends the reclaims after a migration, which needs none.
pub(super) fn reclaim_complete(request: &Request, one_fs: bool) -> Result<()> {
    if one_fs {
        return require(!request.current()?.is_referral, Status::Moved);
    }
    let client = session_client(request)?;
    request.server.with_state(|state, _| state.reclaim_complete(client))
}

pub(super) fn test_stateids(request: &Request, stateids: &[Stateid]) -> Result<Vec<Status>> {
    let client = session_client(request)?;
    request.server.with_state(|state, _| state.acknowledge_revocation_notice(client));
    let test = |&stateid| request.server.with_state(|state, _| state.test_stateid(client, stateid));
    let mut found = Vec::from_iter(stateids.iter().map(|it| test(it).err().unwrap_or(Status::Ok)));
    if found.contains(&Status::BadStateid) {
        for result in ask_holders(request, client, &Op::TestStateid(stateids.into()))? {
            let OpResult::TestStateid(TestStateidRes::Ok(there)) = result else { continue };
            let unknown = found.iter_mut().zip(there).filter(|(it, _)| **it == Status::BadStateid);
            unknown.for_each(|(status, there)| *status = there);
        }
    }
    Ok(found)
}

pub(super) fn free_stateid(request: &Request, stateid: Stateid) -> Result<()> {
    let client = session_client(request)?;
    let stateid =
        request.current.as_ref().map_or(Ok(stateid), |node| request.resolve(node, stateid))?;
    let here = request.server.with_state(|state, _| state.free_stateid(client, stateid));
    if here != Err(Status::BadStateid) {
        return here;
    }
    let there = ask_holders(request, client, &Op::FreeStateid(stateid))?;
    let known = there.iter().map(OpResult::status).find(|&status| status != Status::BadStateid);
    known.map_or(here, |status| require(status == Status::Ok, status))
}

fn session_client(request: &Request) -> Result<ClientId> {
    request.session_client().ok_or(Status::OpNotInSession)
}
