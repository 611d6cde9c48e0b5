//! Junctions: directory entries that lead to other filesets.
//!
//! They are laid over a fileset's directories and never stored in them, so an in-place directory
//! can have them too. A junction hides a stored entry of the same name.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;
use std::sync::Arc;

use fileset::{Change, Cookie, FilesetId, Name, ObjectId, ObjectRef};

use crate::Nursery;

/// The junctions inside one fileset. Clones share them.
#[derive(Clone, Default)]
pub struct Junctions {
    revision: u64,
    /// The directories that have a junction in them or below them.
    dirs: Arc<HashMap<ObjectRef, Overlay>>,
}

/// Chooses a fileset for a name that is not listed.
pub type Fallback = Arc<dyn Fn(&Name) -> Option<FilesetId> + Send + Sync>;

#[derive(Clone, Default)]
struct Overlay {
    named: BTreeMap<Cookie, Junction>,
    fallback: Option<Fallback>,
    is_direct: bool,
    nursery: Option<Arc<dyn Nursery>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Junction {
    pub name: Name,
    pub target: FilesetId,
}

/// A junction, seen from the fileset that it leads to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountPoint {
    pub fileset: FilesetId,
    pub dir: ObjectRef,
    pub name: Name,
}

impl Junctions {
    /// `revision` must grow whenever the fileset's junctions change.
    pub fn new(revision: u64) -> Self {
        Self { revision, dirs: Arc::default() }
    }

    fn overlay(&mut self, dir: ObjectRef) -> &mut Overlay {
        Arc::make_mut(&mut self.dirs).entry(dir).or_default()
    }

    /// `path` is the junction's directory, after those above it that clients must not move.
    pub fn insert(&mut self, path: &[ObjectRef], name: Name, target: FilesetId) {
        let Some((&dir, above)) = path.split_last() else { return };
        above.iter().for_each(|&dir| _ = self.overlay(dir));
        self.overlay(dir).named.insert(name.cookie(), Junction { name, target });
    }

    /// Makes other names in `dir` lead to filesets too, unlisted.
    pub fn insert_fallback(&mut self, dir: ObjectRef, fallback: Fallback) {
        self.overlay(dir).fallback = Some(fallback);
    }

    /// Referrals lead through `dir`, so a server must not answer there with one to itself.
    pub fn make_direct(&mut self, dir: ObjectRef) {
        self.overlay(dir).is_direct = true;
    }

    pub fn insert_nursery(&mut self, dir: ObjectRef, nursery: Arc<dyn Nursery>) {
        self.overlay(dir).nursery = Some(nursery);
    }

    pub(crate) fn nursery(&self, dir: ObjectRef) -> Option<&dyn Nursery> {
        self.dirs.get(&dir)?.nursery.as_deref()
    }

    pub(crate) fn is_direct(&self, dir: ObjectRef) -> bool {
        self.dirs.get(&dir).is_some_and(|overlay| overlay.is_direct)
    }

    pub(crate) fn target(&self, dir: ObjectRef, name: &Name) -> Option<FilesetId> {
        let overlay = self.dirs.get(&dir)?;
        let named = overlay.named.get(&name.cookie()).filter(|junction| junction.name == *name);
        named
            .map(|junction| junction.target)
            .or_else(|| overlay.fallback.as_ref().and_then(|choose| choose(name)))
    }

    /// Whether a junction's path leads through the directory.
    pub(crate) fn lie_under(&self, dir: ObjectRef) -> bool {
        self.dirs.contains_key(&dir)
    }

    pub(crate) fn count_in(&self, dir: ObjectRef) -> usize {
        self.dirs.get(&dir).map_or(0, |overlay| overlay.named.len())
    }

    pub(crate) fn after(
        &self,
        dir: ObjectRef,
        cookie: Cookie,
    ) -> impl Iterator<Item = (Cookie, &Junction)> {
        let rest = (Bound::Excluded(cookie), Bound::Unbounded);
        let named = self.dirs.get(&dir).map(|overlay| overlay.named.range(rest));
        named.into_iter().flatten().map(|(&cookie, junction)| (cookie, junction))
    }

    /// A directory's change value as clients see it. A client looks a name up again only when this
    /// moves, so it must move when a junction comes or goes.
    pub(crate) fn directory_change(&self, stored: Change) -> u64 {
        stored.0.wrapping_add(self.revision)
    }
}

/// The `mounted_on_fileid` of a junction. It lies far above the ids that stores give out.
pub(crate) fn covered_id(dir: ObjectRef, name: &Name) -> ObjectId {
    let mixed = name.cookie().0 ^ dir.id.0.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ObjectId(mixed >> 2 | 1 << 62)
}
