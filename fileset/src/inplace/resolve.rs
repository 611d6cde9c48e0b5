//! From an [`ObjectRef`] to the object, by the cheapest means that works.

use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::hints::Hint;
use super::tree::{self, DEPTH_MAX, Node, unless_missing};
use super::{Export, absent, entries, generation, sys};
use crate::{Error, Kind, Name, ObjectId, ObjectRef, Result};

/// How long a caller searches before it is told to come back.
const PATIENCE: Duration = Duration::from_secs(2);

impl Export {
    pub(super) fn resolve(&self, object: ObjectRef) -> Result<Node> {
        if self.ceded.is_empty() { self.find(object) } else { self.find_unless_ceded(object) }
    }

    pub(super) fn find(&self, object: ObjectRef) -> Result<Node> {
        let node = self.shortcut(object).map_or_else(|| self.open_anew(object), Ok)?;
        // Another generation has the inode, so the one that was asked for is gone.
        if node.attrs.object == object { Ok(node) } else { Err(Error::Stale) }
    }

    fn open_anew(&self, object: ObjectRef) -> Result<Node> {
        let node = self.follow_hints(object.id)?.map_or_else(|| self.search(object), Ok)?;
        self.hold_if_directory(&node);
        Ok(node)
    }

    pub(super) fn resolve_dir(&self, dir: ObjectRef) -> Result<Node> {
        let node = self.resolve(dir)?;
        if node.is_dir() { Ok(node) } else { Err(Error::NotDirectory) }
    }

    pub(super) fn resolve_file(&self, file: ObjectRef) -> Result<Node> {
        let node = self.resolve(file)?;
        match node.attrs.kind {
            Kind::File => Ok(node),
            Kind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    /// An entry that a client has named.
    pub(super) fn entry(&self, dir: &Node, name: &Name) -> Result<Node> {
        let node = self.occupant(dir, name)?;
        if self.ceded.is_root(&node) { Err(Error::NotFound) } else { Ok(node) }
    }

    /// What has the name, even if it is ceded.
    pub(super) fn occupant(&self, dir: &Node, name: &Name) -> Result<Node> {
        self.tree.child(dir, name).map_err(|error| match error {
            Error::CrossDevice => Error::Access,
            other => other,
        })
    }

    /// Comes down from the root, because `..` may lead outside by the time it is opened.
    pub(super) fn parent(&self, dir: ObjectRef) -> Result<Option<ObjectRef>> {
        let deadline = Instant::now() + PATIENCE;
        while self.resolve_dir(dir)?.id() != self.tree.root.id() {
            if let Some((parent, node)) = self.retrace(dir.id, deadline)?
                && node.attrs.object == dir
            {
                return Ok(Some(parent.attrs.object));
            }
            if Instant::now() > deadline {
                return Err(Error::Busy);
            }
        }
        Ok(None)
    }

    /// Must precede giving out a handle.
    pub(super) fn seen(&self, dir: ObjectId, name: &Name, node: &Node) {
        if node.attrs.links > 1 && !node.is_dir() {
            self.hints.keep_spare(node.id(), dir, name);
        }
        let hint = Hint { parent: dir, name: name.clone(), handle: node.handle.clone() };
        self.hints.put(node.id(), hint);
        self.call_off_scan(node.id(), None);
    }

    /// The object with this inode number, if it is where the hints say.
    pub(super) fn follow_hints(&self, id: ObjectId) -> Result<Option<Node>> {
        let Some(trail) = self.trail(id) else { return Ok(None) };
        let node = self.tree.descend(&self.tree.root, trail.iter().map(|(_, hint)| &hint.name))?;
        Ok(node.filter(|node| node.id() == id))
    }

    /// The hints that lead from the root down to the object.
    pub(super) fn trail(&self, mut id: ObjectId) -> Option<Vec<(ObjectId, Arc<Hint>)>> {
        let mut trail = Vec::new();
        while id != self.tree.root.id() {
            let hint = self.hints.get(id).filter(|_| trail.len() < DEPTH_MAX)?;
            trail.push((std::mem::replace(&mut id, hint.parent), hint));
        }
        trail.reverse();
        Some(trail)
    }

    fn search(&self, object: ObjectRef) -> Result<Node> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            if let Some(node) = self.follow_hints_between_renames(object.id)? {
                return Ok(node);
            }
            let is_gone = absent::contains(self.key, object.id) || self.kernel_says_deleted(object);
            // Asked last: a retained file becomes an orphan before it loses its name.
            if let Some(node) = self.retained.orphan(object) {
                return node.refreshed();
            }
            if is_gone {
                return Err(Error::Stale);
            }
            if !self.scan.is_wanted(object.id)
                && let Some((_, node)) = self.retrace(object.id, deadline)?
            {
                return Ok(node);
            }
            self.scan_for(object.id, deadline)?;
        }
    }

    pub(super) fn follow_hints_between_renames(&self, id: ObjectId) -> Result<Option<Node>> {
        let _no_renames = self.renames.read();
        self.follow_hints(id)
    }

    /// Spares a scan for a file that was deleted directly. Without the capability it says nothing.
    fn kernel_says_deleted(&self, object: ObjectRef) -> bool {
        let hint = self.hints.get(object.id);
        let handle = hint.as_ref().and_then(|hint| hint.handle.as_ref());
        let handle = handle
            .filter(|handle| self.tree.salted(generation::of_handle(handle)) == object.generation);
        let root = self.tree.root.as_fd();
        let is_stale = |handle| sys::open_by_handle(root, handle).err() == Some(Errno::STALE);
        handle.is_some_and(|handle| match sys::open_by_handle(root, handle) {
            Ok(fd) => tree::stat(fd.as_fd()).is_ok_and(|stat| stat.stx_nlink == 0),
            // A file system that can make handles but not open them calls even the root stale.
            Err(errno) => errno == Errno::STALE && !self.tree.root.handle.iter().any(is_stale),
        })
    }

    /// Follows the hints a step at a time, mending those of objects that were renamed within their
    /// directory. Returns the object's parent and the object.
    fn retrace(&self, id: ObjectId, deadline: Instant) -> Result<Option<(Node, Node)>> {
        let (mut parent, mut node) = (None, self.tree.root.clone());
        for (step, hint) in self.trail(id).unwrap_or_default() {
            let Some(next) = self.step(&node, step, &hint.name, deadline)? else { return Ok(None) };
            parent = Some(std::mem::replace(&mut node, next));
        }
        Ok(parent.filter(|_| node.id() == id).map(|parent| (parent, node)))
    }

    /// The child `id` of `dir`, or failing that whatever has taken its name.
    fn step(
        &self,
        dir: &Node,
        id: ObjectId,
        name: &Name,
        deadline: Instant,
    ) -> Result<Option<Node>> {
        let open = |name: &Name| {
            let child = unless_missing(self.tree.child(dir, name));
            child.inspect(|child| child.iter().for_each(|child| self.seen(dir.id(), name, child)))
        };
        let named = open(name)?;
        if !dir.is_dir() || named.as_ref().is_some_and(|child| child.id() == id) {
            return Ok(named);
        }
        name_of(dir, id, deadline).map_or(Ok(named), |name| open(&name))
    }
}

/// A failure is left for the scan to meet.
fn name_of(dir: &Node, id: ObjectId, deadline: Instant) -> Option<Name> {
    let found = entries::read(dir, 0, |entry| {
        if entry.id == id {
            ControlFlow::Break(Name::new(entry.name).ok())
        } else if Instant::now() > deadline {
            ControlFlow::Break(None)
        } else {
            ControlFlow::Continue(())
        }
    });
    found.ok()?.break_value()?
}
