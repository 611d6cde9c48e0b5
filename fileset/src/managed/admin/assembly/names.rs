//! Counting the names of an import's objects.
//!
//! A directory's link count is not its number of names, and for a while it may have none or
//! several. Its device numbers, which are zero again once it has exactly one, make up for that:
//! the major keeps the link count while it has no name, and the minor counts names after the first.

use std::sync::Arc;

use super::{Assembly, UNSEALED};
use crate::managed::admin::error::Outcome;
use crate::managed::admin::refuse;
use crate::managed::family::draft::Draft;
use crate::managed::family::view::Rows;
use crate::managed::format::row::{Inode, Key, NO_OBJECT};
use crate::managed::format::update::Edit;
use crate::{Cookie, Device, Kind, Name, ObjectGeneration, ObjectId, ObjectRef, Result, Timestamp};

const REMOVALS_MAX: usize = 1024;

pub(super) fn count(inode: &Inode) -> u32 {
    match inode.links {
        1.. if inode.is_dir() => inode.device.minor.saturating_add(1),
        links => links,
    }
}

/// For an inode that has its source's link count.
pub(super) fn adopt_count(inode: &mut Inode, names: u32) {
    if !inode.is_dir() {
        return inode.links = names;
    }
    let links = inode.links.max(2);
    (inode.links, inode.device) = match names {
        0 => (0, Device { major: links, minor: 0 }),
        _ => (links, Device { major: 0, minor: names - 1 }),
    };
}

/// Counts the names of an object that is yet to come.
fn placeholder(id: ObjectId) -> Inode {
    let object = ObjectRef { id, generation: ObjectGeneration(0) };
    Inode { links: 0, ..Inode::new(object, Kind::Fifo, Timestamp::default(), UNSEALED) }
}

fn is_placeholder(inode: &Inode) -> bool {
    (inode.kind, inode.object.generation, inode.change)
        == (Kind::Fifo, ObjectGeneration(0), UNSEALED)
}

impl Assembly {
    pub(super) fn set_entry(
        &self,
        draft: &mut Draft,
        dir: &Inode,
        name: &Name,
        child: Option<ObjectId>,
    ) -> Outcome {
        dir.require_dir()?;
        if child.is_some_and(|it| [NO_OBJECT, draft.view.lens.member.root.id].contains(&it)) {
            return refuse("neither the root nor the id 0 can have a name");
        }
        let old = draft.entry(dir.id(), name)?;
        if old == child {
            return Ok(());
        }
        draft.edit(Edit::Entry { dir: dir.id(), name: name.clone(), child })?;
        old.map_or(Ok(()), |old| self.recount(draft, old, None))?;
        child.map_or(Ok(()), |child| self.recount(draft, child, Some(name)))
    }

    /// The object has gained this name, or else lost one.
    fn recount(&self, draft: &mut Draft, id: ObjectId, gained: Option<&Name>) -> Outcome {
        let mut inode = draft.inode(id)?.map_or_else(|| placeholder(id), Arc::unwrap_or_clone);
        let names = count(&inode).saturating_add_signed(if gained.is_some() { 1 } else { -1 });
        if inode.is_dir() || is_placeholder(&inode) {
            self.doubts.lock().renamed(id, gained);
        }
        inode.links = inode.links.max(inode.device.major);
        adopt_count(&mut inode, names);
        self.put(draft, inode)
    }

    /// Returns false if there may be more.
    pub(super) fn remove_entries(&self, draft: &mut Draft, dir: &Inode) -> Outcome<bool> {
        let rows = draft.scan(Key::entries(dir.id(), Cookie::START)).take(REMOVALS_MAX);
        let names: Vec<_> = rows.map(|row| row?.0.entry_name()).collect::<Result<_>>()?;
        names.iter().try_for_each(|name| self.set_entry(draft, dir, name, None))?;
        Ok(names.len() < REMOVALS_MAX)
    }
}
