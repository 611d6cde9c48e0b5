//! The filesets that this server holds: opens what the database puts here, and lets go of the rest.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use celldb::{Backing, Database, Directory, Fileset, Place, ServerId};
use fileset::managed::Storage;
use fileset::{FilesetId, InPlaceStore, Kind, Name, ObjectRef, ObjectSpace, Store, Subtree};
use names::Label;

use crate::unavailable::Unavailable;
use crate::{Fault, StateDir};

pub(crate) const NOT_EXPORTED: &str = "glamourd was started without its --export";

type Opened = Result<Arc<dyn Store>, String>;

/// One cell's locations on this server.
#[derive(Clone, Default)]
pub(crate) struct Holdings {
    stores: HashMap<FilesetId, Held>,
    /// For each junction inside one of them, the directories from the fileset's root to its parent.
    anchors: BTreeMap<Place, Result<Vec<ObjectRef>, String>>,
    /// Why some pools are not open.
    pub pool_faults: BTreeMap<Label, String>,
}

#[derive(Clone)]
struct Held {
    backing: Backing,
    store: Opened,
}

/// What [`Holdings::update`] works from.
pub(crate) struct Wanted<'a> {
    pub state: &'a StateDir,
    pub storage: &'a Storage,
    pub database: &'a Database,
    pub server: ServerId,
    /// The `--export` flags of this run.
    pub exports: &'a HashMap<FilesetId, Directory>,
    /// Try again what has failed, and look again for the junctions' directories.
    pub recheck: bool,
}

impl Holdings {
    /// Returns whether anything differs from before.
    pub(crate) fn update(&mut self, wanted: &Wanted) -> bool {
        let mut old = std::mem::take(&mut self.stores);
        let here =
            wanted.database.filesets.values().filter_map(|fileset| {
                Some((fileset, &fileset.location_on(wanted.server)?.backing))
            });
        let (subtrees, wholes): (Vec<_>, Vec<_>) =
            here.partition(|(_, backing)| matches!(backing, Backing::Subtree { .. }));
        let mut changed = false;
        for (fileset, backing) in wholes.into_iter().chain(subtrees) {
            let before = old.remove(&fileset.id).filter(|held| held.backing == *backing);
            // Only a directory costs anything to open.
            let kept = before.as_ref().filter(|held| {
                backing.directory().is_some() && (held.store.is_ok() || !wanted.recheck)
            });
            let store = kept
                .map_or_else(|| self.open(wanted, fileset.id, backing), |held| held.store.clone());
            let held = Held { backing: backing.clone(), store };
            changed |= note_change(fileset, before.as_ref(), &held);
            self.stores.insert(fileset.id, held);
        }
        old.keys().for_each(|&id| remove_index(wanted.state, id));
        changed | !old.is_empty() | self.update_anchors(wanted, changed)
    }

    fn open(&self, wanted: &Wanted, id: FilesetId, backing: &Backing) -> Opened {
        let is_given = |directory: &Directory| {
            wanted.exports.get(&id).is_some_and(|given| given.path == directory.path)
        };
        match backing {
            Backing::Exported(directory) if !is_given(directory) => Err(NOT_EXPORTED.into()),
            Backing::Exported(directory) | Backing::InPlace(directory) => {
                let store =
                    InPlaceStore::open(&directory.path, &wanted.state.index(id), ObjectSpace(id.0));
                Ok(Arc::new(store.map_err(|cause| cause.to_string())?))
            }
            Backing::Subtree { of, root } => {
                let whole =
                    self.store(*of).ok_or("the fileset that it is part of is not served")??;
                Ok(Arc::new(Subtree::new(whole, *root)))
            }
            Backing::Managed { pool } => wanted.storage.store(id).ok_or_else(|| {
                self.pool_faults.get(pool).cloned().unwrap_or_else(|| {
                    format!("the pool {pool} does not have it; is its disk mounted?")
                })
            }),
        }
    }

