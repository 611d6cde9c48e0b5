//! What keeps an import from being a sound tree, among the objects that an assembly has met.

use std::collections::{HashMap, HashSet};

use super::{UNSEALED, names};
use crate::managed::family::view::{Rows, View};
use crate::managed::format::row::{Inode, Key, Row};
use crate::{Cookie, Name, ObjectId, Result};

#[derive(Default)]
pub(super) struct Doubts {
    unsealed: HashSet<ObjectId>,
    /// The source's link counts of objects that have taken over an id along with its names. More
    /// names than that show that one still stands for the old object.
    heirs: HashMap<ObjectId, u32>,
    /// Directories, and objects yet to come, whose names or parent have changed. Each has the last
    /// name that it was given.
    moved: HashMap<ObjectId, Option<Name>>,
}

impl Doubts {
    pub(super) fn stored(&mut self, inode: &Inode) {
        match inode.change {
            UNSEALED => self.unsealed.insert(inode.id()),
            _ => self.unsealed.remove(&inode.id()),
        };
    }

    /// `new` has its source's link count.
    pub(super) fn opened(&mut self, old: &Inode, new: &Inode) {
        let was_heir = self.heirs.remove(&new.id()).is_some();
        let inherits = old.object != new.object && old.change != UNSEALED;
        if !new.is_dir() && (inherits || was_heir) {
            self.heirs.insert(new.id(), new.links);
        }
        if !new.is_dir() {
            self.moved.remove(&new.id());
        } else if (old.object, old.parent) != (new.object, new.parent) {
            self.moved.entry(new.id()).or_default();
        }
    }

    pub(super) fn renamed(&mut self, dir: ObjectId, gained: Option<&Name>) {
        let name = self.moved.entry(dir).or_default();
        *name = gained.cloned().or(name.take());
    }

    pub(super) fn removed(&mut self, id: ObjectId) {
        self.unsealed.remove(&id);
    }

    /// Forgets the doubts that have proved groundless.
    pub(super) fn review(&mut self, view: View) -> Result<()> {
        for (id, links) in std::mem::take(&mut self.heirs) {
            if view.inode(id)?.is_some_and(|inode| inode.links > links) {
                self.heirs.insert(id, links);
            }
        }
        for (id, name) in std::mem::take(&mut self.moved) {
            let dir = view.inode(id)?.filter(|inode| inode.is_dir());
            if !dir.map_or(Ok(true), |dir| is_at_home(view, &dir, name.as_ref()))? {
                self.moved.insert(id, name);
            }
        }
        Ok(())
    }

    pub(super) fn are_about_directories(&self) -> bool {
        !self.moved.is_empty()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.unsealed.is_empty() && self.heirs.is_empty() && self.moved.is_empty()
    }
}

/// Whether the directory has one name, in its parent, and the parents lead to the root.
fn is_at_home(view: View, dir: &Inode, name: Option<&Name>) -> Result<bool> {
    let root = view.lens.member.root;
    let Some(parent) = dir.parent.filter(|_| names::count(dir) == 1 && dir.object != root) else {
        return Ok(dir.object == root);
    };
    let (mut above, mut met) = (Some(parent), HashSet::new());
    while let Some(next) = above.filter(|it| *it != root && met.insert(it.id)) {
        above = view.inode(next.id)?.and_then(|inode| inode.parent);
    }
    Ok(above == Some(root) && has_entry(view, parent.id, dir.id(), name)?)
}

fn has_entry(view: View, dir: ObjectId, child: ObjectId, likely: Option<&Name>) -> Result<bool> {
    if likely.map_or(Ok(None), |name| view.entry(dir, name))? == Some(child) {
        return Ok(true);
    }
    let mut rows = view.scan(Key::entries(dir, Cookie::START));
    let found = rows.find(|row| !matches!(row, Ok((_, row)) if *row != Row::Entry { child }));
    Ok(found.transpose()?.is_some())
}

/// The directories that have names, though none leads to them from the root or from an orphan.
/// This reads the whole fileset.
pub(super) fn stranded(view: View) -> Result<HashSet<ObjectId>> {
    let (mut dirs, mut waiting) = (HashSet::new(), vec![view.lens.member.root.id]);
    for row in view.scan(Key::everything()) {
        if let (key, Row::Inode { inode }) = row?
            && inode.is_dir()
        {
            dirs.insert(key.object);
            waiting.extend((inode.links == 0).then_some(key.object));
        }
    }
    while let Some(dir) = waiting.pop() {
        if !dirs.remove(&dir) {
            continue;
        }
        for row in view.scan(Key::entries(dir, Cookie::START)) {
            if let (_, Row::Entry { child }) = row? {
                waiting.extend(dirs.get(&child));
            }
        }
    }
    Ok(dirs)
}
