//! One location on this server, opened.

use std::sync::Arc;

use celldb::{Backing, Directory, Fileset, Location};
use fileset::{FilesetId, InPlaceStore, Name, ObjectRef, Store, Subtree};
use names::Label;
use transfer::{Tap, copy_of};

use crate::directories::record::{self, NotServed};
use crate::fences::{Fence, Standing};
use crate::pools::storage_name;
use crate::released::Released;
use crate::replicated::{self, Group};
use crate::stores::{Holdings, Wanted, directories};
use crate::unavailable::Unavailable;

pub(crate) const NOT_EXPORTED: &str = "glamourd was started without its --export";

pub(crate) type Opened = Result<Arc<dyn Store>, String>;

#[derive(Clone)]
pub(crate) struct Held {
    pub backing: Backing,
    /// Changes go through `tap`, which a subtree shares with its whole.
    pub store: Opened,
    pub tap: Arc<Tap>,
    pub in_place: Option<Arc<InPlaceStore>>,
    /// Why its directory cannot be served yet. Meanwhile `store` tells clients to try again.
    pub waiting: Option<String>,
    pub released: Option<Arc<Released>>,
    /// With the edition that it had when the tree was built.
    pub group: Option<(Arc<Group>, u64)>,
    /// The release that clients see, of a replica.
    pub release: Option<FilesetId>,
    /// Set while the cell may yet decide that it is another server's.
    pub given_to: Option<Label>,
}

impl Held {
    /// The store, or why it serves nothing.
    pub(crate) fn usable_store(&self) -> Opened {
        self.waiting.clone().map_or_else(|| self.store.clone(), Err)
    }

    /// What is on this server's disk, for those who must not wait for other servers.
    pub(crate) fn own_copy(&self) -> Option<Arc<dyn Store>> {
        self.group.as_ref().map_or_else(|| self.usable_store().ok(), |(group, _)| group.own_copy())
    }

    pub(crate) fn edition(&self) -> Option<u64> {
        self.group.as_ref().map(|(_, edition)| *edition)
    }
}

/// What it takes to open one location.
pub(crate) struct Opening<'a> {
    pub wanted: &'a Wanted<'a>,
    /// Has the wholes by the time that subtrees are opened.
    pub holdings: &'a Holdings,
    pub fileset: &'a Fileset,
    pub location: &'a Location,
}

