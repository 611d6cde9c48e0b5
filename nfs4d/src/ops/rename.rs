//! REMOVE and RENAME: the operations that take names away.

use fileset::{Attrs, Kind, Name};
use nfs4_proto::{ChangeInfo, RenameArgs, RenameOk, Status};

use crate::caller::{EXECUTE, WRITE};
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
    let entry = removable(request, (dir, &name), Intrusion::Unlinking)?.ok_or(Status::Noent)?;
    check_no_junctions(dir, &entry)?;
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
    let moved =
        removable(request, (from_dir, &from), Intrusion::Alteration)?.ok_or(Status::Noent)?;
    to_dir.caller.check(to_dir.attrs()?, WRITE | EXECUTE)?;
    if let Some(replaced) = removable(request, (to_dir, &to), Intrusion::Unlinking)?
        .filter(|replaced| replaced.object != moved.object)
    {
        require(
            (moved.kind == Kind::Directory) == (replaced.kind == Kind::Directory),
            Status::Exist,
        )?;
        check_no_junctions(to_dir, &replaced)?;
    }
    // That would rename the junctions below it.
    require(!from_dir.fileset.junctions.lie_under(moved.object), Status::Access)?;
    // Its `..` will change.
    if moved.kind == Kind::Directory && from_dir.object != to_dir.object {
        from_dir.caller.check(&moved, WRITE)?;
    }
    let (source, target) =
        store.rename((from_dir.object, &from), (to_dir.object, &to)).or_status()?;
    request.note_outcome(None);
    Ok(RenameOk { source: from_dir.change_info(source)?, target: to_dir.change_info(target)? })
}

/// The entry, if there is one; an error if the caller may not take its name away.
fn removable(
    request: &Request,
    (dir, name): (&Node, &Name),
    intrusion: Intrusion,
) -> Result<Option<Attrs>> {
    // After a wait for a delegation, the name may be another file's.
    for _ in 0..ATTEMPTS {
        let entry = match dir.find(name)? {
            Found::Nothing => return Ok(None),
            // Only the cell's administrators do that.
            Found::Junction(_) => return Err(Status::Access),
            Found::Object(entry) => entry,
        };
        dir.caller.check_unlink(dir.attrs()?, &entry)?;
        if !request.make_way(&dir.with_object(entry.object), intrusion)? {
            return Ok(Some(entry));
        }
    }
    Err(Status::Delay)
}

/// The store does not know of them, and would think the directory empty.
fn check_no_junctions(dir: &Node, entry: &Attrs) -> Result<()> {
    require(dir.fileset.junctions.count_in(entry.object) == 0, Status::Notempty)
}
