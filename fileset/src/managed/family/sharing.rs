//! Updates of a fileset that other servers have copies of.
//!
//! They go into the family's log like any others. Each also yields a [`RedoRecord`] for the other
//! copies, and is logged together with the replication protocol's record of it. So after a crash the
//! files and the protocol's records end at the same update.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::draft::Draft;
use super::recovery::LOST_CHANGES;
use super::room::Need;
use super::view::{Rows, View};
use super::{Family, Writer};
use crate::managed::disk::pool::Pool;
use crate::managed::format::blocks::{BLOCK_BYTES, BlockList, PoolIndex, SEGMENT_BLOCKS, padding};
use crate::managed::format::row::Inode;
use crate::managed::format::update::{Counters, Edit, ReplicationRecord, Sequence};
use crate::managed::format::wire::{Wire, wire};
use crate::{Change, Error, FilesetId, ObjectGeneration, ObjectId, ObjectRef, Result};

/// An update, in a form that gives the same result in any copy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RedoRecord {
    /// They have no block addresses.
    pub edits: Bytes,
    /// The blocks are so few that each copy also writes them to its log, which saves it a sync.
    pub is_data_logged: bool,
    /// The blocks that the edits write, in order. They are not encoded with the rest, so that they
    /// can be stored and sent without being copied.
    #[serde(skip)]
    pub data: Vec<Bytes>,
}

/// An update that this copy has worked out, and that no reader can see yet.
pub struct NewUpdate {
    pub redo: RedoRecord,
    pub born: Option<ObjectRef>,
    /// False for a step of a call that takes several updates and has yet to make its last.
    pub is_last: bool,
}

/// On whose behalf a replicated fileset is changed.
pub struct Author<'a> {
    /// New objects get ids that leave `rank` when divided by `ranks`.
    pub rank: u64,
    pub ranks: u64,
    /// How often updates may have been lost since the last that was kept. Change values leap theirs.
    pub leaps: u64,
    /// The buffer that the call's data lies in, if any. A redo record then shares it.
    pub buffer: Option<&'a Bytes>,
    /// Is called for each update, and returns the protocol's records that are to be logged with it.
    /// The last of them is that of the update itself.
    pub record: &'a (dyn Fn(NewUpdate) -> Vec<Bytes> + Sync),
}

struct RedoEdits {
    counters: Counters,
    /// One that writes blocks and has no data of its own takes the next of [`RedoRecord::data`].
    edits: Vec<Edit>,
}

wire!(struct RedoEdits { counters, edits });

#[cfg(any(fuzzing, clippy))]
impl RedoRecord {
    /// For `fuzz/`.
    pub fn rewrite_edits(bytes: &[u8]) -> Option<Vec<u8>> {
        RedoEdits::decode(bytes).map(|edits| edits.encode())
    }
}

impl<'a> Author<'a> {
    /// One whose updates are of no interest to any protocol.
    pub fn alone(record: &'a (dyn Fn(NewUpdate) -> Vec<Bytes> + Sync)) -> Self {
        Self { rank: 0, ranks: 1, leaps: 0, buffer: None, record }
    }

    pub(crate) fn share(&self, data: &[u8]) -> Bytes {
        let buffer = self.buffer.filter(|it| it.as_ptr_range().contains(&data.as_ptr()));
        buffer.map_or_else(|| Bytes::copy_from_slice(data), |buffer| buffer.slice_ref(data))
    }
}

/// The last record is that of an update, whose data this copy has put into `blocks`.
fn with_blocks(records: Vec<Bytes>, blocks: Vec<BlockList>) -> Vec<ReplicationRecord> {
    let mut records = Vec::from_iter(records.into_iter().map(ReplicationRecord::new));
    if let Some(last) = records.last_mut() {
        last.blocks = blocks;
    }
    records
}

