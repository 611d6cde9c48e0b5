//! The filesets that this server holds: opens what the database puts here, and lets go of the rest.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use celldb::{Backing, Database, Directory, Fileset, Place, ServerId};
use fileset::{FilesetId, Kind, Name, ObjectRef, Store};
use names::Label;

use crate::directories::record;
use crate::fences::{Fence, Standing};
use crate::held::{Held, NOT_EXPORTED, Opened, Opening};
use crate::unavailable::Unavailable;
use crate::{Fault, Member, Node};

/// One cell's locations on this server.
#[derive(Clone, Default)]
pub(crate) struct Holdings {
    stores: HashMap<FilesetId, Held>,
    /// For each junction inside one of them, the directories from the fileset's root to its parent.
    anchors: BTreeMap<Place, Result<Vec<ObjectRef>, String>>,
    /// Why some pools are not open.
    pub pool_faults: BTreeMap<Label, String>,
}

/// What [`Holdings::update`] works from.
pub(crate) struct Wanted<'a> {
    pub node: &'a Node,
    pub member: &'a Member,
    pub database: &'a Database,
    /// The `--export` flags of this run.
    pub exports: &'a HashMap<FilesetId, Directory>,
    /// Try again what has failed, and look again for the junctions' directories.
    pub recheck: bool,
}

impl Holdings {
    /// Returns whether anything differs from before.
    pub(crate) fn update(&mut self, wanted: &Wanted) -> bool {
        let mut old = std::mem::take(&mut self.stores);
        let here = wanted
            .database
            .filesets
            .values()
            .filter_map(|it| Some((it, it.served_copy_on(wanted.member.id)?)));
        let (subtrees, wholes): (Vec<_>, Vec<_>) =
            here.partition(|(_, at)| matches!(at.backing, Backing::Subtree { .. }));
        let mut changed = false;
        for (fileset, location) in wholes.into_iter().chain(subtrees) {
            let is_same = old.get(&fileset.id).is_some_and(|held| held.backing == location.backing);
            let before = if is_same { old.remove(&fileset.id) } else { None };
            let before = before.map(|held| with_missed_fence(wanted, fileset, held));
            let held = Opening { wanted, holdings: self, fileset, location }.open(before.as_ref());
            changed |= note_change(fileset, before.as_ref(), &held);
            note_arrival(wanted.node, fileset, before.as_ref(), &held);
            // Old handles of its kin must come through its own store, and not by way of the family.
            if held.group.is_some() || before.is_some_and(|it| it.group.is_some()) {
                wanted.node.storage.hide(fileset.id, held.group.is_some());
            }
            self.stores.insert(fileset.id, held);
        }
        old.iter().for_each(|(&id, held)| let_go(wanted, id, held));
        self.shut_old_copies(wanted);
        changed | !old.is_empty() | self.update_anchors(wanted, changed)
    }

    /// Old handles of its parent would otherwise still reach what a fileset has left behind here.
    fn shut_old_copies(&self, wanted: &Wanted) {
        let mut ceded: HashMap<FilesetId, Vec<ObjectRef>> = HashMap::new();
        for fileset in
            wanted.node.fences.ids().iter().filter_map(|id| wanted.database.filesets.get(id))
        {
            let held = self.stores.get(&fileset.id);
            let given = held.filter(|held| held.given_to.is_some());
            wanted
                .node
                .storage
                .hide(fileset.id, held.is_none() || given.is_some() || fileset.copies.is_some());
            if let Some(&Backing::Subtree { of, root }) = given.map(|held| &held.backing) {
                ceded.entry(of).or_default().push(root);
            }
            fileset.carving.inspect(|it| ceded.entry(it.from).or_default().push(it.root));
        }
        for (id, store) in
            self.stores.iter().filter_map(|(id, it)| Some((id, it.in_place.as_ref()?)))
        {
            store.cede(ceded.get(id).map_or(&[], Vec::as_slice));
        }
    }

    fn update_anchors(&mut self, wanted: &Wanted, stores_changed: bool) -> bool {
        let anchors = BTreeMap::from_iter(wanted.database.junctions.keys().filter_map(|place| {
            let held = self.stores.get(&place.within?)?;
            // Only clients change a managed fileset, and they cannot move these directories.
            let may_have_moved = stores_changed
                || wanted.recheck && !matches!(held.backing, Backing::Managed { .. });
            let known = self.anchors.get(place).filter(|known| known.is_ok() && !may_have_moved);
            let store = held.own_copy()?;
            Some((
                place.clone(),
                known.cloned().unwrap_or_else(|| ancestors(&*store, place.path.names())),
            ))
        }));
        anchors != std::mem::replace(&mut self.anchors, anchors.clone())
    }

    pub(crate) fn held(&self, id: FilesetId) -> Option<&Held> {
        self.stores.get(&id)
    }