    fn update_anchors(&mut self, wanted: &Wanted, stores_changed: bool) -> bool {
        let anchors = BTreeMap::from_iter(wanted.database.junctions.keys().filter_map(|place| {
            let held = self.stores.get(&place.within?)?;
            // Only clients change a managed fileset, and they cannot move these directories.
            let may_have_moved = stores_changed
                || wanted.recheck && !matches!(held.backing, Backing::Managed { .. });
            let known = self.anchors.get(place).filter(|known| known.is_ok() && !may_have_moved);
            let store = held.store.as_ref().ok()?;
            Some((
                place.clone(),
                known.cloned().unwrap_or_else(|| ancestors(&**store, place.path.names())),
            ))
        }));
        anchors != std::mem::replace(&mut self.anchors, anchors.clone())
    }

    /// `None` if the fileset is not on this server.
    pub(crate) fn store(&self, id: FilesetId) -> Option<Opened> {
        self.stores.get(&id).map(|held| held.store.clone())
    }

    pub(crate) fn store_for_clients(&self, fileset: &Fileset) -> Option<Arc<dyn Store>> {
        Some(match self.store(fileset.id)? {
            Ok(store) if fileset.paused => Arc::new(Unavailable::paused(&*store)),
            Ok(store) => store,
            Err(cause) if !fileset.paused => Arc::new(Unavailable::broken(fileset.id, cause)),
            Err(cause) => Arc::new(Unavailable::paused(&Unavailable::broken(fileset.id, cause))),
        })
    }

    pub(crate) fn anchor(&self, place: &Place) -> Option<&[ObjectRef]> {
        self.anchors.get(place)?.as_deref().ok()
    }

    pub(crate) fn faults(&self) -> Vec<Fault> {
        let outages = self.stores.iter().filter_map(|(&fileset, held)| {
            Some(Fault { fileset, is_outage: true, cause: held.store.as_ref().err()?.clone() })
        });
        let unreachable = self.anchors.iter().filter_map(|(place, anchor)| {
            let cause =
                format!("its junction at {} is not shown: {}", place.path, anchor.as_ref().err()?);
            Some(Fault { fileset: place.within?, is_outage: false, cause })
        });
        outages.chain(unreachable).collect()
    }
}

fn note_change(fileset: &Fileset, before: Option<&Held>, after: &Held) -> bool {
    // A restore gives a store a new space.
    let state = |held: &Held| held.store.as_ref().map(|store| store.space()).map_err(String::clone);
    match (before.map(state), state(after)) {
        (Some(old), new) if old == new => return false,
        // At the start, it stops the daemon with this as its one line.
        (None, Err(_)) if matches!(after.backing, Backing::Exported(_)) => {}
        (_, Err(cause)) if cause != NOT_EXPORTED && !fileset.paused => {
            tracing::error!("cannot serve {}: {cause}", fileset.name)
        }
        (Some(Err(cause)), Ok(_)) if cause != NOT_EXPORTED => {
            tracing::info!("{} is served again", fileset.name)
        }
        _ => {}
    }
    true
}

/// An index is only a cache, so one that cannot be removed is only wasted space.
fn remove_index(state: &StateDir, id: FilesetId) {
    for extension in ["db", "db-wal", "db-shm"] {
        let _ = std::fs::remove_file(state.index(id).with_extension(extension));
    }
}

/// The root, and each directory of `path` but its last name.
fn ancestors(store: &dyn Store, path: &[Name]) -> Result<Vec<ObjectRef>, String> {
    directories(store, &path[..path.len().saturating_sub(1)])
}

/// The root, and each directory of `path`.
pub(crate) fn directories(store: &dyn Store, path: &[Name]) -> Result<Vec<ObjectRef>, String> {
    let mut chain = vec![store.root()];
    for name in path {
        match store.lookup(chain[chain.len() - 1], name) {
            Ok(attrs) if attrs.kind == Kind::Directory => chain.push(attrs.object),
            Ok(_) => return Err(format!("{name:?} is not a directory")),
            Err(cause) => return Err(format!("cannot enter {name:?}: {cause}")),
        }
    }
    Ok(chain)
}
