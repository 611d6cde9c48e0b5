//! A depth-first walk that can pause, and holds no descriptor while it does.

use std::ops::ControlFlow;

use super::Export;
use super::change::Mark;
use super::entries::{self, RawEntry};
use super::hints::Hint;
use super::tree::{Node, unless_missing};
use crate::{Error, Name, ObjectId, Result};

const ENTRIES_PER_STEP: usize = 8192;
/// Subdirectories noted for later, in each of the first [`WIDE_LEVELS`] levels. Below, it is one.
const QUEUED_MAX: usize = 256;
const WIDE_LEVELS: usize = 64;

/// How far a walk that did not meet an object shows it to be absent. Best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Proof {
    /// No directory changed before the walk had finished with it, so nothing escaped.
    Certain,
    /// A direct rename may have taken the object from ahead of the walk to behind it.
    Likely,
    /// One of our own renames may have.
    None,
}

pub(super) struct Walk {
    started: Mark,
    pub(super) proof: Proof,
    /// The directory of the first level, which hints lead to.
    base: ObjectId,
    levels: Vec<Level>,
}

struct Level {
    id: ObjectId,
    /// `None` for the base.
    name: Option<Name>,
    /// `None` once all entries have been read.
    position: Option<u64>,
    queued: Vec<Name>,
}

/// The directory that a walk is in, kept open from one step to the next.
#[derive(Default)]
pub(super) struct Foothold(Option<Node>);

impl Walk {
    pub(super) fn new(root: ObjectId) -> Self {
        let mut walk =
            Self { started: Mark::now(), proof: Proof::Certain, base: root, levels: Vec::new() };
        walk.extend(root);
        walk
    }

    pub(super) fn is_done(&self) -> bool {
        self.levels.is_empty()
    }

    /// Makes a finished walk go on through one more directory.
    pub(super) fn extend(&mut self, dir: ObjectId) {
        self.base = dir;
        self.levels = vec![Level::new(dir, None)];
    }

    pub(super) fn weaken(&mut self, proof: Proof) {
        self.proof = self.proof.max(proof);
    }

    /// Hints for the directories that lead to the one that was last read.
    pub(super) fn trail(&self) -> impl Iterator<Item = (ObjectId, Hint)> {
        self.levels.windows(2).filter_map(|pair| {
            let name = pair[1].name.clone()?;
            Some((pair[1].id, Hint { parent: pair[0].id, name, handle: None }))
        })
    }

    /// Does a bounded amount of work. After [`Error::Busy`], the only error, it can be called again.
    pub(super) fn step(
        &mut self,
        export: &Export,
        foothold: &mut Foothold,
        visit: impl FnMut(&Node, &RawEntry<'_>),
    ) -> Result<()> {
        match self.try_step(export, foothold, visit) {
            Ok(()) => return Ok(()),
            Err(Error::Busy) => return Err(Error::Busy),
            // What this process may not read, it cannot serve.
            Err(Error::Access) => {}
            Err(Error::Stale) => self.weaken(Proof::Likely),
            Err(error) => {
                tracing::warn!("cannot search a directory under {:?}: {error}", export.tree.path);
                self.weaken(Proof::Likely);
            }
        }
        self.levels.pop();
        Ok(())
    }

    fn try_step(
        &mut self,
        export: &Export,
        foothold: &mut Foothold,
        visit: impl FnMut(&Node, &RawEntry<'_>),
    ) -> Result<()> {
        let queued_max = if self.levels.len() <= WIDE_LEVELS { QUEUED_MAX } else { 1 };
        let dir = self.open(export, foothold.0.take())?;
        let dir = &*foothold.0.insert(dir);
        let Some(level) = self.levels.last_mut() else { return Ok(()) };
        if !level.queued.is_empty() {
            if let Some((name, child)) = level.next_subdirectory(export, dir)? {
                self.levels.push(Level::new(child.id(), Some(name)));
                foothold.0 = Some(child);
            }
        } else if let Some(position) = level.position {
            level.read(dir, position, queued_max, visit)?;
        } else {
            if !self.started.is_safely_after(dir.attrs_now()?.changed) {
                self.weaken(Proof::Likely);
            }
            self.levels.pop();
        }
        Ok(())
    }

    fn open(&mut self, export: &Export, held: Option<Node>) -> Result<Node> {
        let id = self.levels.last().map(|level| level.id);
        let is_current = |dir: &Node| Some(dir.id()) == id;
        if let Some(dir) = held.filter(is_current) {
            return Ok(dir);
        }
        let Some(base) = export.follow_hints_between_renames(self.base)? else {
            self.weaken(Proof::None);
            return Err(Error::Stale);
        };
        let names = self.levels.iter().filter_map(|level| level.name.as_ref());
        export.tree.descend(&base, names)?.filter(is_current).ok_or(Error::Stale)
    }
}

impl Level {
    fn new(id: ObjectId, name: Option<Name>) -> Self {
        Self { id, name, position: Some(0), queued: Vec::new() }
    }

    fn next_subdirectory(&mut self, export: &Export, dir: &Node) -> Result<Option<(Name, Node)>> {
        let Some(name) = self.queued.pop() else { return Ok(None) };
        match unless_missing(export.tree.child(dir, &name)) {
            Err(Error::Busy) => {
                self.queued.push(name);
                Err(Error::Busy)
            }
            // One entry that cannot be opened must not hide its siblings.
            child => Ok(child.ok().flatten().filter(Node::is_dir).map(|child| (name, child))),
        }
    }

    fn read(
        &mut self,
        dir: &Node,
        position: u64,
        queued_max: usize,
        mut visit: impl FnMut(&Node, &RawEntry<'_>),
    ) -> Result<()> {
        let mut count = 0;
        let paused = entries::read(dir, position, |entry| {
            visit(dir, &entry);
            count += 1;
            if entry.may_be_dir {
                self.queued.extend(Name::new(entry.name));
            }
            let enough = count >= ENTRIES_PER_STEP || self.queued.len() >= queued_max;
            if enough { ControlFlow::Break(entry.next) } else { ControlFlow::Continue(()) }
        })?;
        self.position = paused.break_value();
        Ok(())
    }
}
