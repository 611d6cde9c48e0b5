//! Old handles into a subtree that was promoted.
//!
//! They keep their fileset's `fsid`. They reach the object in whichever store has it, and under the
//! rules of the fileset that has it now.

use std::sync::Arc;

use fileset::{Error, ObjectRef, ObjectSpace};
use nfs4_proto::Status;

use crate::node::{ABSENT_ROOT, Node};
use crate::request::Request;
use crate::status::{OrStatus, Result};
use crate::{Fileset, Rules};

/// For a fileset whose handles may name objects of filesets with other rules.
pub trait ObjectRules: Send + Sync {
    /// The rules of the fileset that has the object now. For an object that is not found they are
    /// the fileset's own. May block.
    fn of_object(&self, object: ObjectRef) -> fileset::Result<Arc<Rules>>;

    /// Admits whoever any of those filesets admits, for a request that is only passed on.
    fn union(&self) -> Arc<Rules>;
}

/// The fileset as the handle of `object` sees it.
pub(crate) fn with_rules_of(fileset: Arc<Fileset>, object: ObjectRef) -> Result<Arc<Fileset>> {
    let rules = match (&fileset.object_rules, &fileset.store) {
        (Some(rules), Some(_)) => rules.of_object(object).or_status()?,
        (Some(rules), None) if object != ABSENT_ROOT => rules.union(),
        _ => return Ok(fileset),
    };
    if rules == fileset.rules {
        return Ok(fileset);
    }
    Ok(Arc::new(Fileset { rules, may_delegate: false, ..(*fileset).clone() }))
}

/// Enters a fileset that has parted from its kin, with the store that has the object. If none here
/// does, the node is marked as having left.
pub(crate) fn enter(
    request: &mut Request,
    fileset: Arc<Fileset>,
    object: ObjectRef,
) -> Result<Node> {
    let store = request.bound_store(&fileset).or_else(|| fileset.store.clone());
    let space = match (request.alias_space.take(), store) {
        (Some(space), _) => space,
        (None, None) => return request.enter(fileset, object),
        (None, Some(store)) => match store.attrs(object) {
            Ok(attrs) => return Ok(request.enter(fileset, object)?.with_attrs(attrs)),
            Err(Error::Stale) => store.space(),
            Err(_) => return request.enter(fileset, object),
        },
    };
    enter_among_kin(request, &fileset, space, object)
}

fn enter_among_kin(
    request: &Request,
    fileset: &Fileset,
    space: ObjectSpace,
    object: ObjectRef,
) -> Result<Node> {
    let mut is_any_busy = false;
    for kin in fileset.kin.iter().filter_map(|&id| request.server.cell.fileset(id)) {
        let Some(store) = kin.store.as_ref().filter(|store| store.space() == space) else {
            continue;
        };
        match store.attrs(object) {
            Ok(attrs) => {
                let alias = Fileset {
                    store: kin.store.clone(),
                    arbiter: kin.arbiter.clone(),
                    rules: kin.rules.clone(),
                    object_rules: kin.object_rules.clone(),
                    mount_paths: kin.mount_paths.clone(),
                    may_delegate: fileset.may_delegate && kin.rules == fileset.rules,
                    ..fileset.clone()
                };
                return Ok(request.enter(Arc::new(alias), object)?.with_attrs(attrs));
            }
            Err(error) => is_any_busy |= error == Error::Busy,
        }
    }
    // No operation runs on this node. The server that has the object applies its rules.
    let rules =
        fileset.object_rules.as_ref().map_or_else(|| fileset.rules.clone(), |it| it.union());
    let passing = Fileset { rules, object_rules: None, ..fileset.clone() };
    let mut node = request.enter(Arc::new(passing), object)?;
    node.left_within = Some(space);
    if is_any_busy { Err(Status::Delay) } else { Ok(node) }
}
