//! Old handles into a subtree that was promoted, and has since parted from its parent.
//!
//! They keep their fileset's `fsid` and rules, and reach the object in whichever store has it.

use std::sync::Arc;

use fileset::Error;
use nfs4_proto::Status;

use crate::Fileset;
use crate::node::Node;
use crate::request::Request;
use crate::status::Result;

/// The node in the store that has its object. If none here does, it is marked as having left.
pub(crate) fn resolve(request: &mut Request, mut node: Node) -> Result<Node> {
    let has_left = || node.store().ok().filter(|_| node.attrs().err() == Some(Status::Stale));
    let Some(space) = request.alias_space.take().or_else(|| Some(has_left()?.space())) else {
        return Ok(node);
    };
    let kin = node.fileset.kin.iter().filter_map(|&id| request.server.cell.fileset(id));
    let mut is_any_busy = false;
    let here = kin.filter_map(|kin| Some((kin.store.clone()?, kin.arbiter.clone())));
    for (store, arbiter) in here.filter(|(store, _)| store.space() == space) {
        match store.attrs(node.object) {
            Ok(attrs) => {
                node.fileset =
                    Arc::new(Fileset { store: Some(store), arbiter, ..(*node.fileset).clone() });
                node.bound_store = request.bound_store(&node.fileset);
                return Ok(node.with_attrs(attrs));
            }
            Err(error) => is_any_busy |= error == Error::Busy,
        }
    }
    node.left_within = Some(space);
    if is_any_busy { Err(Status::Delay) } else { Ok(node) }
}
