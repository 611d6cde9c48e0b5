//! The client ids, sessions and stateids that an operation's arguments name.

use nfs4_proto::{LockArgs, Locker, Op, OpenArgs, OpenClaim, Stateid};

use crate::state::{Belonging, ClientId};

pub(crate) fn presented(op: &Op) -> Option<Stateid> {
    match op {
        Op::Close(args) => Some(args.stateid),
        Op::Delegreturn(stateid) => Some(*stateid),
        Op::Setattr(args) => Some(args.stateid),
        Op::Write(args) => Some(args.stateid),
        _ => None,
    }
}

/// What the operation names that is some client's own. A session settles whose its stateids are.
pub(super) fn belongings(op: &Op, has_session: bool) -> [Option<Belonging>; 2] {
    let stateid = || match op {
        Op::Read(args) => Some(args.stateid),
        Op::OpenConfirm(args) => Some(args.stateid),
        Op::OpenDowngrade(args) => Some(args.stateid),
        Op::Locku(args) => Some(args.stateid),
        Op::Lock(LockArgs { locker: Locker::New(new), .. }) => Some(new.open_stateid),
        Op::Lock(LockArgs { locker: Locker::Known(old), .. }) => Some(old.stateid),
        Op::Open(OpenArgs { claim: OpenClaim::DelegateCurrent(claim), .. }) => Some(claim.stateid),
        _ => presented(op),
    };
    let id = |id| Some(Belonging::Id(ClientId(id)));
    match op {
        Op::CreateSession(args) => [id(args.client_id), None],
        Op::DestroyClientid(client) => [id(*client), None],
        Op::DestroySession(session) => [Some(Belonging::Session(*session)), None],
        Op::BindConnToSession(args) => [Some(Belonging::Session(args.session)), None],
        _ if has_session => [None; 2],
        _ => [named_client(op).and_then(id), stateid().map(Belonging::Stateid)],
    }
}

pub(crate) fn named_client(op: &Op) -> Option<u64> {
    match op {
        Op::Open(args) => Some(args.owner.client_id),
        Op::Lock(LockArgs { locker: Locker::New(new), .. }) => Some(new.owner.client_id),
        Op::Lockt(args) => Some(args.owner.client_id),
        Op::ReleaseLockowner(owner) => Some(owner.client_id),
        Op::Renew(id) => Some(*id),
        _ => None,
    }
}

/// Has the operation name the client by another id.
pub(crate) fn rename_client(op: &mut Op, from: ClientId, to: ClientId) {
    let named = match op {
        Op::Open(args) => &mut args.owner.client_id,
        Op::Lock(LockArgs { locker: Locker::New(new), .. }) => &mut new.owner.client_id,
        Op::Lockt(args) => &mut args.owner.client_id,
        Op::ReleaseLockowner(owner) => &mut owner.client_id,
        _ => return,
    };
    if *named == from.0 {
        *named = to.0;
    }
}