impl Draft<'_, '_> {
    /// Comes before the first edit. A replicated fileset takes no update without an author.
    pub(crate) fn attribute(&mut self, author: Option<&Author>) -> Result<()> {
        if self.view.is_replicated() != author.is_some() {
            return Err(Error::Busy);
        }
        if let Some(author) = author {
            let leap = author.leaps.saturating_mul(LOST_CHANGES);
            self.change = Change(self.change.0.saturating_add(leap));
            (self.counters.change, self.ranking) = (self.change, Some((author.rank, author.ranks)));
        }
        Ok(())
    }

    /// As [`Draft::publish`]. An author decides for itself when the log is to be synced.
    pub(crate) fn publish_for(self, author: Option<&Author>, writer: &mut Writer) -> Sequence {
        let Some(author) = author else { return self.publish(writer) };
        if !self.edits.is_empty() {
            self.publish_as(author, writer);
        }
        Sequence::default()
    }

    fn publish_as(mut self, author: &Author, writer: &mut Writer) {
        let (mut edits, mut pieces, mut lists) = (self.edits.clone(), Vec::new(), Vec::new());
        let is_data_logged = self.unlogged_data.is_none();
        for edit in &mut edits {
            match edit {
                Edit::Blocks { blocks, data, .. } => {
                    lists.push(std::mem::take(blocks));
                    pieces.extend(data.take().or_else(|| self.unlogged_data.take()));
                }
                // A copy that was filled after a restore has the floor in its inodes, and no other.
                Edit::Inode { inode } if inode.change < self.view.lens.member.change_floor => {
                    Arc::make_mut(inode).change = self.view.lens.member.change_floor
                }
                _ => {}
            }
        }
        let born = Some(self.counters.object).filter(|id| *id != writer.counters.object);
        let born = born.map(|id| ObjectRef { id, generation: ObjectGeneration(self.change.0) });
        let edits = Bytes::from(RedoEdits { counters: self.counters, edits }.encode());
        let redo = RedoRecord { edits, is_data_logged, data: pieces };
        let records = (author.record)(NewUpdate { redo, born, is_last: true });
        self.publish_with(with_blocks(records, lists), writer);
    }

    /// Pools and addresses are each copy's own, and so is whether a file's first block is inline.
    /// Returns where the blocks of [`RedoRecord::data`] have gone.
    fn repeat(&mut self, edits: Vec<Edit>, redo: &RedoRecord) -> Result<Vec<BlockList>> {
        let (mut pieces, mut lists) = (redo.data.iter(), Vec::new());
        for edit in edits {
            match edit {
                Edit::Blocks { file, first, data: Some(data), .. } => {
                    self.store_blocks(file, first, &data, redo.is_data_logged)?;
                }
                Edit::Blocks { file, first, data: None, .. } => {
                    let data = pieces.next().ok_or_else(unreadable)?;
                    lists.push(self.store_blocks(file, first, data, redo.is_data_logged)?);
                }
                edit => self.repeat_edit(edit)?,
            }
        }
        Ok(lists)
    }

    fn repeat_edit(&mut self, edit: Edit) -> Result<()> {
        match edit {
            Edit::Inode { inode } => {
                let pool = self.inode(inode.id())?.and_then(|own| own.pool);
                let inode = Arc::new(Inode { pool, ..Arc::unwrap_or_clone(inode) });
                self.edit(Edit::Inode { inode })
            }
            Edit::Entry { ref name, child: Some(child), .. } => {
                let pool = self.view.shape.catalog.pool_for_name(&self.view.lens.member, name);
                if let Some(own) = self.inode(child)?.filter(|it| pool.is_some() && !it.is_dir()) {
                    self.edit(Edit::Inode { inode: Arc::new(Inode { pool, ..(*own).clone() }) })?;
                }
                self.edit(edit)
            }
            Edit::Share { file, first, end, source, source_first: 0 } if first < end => {
                let inline = self.inline(&*self.known_inode(source)?)?;
                self.edit(edit)?;
                // That has shared only blocks, and an inline one is none.
                inline.map_or(Ok(()), |it| {
                    let block = [&it, padding(&it)].concat().into();
                    self.store_blocks(file, first, &block, true).map(drop)
                })
            }
            // A large file is deleted in steps, and a transfer leaves out one that is half gone.
            Edit::Discard { file: object, .. } | Edit::Forget { object }
                if self.inode(object)?.is_none() =>
            {
                Ok(())
            }
            edit => self.edit(edit),
        }
    }

