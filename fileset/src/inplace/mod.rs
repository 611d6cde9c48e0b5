//! The in-place store: an existing directory, served as it is while others may write to it.
//!
//! An object's id is its inode number. Every call finds its object afresh: `hints` suggest a path,
//! `tree` opens that path without leaving the directory, and `resolve` checks what was opened, or
//! has `scan` look for it. The call then acts on the checked descriptor, never on a path.
//!
//! Nothing that is remembered is needed for a right answer. The tables of hints, listings and
//! descriptors have one limit for the whole process, however many stores it opens.

mod absent;
mod acls;
mod backing;
mod ceded;
mod change;
mod chores;
mod copying;
mod create;
mod data;
mod descriptors;
mod durability;
mod entries;
mod errno;
mod generation;
mod glance;
mod hints;
mod index;
mod listing;
mod locks;
mod names;
mod open;
mod owner;
mod resolve;
mod retained;
mod root;
mod scan;
mod set_attrs;
mod shelf;
mod shortcut;
mod snapshot;
mod store;
mod stripes;
mod sweep;
mod sys;
mod tree;
mod walk;
mod watches;
mod xattr;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

pub use locks::KernelLocks;
pub use open::OpenError;
pub use root::{DirectoryIdentity, RootDirectory};

use crate::ObjectSpace;

/// A [`Store`](crate::Store) that serves an existing directory and leaves nothing of its own there.
pub struct InPlaceStore {
    export: Arc<Export>,
}

/// A store's state, which it shares with the thread that does the `chores`.
struct Export {
    key: StoreKey,
    space: ObjectSpace,
    tree: tree::Tree,
    backing: backing::Backing,
    hints: hints::Hints,
    scan: scan::Scan,
    sweep: Mutex<Option<sweep::Sweep>>,
    retained: retained::Retained,
    ceded: ceded::Ceded,
    disk: Arc<durability::Disk>,
    listings: &'static listing::Listings,
    /// Written during each of our renames, so that a reader sees names and hints agree.
    renames: RwLock<()>,
}

/// One opening of one store, in the tables that all stores share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct StoreKey(u64);

impl StoreKey {
    fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}
