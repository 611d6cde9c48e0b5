//! Calls on ranges of a file that write little or no data: reserving, punching, cloning, copying.

use std::ops::Range;

use super::read::{Map, blocks_of};
use super::write::{self, WRITE_BYTES_MAX, end_of};
use super::{Call, orphans};
use crate::managed::family::draft::Draft;
use crate::managed::family::room::Need;
use crate::managed::family::view::{Rows, View};
use crate::managed::format::blocks::{BLOCK_BYTES, Block, CHUNK_BLOCKS, chunks_of, within_chunk};
use crate::managed::format::row::{Inode, Key};
use crate::managed::format::update::Edit;
use crate::{CopyRange, Error, ObjectRef, Result, Stability, Written};

const RESERVE_STEP_BYTES: u64 = 256 << 20;
/// A clone is one update, so its map must fit in memory: 16 GiB of data.
const CLONE_CHUNKS_MAX: u64 = 16_384;
const COPY_CLONE_BYTES: Range<u64> = 1 << 20..1 << 30;

impl Call<'_> {
    /// The range is charged to the quota, and must fit in the pool now. The pool cannot hold room
    /// for it, since every write goes to a new block.
    pub(super) fn allocate(self, file: ObjectRef, offset: u64, length: u64) -> Result<()> {
        let end = end_of(offset, length)?;
        let (pool, new_bytes) = self.inspect(file, |view, file| {
            file.require_file()?;
            Ok((view.pool_for(file, end), unreserved_bytes(view, file, offset..end)?))
        })?;
        if length == 0 {
            return Err(Error::Invalid);
        }
        self.update(file, Need::Upkeep, |draft, _| draft.check_quota(new_bytes))?;
        self.family.require_room(&*self.family.segments.pool(pool)?, Need::Growth(new_bytes))?;
        for start in (offset..end).step_by(RESERVE_STEP_BYTES as usize) {
            let stop = end.min(start + RESERVE_STEP_BYTES);
            let reserve = |draft: &mut Draft, _| {
                let Range { start: first, end } = blocks_of(&(start..stop));
                draft.edit(Edit::Reserve { file: file.id, first, end })?;
                draft
                    .modify(file.id, |inode| inode.size_bytes = inode.size_bytes.max(stop))
                    .map(drop)
            };
            match stop < end {
                true => self.step(file, Need::Growth(0), reserve)?,
                false => self.update(file, Need::Growth(0), reserve)?.0,
            }
        }
        self.family.log.sync(self.family.log.last())
    }

    pub(super) fn deallocate(self, file: ObjectRef, offset: u64, length: u64) -> Result<()> {
        let bytes = offset..offset.saturating_add(length);
        self.thin_out(file, bytes.clone())?;
        self.change(file, Need::Upkeep, |draft, inode| {
            write::zero(draft, &inode, bytes)?;
            draft.modify(file.id, |_| {}).map(drop)
        })
    }

    /// Discards blocks of a huge range until one update can do the rest. Refuses what is no file.
    pub(super) fn thin_out(self, file: ObjectRef, bytes: Range<u64>) -> Result<()> {
        let step = |view: View, file: &Inode| {
            file.require_file()?;
            orphans::first_step(&view, file, &write::whole_blocks(file, &bytes))
        };
        while let Some(Range { start: first, end }) = self.inspect(file, step)? {
            self.step(file, Need::Upkeep, |draft, _| {
                draft.edit(Edit::Discard { file: file.id, first, end })?;
                draft.modify(file.id, |_| {}).map(drop)
            })?;
        }
        Ok(())
    }

    pub(super) fn copy(self, range: CopyRange) -> Result<Written> {
        let length = range.length.min(COPY_CLONE_BYTES.end) / BLOCK_BYTES * BLOCK_BYTES;
        if length >= COPY_CLONE_BYTES.start {
            match self.clone_range(CopyRange { length, ..range }) {
                Ok(()) => return Ok(Written { count: length, verifier: self.family.verifier }),
                Err(Error::Invalid | Error::CrossDevice) => {}
                Err(error) => return Err(error),
            }
        }
        let count = range.length.min(WRITE_BYTES_MAX as u64) as u32;
        let read = self.read(range.source, range.source_offset, count)?;
        self.write(range.target, range.target_offset, &read.data, Stability::Unstable)
    }

    pub(super) fn clone_range(self, range: CopyRange) -> Result<()> {
        let end = end_of(range.target_offset, range.length)?;
        // The clone is stable, so the blocks that it shares must be.
        write::sync_blocks_of(self.family, range.source.id)?;
        // A row of 256 blocks takes about 1.3 KiB, in the database and in its write-ahead log.
        let need = Need::Growth(range.length.min(CLONE_CHUNKS_MAX << 20) / 256);
        self.change(range.target, need, |draft, target| {
            let source = self.beside(draft, range.source)?;
            check_clone(draft, &source, &target, range)?;
            share(draft, &source, &target, range)?;
            draft
                .modify(target.id(), |inode| inode.size_bytes = inode.size_bytes.max(end))
                .map(drop)
        })
    }
}