impl Opening<'_> {
    /// `before` has the same backing.
    pub(crate) fn open(&self, before: Option<&Held>) -> Held {
        let mut held = before.cloned().unwrap_or_else(|| Held {
            backing: self.location.backing.clone(),
            store: Err(String::new()),
            tap: Arc::default(),
            in_place: None,
            waiting: None,
            released: None,
            group: None,
            release: None,
            given_to: None,
        });
        let fence = self.wanted.node.fences.get(self.fileset.id);
        let standing = fence.as_ref().map(|it| it.standing(self.wanted.database, self.fileset));
        let fence_if = |wanted| fence.clone().filter(|_| standing == Some(wanted));
        held.given_to = fence_if(Standing::Undecided).map(|fence| fence.to);
        let void = fence_if(Standing::Void);
        held.store = match &self.location.backing {
            Backing::Exported(directory) | Backing::InPlace(directory) => {
                // Only a directory costs anything to open.
                let is_kept =
                    before.is_some_and(|it| it.usable_store().is_ok() || !self.wanted.recheck);
                match held.in_place.take_if(|store| store.is_displaced()) {
                    Some(store) => {
                        // The next pass looks at what is there now.
                        self.wanted.node.recheck_soon();
                        let cause = format!(
                            "{} has been unmounted, covered or moved",
                            directory.path.display()
                        );
                        self.wait(cause, Some(store.root()), &mut held)
                    }
                    None if is_kept => held.store.clone(),
                    None => self.in_place(directory, &mut held),
                }
            }
            Backing::Subtree { of, root } => self.subtree(*of, *root, &mut held),
            Backing::Managed { pool } if self.fileset.replica.is_some() => {
                self.replica(pool, &mut held)
            }
            Backing::Managed { pool } if self.fileset.copies.is_some() => {
                self.replicated(pool, &mut held)
            }
            Backing::Managed { pool } => self.managed(pool, void.as_ref(), &mut held),
        };
        if let Some(void) = void.filter(|_| held.store.is_ok()) {
            self.wanted.node.fences.remove(self.fileset.id, &void);
        }
        held
    }

    fn in_place(&self, directory: &Directory, held: &mut Held) -> Opened {
        let (id, Wanted { node, exports, .. }) = (self.fileset.id, self.wanted);
        held.waiting = None;
        let is_given = exports.get(&id).is_some_and(|given| given.path == directory.path);
        if matches!(self.location.backing, Backing::Exported(_)) && !is_given {
            return Err(NOT_EXPORTED.into());
        }
        match record::open(&node.state, id, directory) {
            Ok(store) => Ok(held.tap.wrap(held.in_place.insert(Arc::new(store)).clone())),
            Err(NotServed::Waiting { cause, root }) => self.wait(cause, root, held),
            Err(NotServed::Failed(cause)) => Err(cause),
        }
    }

    fn wait(&self, cause: String, root: Option<ObjectRef>, held: &mut Held) -> Opened {
        held.waiting = Some(cause);
        Ok(Arc::new(Unavailable::waiting(self.fileset.id, root)))
    }

    fn subtree(&self, of: FilesetId, root: ObjectRef, held: &mut Held) -> Opened {
        let whole = self.holdings.held(of).ok_or("the fileset that it is part of is not served")?;
        (held.tap, held.waiting) = (whole.tap.clone(), whole.waiting.clone());
        // Where the root's handle has not lasted, its junction still says which directory it is.
        let root = match (&whole.in_place, self.path_within(of)) {
            (Some(store), Some(path)) if !store.keeps_old_handles() => {
                // It is not found while it is ceded, during a move that may yet be undone.
                let last = held.store.as_ref().map_or(root, |store| store.root());
                directories(&**store, &path).ok().and_then(|mut dirs| dirs.pop()).unwrap_or(last)
            }
            _ => root,
        };
        Ok(Arc::new(Subtree::new(whole.store.clone()?, root)))
    }

    /// The names from the root of `whole` to this subtree's, which may lie in other subtrees.
    fn path_within(&self, whole: FilesetId) -> Option<Vec<Name>> {
        let (database, mut id, mut path) = (self.wanted.database, self.fileset.id, Vec::new());
        while id != whole {
            let place = database.mounts_of(id).find(|&it| database.junctions[it].covers_subtree)?;
            (id, path) = (place.within?, [place.path.names(), &path].concat());
        }
        Some(path)
    }

    fn managed(&self, pool: &Label, void: Option<&Fence>, held: &mut Held) -> Opened {
        let (id, storage) = (self.fileset.id, &self.wanted.node.storage);
        let offer = void.and_then(|fence| fence.offer.as_ref()).or(self.location.offer.as_ref());
        if let Some(offer) =
            offer.filter(|_| held.given_to.is_none() && storage.store(id).is_none())
        {
            let pool = storage_name(self.wanted.member, pool);
            storage.claim(&pool, offer).map_err(|cause| cause.to_string())?;
        }
        if held.group.take().is_some() || held.store.is_err() {
            replicated::dissolve(storage, self.wanted.database, id)
                .map_err(|cause| cause.to_string())?;
        }
        storage.store(id).map(|store| held.tap.wrap(store)).ok_or_else(|| self.why_missing(pool))
    }

    fn replicated(&self, pool: &Label, held: &mut Held) -> Opened {
        let group = self
            .wanted
            .node
            .group(self.wanted.member, self.fileset.id)
            .ok_or("it has not started")?;
        let (group, _) = held.group.insert((group.clone(), group.edition()));
        group.store().ok_or_else(|| self.why_missing(pool))
    }

    fn replica(&self, pool: &Label, held: &mut Held) -> Opened {
        let (id, node) = (self.fileset.id, self.wanted.node);
        let Some(release) = self.location.release else {
            (held.released, held.release) = (None, None);
            return Err("it has no release here, and one is being copied".into());
        };
        let edition = (
            release,
            node.storage.store(copy_of(id, release)).ok_or_else(|| self.why_missing(pool))?,
        );
        let released =
            held.released.get_or_insert_with(|| Released::new(id, edition.clone()).into());
        if released.current_release() != release {
            let _closed = node.gate(self.fileset).close();
            released.switch_to(edition);
        }
        held.release = Some(release);
        Ok(released.clone())
    }

    fn why_missing(&self, pool: &Label) -> String {
        let fault = self.holdings.pool_faults.get(pool).cloned();
        fault.unwrap_or_else(|| format!("the pool {pool} does not have it; is its disk mounted?"))
    }
}
