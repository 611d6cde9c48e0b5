//! GETATTR, VERIFY and NVERIFY.

use nfs4_proto::{Attr, AttrSet, Fattr, Status};

use crate::attrs;
use crate::request::Request;
use crate::status::{Result, require};

/// What the holder of a write delegation may know better.
const OF_CONTENTS: AttrSet =
    AttrSet::of(&[Attr::Change, Attr::Size, Attr::TimeMetadata, Attr::TimeModify]);

pub(super) fn getattr(request: &Request, mask: &[u32]) -> Result<Fattr> {
    request.current()?;
    current_attrs(request, attrs::readable(mask, request.minor_version)?)
}

pub(super) fn verify(request: &Request, given: &Fattr) -> Result<()> {
    require(is_same(request, given)?, Status::NotSame)
}

pub(super) fn nverify(request: &Request, given: &Fattr) -> Result<()> {
    require(!is_same(request, given)?, Status::Same)
}

/// A fileset that is elsewhere answers only a client that asks where (RFC 7530, 8.3.1).
fn current_attrs(request: &Request, set: AttrSet) -> Result<Fattr> {
    let node = request.current()?;
    match node.store() {
        Err(_) if set.contains(Attr::FsLocations) => {
            attrs::encode_absent(request, node, set, Status::Ok)
        }
        Ok(_) if !set.intersection(OF_CONTENTS).is_empty() && request.consult_writer(node)? => {
            attrs::encode(request, &node.with_object(node.object), set)
        }
        _ => attrs::encode(request, node, set),
    }
}

fn is_same(request: &Request, given: &Fattr) -> Result<bool> {
    let node = request.current()?;
    attrs::all_supported(&given.mask, request.minor_version)?;
    let set = attrs::readable(&given.mask, request.minor_version)?;
    require(!set.contains(Attr::RdattrError), Status::Inval)?;
    require(node.store().is_ok() || set.difference(attrs::OF_ABSENT).is_empty(), Status::Moved)?;
    require(!set.contains(Attr::Acl) || node.store()?.abilities().acls, Status::Attrnotsupp)?;
    Ok(current_attrs(request, set)?.values == given.values)
}
