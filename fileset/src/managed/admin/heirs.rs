//! Which of a family's filesets has an object, and which may be reached through old handles.

use super::Storage;
use crate::managed::family::view::{Rows, View};
use crate::{FilesetId, ObjectRef};

impl Storage {
    /// While a promoted fileset is hidden, its objects are stale to the filesets that it came out
    /// of. Its own store still reaches them. This does no I/O, and nothing for an id that is not
    /// held. It lasts until the fileset is destroyed or the server stops.
    pub fn hide(&self, id: FilesetId, hidden: bool) {
        self.registry.hide(id, hidden);
    }

    /// Whether the fileset or snapshot itself has the object, with or without a name. What was
    /// promoted out of it does not count, nor what cannot be read.
    pub fn holds(&self, id: FilesetId, object: ObjectRef) -> bool {
        let Ok(store) = self.registry.find(id) else { return false };
        let inode = |view: View| view.inode(object.id);
        let inode = store.slot.family().and_then(|family| family.read(store.entrance(), inode));
        inode.ok().flatten().is_some_and(|inode| inode.object == object && !inode.doomed)
    }
}
