//! The delegation that an OPEN gives, and DELEGRETURN.

use bytes::Bytes;
use nfs4_proto::{
    Ace, DelegationType, NoDelegation, NoDelegationReason, OpenArgs, OpenClaim, OpenDelegation,
    ReadDelegation, SHARE_BOTH, SHARE_WANT_CANCEL, SHARE_WANT_MASK, SHARE_WANT_NO_DELEG,
    SHARE_WANT_READ_DELEG, SHARE_WRITE, SpaceLimit, Stateid, Status, WriteDelegation,
};

use super::io;
use crate::node::{Found, Node};
use crate::request::Request;
use crate::state::{DelegationKind, Offer};
use crate::status::{self, Result, require};

/// It spares nobody an ACCESS.
const NO_PERMISSIONS: Ace = Ace { kind: 0, flags: 0, access: 0, who: Bytes::new() };

/// `file` has just been opened, and the current filehandle is still the OPEN's own.
pub(super) fn offer(
    request: &Request,
    args: &OpenArgs,
    (file, is_new): (&Node, bool),
) -> OpenDelegation {
    let is_direct = request.visit.is_none() && request.term.is_none() && request.scope.is_none();
    let kind = suitable(args, file, is_new).filter(|_| is_direct);
    // The open stands, whatever goes wrong here.
    let granted = kind.and_then(|kind| grant(request, args, file, kind).ok().flatten());
    // What is reclaimed is wanted back at once, since the fileset may no longer be one for delegations.
    let (recall, permissions) = (matches!(args.claim, OpenClaim::Previous(_)), NO_PERMISSIONS);
    match kind.zip(granted) {
        Some((DelegationKind::Read, stateid)) => {
            OpenDelegation::Read(ReadDelegation { stateid, recall, permissions })
        }
        Some((DelegationKind::Write, stateid)) => {
            // The holder must flush at each close, so snapshots and errors are as without it.
            let limit = SpaceLimit::Size(0);
            OpenDelegation::Write(WriteDelegation { stateid, recall, limit, permissions })
        }
        None => refusal(args.share_access, kind.is_some()),
    }
}

fn suitable(args: &OpenArgs, file: &Node, is_new: bool) -> Option<DelegationKind> {
    let (wish, writes) =
        (args.share_access & SHARE_WANT_MASK, args.share_access & SHARE_WRITE != 0);
    match (&args.claim, wish) {
        (OpenClaim::Previous(DelegationType::Read), _) => Some(DelegationKind::Read),
        (OpenClaim::Previous(DelegationType::Write), _) => Some(DelegationKind::Write),
        (_, SHARE_WANT_NO_DELEG | SHARE_WANT_CANCEL) => None,
        // Most new files are written once, and the record would cost each a sync.
        (_, 0) if is_new => None,
        (OpenClaim::Name(_) | OpenClaim::Handle, _) if file.fileset.may_delegate => match writes {
            true => (wish != SHARE_WANT_READ_DELEG).then_some(DelegationKind::Write),
            false => Some(DelegationKind::Read),
        },
        _ => None,
    }
}

fn grant(
    request: &Request,
    args: &OpenArgs,
    file: &Node,
    kind: DelegationKind,
) -> Result<Option<Stateid>> {
    let (server, client) = (request.server, request.client(args.owner.client_id));
    let is_reclaim = matches!(args.claim, OpenClaim::Previous(_));
    let offer = Offer {
        client,
        file: file.file_key()?,
        kind,
        fileset: file.fileset.id,
        handle: file.sealed_handle(),
        change: file.change()?,
        uid: file.caller.uid,
        access: args.share_access & SHARE_BOTH,
    };
    let granted = server.grant(|state, now| match is_reclaim {
        true => Ok(state.reclaim_delegation(&offer, now)),
        false => Ok(state.delegate(&offer, now)),
    })?;
    let Some(stateid) = granted else { return Ok(None) };
    if !is_reclaim && is_unchanged(request, args, file) != Ok(true) {
        server.with_state(|state, now| state.withdraw(stateid, now));
        return Ok(None);
    }
    server.terms.note(&file.fileset);
    Ok(granted)
}

/// The holder would trust the name and its permission for good, and they were checked before the grant.
fn is_unchanged(request: &Request, args: &OpenArgs, file: &Node) -> Result<bool> {
    let now = match &args.claim {
        OpenClaim::Name(name) => match request.current()?.find(&status::name(name)?)? {
            Found::Object(attrs) => attrs,
            _ => return Ok(false),
        },
        _ => file.with_object(file.object).attrs()?.clone(),
    };
    let then = file.attrs()?;
    let is_acl_same =
        now.change == then.change || crate::acls::acl_of(&**file.store()?, &now)?.is_none();
    // A file without a name ends with its last open, and a delegation would outlast that.
    Ok(is_acl_same
        && now.links > 0
        && (now.object, now.mode, now.uid, now.gid) == (then.object, then.mode, then.uid, then.gid))
}

/// A client that states a wish is owed a reason (RFC 8881, 18.16.3).
fn refusal(access: u32, was_tried: bool) -> OpenDelegation {
    OpenDelegation::NoneBecause(match access & SHARE_WANT_MASK {
        0 => return OpenDelegation::None,
        SHARE_WANT_NO_DELEG => NoDelegation::Other(NoDelegationReason::NotWanted),
        SHARE_WANT_CANCEL => NoDelegation::Other(NoDelegationReason::Cancelled),
        _ if was_tried => NoDelegation::Contention(false),
        _ => NoDelegation::Other(NoDelegationReason::NotSupportedForType),
    })
}

/// Linux takes the attributes that it gets just before DELEGRETURN for those of what it has cached, even
/// if the delegation turns out to be lost. It would then never see others' changes. On ACCESS it
/// returns the delegation without asking for them.
pub(super) fn check_last_look(request: &Request, stateid: Stateid) -> Result<()> {
    let used = io::stateid_use(request, request.current()?, stateid)?;
    let checked = request.server.with_state(|state, now| state.use_delegation(used, 0, now));
    checked.map(drop).map_err(|_| Status::Access)
}

/// It does the same with any attributes that arrive while it still believes in the delegation.
pub(super) fn check_aware(request: &Request) -> Result<()> {
    let Some(both) = request.session_client().zip(request.current()?.file_key().ok()) else {
        return Ok(());
    };
    require(!request.server.with_state(|state, now| state.is_unaware(both, now)), Status::Delay)
}

pub(super) fn give_back(request: &Request, stateid: Stateid) -> Result<()> {
    let used = io::stateid_use(request, request.current()?, stateid)?;
    request.server.with_state(|state, now| state.return_delegation(used, now))
}
