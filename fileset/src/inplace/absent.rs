//! Inode numbers that are known not to be in a store, so that their handles cost no scan.
//!
//! The number alone is the key. If it is used again, the new object is seen before a handle to it
//! is given out, and that drops the entry.

use std::sync::LazyLock;
use std::time::Instant;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::StoreKey;
use crate::ObjectId;

const ABSENT_MAX: usize = 65_536;

static ABSENT: LazyLock<Mutex<LruCache<(StoreKey, ObjectId), Absence>>> =
    LazyLock::new(|| Mutex::new(LruCache::new(ABSENT_MAX)));

#[derive(Clone, Copy)]
pub(super) enum Absence {
    Deleted,
    /// The object may only have been moved out, and may come back.
    Until(Instant),
}

pub(super) fn insert(store: StoreKey, id: ObjectId, absence: Absence) {
    ABSENT.lock().insert((store, id), absence);
}

pub(super) fn remove(store: StoreKey, id: ObjectId) {
    ABSENT.lock().remove(&(store, id));
}

pub(super) fn contains(store: StoreKey, id: ObjectId) -> bool {
    ABSENT.lock().get(&(store, id)).is_some_and(|absence| match absence {
        Absence::Deleted => true,
        Absence::Until(end) => Instant::now() < *end,
    })
}
