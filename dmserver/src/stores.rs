//! The filesets that this server holds: opens what the database puts here, and lets go of the rest.

use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;
use std::sync::Arc;

use celldb::{Backing, Database, Directory, Fileset, Place, ServerId};
use fileset::{
    Abilities, Attrs, Cookie, Entry, Error, FilesetId, InPlaceStore, Kind, Name, ObjectGeneration,
    ObjectId, ObjectRef, ObjectSpace, Store, Usage,
};

use crate::{Fault, StateDir};

/// One cell's locations on this server.
#[derive(Clone, Default)]
pub(crate) struct Holdings {
    stores: HashMap<FilesetId, Held>,
    /// For each junction inside one of them, the directories from the fileset's root to its parent.
    anchors: BTreeMap<Place, Result<Vec<ObjectRef>, String>>,
}

#[derive(Clone)]
struct Held {
    backing: Backing,
    store: Result<Arc<dyn Store>, String>,
}

/// What [`Holdings::update`] works from.
pub(crate) struct Wanted<'a> {
    pub state: &'a StateDir,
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
        let mut changed = false;
        for fileset in wanted.database.filesets.values() {
            let Some(backing) =
                fileset.location_on(wanted.server).map(|location| &location.backing)
            else {
                continue;
            };
            let before = old.remove(&fileset.id).filter(|held| held.backing == *backing);
            let held = match before {
                Some(held) if held.store.is_ok() || !wanted.recheck => held,
                before => {
                    let held =
                        Held { backing: backing.clone(), store: open(wanted, fileset, backing) };
                    changed |= note_change(fileset, before.as_ref(), &held);
                    held
                }
            };
            self.stores.insert(fileset.id, held);
        }
        old.keys().for_each(|&id| remove_index(wanted.state, id));
        changed | !old.is_empty() | self.update_anchors(wanted, changed)
    }

    fn update_anchors(&mut self, wanted: &Wanted, stores_changed: bool) -> bool {
        let anchors = BTreeMap::from_iter(wanted.database.junctions.keys().filter_map(|place| {
            let store = self.stores.get(&place.within?)?.store.as_ref().ok()?;
            let known = self
                .anchors
                .get(place)
                .filter(|known| known.is_ok() && !wanted.recheck && !stores_changed);
            Some((
                place.clone(),
                known.cloned().unwrap_or_else(|| ancestors(&**store, place.path.names())),
            ))
        }));
        anchors != std::mem::replace(&mut self.anchors, anchors.clone())
    }

    /// `None` if the fileset is not on this server.
    pub(crate) fn store(&self, id: FilesetId) -> Option<Result<Arc<dyn Store>, String>> {
        self.stores.get(&id).map(|held| held.store.clone())
    }

    /// A fileset that is here but cannot be opened fails each request. To call it absent would send
    /// mounted clients looking for it elsewhere, which they do not recover from.
    pub(crate) fn store_for_clients(&self, id: FilesetId) -> Option<Arc<dyn Store>> {
        Some(self.store(id)?.unwrap_or_else(|cause| Arc::new(Unopened { id, cause })))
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

fn open(wanted: &Wanted, fileset: &Fileset, backing: &Backing) -> Result<Arc<dyn Store>, String> {
    let directory = match backing {
        Backing::Exported(directory)
            if wanted.exports.get(&fileset.id).is_none_or(|given| given.path != directory.path) =>
        {
            return Err(NOT_EXPORTED.into());
        }
        Backing::Exported(directory) | Backing::InPlace(directory) => directory,
    };
    let store = InPlaceStore::open(
        &directory.path,
        &wanted.state.index(fileset.id),
        ObjectSpace(fileset.id.0),
    );
    Ok(Arc::new(store.map_err(|cause| cause.to_string())?))
}

pub(crate) const NOT_EXPORTED: &str = "glamourd was started without its --export";

fn note_change(fileset: &Fileset, before: Option<&Held>, after: &Held) -> bool {
    let (old, new) = (before.map(|held| held.store.as_ref().err()), after.store.as_ref().err());
    match (old, new) {
        _ if old == Some(new) => return false,
        // At the start, it stops the daemon with this as its one line.
        (None, Some(_)) if matches!(after.backing, Backing::Exported(_)) => {}
        (_, Some(cause)) if cause != NOT_EXPORTED => {
            tracing::error!("cannot serve {}: {cause}", fileset.name)
        }
        (Some(Some(cause)), None) if cause != NOT_EXPORTED => {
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
    let mut chain = vec![store.root()];
    for name in &path[..path.len().saturating_sub(1)] {
        match store.lookup(chain[chain.len() - 1], name) {
            Ok(attrs) if attrs.kind == Kind::Directory => chain.push(attrs.object),
            Ok(_) => return Err(format!("{name:?} is not a directory")),
            Err(cause) => return Err(format!("cannot enter {name:?}: {cause}")),
        }
    }
    Ok(chain)
}

struct Unopened {
    id: FilesetId,
    cause: String,
}

impl Unopened {
    fn fail<T>(&self) -> fileset::Result<T> {
        Err(Error::Io(self.cause.clone()))
    }
}

impl Store for Unopened {
    fn space(&self) -> ObjectSpace {
        ObjectSpace(self.id.0)
    }

    fn root(&self) -> ObjectRef {
        ObjectRef { id: ObjectId(0), generation: ObjectGeneration(0) }
    }

    fn abilities(&self) -> Abilities {
        Abilities::default()
    }

    fn usage(&self) -> fileset::Result<Usage> {
        self.fail()
    }

    fn attrs(&self, _: ObjectRef) -> fileset::Result<Attrs> {
        self.fail()
    }

    fn lookup(&self, _: ObjectRef, _: &Name) -> fileset::Result<Attrs> {
        self.fail()
    }

    fn parent(&self, _: ObjectRef) -> fileset::Result<Option<ObjectRef>> {
        self.fail()
    }

    fn list(
        &self,
        _: ObjectRef,
        _: Cookie,
        _: bool,
        _: &mut dyn FnMut(Entry) -> ControlFlow<()>,
    ) -> fileset::Result<ControlFlow<()>> {
        self.fail()
    }
}
