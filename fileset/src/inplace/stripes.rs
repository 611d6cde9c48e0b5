//! A fixed set of locks that stands in for one lock per key.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use parking_lot::{Mutex, MutexGuard};

const STRIPES: usize = 1024;

pub(super) struct Stripes<L>([L; STRIPES]);

impl<L: Default> Default for Stripes<L> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| L::default()))
    }
}

impl<L> Stripes<L> {
    pub(super) fn of(&self, key: impl Hash) -> &L {
        &self.0[position(key)]
    }
}

impl Stripes<Mutex<()>> {
    /// Locks in a fixed order, so that two callers cannot wait for each other.
    pub(super) fn lock_both<K: Hash>(&self, one: K, other: K) -> [Option<MutexGuard<'_, ()>>; 2] {
        let (one, other) = (position(one), position(other));
        [Some(self.0[one.min(other)].lock()), (one != other).then(|| self.0[one.max(other)].lock())]
    }
}

fn position(key: impl Hash) -> usize {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(key) as usize % STRIPES
}
