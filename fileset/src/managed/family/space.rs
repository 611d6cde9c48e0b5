//! Taking blocks from the pools and giving them back.

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::{Family, Keeper};
use crate::managed::disk::{counts, names_in};
use crate::managed::format::blocks::{BLOCK_BYTES, BlockList, PoolIndex, Run, SegmentId, padding};
use crate::{Error, ObjectId, Result};

const SPARE_TIME: Duration = Duration::from_secs(10);
const SPARE_RUNS_MAX: usize = 1 << 16;
const SPARE_MAX_BYTES: u64 = 1 << 30;

/// Blocks that are written and that nothing refers to yet. They are freed unless they are kept.
pub(crate) struct Placed<'a> {
    family: &'a Family,
    run: Option<Run>,
}

impl<'a> Placed<'a> {
    pub(super) fn new(family: &'a Family, run: Run) -> Self {
        Self { family, run: Some(run) }
    }

    pub(super) fn keep(mut self) -> Run {
        self.run.take().expect("a run is kept once")
    }
}

impl Drop for Placed<'_> {
    fn drop(&mut self) {
        if let Some(run) = self.run {
            self.family.settle_blocks(&[run], &[run]);
        }
    }
}

impl Family {
    /// Writes whole blocks where nothing else is, without syncing them.
    pub(crate) fn place(
        &self,
        pool: PoolIndex,
        file: ObjectId,
        data: &[u8],
    ) -> Result<(Placed<'_>, BlockList)> {
        let run = self.allocator.lock().allocate(pool, file, data.len() as u64 / BLOCK_BYTES)?;
        let (placed, list) = (Placed::new(self, run), BlockList::describing(run, data));
        self.segments.write(run, data)?;
        Ok((placed, list))
    }

    /// As [`Self::place`] for each of the files' data, which is padded with zeros to whole blocks.
    /// Neighbours are written together, which costs the kernel much less.
    pub(crate) fn place_many(
        &self,
        pool: PoolIndex,
        parts: &[(ObjectId, &[u8])],
    ) -> Result<Vec<(Placed<'_>, BlockList)>> {
        let mut allocator = self.allocator.lock();
        let blocks = |data: &[u8]| (data.len() as u64).div_ceil(BLOCK_BYTES);
        let runs =
            parts.iter().map_while(|(file, it)| allocator.allocate(pool, *file, blocks(it)).ok());
        let mut writes = Vec::from_iter(runs.zip(parts.iter().map(|(_, data)| *data)));
        drop(allocator);
        let describe = |&(run, data): &(Run, &[u8])| {
            (Placed::new(self, run), BlockList::describing(run, data))
        };
        let placed = Vec::from_iter(writes.iter().map(describe));
        if placed.len() < parts.len() {
            return Err(Error::NoSpace);
        }
        writes.sort_unstable_by_key(|(run, _)| *run);
        let are_adjacent =
            |one: Run, next: Run| one.end() == next.start && one.segment() == next.segment();
        for neighbours in writes.chunk_by(|one, next| are_adjacent(one.0, next.0)) {
            let padded = neighbours.iter().flat_map(|(_, data)| [*data, padding(data)]);
            self.segments.write_parts(neighbours[0].0, padded)?;
        }
        Ok(placed)
    }

    /// After a commit: `placed` are counted now, and nothing refers to `freed`.
    pub(super) fn settle_blocks(&self, placed: &[Run], freed: &[Run]) {
        if !freed.is_empty() {
            self.frees.fetch_add(1, SeqCst);
        }
        let mut allocator = self.allocator.lock();
        placed.iter().for_each(|run| allocator.counted(*run));
        freed.iter().for_each(|run| allocator.release(*run));
    }

    pub(super) fn trim_if_wasteful(&self, keeper: &Keeper) -> Result<()> {
        let (runs, blocks) = self.allocator.lock().spare();
        let mut max_bytes = SPARE_MAX_BYTES;
        for (_, pool) in self.segments.attached_pools() {
            max_bytes = max_bytes.min(pool.available_bytes()? / 8);
        }
        if runs > SPARE_RUNS_MAX || blocks * BLOCK_BYTES > max_bytes {
            self.trim(keeper)
        } else {
            Ok(())
        }
    }

