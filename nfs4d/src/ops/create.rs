//! CREATE, which makes everything but regular files, and LINK.

use fileset::{Body, Device, Error, Kind, Name};
use nfs4_proto::{Attr, AttrSet, ChangeInfo, CreateArgs, CreateOk, CreateType, Status};

use crate::attrs;
use crate::caller::right_to_add;
use crate::limits;
use crate::name_locks::LockMode;
use crate::node::{Found, Node};
use crate::request::Request;
use crate::retries::unknown_change;
use crate::state::Intrusion;
use crate::status::{self, OrStatus, Result, require};

pub(super) fn create(request: &mut Request, args: CreateArgs) -> Result<CreateOk> {
    let dir = request.current()?;
    let dir_attrs = dir.plain_directory()?;
    let name = status::name(&args.name)?;
    let body = body(args.kind)?;
    let wanted = attrs::decode(request, &args.attrs)?;
    let nursery = dir.fileset.junctions.nursery(dir.object).filter(|_| body == Body::Directory);
    let is_link = matches!(body, Body::Symlink(_));
    // Making a fileset takes long, and the cell decides between those who ask for the same.
    let lock = || request.server.name_locks.lock_name((dir, &name), LockMode::Exclusive);
    let _locked = nursery.is_none().then(lock).transpose()?;
    let (node, change) = match (nursery, request.earlier_creation(dir)?) {
        (Some(nursery), _) => request.make_fileset((dir, nursery), &name, &wanted)?,
        (None, Some(node)) => (node, unknown_change(dir)?),
        (None, None) => {
            check_new_name(dir, &name, body == Body::Directory)?;
            let new = dir.caller.new_object(dir_attrs, body, &wanted)?;
            let created = dir.store()?.create(dir.object, &name, &new).or_status()?;
            request.note_outcome(Some(created.attrs.object));
            (dir.with_attrs(created.attrs), dir.change_info(created.dir)?)
        }
    };
    let ignored: &[Attr] = if is_link { &[Attr::Size, Attr::Mode] } else { &[Attr::Size] };
    let attrs_set = wanted.set.difference(AttrSet::of(ignored)).to_words();
    request.current = Some(node);
    Ok(CreateOk { change, attrs_set })
}

pub(super) fn link(request: &Request, name: &[u8]) -> Result<ChangeInfo> {
    let (source, dir) = (request.saved()?, request.current()?);
    dir.directory()?;
    let name = status::name(name)?;
    require(source.attrs()?.kind != Kind::Directory, Status::Isdir)?;
    require(source.fileset.id == dir.fileset.id, Status::Xdev)?;
    if request.earlier_outcome(dir)?.is_some() {
        return unknown_change(dir);
    }
    check_new_name(dir, &name, false)?;
    request.make_way(source, Intrusion::Alteration)?;
    let _locked = request.server.name_locks.lock_name((dir, &name), LockMode::Exclusive)?;
    let span = match dir.store()?.link(source.object, dir.object, &name) {
        // The source has lost its last name. On STALE, Linux looks its path up again.
        Err(Error::NotFound) => Err(Status::Stale),
        linked => linked.or_status(),
    }?;
    request.note_outcome(None);
    dir.change_info(span)
}

/// Whether the caller may add `name` to `dir`. A name in use outranks a refusal, as it does
/// locally: `mkdir -p` depends on that, because Linux does not look before it creates.
pub(super) fn check_new_name(dir: &Node, name: &Name, is_dir: bool) -> Result<()> {
    let allowed = dir.writable_store().and_then(|_| dir.check(right_to_add(is_dir)));
    if allowed.is_err() || dir.fileset.junctions.target(dir.object, name).is_some() {
        require(matches!(dir.find(name)?, Found::Nothing), Status::Exist)?;
    }
    allowed
}

fn body(kind: CreateType) -> Result<Body> {
    let device = |wire: nfs4_proto::Device| Device { major: wire.major, minor: wire.minor };
    Ok(match kind {
        CreateType::Symlink(target) => {
            require(!target.is_empty() && !target.contains(&0), Status::Inval)?;
            require(target.len() <= limits::SYMLINK_BYTES, Status::Nametoolong)?;
            Body::Symlink(target.to_vec())
        }
        CreateType::BlockDevice(numbers) => Body::BlockDevice(device(numbers)),
        CreateType::CharDevice(numbers) => Body::CharDevice(device(numbers)),
        CreateType::Socket => Body::Socket,
        CreateType::Fifo => Body::Fifo,
        CreateType::Directory => Body::Directory,
        CreateType::Other(_) => return Err(Status::Badtype),
    })
}
