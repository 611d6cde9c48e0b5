//! The catalog: which filesets and snapshots a family holds, and their settings.

use std::collections::BTreeMap;

use super::blocks::PoolIndex;
use super::history::{History, LayerId};
use super::wire::{Wire, wire};
use crate::{Change, FilesetId, Name, ObjectRef, ObjectSpace};

#[derive(Clone, Debug, Default)]
pub(crate) struct Catalog {
    pub members: BTreeMap<FilesetId, Member>,
    pub history: History,
    /// The names of the pools from index 1 on. The list only grows.
    pub pools: Vec<String>,
    /// Part of each log record's checksum, so that no file's data can pass for a record.
    pub salt: u32,
}

/// A fileset or a snapshot.
#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub layer: LayerId,
    pub space: ObjectSpace,
    pub root: ObjectRef,
    pub snapshot_of: Option<FilesetId>,
    /// The fileset whose old handles may name this one's objects.
    pub promoted_from: Option<FilesetId>,
    /// No object reports a lower change value. A restore raises it.
    pub change_floor: Change,
    pub quota_bytes: Option<u64>,
    pub rules: Vec<PlacementRule>,
    /// The request of the last restore.
    pub restored_by: Option<u64>,
    /// Takes the steps of an import, and no other changes.
    pub importing: bool,
}

/// Sends some files' data to a pool. A rule applies to blocks as they are written, and moves none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PlacementRule {
    /// Files that are created with, or renamed to, a name that matches. `*` stands for any bytes
    /// and `?` for one. The first such rule that matches outranks all rules by size.
    Named { pattern: String, pool: String },
    /// What is written once a file is larger than this. The highest limit that is passed applies.
    LargerThan { size_bytes: u64, pool: String },
}

/// What must be known of a family without opening it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Roster {
    pub members: Vec<Listed>,
    /// The pools that placement rules name.
    pub pools: Vec<String>,
}

/// A fileset or a snapshot that a pool holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listed {
    pub id: FilesetId,
    pub space: ObjectSpace,
    pub root: ObjectRef,
    pub snapshot_of: Option<FilesetId>,
}

wire!(struct Catalog { members, history, pools, salt });
wire!(struct Member {
    layer, space, root, snapshot_of, promoted_from, change_floor, quota_bytes, rules, restored_by,
    importing,
});
wire!(enum PlacementRule { 1 => Named { pattern, pool }, 2 => LargerThan { size_bytes, pool } });
wire!(struct Roster { members, pools });
wire!(struct Listed { id, space, root, snapshot_of });

impl Catalog {
    pub(crate) fn roster(&self) -> Roster {
        let list = |(&id, member): (&FilesetId, &Member)| {
            let Member { space, root, snapshot_of, .. } = *member;
            Listed { id, space, root, snapshot_of }
        };
        let rules = self.members.values().flat_map(|member| &member.rules);
        let mut pools: Vec<_> = rules.map(|rule| rule.pool().to_owned()).collect();
        pools.sort();
        pools.dedup();
        Roster { members: self.members.iter().map(list).collect(), pools }
    }

    /// A rule's pool that is not in the list is the home pool.
    pub(crate) fn pool_index(&self, name: &str) -> PoolIndex {
        let position = self.pools.iter().position(|pool| pool == name);
        position.map_or(PoolIndex::HOME, |position| PoolIndex(position as u8 + 1))
    }

    /// Oldest first.
    pub(crate) fn snapshots_of(&self, fileset: FilesetId) -> Vec<FilesetId> {
        let snapshots = self.members.iter().filter(|(_, it)| it.snapshot_of == Some(fileset));
        let by_age: BTreeMap<_, _> = snapshots.map(|(id, it)| (it.layer, *id)).collect();
        by_age.into_values().collect()
    }

