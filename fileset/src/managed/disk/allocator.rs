//! Chooses addresses for new blocks. It does no I/O and keeps nothing across a restart.
//!
//! The pool's file system is the real allocator: addresses only grow, and freed blocks are punched
//! out. Until that is done they are spare, and using them again saves both the punch and the pages.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use crate::managed::format::blocks::{PoolIndex, Run, SEGMENT_BLOCKS, SegmentId};
use crate::{Error, ObjectId, Result};

/// Large writes to different files go to different segments, where they neither wait for each
/// other's file lock nor interleave.
const LANES: usize = 4;
const LANE_MIN_BLOCKS: u64 = 64;

#[derive(Default)]
pub(crate) struct Allocator {
    pools: BTreeMap<PoolIndex, Addresses>,
    /// Given out, and not yet counted in the database.
    pending: BTreeSet<Run>,
    /// Segments whose spare runs are being given back.
    suspects: BTreeSet<SegmentId>,
    /// When something was last allocated.
    pub used_at: Option<Instant>,
}

struct Addresses {
    next_segment: SegmentId,
    /// What is left of the segment that each lane is filling.
    lanes: [Option<Run>; LANES],
    /// By length, then by address.
    spare: BTreeSet<(u64, u64)>,
    spare_blocks: u64,
}

impl Allocator {
    /// Nothing in the pool is in use from `unused` on.
    pub(crate) fn add_pool(&mut self, pool: PoolIndex, unused: u64) {
        let segment = SegmentId::of(unused);
        let mut lanes = [None; LANES];
        lanes[0] = Some(Run { start: unused, blocks: segment.addresses().end - unused });
        let next_segment = SegmentId(segment.0 + 1);
        let addresses = Addresses { next_segment, lanes, spare: BTreeSet::new(), spare_blocks: 0 };
        self.pools.entry(pool).or_insert(addresses);
    }

    pub(crate) fn allocate(&mut self, pool: PoolIndex, file: ObjectId, blocks: u64) -> Result<Run> {
        assert!((1..=SEGMENT_BLOCKS).contains(&blocks));
        let addresses = self.pools.get_mut(&pool).ok_or(Error::NoSpace)?;
        let lane = if blocks < LANE_MIN_BLOCKS { 0 } else { file.0 as usize % LANES };
        let start = addresses.take_spare(blocks).or_else(|| addresses.take_new(pool, lane, blocks));
        let run = Run { start: start.ok_or(Error::NoSpace)?, blocks };
        self.pending.insert(run);
        self.used_at = Some(Instant::now());
        Ok(run)
    }

    /// The database knows of the run now.
    pub(crate) fn counted(&mut self, run: Run) {
        self.pending.remove(&run);
    }

    /// Nothing on disk or in memory refers to the run.
    pub(crate) fn release(&mut self, run: Run) {
        if let Some(addresses) = self.pools.get_mut(&run.segment().pool()) {
            addresses.spare.insert((run.blocks, run.start));
            addresses.spare_blocks += run.blocks;
        }
    }

    /// How many runs and how many blocks are spare.
    pub(crate) fn spare(&self) -> (usize, u64) {
        let each = self.pools.values().map(|it| (it.spare.len(), it.spare_blocks));
        each.fold((0, 0), |sum, pool| (sum.0 + pool.0, sum.1 + pool.1))
    }

    /// Takes all spare runs, in order, to be punched.
    pub(crate) fn take_spare(&mut self) -> Vec<Run> {
        let mut runs = Vec::new();
        for addresses in self.pools.values_mut() {
            addresses.spare_blocks = 0;
            let spare = std::mem::take(&mut addresses.spare);
            runs.extend(spare.into_iter().map(|(blocks, start)| Run { start, blocks }));
        }
        runs.sort();
        self.suspects.extend(runs.iter().map(|run| run.segment()));
        runs
    }

    pub(crate) fn suspects(&self) -> Vec<SegmentId> {
        self.suspects.iter().copied().collect()
    }

    pub(crate) fn is_suspect(&self, segment: SegmentId) -> bool {
        self.suspects.contains(&segment)
    }

    pub(crate) fn acquit(&mut self, segment: SegmentId) {
        self.suspects.remove(&segment);
    }

    /// Makes sure that nothing more is allocated in a segment of which the database counts no
    /// block. False if something is on its way there.
    pub(crate) fn retire(&mut self, segment: SegmentId) -> bool {
        if !self.uncounted(segment).is_empty() {
            return false;
        }
        for lane in self.pools.values_mut().flat_map(|addresses| &mut addresses.lanes) {
            lane.take_if(|rest| rest.segment() == segment);
        }
        true
    }

    /// The runs of the segment that are rightly there although the database does not count them.
    pub(crate) fn uncounted(&self, segment: SegmentId) -> Vec<Run> {
        let spare = self.pools.get(&segment.pool()).into_iter().flat_map(|it| &it.spare);
        let spare = spare.map(|&(blocks, start)| Run { start, blocks });
        spare.chain(self.pending.iter().copied()).filter(|run| run.segment() == segment).collect()
    }
}

impl Addresses {
    fn take_spare(&mut self, blocks: u64) -> Option<u64> {
        let (length, start) = *self.spare.range((blocks, 0)..).next()?;
        self.spare.remove(&(length, start));
        if length > blocks {
            self.spare.insert((length - blocks, start + blocks));
        }
        self.spare_blocks -= blocks;
        Some(start)
    }

    fn take_new(&mut self, pool: PoolIndex, lane: usize, blocks: u64) -> Option<u64> {
        let rest = match self.lanes[lane].filter(|rest| rest.blocks >= blocks) {
            Some(rest) => rest,
            None => {
                let segment = Some(self.next_segment).filter(|next| next.pool() == pool)?;
                self.next_segment.0 += 1;
                Run { start: segment.addresses().start, blocks: SEGMENT_BLOCKS }
            }
        };
        self.lanes[lane] = Some(Run { start: rest.start + blocks, blocks: rest.blocks - blocks });
        Some(rest.start)
    }
}
