//! REMOVE and RENAME: the operations that take names away.

use fileset::{Attrs, Kind, Name, ObjectRef};
use nfs4_proto::{ChangeInfo, RenameArgs, RenameOk, Status};

use crate::caller::{WRITE, right_to_add};
use crate::node::{Found, Node};
use crate::request::Request;
use crate::retries::unknown_change;
use crate::state::Intrusion;
use crate::status::{self, OrStatus, Result, require};

const ATTEMPTS: usize = 3;

pub(super) fn remove(request: &Request, name: &[u8]) -> Result<ChangeInfo> {
    let dir = request.current()?;
    dir.plain_directory()?;
    let name = status::name(name)?;
    let store = dir.writable_store()?;
    if request.earlier_outcome(dir)?.is_some() {
        return unknown_change(dir);
    }
    make_way((request, dir), || {
        let entry = removable(dir, &name)?.ok_or(Status::Noent)?;
        check_no_junctions(dir, &entry)?;
        Ok([Some((entry.object, Intrusion::Unlinking)), None])
    })?;
    let span = store.remove(dir.object, &name).or_status()?;
    request.note_outcome(None);
    dir.change_info(span)
}

pub(super) fn rename(request: &Request, args: &RenameArgs) -> Result<RenameOk> {
    let (from_dir, to_dir) = (request.saved()?, request.current()?);
    from_dir.plain_directory()?;
    to_dir.plain_directory()?;
    let (from, to) = (status::name(&args.from)?, status::name(&args.to)?);
    require(from_dir.fileset.id == to_dir.fileset.id, Status::Xdev)?;
    let store = to_dir.writable_store()?;
    if request.earlier_outcome(to_dir)?.is_some() {
        return Ok(RenameOk { source: unknown_change(from_dir)?, target: unknown_change(to_dir)? });
    }
    make_way((request, to_dir), || {
        let (moved, replaced) = check_rename((from_dir, &from), (to_dir, &to))?;
        Ok([Some((moved, Intrusion::Alteration)), replaced.map(|it| (it, Intrusion::Unlinking))])
    })?;
    let (source, target) =
        store.rename((from_dir.object, &from), (to_dir.object, &to)).or_status()?;
    request.note_outcome(None);
    Ok(RenameOk { source: from_dir.change_info(source)?, target: to_dir.change_info(target)? })
}

/// Returns what would be moved, and what replaced.
fn check_rename(
    (from_dir, from): (&Node, &Name),
    (to_dir, to): (&Node, &Name),
) -> Result<(ObjectRef, Option<ObjectRef>)> {
    let moved = removable(from_dir, from)?.ok_or(Status::Noent)?;
    to_dir.check(right_to_add(moved.kind == Kind::Directory))?;
    let replaced = removable(to_dir, to)?.filter(|replaced| replaced.object != moved.object);
    if let Some(replaced) = &replaced {
        require(
            (moved.kind == Kind::Directory) == (replaced.kind == Kind::Directory),
            Status::Exist,
        )?;
        check_no_junctions(to_dir, replaced)?;
    }
    // That would rename the junctions below it.
    require(!from_dir.fileset.junctions.lie_under(moved.object), Status::Access)?;
    // Its `..` will change.
    if moved.kind == Kind::Directory && from_dir.object != to_dir.object {
        from_dir.with_attrs(moved.clone()).check(WRITE)?;
    }
    Ok((moved.object, replaced.map(|it| it.object)))
}

/// The entry, if there is one; an error if the caller may not take its name away.
fn removable(dir: &Node, name: &Name) -> Result<Option<Attrs>> {
    match dir.find(name)? {
        Found::Nothing => Ok(None),
        // Only the cell's administrators do that.
        Found::Junction(_) => Err(Status::Access),
        Found::Object(entry) => {
            let node = dir.with_attrs(entry.clone());
            // Another has just removed it.
            let guarded = node
                .guarded()
                .map_err(|it| if it == Status::Stale { Status::Noent } else { it })?;
            dir.caller.check_unlink(&dir.guarded()?, &guarded).map(|()| Some(entry))
        }
    }
}

/// Has `check` find the objects of `dir`'s fileset that are in question, and recalls their delegations.
/// After a wait it checks again, since the names may be other files' by then.
fn make_way(
    (request, dir): (&Request, &Node),
    check: impl Fn() -> Result<[Option<(ObjectRef, Intrusion)>; 2]>,
) -> Result<()> {
    for _ in 0..ATTEMPTS {
        let mut has_waited = false;
        for (object, intrusion) in check()?.into_iter().flatten() {
            has_waited |= request.make_way(&dir.with_object(object), intrusion)?;
        }
        if !has_waited {
            return Ok(());
        }
    }
    Err(Status::Delay)
}

/// The store does not know of them, and would think the directory empty.
fn check_no_junctions(dir: &Node, entry: &Attrs) -> Result<()> {
    require(dir.fileset.junctions.count_in(entry.object) == 0, Status::Notempty)
}
