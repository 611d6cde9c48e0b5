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
    let vetted = Vetted::new(node, changes.clone())?;
    if request.make_way(node, Intrusion::Alteration)? {
        // The object may have changed during the wait.
        apply(&node.with_object(node.object), changes)?;
    } else {
        vetted.apply()?;
    }
    Ok(SetattrRes { status: Status::Ok, attrs_set: set.to_words() })
}

/// The right to change the size has been checked.
pub(super) fn apply(node: &Node, changes: AttrChanges) -> Result<()> {
    Vetted::new(node, changes)?.apply()
}

/// Changes that the node's caller may make.
struct Vetted<'a> {
    node: &'a Node,
    changes: AttrChanges,
    drops_set_ids: bool,
}

impl<'a> Vetted<'a> {
    fn new(node: &'a Node, asked: AttrChanges) -> Result<Self> {
        let drops_set_ids = asked.size_bytes.is_some() && asked.mode.is_none();
        let changes = node.caller.vet_changes(&node.guarded()?, asked)?;
        Ok(Self { node, changes, drops_set_ids })
    }

    fn apply(self) -> Result<()> {
        let Self { node, changes, drops_set_ids } = self;
        if drops_set_ids {
            node.drop_set_ids()?;
        }
        if changes == AttrChanges::default() {
            return Ok(());
        }
        node.writable_store()?.set_attrs(node.object, &changes).or_status()
    }
}
