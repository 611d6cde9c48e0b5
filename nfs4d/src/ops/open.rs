//! OPEN (RFC 7530, 16.16; RFC 8881, 18.16): find or create the file, check the caller, reserve the
//! share, and truncate if asked to.

use std::time::Instant;

use fileset::{AttrChanges, Attrs, Body, CreateVerifier, Kind, Name};
use nfs4_proto::{
    Attr, AttrSet, ChangeInfo, CreateHow, DelegatedName, OPEN_RESULT_CONFIRM,
    OPEN_RESULT_MAY_NOTIFY_LOCK, OPEN_RESULT_POSIX_LOCKS, OpResult, Opcode, OpenArgs, OpenClaim,
    OpenDelegation, OpenOk, SHARE_READ, SHARE_WANT_CANCEL, SHARE_WANT_MASK,
    SHARE_WANT_PUSH_WHEN_UNCONTENDED, SHARE_WANT_SIGNAL_WHEN_AVAILABLE, SHARE_WRITE, Stateid,
    Status,
};

use super::create::check_new_name;
use super::turn::InTurn;
use super::{delegation, io, setattr};
use crate::Want;
use crate::attrs::{self, Wanted};
use crate::caller::{READ, WRITE};
use crate::name_locks::LockMode;
use crate::node::{Found, Node};
use crate::request::Request;
use crate::retries::unknown_change;
use crate::state::{ClientId, Intrusion, OpenRequest, Retainer, Share};
use crate::status::{self, OrStatus, Result, require};

/// How often a name may appear or vanish under one OPEN before the client is told to try later.
const ATTEMPTS: usize = 4;

pub(super) fn open(request: &mut Request, args: &OpenArgs) -> Result<OpResult> {
    let (client, owner) = (request.client(args.owner.client_id), &args.owner.name);
    if !matches!(args.claim, OpenClaim::Previous(_)) {
        return take_turn(request, args);
    }
    let under = request.visit.and_then(|visit| visit.known_as).unwrap_or(client);
    request.server.with_state(|state, now| state.prepare_reclaim(client, owner, under, now));
    let result = take_turn(request, args);
    request.server.with_state(|state, _| state.note_reclaim(client, owner, under));
    result
}

fn take_turn(request: &mut Request, args: &OpenArgs) -> Result<OpResult> {
    let (client, owner) = (ClientId(args.owner.client_id), &args.owner.name);
    InTurn::new(Opcode::Open, args.seqid, args).run(
        request,
        |state, turn, now| state.begin_open_turn(client, owner, turn, now),
        |request| Ok(OpResult::Open(Ok(open_in_turn(request, args)?).into())),
    )
}

fn open_in_turn(request: &mut Request, args: &OpenArgs) -> Result<OpenOk> {
    let server = request.server;
    let opener = OpenRequest {
        client: request.client(args.owner.client_id),
        owner: &args.owner.name,
        share: share(request, args.share_access, args.share_deny)?,
        is_reclaim: matches!(args.claim, OpenClaim::Previous(_)),
        is_delegated: claimed_delegation(args).is_some(),
        uid: request.current()?.caller.uid,
    };
    server.with_state(|state, now| state.check_opener(opener, now))?;
    let target = find_target(request, args)?;
    let (node, file) = (&target.node, target.node.file_key()?);
    let checked_user = match claimed_delegation(args) {
        Some(stateid) => {
            let used = io::stateid_use(request, node, stateid)?;
            server.with_state(|state, now| state.use_delegation(used, opener.share.access, now))?
        }
        None => None,
    };
    if checked_user != Some(opener.uid) {
        check_permission(&target, opener)?;
    }
    // Truncating is writing, even for an open that asks only to read.
    let Share { access, deny } = opener.share;
    let access = if target.truncate { access | SHARE_WRITE } else { access };
    let opened = server.arbitrate(
        node,
        Some(opener.client),
        (Want::Share { access, deny }, opener.is_reclaim),
        || {
            if target.truncate {
                let truncator = OpenRequest { share: Share { access, deny }, ..opener };
                server.grant(|state, now| state.check_open(truncator, file, now))?;
                request.make_way(node, Intrusion::Use(truncator.share))?;
                setattr::apply(
                    node,
                    AttrChanges { size_bytes: Some(0), ..AttrChanges::default() },
                )?;
            }
            let retain = || Box::new(node.retained.clone()) as Retainer;
            server.grant_in(&node.fileset, |state, now| state.open(opener, file, retain, now))
        },
    )?;
    let refusal = if opener.is_reclaim { Status::ReclaimConflict } else { Status::ShareDenied };
    let opened = opened.map_err(|_| refusal)?;
    let delegation = match opened.needs_confirming {
        true => OpenDelegation::None,
        false => delegation::offer(request, args, (node, target.is_new)),
    };
    // A failover would leave its waiters asleep.
    let can_wake = request.visit.is_none() && request.term.is_none() && opened.can_wake;
    request.current = Some(target.node);
    request.set_current_stateid(opened.stateid);
    Ok(OpenOk {
        stateid: opened.stateid,
        change: target.change,
        flags: OPEN_RESULT_POSIX_LOCKS
            | if opened.needs_confirming { OPEN_RESULT_CONFIRM } else { 0 }
            | if can_wake { OPEN_RESULT_MAY_NOTIFY_LOCK } else { 0 },
        attrs_set: target.attrs_set.to_words(),
        delegation,
    })
}

