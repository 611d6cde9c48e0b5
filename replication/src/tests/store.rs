//! A store that keeps each key's whole history, so that any difference in order shows.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};

use super::object;
use crate::{Key, Payload};

pub(super) const ROOT: Key = object(0);
/// Objects 1 to this are directories in the root.
pub(super) const DIRECTORIES: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Write {
    pub id: u64,
    pub stable: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Change {
    pub write: Write,
    /// Each key, with the write that it had last at the origin.
    pub priors: Vec<(Key, Option<Write>)>,
    /// A directory and its new parent.
    pub moved: Option<(Key, Key)>,
    /// The digest of the origin's store.
    pub snapshot: Option<u64>,
}

impl Payload for Change {
    fn size_bytes(&self) -> u64 {
        100
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Store {
    histories: BTreeMap<Key, Vec<Write>>,
    /// Of those that have been moved.
    parents: BTreeMap<Key, Key>,
}

impl Store {
    pub(super) fn history(&self, key: Key) -> &[Write] {
        self.histories.get(&key).map_or(&[], Vec::as_slice)
    }

    pub(super) fn parent(&self, dir: Key) -> Key {
        self.parents.get(&dir).copied().unwrap_or(ROOT)
    }

    pub(super) fn is_within(&self, dir: Key, ancestor: Key) -> bool {
        let path = std::iter::successors(Some(dir), |dir| Some(self.parent(*dir)));
        path.take(DIRECTORIES as usize + 1).any(|it| it == ancestor)
    }

    pub(super) fn digest(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        hasher.finish()
    }

    pub(super) fn draft(&self, write: Write, keys: &[Key]) -> Change {
        let priors = keys.iter().map(|key| (*key, self.history(*key).last().copied())).collect();
        Change { write, priors, moved: None, snapshot: None }
    }

    pub(super) fn apply(&mut self, change: &Change) -> Result<(), &'static str> {
        if change.snapshot.is_some_and(|digest| digest != self.digest()) {
            return Err("a snapshot differs between locations");
        }
        if change.priors.iter().any(|(key, prior)| self.history(*key).last() != prior.as_ref()) {
            return Err("an update met another state than at its origin");
        }
        for (key, _) in &change.priors {
            self.histories.entry(*key).or_default().push(change.write);
        }
        self.parents.extend(change.moved);
        let reachable = self.parents.keys().all(|dir| self.is_within(*dir, ROOT));
        if reachable { Ok(()) } else { Err("a directory is cut off from the root") }
    }
}
