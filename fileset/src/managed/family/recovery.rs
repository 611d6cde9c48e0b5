//! Replaying the log after a crash.

use std::collections::BTreeSet;

use super::draft::Draft;
use super::space::Placed;
use super::view::{Rows, View};
use super::{Family, Keeper};
use crate::managed::disk::database;
use crate::managed::disk::frame::{self, Record};
use crate::managed::format::blocks::{BLOCK_BYTES, BlockList, Run};
use crate::managed::format::update::{Edit, Update};
use crate::{Change, FilesetId, ObjectId, Result};

/// Updates that were lost had change values that clients may have seen. None can be further ahead
/// of the last one that was kept than this, even if the clock has been set back since.
pub(super) const LOST_CHANGES: u64 = 60_000_000_000;

impl Family {
    /// Brings the log's updates back into memory.
    pub(super) fn replay(&self) -> Result<()> {
        let records = frame::read_log(&self.dir, self.shape().catalog.salt, self.log.last())?;
        let blocks_synced = records.iter().map(|it| it.blocks_synced).max().unwrap_or_default();
        let mut torn = BTreeSet::new();
        for Record { sequence, update, .. } in records {
            if let Some(update) = update {
                self.replay_update(update, sequence <= blocks_synced, &mut torn)?;
            }
            self.log.resume_after(sequence);
        }
        self.renew_changes(torn)
    }

    fn replay_update(
        &self,
        update: Update,
        has_synced_blocks: bool,
        torn: &mut BTreeSet<(FilesetId, ObjectId)>,
    ) -> Result<()> {
        let (mut writer, shape) = (self.writer.lock(), self.shape());
        let mut draft = Draft::new(self, View::new(self, &shape, update.fileset)?, &writer)?;
        draft.counters = update.counters;
        for edit in update.edits {
            let Edit::Blocks { file, first, blocks, data } = &edit else {
                draft.edit(edit)?;
                continue;
            };
            // One write is one run.
            let [run] = blocks.runs()[..] else { unreachable!("a checksummed record is sound") };
            draft.placed.push(Placed::new(self, run));
            if let Some(data) = data {
                self.segments.write(run, data)?;
            } else if !has_synced_blocks {
                if !self.salvage(&mut draft, *file, *first, run, blocks)? {
                    torn.insert((update.fileset, *file));
                }
                continue;
            }
            draft.edit(edit)?;
        }
        draft.install(&mut writer, 0);
        Ok(())
    }

    /// Applies those blocks of an unstable write that reached the disk, and returns whether all
    /// did. The file keeps its older contents where they did not.
    fn salvage(
        &self,
        draft: &mut Draft,
        file: ObjectId,
        first: u64,
        run: Run,
        list: &BlockList,
    ) -> Result<bool> {
        // Without its pool, nobody can tell whether the write is there.
        self.segments.pool(run.segment().pool())?;
        let mut data = vec![0; run.bytes() as usize];
        let is_readable = self.segments.read(run, &mut data).is_ok();
        let blocks = data.chunks(BLOCK_BYTES as usize).zip(&list.0).zip(0..);
        let arrived = blocks.filter(|((data, block), _)| is_readable && block.matches(data));
        let parts = Run::gather(arrived.map(|(_, index)| index));
        for part in &parts {
            // It may be only in the page cache, which keeps what failed to be written.
            let bytes = &data[part.offset_bytes() as usize..][..part.bytes() as usize];
            self.segments.write(Run { start: run.start + part.start, ..*part }, bytes)?;
            let blocks = BlockList(list.0[part.start as usize..part.end() as usize].to_vec());
            draft.edit(Edit::Blocks { file, first: first + part.start, blocks, data: None })?;
        }
        Ok(parts.first().is_some_and(|part| part.blocks == run.blocks))
    }

    /// Torn files are not what their change values stood for, so they get new ones.
    fn renew_changes(&self, torn: BTreeSet<(FilesetId, ObjectId)>) -> Result<()> {
        let (mut writer, shape) = (self.writer.lock(), self.shape());
        writer.counters.change = Change(writer.counters.change.0.saturating_add(LOST_CHANGES));
        for (fileset, file) in torn {
            let mut draft = Draft::new(self, View::new(self, &shape, fileset)?, &writer)?;
            if draft.inode(file)?.is_some() {
                draft.touch(file, |_| {})?;
                draft.install(&mut writer, 0);
            }
        }
        Ok(())
    }

    /// Until this has worked, the family can be read and not changed.
    pub(super) fn finish_recovery(&self, keeper: &mut Keeper) -> Result<()> {
        if keeper.is_recovering {
            self.checkpoint(keeper)?;
            // This also syncs a commit that the crash left in the page cache, before we act on it.
            database::save(&keeper.connection, "progress", &self.progress(&self.writer.lock()))?;
            self.sweep(keeper)?;
            self.leave_notice(keeper)?;
            self.log.remove()?;
            keeper.is_recovering = false;
        }
        Ok(())
    }

    pub(super) fn start_log(&self, keeper: &mut Keeper) -> Result<()> {
        if !self.log.is_started() {
            self.home.dig_deep()?;
            self.finish_recovery(keeper)?;
            self.resume_allocating(keeper)?;
            self.log.start()?;
        }
        Ok(())
    }
}
