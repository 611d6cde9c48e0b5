//! A set of objects, for millions of them.

use std::collections::HashSet;

use fileset::ObjectRef;

#[derive(Default)]
pub(crate) struct ObjectSet(HashSet<u64>);

/// Generations are hashes or times, so two objects hardly ever come to one key.
fn key(object: ObjectRef) -> u64 {
    object.id.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ object.generation.0
}

impl ObjectSet {
    /// Returns whether it is new.
    pub(super) fn insert(&mut self, object: ObjectRef) -> bool {
        self.0.insert(key(object))
    }

    pub(crate) fn contains(&self, object: ObjectRef) -> bool {
        self.0.contains(&key(object))
    }

    pub(crate) fn absorb(&mut self, mut other: Self) {
        if other.0.len() > self.0.len() {
            std::mem::swap(self, &mut other);
        }
        self.0.extend(other.0);
    }
}
