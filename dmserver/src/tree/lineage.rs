//! Finds the rules for an object when the filesets that promotes have cut from one differ in theirs.
//!
//! A handle from before a promote names the parent, and so do the parent's older snapshots and releases.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use fileset::managed::{Cause, Storage};
use fileset::{Error, FilesetId, InPlaceStore, ObjectRef, Result, Store};
use nfs4d::{ObjectRules, Rules};

use super::CellView;
use super::promoted_files::{CopyId, PromotedFiles, Roots};
use crate::reporter::Running;

/// Deeper than any path can be. It bounds a walk through damaged metadata.
const DEPTH_MAX: usize = 1 << 16;

/// The rules of the members of one lineage.
pub(super) struct Lineage {
    by_id: HashMap<FilesetId, Arc<Rules>>,
    roots: Roots,
    /// For each member, itself and those that it was promoted out of, directly or not.
    sources: HashMap<FilesetId, Vec<FilesetId>>,
    union: Arc<Rules>,
    running: Running,
    promoted_files: Arc<PromotedFiles>,
}

impl Lineage {
    /// Those whose members do not all have the same rules.
    pub(super) fn all_mixed(
        cell: &CellView,
        rules_of: impl Fn(&celldb::Fileset) -> Arc<Rules>,
    ) -> HashMap<FilesetId, Arc<Self>> {
        let (database, mut lineages) = (cell.database, HashMap::<_, Vec<_>>::new());
        for record in database.filesets.values().filter(|it| it.lineage() != it.id) {
            let first = || Vec::from_iter(database.filesets.get(&record.lineage()));
            lineages.entry(record.lineage()).or_insert_with(first).push(record);
        }
        lineages
            .retain(|_, members| members.iter().any(|it| !database.admit_alike(it, members[0])));
        let build = |members: Vec<&celldb::Fileset>| {
            let by_id = HashMap::<_, _>::from_iter(members.iter().map(|it| (it.id, rules_of(it))));
            let roots = members.iter().filter_map(|it| {
                let held = cell.holdings.held(it.id).and_then(|held| held.own_copy());
                let root = held.map(|store| store.root()).or(it.promoted_root)?;
                Some((root, by_id[&it.id].clone()))
            });
            let sources = |it| database.chain(it, |it| it.promoted_from).map(|it| it.id).collect();
            Arc::new(Self {
                sources: members.iter().map(|it| (it.id, sources(it))).collect(),
                roots: BTreeMap::from_iter(roots).into_iter().collect(),
                promoted_files: cell.node.promoted_files.clone(),
                union: Arc::new(Rules::union(members.iter().map(|it| &*by_id[&it.id]))),
                running: cell.node.running.clone(),
                by_id,
            })
        };
        lineages.into_iter().map(|(id, members)| (id, build(members))).collect()
    }

    fn storage(&self) -> Result<&Storage> {
        self.running.get().map(|(node, _)| &node.storage).ok_or(Error::Busy)
    }

    fn of_root(&self, dir: ObjectRef) -> Option<&Arc<Rules>> {
        let position = self.roots.binary_search_by_key(&dir, |&(root, _)| root).ok()?;
        Some(&self.roots[position].1)
    }

    /// The member whose root is the nearest at or above the object.
    fn in_place(&self, store: &InPlaceStore, object: ObjectRef) -> Result<Option<&Arc<Rules>>> {
        Ok(store.ancestors(object)?.iter().rev().find_map(|&dir| self.of_root(dir)))
    }

    fn managed(&self, id: FilesetId, object: ObjectRef) -> Result<Option<&Arc<Rules>>> {
        match self.storage()?.holder(id, object).map_err(|error| error.cause) {
            Ok(holder) => Ok(self.by_id.get(&holder)),
            Err(Cause::Store(error)) => Err(error),
            Err(_) => Ok(None),
        }
    }

    /// A restore can bring back a directory that has been promoted since.
    fn in_restored(
        &self,
        copy @ (id, _): CopyId,
        object: ObjectRef,
    ) -> Result<Option<&Arc<Rules>>> {
        let (storage, rules) = (self.storage()?, self.managed(id, object)?);
        match storage.store(id).filter(|_| storage.holds(id, object)) {
            Some(store) => Ok(self.in_copy(id, (copy, &*store), object)?.or(rules)),
            None => Ok(rules),
        }
    }

    /// In a snapshot, a release or an earlier state of `source`. `None` unless the rules differ from the source's.
    fn in_copy(
        &self,
        source: FilesetId,
        (copy, store): (CopyId, &dyn Store),
        object: ObjectRef,
    ) -> Result<Option<&Arc<Rules>>> {
        let differs = |rules: &&Arc<Rules>| Some(*rules) != self.by_id.get(&source);
        let mut dir = object;
        for _ in 0..DEPTH_MAX {
            match (store.parent(dir), self.of_root(dir)) {
                (Ok(None), _) => return Ok(None),
                (Ok(Some(_)), Some(rules)) => return Ok(Some(rules).filter(differs)),
                (Ok(Some(parent)), None) => dir = parent,
                // A file has kept its id in its new fileset, which may be elsewhere or have deleted it.
                (Err(Error::NotDirectory), _) => {
                    let storage = self.storage()?;
                    let mut others = self
                        .by_id
                        .iter()
                        .filter(|(id, rules)| differs(rules) && self.sources[id].contains(&source));
                    return match others.find(|(id, _)| storage.holds(**id, object)) {
                        Some((_, rules)) => Ok(Some(rules)),
                        None => {
                            let above =
                                self.promoted_files.rules_of((copy, store), &self.roots, object);
                            Ok(above?.filter(differs))
                        }
                    };
                }
                (Err(error), _) => return Err(error),
            }
        }
        Err(Error::Io(format!("directory {} is not below its fileset's root", object.id.0)))
    }
}

/// What a fileset's handles lead into on this server.
pub(super) enum Objects {
    /// The whole directory that the lineage is served from.
    InPlace(Arc<InPlaceStore>),
    Managed(FilesetId),
    /// A managed fileset that has been restored.
    Restored(CopyId),
    /// A snapshot or a replica.
    Copy {
        source: FilesetId,
        id: CopyId,
        store: Arc<dyn Store>,
    },
    Unavailable,
}

pub(super) struct RulesInLineage {
    pub lineage: Arc<Lineage>,
    pub own: Arc<Rules>,
    pub objects: Objects,
}

impl ObjectRules for RulesInLineage {
    fn of_object(&self, object: ObjectRef) -> Result<Arc<Rules>> {
        let found = match &self.objects {
            Objects::InPlace(store) => self.lineage.in_place(store, object),
            Objects::Managed(id) => self.lineage.managed(*id, object),
            Objects::Restored(id) => self.lineage.in_restored(*id, object),
            Objects::Copy { source, id, store } => {
                self.lineage.in_copy(*source, (*id, &**store), object)
            }
            Objects::Unavailable => Ok(None),
        };
        match found {
            Ok(Some(rules)) => Ok(rules.clone()),
            Ok(None) | Err(Error::Stale) => Ok(self.own.clone()),
            Err(error) => Err(error),
        }
    }

    fn union(&self) -> Arc<Rules> {
        self.lineage.union.clone()
    }
}