fn claimed_delegation(args: &OpenArgs) -> Option<Stateid> {
    match args.claim {
        OpenClaim::DelegateCurrent(DelegatedName { stateid, .. })
        | OpenClaim::DelegateCurrentHandle(stateid) => Some(stateid),
        _ => None,
    }
}

/// From 4.1 on, the access field also says what delegation the client would like.
pub(super) fn share(request: &Request, access: u32, deny: u32) -> Result<Share> {
    const WISHES: u32 =
        SHARE_WANT_MASK | SHARE_WANT_SIGNAL_WHEN_AVAILABLE | SHARE_WANT_PUSH_WHEN_UNCONTENDED;
    require(access & SHARE_WANT_MASK <= SHARE_WANT_CANCEL, Status::Inval)?;
    Share::new(if request.minor_version == 0 { access } else { access & !WISHES }, deny)
}

/// The file that an OPEN names. [`find_target`] retains it.
struct Target {
    node: Node,
    change: ChangeInfo,
    attrs_set: AttrSet,
    /// Its creator may open it whatever mode it was given.
    is_new: bool,
    truncate: bool,
}

impl Target {
    fn existing(node: Node, change: ChangeInfo) -> Self {
        Self { node, change, attrs_set: AttrSet::EMPTY, is_new: false, truncate: false }
    }
}

fn find_target(request: &Request, args: &OpenArgs) -> Result<Target> {
    let current = request.current()?;
    let has_sessions = request.minor_version > 0;
    let by_handle =
        |node| Target::existing(node, ChangeInfo { atomic: false, before: 0, after: 0 });
    match (&args.claim, &args.create) {
        (OpenClaim::Name(name), how) => {
            current.directory()?;
            let name = status::name(name)?;
            match how {
                None => find_existing(request, &name),
                Some(how) => create_once(request, &name, &Creation::new(request, how)?),
            }
        }
        // The stores keep files without names for as long as they may be reclaimed.
        (OpenClaim::Previous(_), _) => request.retain(current.clone()).map(by_handle),
        (OpenClaim::Handle, None) | (OpenClaim::DelegateCurrentHandle(_), _) if has_sessions => {
            let file = request.retain_by_handle(current.clone());
            if let (Err(Status::Stale), Some(client)) = (&file, request.session_client()) {
                request.server.reopens.note_stale_open(client, Instant::now());
            }
            file.map(by_handle)
        }
        (OpenClaim::DelegateCurrent(claim), _) => {
            find_existing(request, &status::name(&claim.name)?)
        }
        (OpenClaim::DelegatePrevious(_) | OpenClaim::DelegatePreviousHandle, _) => {
            Err(Status::Notsupp)
        }
        (OpenClaim::Handle | OpenClaim::DelegateCurrentHandle(_), _) => Err(Status::Inval),
    }
}

fn find_existing(request: &Request, name: &Name) -> Result<Target> {
    let dir = request.current()?;
    let _locked = request.server.name_locks.lock_name((dir, name), LockMode::Shared)?;
    let target = existing(dir, dir.find(name)?)?;
    Ok(Target { node: request.retain(target.node)?, ..target })
}

fn existing(dir: &Node, found: Found) -> Result<Target> {
    // Nothing was changed, so nothing can have come between the two values.
    let unchanged = ChangeInfo { atomic: true, before: dir.change()?, after: dir.change()? };
    match found {
        Found::Nothing => Err(Status::Noent),
        Found::Junction(_) => Err(Status::Isdir),
        Found::Object(attrs) => Ok(Target::existing(dir.with_attrs(attrs), unchanged)),
    }
}

struct Creation {
    wanted: Wanted,
    verifier: Option<CreateVerifier>,
    may_exist: bool,
}