fn unreserved_bytes(view: View, file: &Inode, bytes: Range<u64>) -> Result<u64> {
    let blocks = blocks_of(&bytes);
    let mut holes = blocks.end - blocks.start;
    for row in view.scan(Key::chunks(file.id(), chunks_of(&blocks))) {
        let (key, row) = row?;
        let list = row.blocks().ok_or_else(|| key.damaged())?;
        let is_charged = |index: &u64| list.get(index % CHUNK_BLOCKS) != Block::Hole;
        holes -= within_chunk(&blocks, key.index).filter(is_charged).count() as u64;
    }
    let is_inline = blocks.contains(&0) && file.holds.inline_bytes > 0;
    Ok(holes.saturating_sub(is_inline.into()) * BLOCK_BYTES)
}

/// RFC 7862, 15.13.3: the range is aligned, though it may end where the source does.
fn check_clone(draft: &Draft, source: &Inode, target: &Inode, range: CopyRange) -> Result<()> {
    source.require_file().and(target.require_file())?;
    let CopyRange { source_offset, target_offset, length, .. } = range;
    let source_end = end_of(source_offset, length)?;
    let is_aligned = |bytes: u64| bytes.is_multiple_of(BLOCK_BYTES);
    let overlaps = source.id() == target.id() && source_offset.abs_diff(target_offset) < length;
    let ends_well =
        source_end == source.size_bytes || source_end < source.size_bytes && is_aligned(length);
    if !is_aligned(source_offset) || !is_aligned(target_offset) || !ends_well || overlaps {
        return Err(Error::Invalid);
    }
    for (file, offset) in [(source, source_offset), (target, target_offset)] {
        let chunks = chunks_of(&blocks_of(&(offset..offset + length)));
        let may_be_huge = file.holds.blocks.min(chunks.end - chunks.start) > CLONE_CHUNKS_MAX;
        let mut rows = draft.scan(Key::chunks(file.id(), chunks));
        if may_be_huge && rows.nth(CLONE_CHUNKS_MAX as usize).is_some() {
            return Err(Error::Unsupported);
        }
    }
    Ok(())
}

/// An inline block and a last, partial one are copied. The rest is shared.
fn share(draft: &mut Draft, source: &Inode, target: &Inode, range: CopyRange) -> Result<()> {
    let CopyRange { source_offset, target_offset, length, .. } = range;
    let is_inline = source_offset == 0 && source.holds.inline_bytes > 0;
    let start = if is_inline { length.min(BLOCK_BYTES) } else { 0 };
    let stop = (length / BLOCK_BYTES * BLOCK_BYTES).max(start);
    let pool = draft.view.pool_for(target, target_offset + length);
    for part in [0..start, stop..length] {
        let bytes = source_offset + part.start..source_offset + part.end;
        let data = Map::of(&draft.view, source, bytes)?.fetch(draft.family)?;
        write::put_logged(draft, target.id(), pool, target_offset + part.start, &data)?;
    }
    if start == stop {
        return Ok(());
    }
    draft.edit(Edit::Share {
        file: target.id(),
        first: (target_offset + start) / BLOCK_BYTES,
        end: (target_offset + stop) / BLOCK_BYTES,
        source: source.id(),
        source_first: (source_offset + start) / BLOCK_BYTES,
    })
}
