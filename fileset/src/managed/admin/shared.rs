//! One copy of a fileset that several servers change.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use bytes::Bytes;

use super::error::{Doing, Outcome};
use super::filesets::{fileset, snapshot_in, take_snapshot};
use super::registry::Registry;
use super::{Cause, Storage, StorageError};
use crate::managed::disk::database;
use crate::managed::disk::saved_records::SavedRecords;
use crate::managed::family::reshape::Reshape;
use crate::managed::family::sharing::{Author, RedoRecord};
use crate::managed::family::view::Rows;
use crate::managed::family::{Family, OLD_UPDATE_COUNTS};
use crate::managed::format::row::Key;
use crate::managed::format::update::ReplicationRecord;
use crate::managed::ops::store::{ManagedStore, Sharing};
use crate::managed::ops::{orphans, write};
use crate::{Error, FilesetId, ObjectId, ObjectRef, Result, Store, WriteVerifier};

/// Changes come through [`Shared::store`] with an author, or through [`Shared::repeat`], one at a
/// time. They are on disk only after [`Shared::sync`].
///
/// The calls that log records take them from a closure, which runs while no other update can be
/// made. So threads that share one queue of records log them in the order of that queue.
///
/// Every call fails once the store has had to fall back to what its disk has.
pub struct Shared {
    registry: Arc<Registry>,
    own: Arc<ManagedStore>,
    verifier: WriteVerifier,
}

