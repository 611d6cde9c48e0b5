//! Adding, removing and moving the names of objects that exist.

use std::sync::LazyLock;

use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{self, AtFlags, CWD};
use rustix::io::Errno;

use super::absent::Absence;
use super::stripes::Stripes;
use super::tree::Node;
use super::{Export, descriptors};
use crate::{ChangeSpan, Error, Name, ObjectRef, Result};

/// Held from looking at a name to changing it, so that we know which object our change affects.
static NAMES: LazyLock<Stripes<Mutex<()>>> = LazyLock::new(Stripes::default);

pub(super) fn lock(dir: &Node, name: &Name) -> MutexGuard<'static, ()> {
    NAMES.of((dir.id(), name)).lock()
}

pub(super) fn unlink(dir: &Node, name: &Name, is_dir: bool) -> rustix::io::Result<()> {
    fs::unlinkat(dir, name.as_bytes(), if is_dir { AtFlags::REMOVEDIR } else { AtFlags::empty() })
}

impl Export {
    pub(super) fn link(
        &self,
        object: ObjectRef,
        dir: ObjectRef,
        name: &Name,
    ) -> Result<ChangeSpan> {
        let (node, dir) = (self.resolve(object)?, self.resolve_dir(dir)?);
        if node.is_dir() {
            return Err(Error::IsDirectory);
        }
        dir.depth_of_children()?;
        let savers = [self.saver_unless_journaled(&node)?, Some(self.saver(&dir)?)];
        let before = self.attrs_of(&dir)?.change;
        let locked = lock(&dir, name);
        fs::linkat(CWD, node.proc_path(), &dir, name.as_bytes(), AtFlags::SYMLINK_FOLLOW)?;
        self.hints.keep_spare(node.id(), dir.id(), name);
        self.seen(dir.id(), name, &node);
        drop(locked);
        self.updated(&node)?;
        let span = self.span(&dir, before)?;
        savers.iter().flatten().try_for_each(|saver| saver.save())?;
        Ok(span)
    }

    pub(super) fn remove(&self, dir: ObjectRef, name: &Name) -> Result<ChangeSpan> {
        let dir = self.resolve_dir(dir)?;
        let (saver, before) = (self.saver(&dir)?, self.attrs_of(&dir)?.change);
        let locked = lock(&dir, name);
        let victim = self.entry(&dir, name)?;
        self.sparing(Some(&victim), &dir, || unlink(&dir, name, victim.is_dir()))?;
        self.lost_name(&victim, &dir, name);
        drop(locked);
        // The blocks are freed now, so that the sync covers that too.
        drop(victim);
        let span = self.span(&dir, before)?;
        saver.save()?;
        Ok(span)
    }

    pub(super) fn rename(
        &self,
        (from, old): (ObjectRef, &Name),
        (to, new): (ObjectRef, &Name),
    ) -> Result<(ChangeSpan, ChangeSpan)> {
        let (source, target) = (self.resolve_dir(from)?, self.resolve_dir(to)?);
        let savers =
            [Some(self.saver(&target)?), (from != to).then(|| self.saver(&source)).transpose()?];
        let before = (self.attrs_of(&source)?.change, self.attrs_of(&target)?.change);
        if !self.move_name((&source, old), (&target, new))? {
            let unchanged = |change| ChangeSpan { before: change, after: change, atomic: false };
            return Ok((unchanged(before.0), unchanged(before.1)));
        }
        let source_span = self.span(&source, before.0)?;
        let target_span = if from == to { source_span } else { self.span(&target, before.1)? };
        // The new name first: a crash in between must not leave the object with neither.
        savers.iter().flatten().try_for_each(|saver| saver.save())?;
        Ok((source_span, target_span))
    }

    /// Returns false if both names are of one object, which rename(2) leaves as they are.
    fn move_name(
        &self,
        (source, old): (&Node, &Name),
        (target, new): (&Node, &Name),
    ) -> Result<bool> {
        let locked = NAMES.lock_both((source.id(), old), (target.id(), new));
        let node = self.entry(source, old)?;
        let victim = match self.occupant(target, new) {
            Err(Error::NotFound) => None,
            Ok(victim) if self.ceded.is_root(&victim) => return Err(Error::Exists),
            victim => Some(victim?),
        };
        if victim.as_ref().is_some_and(|victim| victim.attrs.object == node.attrs.object) {
            return Ok(false);
        }
        let renaming = self.renames.write();
        self.sparing(victim.as_ref(), target, || {
            fs::renameat(source, old.as_bytes(), target, new.as_bytes())
        })?;
        self.seen(target.id(), new, &node);
        if node.is_dir() {
            self.scan.directory_moved(node.id());
        }
        drop(renaming);
        victim.iter().for_each(|victim| self.lost_name(victim, target, new));
        drop(locked);
        self.updated(&node).map(|_| true)
    }

    /// Takes a name from `victim`, such that there is no moment at which it is retained but lost.
    fn sparing(
        &self,
        victim: Option<&Node>,
        dir: &Node,
        take_name: impl FnOnce() -> rustix::io::Result<()>,
    ) -> Result<()> {
        let adopted = victim.filter(|victim| self.adopt(victim, dir));
        if victim.is_some_and(|victim| self.retained.would_lose(victim)) {
            return Err(Error::FileOpen);
        }
        take_name().map_err(|errno| {
            adopted.iter().for_each(|victim| self.retained.disown(victim));
            if errno == Errno::EXIST { Error::NotEmpty } else { errno.into() }
        })
    }

    /// `node` is still held, so its inode number cannot have gone to another object yet.
    fn lost_name(&self, node: &Node, dir: &Node, name: &Name) {
        let (id, object) = (node.id(), node.attrs.object);
        // It may have been retained only just now.
        self.adopt(node, dir);
        if self.updated(node).map_or(node.attrs.links > 1, |attrs| attrs.links > 0) {
            return self.hints.name_removed(id, dir.id(), name);
        }
        self.call_off_scan(id, Some(Absence::Deleted));
        self.hints.forget(id);
        if self.retained.orphan(object).is_none() {
            drop(descriptors::take(self.key, object));
            if self.retained.is_retained(object) {
                tracing::warn!("too many removed files are open: {name:?} is lost to its users");
            }
        }
    }
}
