//! ACCESS.

use fileset::Kind;
use nfs4_proto::{
    ACCESS_DELETE, ACCESS_EXECUTE, ACCESS_EXTEND, ACCESS_LOOKUP, ACCESS_MODIFY, ACCESS_READ,
    ACCESS_XATTR_LIST, ACCESS_XATTR_READ, ACCESS_XATTR_WRITE, AccessOk, Status,
};

use crate::caller::{EXECUTE, READ, WRITE};
use crate::request::Request;
use crate::status::Result;

/// Each right that means something for a kind of object, and the permission that gives it.
type Rights = &'static [(u32, u32)];

const OF_DIRECTORY: Rights = &[
    (ACCESS_READ, READ),
    (ACCESS_LOOKUP, EXECUTE),
    (ACCESS_MODIFY | ACCESS_EXTEND, WRITE | EXECUTE),
    (ACCESS_DELETE, EXECUTE),
];
const OF_OTHERS: Rights =
    &[(ACCESS_READ, READ), (ACCESS_MODIFY | ACCESS_EXTEND, WRITE), (ACCESS_EXECUTE, EXECUTE)];
const OF_XATTRS: Rights =
    &[(ACCESS_XATTR_READ, READ), (ACCESS_XATTR_WRITE, WRITE), (ACCESS_XATTR_LIST, 0)];

pub(super) fn access(request: &Request, wanted: u32) -> Result<AccessOk> {
    let node = request.current()?;
    if node.refusal == Some(Status::Access) {
        let supported = OF_DIRECTORY.iter().fold(0, |all, (right, _)| all | right) & wanted;
        return Ok(AccessOk { supported, access: 0 });
    }
    let attrs = &node.guarded()?;
    let rights = if attrs.kind == Kind::Directory { OF_DIRECTORY } else { OF_OTHERS };
    let xattr_rights = if request.minor_version >= 2 { OF_XATTRS } else { &[] };
    // Writing to a device or a pipe changes nothing on the server.
    let is_stored = matches!(attrs.kind, Kind::File | Kind::Directory | Kind::Symlink);
    let is_fixed = is_stored && node.writable_store().is_err();
    let takes_filesets =
        node.fileset.junctions.nursery(node.object).is_some() && !node.caller.read_only;
    let withheld = if is_fixed && !takes_filesets { WRITE } else { 0 };
    let may_delete = !is_fixed && node.caller.may_delete_in(attrs);
    let mut answer = AccessOk { supported: 0, access: 0 };
    for &(right, permission) in rights.iter().chain(xattr_rights) {
        answer.supported |= right & wanted;
        let is_barred = permission & withheld != 0 || right == ACCESS_DELETE && !may_delete;
        if !is_barred && node.caller.may(attrs, permission) {
            answer.access |= right & wanted;
        }
    }
    Ok(answer)
}