impl Storage {
    /// Changes nothing: a fileset becomes replicated by [`Shared::replace_records`].
    pub fn share(&self, id: FilesetId) -> std::result::Result<Shared, StorageError> {
        let shared = self.registry.find(id).and_then(|own| {
            let verifier = own.slot.family()?.verifier;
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

    /// Whether this server's copy has the records of a replicated fileset. This opens no database.
    pub fn is_replicated(&self, id: FilesetId) -> bool {
        self.registry.is_replicated(id) || self.old_journal(id).is_some()
    }

    /// The directory in which format set 1 has left the fileset's records, until they are converted.
    pub fn old_journal(&self, id: FilesetId) -> Option<PathBuf> {
        let slot = &self.registry.find(id).ok()?.slot;
        Some(slot.home.family_dir(slot.id).join(format!("journal.{id}"))).filter(|dir| dir.exists())
    }
}

impl Shared {
    /// Without an author it only reads.
    pub fn store<'a>(&self, author: Option<&'a Author<'a>>) -> impl Store + use<'a> {
        let (slot, listed) = (self.own.slot.clone(), self.own.listed);
        ManagedStore { slot, listed, access: Sharing { verifier: self.verifier, author } }
    }

    pub(super) fn id(&self) -> FilesetId {
        self.own.listed.id
    }

    pub(super) fn family(&self) -> Result<Arc<Family>> {
        self.own.slot.family_as_of(self.verifier)
    }

    /// Fails if it takes no more changes or its metadata is damaged, as opposed to a block.
    pub fn check_intact(&self) -> Result<()> {
        self.family()?.health.check()?;
        self.own.slot.damage.check()
    }

    /// Puts the fileset on disk as it is, and gives the records that go with that state.
    pub fn records(&self) -> Result<SavedRecords> {
        self.write_out()?;
        self.family()?.readers.with(|it| SavedRecords::load(it, self.id()))
    }

    /// The [`RedoRecord::data`] of one of the [`Shared::records`]. `None` if a block is damaged.
    pub fn data_of(&self, record: &ReplicationRecord) -> Result<Option<Vec<Bytes>>> {
        let family = self.family()?;
        let read = |list| Ok(family.read_sound(list)?.map(Bytes::from));
        record.blocks.iter().map(read).collect()
    }

    /// Puts the fileset on disk as it is, with these records in place of all earlier ones. With `None`
    /// it is no longer replicated.
    pub fn replace_records(&self, records: Option<Vec<Bytes>>) -> Result<()> {
        let (id, is_replicated) = (self.id(), records.is_some());
        self.change_catalog(None, |Reshape { catalog, batch, .. }| {
            fileset(catalog, id)?;
            match is_replicated {
                true => catalog.replicated.0.insert(id),
                false => catalog.replicated.0.remove(&id),
            };
            let mut counts = old_update_counts(batch.connection)?;
            if counts.remove(&id).is_some() {
                database::save(batch.connection, OLD_UPDATE_COUNTS, &counts)?;
            }
            let records = records.into_iter().flatten().map(ReplicationRecord::new).collect();
            let new = SavedRecords { records, is_cut_short: false };
            Ok(SavedRecords::alter(batch, id, |saved| *saved = new)?)
        })?;
        if !is_replicated {
            self.own.slot.retained.expect_reclaims();
            self.family()?.has_orphans.store(true, Relaxed);
            self.own.slot.needs_visit.store(true, Relaxed);
        }
        Ok(())
    }

    /// How many of the updates in the [`Storage::old_journal`] the files have, if that is known.
    pub fn old_update_count(&self) -> Result<Option<u64>> {
        Ok(self.family()?.readers.with(old_update_counts)?.get(&self.id()).copied())
    }

    /// Makes another copy's update, whose own record is the last of `records`. Returns whether that
    /// has left a file without a name.
    pub fn repeat(&self, redo: &RedoRecord, records: impl FnOnce() -> Vec<Bytes>) -> Result<bool> {
        self.family()?.repeat(self.id(), redo, records)
    }

    /// For records that change no file.
    pub fn log(&self, records: impl FnOnce() -> Vec<Bytes>) -> Result<()> {
        self.family()?.log_records(self.id(), records)
    }

    /// Returns when all that has been logged is on disk. That takes one sync, and one more for each
    /// segment that has the blocks of large writes.
    pub fn sync(&self) -> Result<()> {
        write::sync_updates(&*self.family()?)
    }

    /// What filesets may still take of this copy's home pool. It does not open the family.
    pub fn available_bytes(&self) -> Result<u64> {
        self.own.slot.home.available_bytes()
    }

    /// Gives back to the pool what has been deleted in it and is not yet free.
    pub fn make_room(&self) -> Result<()> {
        let family = self.family()?;
        family.relieve(&family.home)
    }

    pub fn write_out(&self) -> Result<()> {
        self.family()?.write_out()
    }

    /// The updates that are only in memory are forgotten, as in a crash.
    pub fn abandon(&self, cause: Error) {
        self.family().map(|family| family.health.fail(cause)).ok();
    }

    /// The snapshot and `record` reach the disk together. Unlike [`Storage::snapshot`], it may use
    /// the pool's margin.
    pub fn snapshot(&self, snapshot: FilesetId, record: Option<Bytes>) -> Result<()> {
        self.change_catalog(record, |Reshape { catalog, .. }| {
            match catalog.members.contains_key(&snapshot) {
                true => Ok(()),
                false => take_snapshot(catalog, self.id(), snapshot),
            }
        })
    }

    /// Its space is freed later.
    pub fn forget_snapshot(&self, snapshot: FilesetId, record: Option<Bytes>) -> Result<()> {
        self.change_catalog(record, |Reshape { catalog, .. }| {
            if snapshot_in(catalog, snapshot).is_ok_and(|(_, of)| of == self.id()) {
                catalog.remove(snapshot);
            }
            Ok(())
        })?;
        self.free_later();
        Ok(())
    }

    /// Has the housekeeper free the rows that nobody sees any longer.
    pub(super) fn free_later(&self) {
        self.own.slot.retained.is_reaping_due.store(true, SeqCst);
    }

    /// As [`Shared::reshape`], for a change that only a fault can prevent.
    fn change_catalog(
        &self,
        record: Option<Bytes>,
        work: impl FnOnce(&mut Reshape) -> Outcome,
    ) -> Result<()> {
        self.reshape(record, work).map_err(|cause| match cause {
            Cause::Store(Error::NoSpace) => Error::NoSpace,
            cause => Error::Io(cause.to_string()),
        })
    }

    pub(super) fn reshape(
        &self,
        record: Option<Bytes>,
        work: impl FnOnce(&mut Reshape) -> Outcome,
    ) -> Outcome {
        let _open = self.family()?;
        let work = |reshape: &mut Reshape| {
            work(reshape)?;
            if let Some(record) = record.map(ReplicationRecord::new) {
                SavedRecords::alter(&mut reshape.batch, self.id(), |it| it.records.push(record))?;
            }
            Ok(())
        };
        self.registry.administer_slot(&self.own.slot, |family| family.reshape(work))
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

fn old_update_counts(connection: &rusqlite::Connection) -> Result<BTreeMap<FilesetId, u64>> {
    database::load_or_default(connection, OLD_UPDATE_COUNTS)
}
