//! Files that clients have open, and that must outlive their names.

use std::collections::HashMap;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::tree::Node;
use super::{Export, chores, descriptors};
use crate::{Kind, ObjectRef};

static ORPHANS_MAX: LazyLock<usize> = LazyLock::new(|| descriptors::share_of_limit(4).min(4096));
static ORPHANS: AtomicUsize = AtomicUsize::new(0);

/// As large as the callers' own table of opens, which bounds it.
#[derive(Default)]
pub(super) struct Retained(Mutex<HashMap<ObjectRef, Holds>>);

#[derive(Default)]
struct Holds {
    count: u64,
    orphan: Option<Box<Orphan>>,
}

/// A retained file of which we removed a name. Any others that it has may be outside the store.
struct Orphan {
    file: Node,
    /// The directories from the root down to the one that had the name.
    lineage: Vec<ObjectRef>,
}

impl Orphan {
    fn new(file: &Node, lineage: Vec<ObjectRef>) -> Option<Box<Self>> {
        let count = ORPHANS.fetch_add(1, Ordering::Relaxed);
        let orphan = Box::new(Self { file: file.clone(), lineage });
        (count < *ORPHANS_MAX).then_some(orphan)
    }
}

impl Drop for Orphan {
    fn drop(&mut self) {
        ORPHANS.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Retained {
    pub(super) fn retain(&self, file: ObjectRef) {
        self.0.lock().entry(file).or_default().count += 1;
    }

    pub(super) fn orphan(&self, file: ObjectRef) -> Option<Node> {
        Some(self.0.lock().get(&file)?.orphan.as_ref()?.file.clone())
    }

    pub(super) fn former_lineage(&self, orphan: ObjectRef) -> Option<Vec<ObjectRef>> {
        Some(self.0.lock().get(&orphan)?.orphan.as_ref()?.lineage.clone())
    }

    fn adopt(&self, file: &Node, lineage: Vec<ObjectRef>) -> bool {
        let mut retained = self.0.lock();
        let holds = retained.get_mut(&file.attrs.object);
        let holds = holds.filter(|holds| holds.orphan.is_none() && file.attrs.kind == Kind::File);
        holds.is_some_and(|holds| {
            holds.orphan = Orphan::new(file, lineage);
            holds.orphan.is_some()
        })
    }

    /// Undoes [`Export::adopt`] after a removal that failed.
    pub(super) fn disown(&self, file: &Node) {
        if let Some(holds) = self.0.lock().get_mut(&file.attrs.object) {
            holds.orphan = None;
        }
    }

    /// Whether the file is retained, has its last name, and found no room among the orphans.
    pub(super) fn would_lose(&self, file: &Node) -> bool {
        let is_exposed = |holds: &Holds| holds.orphan.is_none();
        (file.attrs.kind, file.attrs.links) == (Kind::File, 1)
            && ORPHANS.load(Ordering::Relaxed) >= *ORPHANS_MAX
            && self.0.lock().get(&file.attrs.object).is_some_and(is_exposed)
    }

    pub(super) fn is_retained(&self, file: ObjectRef) -> bool {
        self.0.lock().contains_key(&file)
    }

    /// Returns the entry if that was its last hold.
    fn release(&self, file: ObjectRef) -> Option<Holds> {
        let mut retained = self.0.lock();
        let holds = retained.get_mut(&file)?;
        holds.count -= 1;
        if holds.count == 0 { retained.remove(&file) } else { None }
    }
}

impl Export {
    /// Holds on to a file that is losing its name in `dir`, if it is retained. Returns whether this
    /// call began to.
    pub(super) fn adopt(&self, file: &Node, dir: &Node) -> bool {
        let (object, dir) = (file.attrs.object, dir.attrs.object);
        if !self.retained.is_retained(object) || self.retained.orphan(object).is_some() {
            return false;
        }
        let lineage = self.lineage(dir).ok().flatten().unwrap_or_else(|| vec![dir]);
        self.retained.adopt(file, lineage)
    }

    pub(super) fn release(&self, file: ObjectRef) {
        let Some(holds) = self.retained.release(file) else { return };
        match holds.orphan {
            Some(orphan) => chores::discard((descriptors::take(self.key, file), orphan)),
            None => drop(descriptors::take_finished_writer(self.key, file)),
        }
    }
}