    /// `None` if the fileset is not on this server.
    pub(crate) fn store(&self, id: FilesetId) -> Option<Opened> {
        let held = self.stores.get(&id)?;
        Some(held.given_to.as_ref().map_or_else(|| held.usable_store(), |to| Err(being_given(to))))
    }

    pub(crate) fn store_for_clients(
        &self,
        fileset: &Fileset,
        me: ServerId,
    ) -> Option<Arc<dyn Store>> {
        let held = self.stores.get(&fileset.id)?;
        let is_paused = fileset.paused || held.given_to.is_some();
        Some(match held.store.clone() {
            Ok(store) if is_paused => Arc::new(Unavailable::paused(&*store)),
            Ok(store) => store,
            // The other locations serve it meanwhile.
            Err(_)
                if (fileset.copies.is_some() || fileset.replica.is_some() && !is_paused)
                    && fileset.offered().all(|it| it.server != me) =>
            {
                return None;
            }
            Err(cause) if !is_paused && fileset.copies.is_none() => {
                Arc::new(Unavailable::broken(fileset.id, cause))
            }
            Err(cause) => Arc::new(Unavailable::paused(&Unavailable::broken(fileset.id, cause))),
        })
    }

    pub(crate) fn anchor(&self, place: &Place) -> Option<&[ObjectRef]> {
        self.anchors.get(place)?.as_deref().ok()
    }

    pub(crate) fn faults(&self) -> Vec<Fault> {
        let outages = self.stores.keys().filter_map(|&fileset| {
            Some(Fault { fileset, is_outage: true, cause: self.store(fileset)?.err()? })
        });
        let unreachable = self.anchors.iter().filter_map(|(place, anchor)| {
            let cause =
                format!("its junction at {} is not shown: {}", place.path, anchor.as_ref().err()?);
            Some(Fault { fileset: place.within?, is_outage: false, cause })
        });
        outages.chain(unreachable).collect()
    }
}

/// A fileset can be given away and come back between two updates, and then has a new store.
fn with_missed_fence(wanted: &Wanted, fileset: &Fileset, mut held: Held) -> Held {
    let is_void = |fence: &Fence| fence.standing(wanted.database, fileset) == Standing::Void;
    if let (Some(fence), Ok(_)) = (wanted.node.fences.get(fileset.id).filter(is_void), &held.store)
    {
        held.given_to = Some(fence.to);
    }
    held
}

fn note_change(fileset: &Fileset, before: Option<&Held>, after: &Held) -> bool {
    // A restore gives a store a new space.
    let state = |held: &Held| held.usable_store().map(|store| (store.space(), store.root()));
    if after.given_to.is_some()
        || before.is_some_and(|it| (&it.given_to, it.release) != (&None, after.release))
    {
        return before
            .is_none_or(|it| (&it.given_to, it.release) != (&after.given_to, after.release));
    }
    match (before.map(state), state(after)) {
        (Some(old), new) if old == new => return before.and_then(Held::edition) != after.edition(),
        // At the start, it stops the daemon with this as its one line.
        (None, Err(_)) if matches!(after.backing, Backing::Exported(_)) && after.store.is_err() => {
        }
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

fn being_given(to: &Label) -> String {
    format!("it is being handed to {to}, and waits for the cell to confirm that")
}

/// Before clients can reach a fileset that has just come, or come back from a move that failed.
fn note_arrival(node: &Node, fileset: &Fileset, before: Option<&Held>, after: &Held) {
    let is_served = |held: &Held| held.given_to.is_none() && held.usable_store().is_ok();
    let was_given = before.is_some_and(|held| held.given_to.is_some());
    let may_have_come = fileset.moved_by.is_some() && !before.is_some_and(is_served);
    if let (Some(store), true) =
        (&after.own_copy(), is_served(after) && (was_given || may_have_come))
    {
        node.intake.after_deliveries(fileset.id, || ());
        if let Some(nfs) = node.nfs() {
            nfs.retain_in(fileset.id, store, false);
            nfs.welcome(fileset.id);
        }
    } else if before.is_some_and(|held| held.waiting.is_some())
        && let (Some(store), Some(nfs)) = (after.own_copy(), node.nfs())
    {
        // The files that stayed open while it waited were retained in the store that it had before.
        nfs.retain_in(fileset.id, &store, false);
    }
}

fn let_go(wanted: &Wanted, id: FilesetId, held: &Held) {
    let state = &wanted.node.state;
    // An export keeps its record, because its flag can bring it back.
    if matches!(held.backing, Backing::InPlace(_)) && !wanted.database.filesets.contains_key(&id) {
        record::forget(state, id);
    }
    if !matches!(held.backing, Backing::Subtree { .. }) {
        held.tap.seal();
    }
    // An index is only a cache, so one that cannot be removed is only wasted space.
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
