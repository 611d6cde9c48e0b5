//! Restore, promote, demote and fork, made so that every copy of a replicated fileset comes out the same.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::error::Outcome;
use super::shared::Shared;
use super::{Cause, boundary, filesets};
use crate::managed::disk::saved_records::SavedRecords;
use crate::managed::disk::versions;
use crate::managed::family::reshape::{Moment, Reshape};
use crate::managed::format::row::Key;
use crate::managed::format::update::ReplicationRecord;
use crate::{FilesetId, Name, ObjectRef};

/// A change to the whole of a fileset. [`Storage`](super::Storage) describes each.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Restructuring {
    Restore {
        snapshot: FilesetId,
        request: u64,
    },
    /// The child is replicated too, and starts with `records`.
    Promote {
        dir: ObjectRef,
        child: FilesetId,
        records: Vec<Bytes>,
    },
    Demote {
        child: FilesetId,
        dir: ObjectRef,
        name: Name,
    },
}

impl Restructuring {
    fn make(&self, reshape: &mut Reshape, id: FilesetId) -> Outcome {
        match *self {
            Self::Restore { snapshot, request } => {
                filesets::restore(reshape, id, snapshot, request)
            }
            Self::Promote { dir, child, ref records } => {
                boundary::promote(reshape, id, dir, child)?;
                replicate(reshape, child, records)
            }
            Self::Demote { child, dir, ref name } => {
                boundary::demote(reshape, child, id, (dir, name))
            }
        }
    }
}

fn replicate(reshape: &mut Reshape, id: FilesetId, records: &[Bytes]) -> Outcome {
    reshape.catalog.replicated.0.insert(id);
    let records = records.iter().cloned().map(ReplicationRecord::new).collect();
    Ok(SavedRecords::alter(&mut reshape.batch, id, |saved| saved.records = records)?)
}

impl Shared {
    /// Works the change out and drops it, since no copy may refuse one that the others have been sent.
    /// Returns the time at which they are all to make it, and those of `files` that a promote moves.
    pub fn rehearse(
        &self,
        change: &Restructuring,
        files: &[ObjectRef],
    ) -> Result<(Moment, Vec<ObjectRef>), Cause> {
        self.family()?.rehearse(|reshape| {
            change.make(reshape, self.id())?;
            let mut moved = Vec::new();
            if let Restructuring::Promote { child, .. } = change {
                let catalog = &reshape.catalog;
                let lineage = &catalog.history.lineages()[&catalog.members[child].layer];
                for &file in files {
                    let row =
                        versions::get(reshape.batch.connection, lineage, &Key::inode(file.id))?;
                    moved.extend(row.map(|_| file));
                }
            }
            Ok((reshape.next_moment(), moved))
        })
    }

    /// The change and `record` reach the disk together. After a restore, the fileset must be opened anew.
    pub fn restructure(
        &self,
        change: &Restructuring,
        moment: Moment,
        record: Bytes,
    ) -> Result<(), Cause> {
        self.reshape(Some(record), |reshape| {
            reshape.moment = Some(moment);
            change.make(reshape, self.id())
        })?;
        self.free_later();
        Ok(())
    }

    /// As [`Storage::fork`](super::Storage::fork). The fork is replicated, and starts with `records`.
    pub fn fork(
        &self,
        snapshot: FilesetId,
        new: FilesetId,
        records: &[Bytes],
    ) -> Result<(), Cause> {
        self.reshape(None, |reshape| {
            if reshape.catalog.members.contains_key(&new) {
                return Ok(());
            }
            filesets::fork(&mut reshape.catalog, snapshot, new)?;
            replicate(reshape, new, records)
        })
    }
}
