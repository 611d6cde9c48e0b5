//! One location on this server, opened.

use std::sync::Arc;

use celldb::{Backing, Directory, Fileset, Location};
use fileset::{FilesetId, InPlaceStore, ObjectSpace, Store, Subtree};
use names::Label;
use transfer::{Tap, copy_of};

use crate::fences::{Fence, Standing};
use crate::pools::storage_name;
use crate::released::Released;
use crate::replicated::{self, Group};
use crate::stores::{Holdings, Wanted};

pub(crate) const NOT_EXPORTED: &str = "glamourd was started without its --export";

pub(crate) type Opened = Result<Arc<dyn Store>, String>;

#[derive(Clone)]
pub(crate) struct Held {
    pub backing: Backing,
    /// Changes go through `tap`, which a subtree shares with its whole.
    pub store: Opened,
    pub tap: Arc<Tap>,
    pub in_place: Option<Arc<InPlaceStore>>,
    pub released: Option<Arc<Released>>,
    /// With the edition that it had when the tree was built.
    pub group: Option<(Arc<Group>, u64)>,
    /// The release that clients see, of a replica.
    pub release: Option<FilesetId>,
    /// Set while the cell may yet decide that it is another server's.
    pub given_to: Option<Label>,
}

impl Held {
    /// What is on this server's disk, for those who must not wait for other servers.
    pub(crate) fn own_copy(&self) -> Option<Arc<dyn Store>> {
        self.group.as_ref().map_or_else(|| self.store.clone().ok(), |(group, _)| group.own_copy())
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
                let is_kept = before.is_some() && (held.store.is_ok() || !self.wanted.recheck);
                if is_kept { held.store.clone() } else { self.in_place(directory, &mut held) }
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
        let is_given = exports.get(&id).is_some_and(|given| given.path == directory.path);
        if matches!(self.location.backing, Backing::Exported(_)) && !is_given {
            return Err(NOT_EXPORTED.into());
        }
        let store = InPlaceStore::open(&directory.path, &node.state.index(id), ObjectSpace(id.0));
        let store = Arc::new(store.map_err(|cause| cause.to_string())?);
        held.in_place = Some(store.clone());
        Ok(held.tap.wrap(store))
    }

    fn subtree(&self, of: FilesetId, root: fileset::ObjectRef, held: &mut Held) -> Opened {
        let whole = self.holdings.held(of).ok_or("the fileset that it is part of is not served")?;
        held.tap = whole.tap.clone();
        Ok(Arc::new(Subtree::new(whole.store.clone()?, root)))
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
        let release = self.location.release.ok_or("it has no release")?;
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
