//! Where each object was last seen: a cache in memory, written behind to the index.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use hashlink::LruCache;
use parking_lot::{Mutex, MutexGuard};

use super::StoreKey;
use super::index::Index;
use super::sys::KernelHandle;
use crate::{Name, ObjectId};

const CACHED_MAX: usize = 65_536;
const SPARES_MAX: usize = 8192;
const UNWRITTEN_MAX: usize = 32_768;

type Cache = LazyLock<Mutex<LruCache<(StoreKey, ObjectId), Arc<Hint>>>>;

static CACHED: Cache = LazyLock::new(|| Mutex::new(LruCache::new(CACHED_MAX)));
/// Another name of a hard-linked file, for when the hinted one is removed.
static SPARES: Cache = LazyLock::new(|| Mutex::new(LruCache::new(SPARES_MAX)));
static UNWRITTEN: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Hint {
    pub(super) parent: ObjectId,
    pub(super) name: Name,
    /// By which the kernel can be asked whether the object still exists.
    pub(super) handle: Option<KernelHandle>,
}

pub(super) struct Hints {
    store: StoreKey,
    /// `None` is a deletion.
    unwritten: Mutex<HashMap<ObjectId, Option<Arc<Hint>>>>,
    index: Mutex<Index>,
}

impl Hint {
    fn is_at(&self, parent: ObjectId, name: &Name) -> bool {
        self.parent == parent && self.name == *name
    }
}

impl Hints {
    pub(super) fn new(store: StoreKey, index: Index) -> Self {
        Self { store, unwritten: Mutex::default(), index: Mutex::new(index) }
    }

    pub(super) fn get(&self, id: ObjectId) -> Option<Arc<Hint>> {
        let key = (self.store, id);
        if let Some(hint) = CACHED.lock().get(&key) {
            return Some(hint.clone());
        }
        let unwritten = self.unwritten.lock().get(&id).cloned();
        let hint = unwritten.unwrap_or_else(|| self.index().get(id).map(Arc::new))?;
        // A hint that arrived in the meantime is newer.
        let mut cached = CACHED.lock();
        let hint = cached.get(&key).cloned().unwrap_or(hint);
        cached.insert(key, hint.clone());
        Some(hint)
    }

    /// Looks only in memory.
    pub(super) fn is_at(&self, id: ObjectId, parent: ObjectId, name: &Name) -> bool {
        let is_whole = |hint: &Arc<Hint>| hint.is_at(parent, name) && hint.handle.is_some();
        CACHED.lock().get(&(self.store, id)).is_some_and(is_whole)
    }

    pub(super) fn put(&self, id: ObjectId, hint: Hint) {
        let key = (self.store, id);
        let is_same = |old: &Arc<Hint>| {
            old.is_at(hint.parent, &hint.name)
                && (hint.handle.is_none() || hint.handle == old.handle)
        };
        if CACHED.lock().get(&key).is_some_and(is_same) {
            return;
        }
        let hint = Arc::new(hint);
        CACHED.lock().insert(key, hint.clone());
        self.write_later(id, Some(hint));
    }

    pub(super) fn forget(&self, id: ObjectId) {
        CACHED.lock().remove(&(self.store, id));
        self.write_later(id, None);
    }

    /// Sets the present hint aside, before the file is hinted at by another of its names.
    pub(super) fn keep_spare(&self, id: ObjectId, parent: ObjectId, name: &Name) {
        let present = CACHED.lock().peek(&(self.store, id)).cloned();
        if let Some(present) = present.filter(|present| !present.is_at(parent, name)) {
            SPARES.lock().insert((self.store, id), present);
        }
    }

    /// Follows the removal of one of a file's several names.
    pub(super) fn name_removed(&self, id: ObjectId, parent: ObjectId, name: &Name) {
        let spare = SPARES.lock().remove(&(self.store, id));
        if let Some(spare) = spare
            && self.get(id).is_none_or(|hint| hint.is_at(parent, name))
        {
            self.put(id, Hint { parent: spare.parent, name: spare.name.clone(), handle: None });
        }
    }

    pub(super) fn flush(&self) {
        if self.unwritten.lock().is_empty() {
            return;
        }
        // The index is locked first, so that a reader finds each hint in one place or the other.
        let mut index = self.index();
        let mut changes = Vec::from_iter(std::mem::take(&mut *self.unwritten.lock()));
        UNWRITTEN.fetch_sub(changes.len(), Ordering::Relaxed);
        changes.sort_unstable_by_key(|&(id, _)| id);
        index.write(&changes);
    }

    pub(super) fn index(&self) -> MutexGuard<'_, Index> {
        self.index.lock()
    }

    fn write_later(&self, id: ObjectId, hint: Option<Arc<Hint>>) {
        let mut unwritten = self.unwritten.lock();
        let full = unwritten.insert(id, hint).is_none()
            && UNWRITTEN.fetch_add(1, Ordering::Relaxed) >= UNWRITTEN_MAX;
        drop(unwritten);
        if full {
            self.flush();
        }
    }
}