    fn store_blocks(
        &mut self,
        file: ObjectId,
        first: u64,
        data: &Bytes,
        is_logged: bool,
    ) -> Result<BlockList> {
        let length = data.len() as u64;
        if !length.is_multiple_of(BLOCK_BYTES)
            || !(1..=SEGMENT_BLOCKS).contains(&(length / BLOCK_BYTES))
        {
            return Err(unreadable());
        }
        let end = first.saturating_mul(BLOCK_BYTES).saturating_add(length);
        let pool = self.view.pool_for(&*self.known_inode(file)?, end);
        // This copy cannot refuse the update, and only its home has promised room for it.
        let has_room = |pool: Arc<Pool>| Ok(pool.has_ample_room(length) || pool.can_grow(length)?);
        let fits = pool == PoolIndex::HOME || self.family.segments.pool(pool).and_then(has_room)?;
        let pool = if fits { pool } else { PoolIndex::HOME };
        let (placed, blocks) = self.family.place(pool, file, data)?;
        self.placed.push(placed);
        let data = is_logged.then(|| data.clone());
        self.edit(Edit::Blocks { file, first, blocks: blocks.clone(), data })?;
        Ok(blocks)
    }
}

fn unreadable() -> Error {
    Error::Io("another location's update cannot be read; run the same version on all".into())
}

impl Family {
    /// Its author has checked the quota, and it may use the pool's margin. Returns whether it has
    /// taken an object's last name.
    pub(crate) fn repeat(
        &self,
        id: FilesetId,
        redo: &RedoRecord,
        records: impl FnOnce() -> Vec<Bytes>,
    ) -> Result<bool> {
        let RedoEdits { counters, edits } =
            RedoEdits::decode(&redo.edits).ok_or_else(unreadable)?;
        self.admit(Need::Upkeep)?;
        let (mut writer, shape) = (self.writer.lock(), self.shape());
        let mut draft = self.draft_of_replicated(View::new(self, &shape, id)?, &writer)?;
        draft.counters.change = writer.counters.change.max(counters.change);
        draft.counters.object = writer.counters.object.max(counters.object);
        let orphans =
            edits.iter().any(|it| matches!(it, Edit::Inode { inode } if inode.links == 0));
        let blocks = draft.repeat(edits, redo)?;
        draft.publish_with(with_blocks(records(), blocks), &mut writer);
        Ok(orphans)
    }

    /// Logs records that change no file. They are small, and a full pool must not keep a location
    /// out of its view, so this asks for no room.
    pub(crate) fn log_records(
        &self,
        id: FilesetId,
        records: impl FnOnce() -> Vec<Bytes>,
    ) -> Result<()> {
        self.health.check()?;
        self.prepare_log()?;
        let (mut writer, shape) = (self.writer.lock(), self.shape());
        let draft = self.draft_of_replicated(View::new(self, &shape, id)?, &writer)?;
        let records = with_blocks(records(), Vec::new());
        if !records.is_empty() {
            draft.publish_with(records, &mut writer);
        }
        Ok(())
    }

    fn draft_of_replicated<'a>(&self, view: View<'a>, writer: &Writer) -> Result<Draft<'a, '_>> {
        if !view.is_replicated() {
            return Err(Error::Io(format!("{} is no longer replicated", view.lens.id)));
        }
        Draft::new(self, view, writer)
    }
}
