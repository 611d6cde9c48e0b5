//! A server's managed storage, as the cell sees it.

mod aside;
mod assembly;
mod audit;
mod audit_changes;
mod boundary;
mod check;
mod error;
mod filesets;
mod fingerprint;
mod handover;
mod heirs;
mod housekeeping;
mod import;
mod mend;
mod paths;
mod pools;
mod registry;
mod scrub;
mod settings;
mod shared;
mod touched;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;

use parking_lot::Mutex;

pub use assembly::{Assembly, Step, UNSEALED};
pub use check::Problem;
pub use error::{Cause, StorageError};
pub use filesets::NewFileset;
pub use fingerprint::Fingerprint;
pub use handover::Offer;
pub use mend::PATCH_BYTES;
pub use scrub::{DamagedPlace, Pace, Scrubbed};
pub use settings::Description;
pub use shared::Shared;
pub use touched::Touch;

use self::error::{Doing, Outcome};
use self::registry::Registry;
use super::config::Config;
use super::ops::image::Image;
use crate::{Error, FilesetId, Store};

/// All of one server's managed filesets and snapshots.
///
/// Every call blocks. Every administrative step is atomic, is on disk when it returns, and succeeds
/// without effect if it has been done before.
pub struct Storage {
    registry: Arc<Registry>,
    housekeeper: Mutex<Option<JoinHandle<()>>>,
}

impl Storage {
    /// Finds the filesets in the pools, which are given by name and directory. Those that a crash
    /// left open are recovered in the background, or when they are first used.
    pub fn open(
        config: Config,
        pools: impl IntoIterator<Item = (String, PathBuf)>,
    ) -> Result<Self, StorageError> {
        let storage = Self { registry: Arc::new(Registry::new(config)), housekeeper: None.into() };
        storage.add_pools(pools)?;
        let registry = storage.registry.clone();
        let thread = std::thread::Builder::new().name("managed-store".into());
        let thread = thread.spawn(move || housekeeping::run(&registry));
        let thread = thread.map_err(|error| Error::Io(error.to_string()));
        *storage.housekeeper.lock() = Some(thread.doing(|| "start a thread".into())?);
        Ok(storage)
    }

    /// The fileset or snapshot, if a pool holds it. This does no I/O. The store gives
    /// [`Error::Stale`] once the fileset has been destroyed, demoted or restored.
    pub fn store(&self, id: FilesetId) -> Option<Arc<dyn Store>> {
        Some(self.registry.find(id).ok()?)
    }

    /// The fileset or snapshot as a copy of it must see it. This does no I/O.
    pub fn image(&self, id: FilesetId) -> Result<Image, StorageError> {
        self.registry.find(id).map(Image).doing(|| format!("read fileset {id}"))
    }

    /// Does now what is otherwise done in time: frees what was deleted, writes everything out, and
    /// closes what is not in use.
    pub fn tidy(&self) -> Result<(), StorageError> {
        housekeeping::tidy(&self.registry).doing(|| "tidy the pools".into())
    }

    /// Waits for the calls in progress and writes everything out. Later calls get [`Error::Busy`].
    /// Dropping the storage does the same.
    pub fn shutdown(&self) -> Result<(), StorageError> {
        let server = &self.registry.server;
        server.is_stopped.store(true, SeqCst);
        server.wake_housekeeper();
        // A panic there has been printed, and left nothing that recovery cannot mend.
        self.housekeeper.lock().take().map(JoinHandle::join);
        let closed: Vec<_> = server.open_slots().iter().map(|slot| slot.close()).collect();
        closed.into_iter().collect::<crate::Result<()>>().doing(|| "close the pools".into())
    }

    fn owner(&self) -> u64 {
        self.registry.server.config.owner
    }
}

impl Drop for Storage {
    fn drop(&mut self) {
        if let Err(error) = self.shutdown() {
            tracing::error!("{error}");
        }
    }
}

fn refuse<T>(reason: impl Into<String>) -> Outcome<T> {
    Err(Cause::Refused(reason.into()))
}
