//! The attributes of a directory's entry, by one system call in place of four where that is certain.
//!
//! A generation can be read only from an open object. But once the clock has passed an object's change
//! time, no later owner of its inode number can have that time. So the pair stands for the generation.

use std::sync::LazyLock;

use parking_lot::Mutex;

use super::change::Mark;
use super::tree::Node;
use super::{Export, StoreKey};
use crate::{Attrs, Error, Name, ObjectId, ObjectRef, Result, Timestamp};

const KNOWN_MAX: usize = 32_768;

/// Each object has one place, which it takes from whatever was there.
static KNOWN: LazyLock<Box<[Mutex<Option<Known>>]>> =
    LazyLock::new(|| (0..KNOWN_MAX).map(|_| Mutex::new(None)).collect());

#[derive(Clone, Copy)]
struct Known {
    store: StoreKey,
    object: ObjectRef,
    changed: Timestamp,
}

impl Export {
    /// With `for_handle`, the object can be found again.
    pub(super) fn attrs_of_entry(
        &self,
        dir: &Node,
        name: &Name,
        for_handle: bool,
    ) -> Result<Attrs> {
        let may_glance = self.backing.fs_type.has_our_clock() && self.ceded.is_empty();
        if may_glance && let Some(attrs) = self.glance(dir, name, for_handle) {
            return Ok(attrs);
        }
        let (mark, child) = (Mark::now(), self.tree.child(dir, name)?);
        if self.ceded.is_root(&child) {
            return Err(Error::NotFound);
        }
        if for_handle {
            self.seen(dir.id(), name, &child);
        }
        let Attrs { object, changed, .. } = child.attrs;
        if may_glance && mark.is_safely_after(changed) {
            *self.place_of(object.id).lock() = Some(Known { store: self.key, object, changed });
        }
        self.attrs_of(&child)
    }

    fn glance(&self, dir: &Node, name: &Name, for_handle: bool) -> Option<Attrs> {
        let attrs = self.tree.peek(dir, name)?;
        let id = attrs.object.id;
        let Known { store, object, changed } = (*self.place_of(id).lock())?;
        let is_same = (store, object.id, changed) == (self.key, id, attrs.changed);
        if !is_same || self.is_bumped(&attrs) {
            return None;
        }
        if for_handle {
            self.hints.is_at(id, dir.id(), name).then(|| self.call_off_scan(id, None))?;
        }
        Some(Attrs { object, ..attrs })
    }

    fn place_of(&self, id: ObjectId) -> &'static Mutex<Option<Known>> {
        // Neighbours in a directory mostly have neighbouring numbers, and so never collide.
        let offset = self.key.0.wrapping_mul(0x9e37_79b9);
        &KNOWN[id.0.wrapping_add(offset) as usize % KNOWN_MAX]
    }
}