    /// Whether there are spare blocks, and no writer is about to use them again.
    pub(crate) fn has_spare_at_rest(&self) -> bool {
        let allocator = self.allocator.lock();
        allocator.spare().0 > 0 && allocator.used_at.is_none_or(|at| at.elapsed() > SPARE_TIME)
    }

    /// Gives the spare blocks back to their pools.
    pub(crate) fn trim(&self, keeper: &Keeper) -> Result<()> {
        let spare = self.allocator.lock().take_spare();
        let trimmed = self.give_back(keeper, &spare);
        if trimmed.is_err() {
            let mut allocator = self.allocator.lock();
            let remains = |run: &&Run| allocator.is_suspect(run.segment());
            let remaining: Vec<_> = spare.iter().filter(remains).collect();
            remaining.into_iter().for_each(|run| allocator.release(*run));
        }
        trimmed
    }

    fn give_back(&self, keeper: &Keeper, spare: &[Run]) -> Result<()> {
        let suspects = self.allocator.lock().suspects();
        for segment in suspects {
            let runs = &spare[spare.partition_point(|run| run.segment() < segment)..];
            let runs = &runs[..runs.partition_point(|run| run.segment() == segment)];
            let is_in_use = counts::is_in_use(&keeper.connection, segment)?;
            if !is_in_use && self.allocator.lock().retire(segment) {
                self.segments.remove(segment)?;
            } else if !runs.is_empty() {
                self.segments.punch(segment, runs)?;
            }
            self.allocator.lock().acquit(segment);
        }
        Ok(())
    }

    /// The blocks of the segment that take up room for nothing, and the file system's unit.
    pub(crate) fn unused_blocks(&self, keeper: &Keeper, id: SegmentId) -> Result<(Vec<Run>, u64)> {
        // A block is allocated before it is written, so none can slip between these two looks.
        let (occupied, unit_blocks) = self.segments.occupied(id)?;
        let uncounted = self.allocator.lock().uncounted(id);
        let (mut in_use, base) = (counts::in_use(&keeper.connection, id)?, id.addresses().start);
        for run in uncounted {
            in_use[(run.start - base) as usize..][..run.blocks as usize].fill(true);
        }
        let occupied = occupied.iter().flat_map(|run| run.start..run.end());
        Ok((Run::gather(occupied.filter(|at| !in_use[(at - base) as usize])), unit_blocks))
    }

    /// Frees what a crash left behind. Nothing has been allocated since the family was opened.
    pub(super) fn sweep(&self, keeper: &Keeper) -> Result<()> {
        for segment in self.segments.list()? {
            if !counts::is_in_use(&keeper.connection, segment)? {
                self.segments.remove(segment)?;
                continue;
            }
            let (unused, _) = self.unused_blocks(keeper, segment)?;
            if !unused.is_empty() {
                self.segments.punch(segment, &unused)?;
            }
        }
        Ok(())
    }

    /// The room that all the family's files take in their pools.
    pub(crate) fn stored_bytes(&self) -> Result<u64> {
        let pools = self.segments.attached_pools().into_iter();
        let mut bytes = 0;
        for dir in pools.map(|(_, pool)| pool.blocks_dir(self.id)).chain([self.dir.clone()]) {
            let files = names_in(&dir)?.into_iter().filter_map(|it| dir.join(it).metadata().ok());
            bytes += files.map(|file| file.blocks() * 512).sum::<u64>();
        }
        Ok(bytes)
    }

    pub(super) fn resume_allocating(&self, keeper: &Keeper) -> Result<()> {
        let count = self.segments.pool_names.read().len() as u8;
        for pool in (0..=count).map(PoolIndex) {
            let unused = counts::first_unused(&keeper.connection, pool)?;
            self.allocator.lock().add_pool(pool, unused);
        }
        Ok(())
    }
}