impl Creation {
    fn new(request: &Request, how: &CreateHow) -> Result<Self> {
        let decode = |attrs| attrs::decode(request, attrs);
        let (wanted, verifier) = match how {
            CreateHow::Unchecked(attrs) | CreateHow::Guarded(attrs) => (decode(attrs)?, None),
            CreateHow::Exclusive(verifier) => (Wanted::nothing(), Some(CreateVerifier(*verifier))),
            CreateHow::ExclusiveWithAttrs(both) => {
                let wanted = decode(&both.attrs)?;
                let allowed = attrs::settable_exclusively(
                    request.minor_version,
                    request.current()?.store()?.abilities(),
                );
                require(
                    request.minor_version > 0 && wanted.set.difference(allowed).is_empty(),
                    Status::Inval,
                )?;
                (wanted, Some(CreateVerifier(both.verifier)))
            }
        };
        Ok(Self { wanted, verifier, may_exist: matches!(how, CreateHow::Unchecked(_)) })
    }
}

fn create_once(request: &Request, name: &Name, creation: &Creation) -> Result<Target> {
    let dir = request.current()?;
    let _locked = request.server.name_locks.lock_name((dir, name), LockMode::Exclusive)?;
    if let Some(node) = request.earlier_creation(dir)? {
        let node = request.retain_by_handle(node)?;
        let (attrs_set, is_new) = (creation.wanted.set, dir.caller.owns(node.attrs()?));
        return Ok(Target { attrs_set, is_new, ..Target::existing(node, unknown_change(dir)?) });
    }
    let target = create(dir, name, creation)?;
    if target.is_new {
        request.note_outcome(Some(target.node.object));
    }
    Ok(Target { node: request.retain(target.node)?, ..target })
}

fn create(dir: &Node, name: &Name, creation: &Creation) -> Result<Target> {
    if !creation.may_exist {
        return create_new(dir, name, creation);
    }
    for _ in 0..ATTEMPTS {
        let found = dir.find(name)?;
        if !matches!(found, Found::Nothing) {
            // Of the attributes, only a size of zero applies to a file that is there already.
            let truncate = creation.wanted.changes.size_bytes == Some(0);
            let attrs_set = if truncate { AttrSet::of(&[Attr::Size]) } else { AttrSet::EMPTY };
            return Ok(Target { truncate, attrs_set, ..existing(dir, found)? });
        }
        match create_new(dir, name, creation) {
            Err(Status::Exist) => {}
            result => return result,
        }
    }
    Err(Status::Delay)
}

fn create_new(dir: &Node, name: &Name, creation: &Creation) -> Result<Target> {
    let Creation { wanted: wanted @ Wanted { set, changes, .. }, verifier, .. } = creation;
    check_new_name(dir, name, false)?;
    let body = Body::File { size_bytes: changes.size_bytes.unwrap_or(0), verifier: *verifier };
    let store = dir.store()?;
    let created = store
        .create(dir.object, name, &dir.caller.new_object(dir.attrs()?, body, wanted)?)
        .or_status()?;
    // Naming the times tells the client to set them, which replaces the verifier.
    let holds_verifier = verifier.is_some() && store.abilities().verifier_in_times;
    let borrowed = if holds_verifier {
        AttrSet::of(&[Attr::TimeAccess, Attr::TimeModify])
    } else {
        AttrSet::EMPTY
    };
    Ok(Target {
        change: dir.change_info(created.dir)?,
        attrs_set: set.union(borrowed),
        // Anyone can read a verifier from the times, so a retry proves nothing by itself.
        is_new: !created.retried || dir.caller.owns(&created.attrs),
        truncate: false,
        node: dir.with_attrs(created.attrs),
    })
}

fn check_permission(target: &Target, opener: OpenRequest) -> Result<()> {
    let node = &target.node;
    regular_file(node.attrs()?)?;
    let writes = opener.share.access & SHARE_WRITE != 0 || target.truncate;
    if writes {
        node.writable_store()?;
    }
    let wanted = if opener.share.access & SHARE_READ != 0 { READ } else { 0 }
        | if writes { WRITE } else { 0 };
    match (target.is_new, opener.is_reclaim || opener.is_delegated) {
        (true, _) => Ok(()),
        (false, true) => node.caller.check_open_data(&node.guarded()?, wanted),
        (false, false) => node.caller.check_data(&node.guarded()?, wanted),
    }
}

/// RFC 8881 asks for WRONG_TYPE for special files, which Linux turns into EIO. On SYMLINK, the
/// answer of RFC 7530, it looks the name up and opens the device or pipe itself.
fn regular_file(attrs: &Attrs) -> Result<&Attrs> {
    match attrs.kind {
        Kind::File => Ok(attrs),
        Kind::Directory => Err(Status::Isdir),
        _ => Err(Status::Symlink),
    }
}
