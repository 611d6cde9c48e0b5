//! Finds an object that is held open already, by one look at each name on the way to it.
//!
//! While an object is held its inode number is not used again, so the number alone tells it.

use std::sync::LazyLock;
use std::time::Instant;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::descriptors::{self, IDLE_MAX, share_of_limit};
use super::tree::Node;
use super::{Export, StoreKey};
use crate::{Name, ObjectId, ObjectRef};

/// A longer way is opened more cheaply as one path.
const STEPS_MAX: usize = 4;

type Directories = LruCache<(StoreKey, ObjectId), (Node, Instant)>;

static DIRECTORIES: LazyLock<Mutex<Directories>> =
    LazyLock::new(|| Mutex::new(LruCache::new(share_of_limit(16).min(128))));

impl Export {
    /// `None` says nothing about the object.
    pub(super) fn shortcut(&self, object: ObjectRef) -> Option<Node> {
        let held = self.held_directory(object.id).or_else(|| descriptors::node(self.key, object));
        let held = held.filter(|it| self.suits_shortcuts(it))?;
        let trail = self.trail(object.id).filter(|it| it.len() <= STEPS_MAX)?;
        let ((_, last), before) = trail.split_last()?;
        let mut parent = None;
        for (id, hint) in before {
            let dir = parent.as_ref().unwrap_or(&self.tree.root);
            parent = Some(self.subdirectory(dir, &hint.name, *id)?);
        }
        self.tree.confirm(parent.as_ref().unwrap_or(&self.tree.root), &last.name, held)
    }

    pub(super) fn hold_if_directory(&self, node: &Node) {
        if node.is_dir() && self.suits_shortcuts(node) {
            DIRECTORIES.lock().insert((self.key, node.id()), (node.clone(), Instant::now()));
        }
    }

    fn suits_shortcuts(&self, node: &Node) -> bool {
        self.backing.fs_type.has_our_clock() && (1..=STEPS_MAX).contains(&node.depth)
    }

    fn held_directory(&self, id: ObjectId) -> Option<Node> {
        DIRECTORIES.lock().get(&(self.key, id)).map(|(node, _)| node.clone())
    }

    fn subdirectory(&self, dir: &Node, name: &Name, id: ObjectId) -> Option<Node> {
        match self.held_directory(id) {
            Some(held) => self.tree.confirm(dir, name, held),
            None => self.tree.child(dir, name).ok().inspect(|it| self.hold_if_directory(it)),
        }
    }
}

/// Those that are in use are soon held again.
pub(super) fn close_old() {
    close_where(|_, since| since.elapsed() > IDLE_MAX);
}

pub(super) fn close_store(store: StoreKey) {
    close_where(|key, _| key == store);
}

fn close_where(test: impl Fn(StoreKey, Instant) -> bool) {
    let mut held = DIRECTORIES.lock();
    let chosen = held.iter().filter(|(key, (_, since))| test(key.0, *since));
    for key in Vec::from_iter(chosen.map(|(key, _)| *key)) {
        held.remove(&key);
    }
}
