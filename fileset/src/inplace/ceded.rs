//! Directories that have been given to another server, and stay on disk without being served.
//!
//! Scans and hints treat them like any other, so an object in one is looked for only once.

use std::collections::HashSet;

use parking_lot::RwLock;

use super::tree::{Node, unless_missing};
use super::{Export, InPlaceStore};
use crate::{Error, ObjectRef, Result};

/// How often an object may move between being found and being placed, before the caller is told
/// to come back.
const ATTEMPTS_MAX: usize = 8;

#[derive(Default)]
pub(super) struct Ceded(RwLock<HashSet<ObjectRef>>);

impl Ceded {
    pub(super) fn is_empty(&self) -> bool {
        self.0.read().is_empty()
    }

    pub(super) fn is_root(&self, node: &Node) -> bool {
        node.is_dir() && self.0.read().contains(&node.attrs.object)
    }

    fn has_any(&self, objects: &[ObjectRef]) -> bool {
        let roots = self.0.read();
        objects.iter().any(|object| roots.contains(object))
    }
}

impl InPlaceStore {
    /// Stops serving these directories and all below them: their handles are stale, and their
    /// names are not found, though they cannot be used for anything else. The list replaces the
    /// last one, and is kept only in memory.
    pub fn cede(&self, roots: &[ObjectRef]) {
        *self.export.ceded.0.write() = roots.iter().copied().collect();
    }

    /// The directories from the root down to the object, and then the object if it has a name.
    pub fn ancestors(&self, object: ObjectRef) -> Result<Vec<ObjectRef>> {
        self.export.find_with_ancestors(object).map(|(_, ancestors)| ancestors)
    }
}

impl Export {
    pub(super) fn find_unless_ceded(&self, object: ObjectRef) -> Result<Node> {
        let (node, ancestors) = self.find_with_ancestors(object)?;
        if self.ceded.has_any(&ancestors) { Err(Error::Stale) } else { Ok(node) }
    }

    fn find_with_ancestors(&self, object: ObjectRef) -> Result<(Node, Vec<ObjectRef>)> {
        for _ in 0..ATTEMPTS_MAX {
            let node = self.find(object)?;
            let _no_renames = self.renames.read();
            if let Some(lineage) = self.lineage(object)? {
                return Ok((node, lineage));
            } else if let Some(former) = self.retained.former_lineage(object) {
                return Ok((node, self.ancestors_of_orphan(former)?));
            }
        }
        Err(Error::Busy)
    }

    /// An orphan goes with the nearest of its former directories that is left, wherever that is now.
    fn ancestors_of_orphan(&self, former: Vec<ObjectRef>) -> Result<Vec<ObjectRef>> {
        for (index, &dir) in former.iter().enumerate().rev() {
            if let Some(lineage) = self.lineage(dir)? {
                return Ok([&lineage, &former[index + 1..]].concat());
            }
        }
        Ok(former)
    }

    /// The objects from the root down to this one, if it is where the hints say. Each is opened,
    /// since the names may lead through other directories than the hints have in mind.
    pub(super) fn lineage(&self, object: ObjectRef) -> Result<Option<Vec<ObjectRef>>> {
        let Some(trail) = self.trail(object.id) else { return Ok(None) };
        let mut node = self.tree.root.clone();
        let mut lineage = vec![node.attrs.object];
        for (_, hint) in trail {
            let child = unless_missing(self.tree.child(&node, &hint.name))?;
            let Some(child) = child else { return Ok(None) };
            lineage.push(child.attrs.object);
            node = child;
        }
        Ok((node.attrs.object == object).then_some(lineage))
    }
}
