//! REMOVE and RENAME: the operations that take names away.

use fileset::{Attrs, Error, Expected, Kind, Name};
use nfs4_proto::{ChangeInfo, RenameArgs, RenameOk, Status};

use crate::caller::{WRITE, right_to_add};
use crate::name_locks::LockMode;
use crate::node::{Found, Node};
use crate::request::Request;
use crate::retries::unknown_change;
use crate::state::Intrusion;
use crate::status::{self, OrStatus, Result, require};

/// How often the names may change under one request before the client is told to try later.
const ATTEMPTS: usize = 8;

/// What the checks have found.
struct Checked<E> {
    moved: Option<Attrs>,
    /// Loses a name, and gets no other.
    unlinked: Option<Attrs>,
    /// For each name, what the checks hold for.
    expected: E,
}

pub(super) fn remove(request: &Request, name: &[u8]) -> Result<ChangeInfo> {
    let dir = request.current()?;
    dir.plain_directory()?;
    let name = status::name(name)?;
    let store = dir.writable_store()?;
    let check = || {
        let (entry, expected) = removable(dir, &name, false)?;
        check_no_junctions(dir, entry.as_ref().ok_or(Status::Noent)?)?;
        Ok(Checked { moved: None, unlinked: entry, expected })
    };
    let span = check_and_change(request, [(dir, &name); 2], check, |expected| {
        store.remove_checked(dir.object, &name, expected)
    })?;
    span.map_or_else(|| unknown_change(dir), |span| dir.change_info(span))
}

pub(super) fn rename(request: &Request, args: &RenameArgs) -> Result<RenameOk> {
    let (from_dir, to_dir) = (request.saved()?, request.current()?);
    from_dir.plain_directory()?;
    to_dir.plain_directory()?;
    let (from, to) = (status::name(&args.from)?, status::name(&args.to)?);
    require(from_dir.fileset.id == to_dir.fileset.id, Status::Xdev)?;
    let store = to_dir.writable_store()?;
    let names = [(to_dir, &to), (from_dir, &from)];
    let check = || check_rename((from_dir, &from), (to_dir, &to));
    let spans = check_and_change(request, names, check, |expected| {
        match store.rename_checked((from_dir.object, &from), (to_dir.object, &to), expected) {
            // One is a directory and the other is not (RFC 8881, 18.26.3).
            Err(Error::IsDirectory | Error::NotDirectory) => Err(Error::Exists),
            result => result,
        }
    })?;
    let Some((source, target)) = spans else {
        return Ok(RenameOk { source: unknown_change(from_dir)?, target: unknown_change(to_dir)? });
    };
    Ok(RenameOk { source: from_dir.change_info(source)?, target: to_dir.change_info(target)? })
}

/// Runs `check`, recalls the delegations of what it has found, and runs `change`, all for one
/// state of the names. The first name is the one that may be unlinked. Returns `None` if an earlier
/// try at the request has made the change.
fn check_and_change<E, T>(
    request: &Request,
    names @ [(dir, _), _]: [(&Node, &Name); 2],
    check: impl Fn() -> Result<Checked<E>>,
    change: impl Fn(E) -> fileset::Result<T>,
) -> Result<Option<T>> {
    let locks = &request.server.name_locks;
    let was_made = || request.earlier_outcome(dir).map(|outcome| outcome.is_some());
    'attempts: for _ in 0..ATTEMPTS {
        let locked_names = locks.lock_both(names)?;
        if was_made()? {
            return Ok(None);
        }
        let Checked { moved, unlinked, expected } = match check() {
            // A try that went to another server may have taken the name away just now.
            Err(Status::Noent) if was_made()? => return Ok(None),
            checked => checked?,
        };
        let [moved, unlinked] = [moved, unlinked].map(|it| it.map(|it| dir.with_attrs(it)));
        if let Some(node) = &unlinked
            && let Some(time) = request.server.reopens.time_held(node.file_key()?)
        {
            drop(locked_names);
            std::thread::sleep(time);
            continue;
        }
        let affected = [(&moved, Intrusion::Alteration), (&unlinked, Intrusion::Unlinking)];
        for (node, intrusion) in affected {
            if let Some(node) = node
                && !request.try_make_way(node, intrusion)?
            {
                if intrusion == Intrusion::Unlinking {
                    request.keep_for_delegates(node)?;
                }
                drop(locked_names);
                request.make_way(node, intrusion)?;
                // The names may be other files' by now.
                continue 'attempts;
            }
        }
        if let Some(moved) = moved.filter(|_| dir.fileset.may_delegate) {
            let moved = moved.file_key()?;
            request.server.with_state(|state, now| state.expect_change(moved, now));
        }
        let _locked_file =
            unlinked.map(|node| locks.lock_file(&node, LockMode::Exclusive)).transpose()?;
        match change(expected) {
            Err(Error::NameChanged) => {}
            result => return result.inspect(|_| request.note_outcome(None)).map(Some).or_status(),
        }
    }
    Err(Status::Delay)
}

/// The store compares the kinds of the two entries, since only it sees both at one moment.
fn check_rename(
    (from_dir, from): (&Node, &Name),
    (to_dir, to): (&Node, &Name),
) -> Result<Checked<[Expected; 2]>> {
    let (moved, source) = removable(from_dir, from, from_dir.object != to_dir.object)?;
    let moved = moved.ok_or(Status::Noent)?;
    to_dir.check(right_to_add(moved.kind == Kind::Directory))?;
    let (replaced, target) = removable(to_dir, to, false)?;
    let replaced = replaced.filter(|replaced| replaced.object != moved.object);
    if let Some(replaced) = replaced.as_ref().filter(|_| moved.kind == Kind::Directory) {
        check_no_junctions(to_dir, replaced)?;
    }
    // That would rename the junctions below it.
    require(!from_dir.fileset.junctions.lie_under(moved.object), Status::Access)?;
    Ok(Checked { moved: Some(moved), unlinked: replaced, expected: [source, target] })
}

/// The entry, if there is one, and what else the caller could take the name from without another
/// check. An error if the caller may not take it from this entry.
fn removable(dir: &Node, name: &Name, gets_new_parent: bool) -> Result<(Option<Attrs>, Expected)> {
    dir.with_entry(name, |found| {
        let guarded_dir = dir.guarded()?;
        let any = dir.caller.may_unlink_all(&guarded_dir);
        let entry = match found {
            Found::Nothing => return Ok((None, any.unwrap_or(Expected::Nothing))),
            // Only the cell's administrators do that.
            Found::Junction(_) => return Err(Status::Access),
            Found::Object(entry) => entry,
        };
        let node = dir.with_attrs(entry.clone());
        let guarded = node.guarded()?;
        dir.caller.check_unlink(&guarded_dir, &guarded)?;
        let is_dir = entry.kind == Kind::Directory;
        // Its `..` will change.
        if is_dir && gets_new_parent {
            dir.caller.check(&guarded, WRITE)?;
        }
        let any =
            any.filter(|&it| !is_dir && (it == Expected::NoDirectory || guarded.acl.is_none()));
        let expected = any.unwrap_or(Expected::Object(entry.object));
        Ok((Some(entry), expected))
    })
}

/// The store does not know of them, and would think the directory empty.
fn check_no_junctions(dir: &Node, entry: &Attrs) -> Result<()> {
    require(dir.fileset.junctions.count_in(entry.object) == 0, Status::Notempty)
}
