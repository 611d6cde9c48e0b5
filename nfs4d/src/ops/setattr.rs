//! SETATTR.

use fileset::{AttrChanges, Kind};
use nfs4_proto::{Attr, SetattrArgs, SetattrRes, Status};

use super::io;
use crate::attrs::{self, Wanted};
use crate::node::Node;
use crate::request::Request;
use crate::state::Intrusion;
use crate::status::{OrStatus, Result, require};

pub(super) fn setattr(request: &Request, args: &SetattrArgs) -> Result<SetattrRes> {
    let node = request.current()?;
    node.writable_store()?;
    let Wanted { set, changes, .. } = attrs::decode(request, &args.attrs)?;
    require(!set.contains(Attr::ModeUmask), Status::Inval)?;
    if changes.size_bytes.is_some() {
        require(matches!(node.attrs()?.kind, Kind::File | Kind::Directory), Status::Inval)?;
        io::check_write(request, node, args.stateid)?;
    }
    // Vetted first, so that a refusal costs nobody a delegation.
    node.caller.vet_changes(&node.guarded()?, changes.clone())?;
    let has_waited = request.make_way(node, Intrusion::Alteration)?;
    apply(&if has_waited { node.with_object(node.object) } else { node.clone() }, changes)?;
    Ok(SetattrRes { status: Status::Ok, attrs_set: set.to_words() })
}

/// The right to change the size has been checked.
pub(super) fn apply(node: &Node, changes: AttrChanges) -> Result<()> {
    let asks_for_mode = changes.mode.is_some();
    let truncates = changes.size_bytes.is_some();
    let changes = node.caller.vet_changes(&node.guarded()?, changes)?;
    if truncates && !asks_for_mode {
        node.drop_set_ids()?;
    }
    if changes == AttrChanges::default() {
        return Ok(());
    }
    node.writable_store()?.set_attrs(node.object, &changes).or_status()
}
