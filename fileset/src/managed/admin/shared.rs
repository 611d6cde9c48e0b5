//! One copy of a fileset that several servers change.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::error::{Doing, Outcome};
use super::filesets::{snapshot_in, take_snapshot};
use super::registry::Registry;
use super::{Storage, StorageError};
use crate::managed::disk::database;
use crate::managed::family::Family;
use crate::managed::family::reshape::Reshape;
use crate::managed::family::sharing::{Author, DeedCounts, SyncJournal};
use crate::managed::family::view::Rows;
use crate::managed::format::row::Key;
use crate::managed::ops::orphans;
use crate::managed::ops::store::{ManagedStore, Sharing};
use crate::{Error, FilesetId, ObjectId, ObjectRef, Result, Store, WriteVerifier};

/// Changes come through [`Shared::store`] with an author, or through [`Shared::repeat`], one at a
/// time and in the order of the journal. Nothing is synced for them.
///
/// Every call fails once the store has had to fall back to its database, which has fewer deeds.
pub struct Shared {
    registry: Arc<Registry>,
    own: Arc<ManagedStore>,
    verifier: WriteVerifier,
}

impl Storage {
    /// Changes nothing: a fileset becomes shared by [`Shared::count_from`].
    pub fn share(
        &self,
        id: FilesetId,
        sync: SyncJournal,
    ) -> std::result::Result<Shared, StorageError> {
        let shared = self.registry.find(id).and_then(|own| {
            let verifier = own.slot.family()?.verifier;
            own.slot.journals.write().insert(id, sync);
            Ok(Shared { registry: self.registry.clone(), own, verifier })
        });
        shared.doing(|| format!("open fileset {id}"))
    }

    /// Whether a client of this server has the file open. This does no I/O.
    pub fn is_retained(&self, id: FilesetId, file: ObjectRef) -> bool {
        self.registry
            .find(id)
            .is_ok_and(|own| own.slot.retained.is_retained((own.listed.space, file)))
    }

    /// Where the fileset's journal belongs, if a pool has the fileset. This does no I/O.
    pub fn journal_dir(&self, id: FilesetId) -> Option<PathBuf> {
        let slot = &self.registry.find(id).ok()?.slot;
        Some(slot.home.family_dir(slot.id).join(format!("journal.{id}")))
    }
}

impl Shared {
    /// Without an author it only reads.
    pub fn store<'a>(&self, author: Option<&'a Author<'a>>) -> impl Store + use<'a> {
        let (slot, listed) = (self.own.slot.clone(), self.own.listed);
        ManagedStore { slot, listed, access: Sharing { verifier: self.verifier, author } }
    }

    fn id(&self) -> FilesetId {
        self.own.listed.id
    }

    fn family(&self) -> Result<Arc<Family>> {
        self.own.slot.family_as_of(self.verifier)
    }

    /// Fails if it takes no more changes or its metadata is damaged, as opposed to a block.
    pub fn check_intact(&self) -> Result<()> {
        self.family()?.health.check()?;
        self.own.slot.damage.check()
    }

    /// How many deeds the database has. `None` if the fileset is not shared.
    pub fn saved_deeds(&self) -> Result<Option<u64>> {
        let counts: DeedCounts =
            self.family()?.readers.with(|it| database::load_or_default(it, "deeds"))?;
        Ok(counts.get(&self.id()).copied())
    }

    /// Puts the fileset on disk as it is, as the result of so many deeds. With `None` it is no
    /// longer shared.
    pub fn count_from(&self, deeds: Option<u64>) -> Result<()> {
        self.reshape(|Reshape { writer, batch, .. }| {
            match deeds {
                Some(deeds) => writer.deeds.insert(self.id(), deeds),
                None => writer.deeds.remove(&self.id()),
            };
            Ok(database::save(batch.connection, "deeds", &writer.deeds)?)
        })?;
        if deeds.is_none() {
            self.own.slot.journals.write().remove(&self.id());
            self.own.slot.retained.expect_reclaims();
            self.family()?.has_orphans.store(true, Relaxed);
            self.own.slot.needs_visit.store(true, Relaxed);
        }
        Ok(())
    }

    /// Makes another copy's update. Returns whether that has left a file without a name.
    pub fn repeat(&self, deed: &[u8]) -> Result<bool> {
        self.family()?.repeat(self.id(), deed)
    }

    pub fn write_out(&self) -> Result<()> {
        let family = self.family()?;
        family.checkpoint(&family.keeper.lock())
    }

    /// For a journal that has failed: the deeds that are only in memory are forgotten.
    pub fn abandon(&self, cause: Error) {
        self.family().map(|family| family.health.fail(cause)).ok();
    }

    /// Unlike [`Storage::snapshot`], it may use the pool's margin.
    pub fn snapshot(&self, snapshot: FilesetId) -> Result<()> {
        self.reshape(|Reshape { catalog, .. }| match catalog.members.contains_key(&snapshot) {
            true => Ok(()),
            false => take_snapshot(catalog, self.id(), snapshot),
        })
    }

    /// Its space is freed later.
    pub fn forget_snapshot(&self, snapshot: FilesetId) -> Result<()> {
        self.reshape(|Reshape { catalog, .. }| {
            if snapshot_in(catalog, snapshot).is_ok_and(|(_, of)| of == self.id()) {
                catalog.remove(snapshot);
            }
            Ok(())
        })?;
        self.own.slot.retained.is_reaping_due.store(true, SeqCst);
        Ok(())
    }

    fn reshape(&self, work: impl FnOnce(&mut Reshape) -> Outcome) -> Result<()> {
        let _open = self.family()?;
        let done = self.registry.administer_slot(&self.own.slot, |family| family.reshape(work));
        done.map_err(|cause| Error::Io(cause.to_string()))
    }

    /// Up to `limit` of the files that have no name, in order, from the first above `after`.
    pub fn orphans(&self, after: ObjectId, limit: usize) -> Result<Vec<ObjectRef>> {
        let range = Key::orphan(ObjectId(after.0.saturating_add(1)))..Key::orphans().end;
        self.family()?.read(self.own.entrance(), |view| {
            let inodes = view.scan(range.clone()).map(|row| view.inode(ObjectId(row?.0.index)));
            inodes.filter_map(Result::transpose).take(limit).map(|it| Ok(it?.object)).collect()
        })
    }

    /// Deletes a file if it has no name. Nothing else does, since it may be open at another copy.
    pub fn reap(&self, author: &Author, file: ObjectRef) -> Result<()> {
        let target = (self.id(), file.id);
        let family = self.family()?;
        orphans::delete_as(&family, Some(author), target, |_, it| {
            it.object == file && it.links == 0
        })
        .map(drop)
    }
}