    /// Whether `fileset` came out of `ancestor` by one or more promotes.
    pub(crate) fn descends(&self, fileset: FilesetId, ancestor: FilesetId) -> bool {
        let origin = |id: &FilesetId| self.members.get(id)?.promoted_from;
        let origins = std::iter::successors(origin(&fileset), origin);
        origins.take(self.members.len()).any(|id| id == ancestor)
    }

    /// What was promoted out of the member counts from now on as promoted out of its origin.
    pub(crate) fn remove(&mut self, id: FilesetId) {
        let origin = self.members.remove(&id).and_then(|member| member.promoted_from);
        let heirs = self.members.values_mut().filter(|member| member.promoted_from == Some(id));
        heirs.for_each(|heir| heir.promoted_from = origin);
    }

    /// Removes a fileset whose objects `parent` has taken over.
    pub(crate) fn merge(&mut self, child: FilesetId, parent: FilesetId) {
        if !self.descends(parent, child) {
            self.members.entry(child).and_modify(|child| child.promoted_from = Some(parent));
        }
        self.remove(child);
    }

    pub(crate) fn pool_for_name(&self, member: &Member, name: &Name) -> Option<PoolIndex> {
        member.rules.iter().find_map(|rule| match rule {
            PlacementRule::Named { pattern, pool } if matches(pattern, name.as_bytes()) => {
                Some(self.pool_index(pool))
            }
            _ => None,
        })
    }

    /// `named` counts only while some rule still names that pool, which may be gone otherwise.
    pub(crate) fn pool_for_data(
        &self,
        member: &Member,
        named: Option<PoolIndex>,
        file_bytes: u64,
    ) -> PoolIndex {
        let mut ruled = member.rules.iter().map(|rule| self.pool_index(rule.pool()));
        let passed = member.rules.iter().filter_map(|rule| match rule {
            PlacementRule::LargerThan { size_bytes, pool } if file_bytes > *size_bytes => {
                Some((size_bytes, self.pool_index(pool)))
            }
            _ => None,
        });
        let by_size = passed.max().map_or(PoolIndex::HOME, |(_, pool)| pool);
        ruled.find(|pool| Some(*pool) == named).unwrap_or(by_size)
    }
}

impl Member {
    pub(crate) fn new(layer: LayerId, space: ObjectSpace, root: ObjectRef) -> Self {
        Self {
            layer,
            space,
            root,
            snapshot_of: None,
            promoted_from: None,
            change_floor: Change(0),
            quota_bytes: None,
            rules: Vec::new(),
            restored_by: None,
            importing: false,
        }
    }

    /// One that starts with this one's contents, and none of its settings.
    pub(crate) fn copy(&self, layer: LayerId, space: ObjectSpace) -> Self {
        Self { change_floor: self.change_floor, ..Self::new(layer, space, self.root) }
    }
}

impl PlacementRule {
    pub fn pool(&self) -> &str {
        match self {
            Self::Named { pool, .. } | Self::LargerThan { pool, .. } => pool,
        }
    }
}

/// Goes back only to the last `*`, so the time is at most the product of the lengths.
fn matches(pattern: &str, name: &[u8]) -> bool {
    let (mut pattern, mut name) = (pattern.as_bytes(), name);
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        (pattern, name) = match (pattern, name, retry) {
            ([], [], _) => return true,
            ([b'*', rest @ ..], _, _) => *retry.insert((rest, name)),
            ([wanted, rest @ ..], [byte, tail @ ..], _) if wanted == byte || *wanted == b'?' => {
                (rest, tail)
            }
            (_, _, Some((rest, [_, tail @ ..]))) => *retry.insert((rest, tail)),
            _ => return false,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn patterns_match_whole_names() {
        assert!(matches("*.iso", b"a.iso.iso") && matches("a?c*", b"abc") && matches("*", b"x"));
        assert!(!matches("*.iso", b"a.iso.part") && !matches("a?c", b"ac") && !matches("", b"x"));
    }
}
