//! Blocks of file data: their addresses, and the lists that map a file onto them.

use std::ops::Range;

use super::wire::{Wire, wire};

pub const BLOCK_BYTES: u64 = 4096;
/// The blocks of a file that one row maps: what a write after a snapshot copies the map of.
pub(crate) const CHUNK_BLOCKS: u64 = 256;
pub(crate) const SEGMENT_BLOCKS: u64 = 1 << 16;
const POOL_SHIFT: u32 = 48;

/// A pool, by its position in a family's catalog.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PoolIndex(pub u8);

/// A file of blocks: the high bits of their addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SegmentId(pub u64);

/// Consecutive blocks in one segment. An address is a pool, a segment in it and a block in that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Run {
    pub start: u64,
    pub blocks: u64,
}

/// One block of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Block {
    Hole,
    /// Reads as zeros, and is charged to the quota.
    Reserved,
    Stored {
        address: u64,
        sum: u32,
    },
}

/// Consecutive blocks of a file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct BlockList(pub Vec<Block>);

wire!(newtype PoolIndex);

impl PoolIndex {
    /// The pool that holds the family's metadata.
    pub(crate) const HOME: Self = Self(0);

    pub(crate) fn addresses(self) -> Range<u64> {
        let index = u64::from(self.0);
        index << POOL_SHIFT..(index + 1) << POOL_SHIFT
    }
}

impl SegmentId {
    pub(crate) fn of(address: u64) -> Self {
        Self(address / SEGMENT_BLOCKS)
    }

    pub(crate) fn pool(self) -> PoolIndex {
        PoolIndex((self.addresses().start >> POOL_SHIFT) as u8)
    }

    pub(crate) fn addresses(self) -> Range<u64> {
        self.0 * SEGMENT_BLOCKS..(self.0 + 1) * SEGMENT_BLOCKS
    }
}

impl Run {
    pub(crate) fn end(self) -> u64 {
        self.start + self.blocks
    }

    pub(crate) fn segment(self) -> SegmentId {
        SegmentId::of(self.start)
    }

    pub(crate) fn offset_bytes(self) -> u64 {
        self.start % SEGMENT_BLOCKS * BLOCK_BYTES
    }

    pub(crate) fn bytes(self) -> u64 {
        self.blocks * BLOCK_BYTES
    }

    /// Joins neighbouring addresses, keeping their order.
    pub(crate) fn gather(addresses: impl IntoIterator<Item = u64>) -> Vec<Self> {
        let mut runs = Vec::new();
        addresses.into_iter().for_each(|address| Self::append(&mut runs, address));
        runs
    }

    pub(crate) fn append(runs: &mut Vec<Self>, address: u64) {
        match runs.last_mut() {
            Some(last) if last.end() == address && last.segment() == SegmentId::of(address) => {
                last.blocks += 1;
            }
            _ => runs.push(Self { start: address, blocks: 1 }),
        }
    }
}

impl Block {
    pub(crate) fn address(&self) -> Option<u64> {
        match self {
            Self::Stored { address, .. } => Some(*address),
            _ => None,
        }
    }

    pub(crate) fn matches(&self, data: &[u8]) -> bool {
        matches!(self, Self::Stored { sum, .. } if *sum == crc32fast::hash(data))
    }
}

/// The zeros that fill the last block of `data`.
pub(crate) fn padding(data: &[u8]) -> &'static [u8] {
    static ZEROS: [u8; BLOCK_BYTES as usize] = [0; _];
    &ZEROS[..data.len().next_multiple_of(ZEROS.len()) - data.len()]
}

/// The checksum of the block that starts with `data`.
pub(crate) fn sum_of(data: &[u8]) -> u32 {
    let mut sum = crc32fast::Hasher::new();
    sum.update(data);
    sum.update(padding(data));
    sum.finalize()
}

impl BlockList {
    /// The list for `data`, with its padding, that is stored at `run`.
    pub(crate) fn describing(run: Run, data: &[u8]) -> Self {
        let sums = data.chunks(BLOCK_BYTES as usize).map(sum_of);
        Self(sums.zip(run.start..).map(|(sum, address)| Block::Stored { address, sum }).collect())
    }

    pub(crate) fn get(&self, index: u64) -> Block {
        self.0.get(index as usize).copied().unwrap_or(Block::Hole)
    }

    pub(crate) fn charged_blocks(&self) -> u64 {
        self.0.iter().filter(|block| **block != Block::Hole).count() as u64
    }

    pub(crate) fn runs(&self) -> Vec<Run> {
        Run::gather(self.0.iter().filter_map(Block::address))
    }
}

/// An address that follows the one before is left out, so a plain extent costs one byte and
/// a checksum for each block.
impl Wire for BlockList {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.len().put(out);
        let mut previous = 0;
        for block in &self.0 {
            match *block {
                Block::Hole => out.push(0),
                Block::Reserved => out.push(1),
                Block::Stored { address, sum } => {
                    if address == previous + 1 {
                        out.push(2);
                    } else {
                        out.push(3);
                        address.put(out);
                    }
                    sum.to_le_bytes().put(out);
                    previous = address;
                }
            }
        }
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let count = usize::take(input).filter(|count| *count <= input.len())?;
        let (mut blocks, mut address) = (Vec::with_capacity(count), 0_u64);
        for _ in 0..count {
            blocks.push(match *input.split_off_first()? {
                0 => Block::Hole,
                1 => Block::Reserved,
                tag @ (2 | 3) => {
                    address = if tag == 2 { address.checked_add(1)? } else { u64::take(input)? };
                    Block::Stored { address, sum: u32::from_le_bytes(Wire::take(input)?) }
                }
                _ => return None,
            });
        }
        Some(Self(blocks))
    }
}

/// The chunks that hold the given blocks of a file.
pub(crate) fn chunks_of(blocks: &Range<u64>) -> Range<u64> {
    if blocks.is_empty() {
        return 0..0;
    }
    blocks.start / CHUNK_BLOCKS..blocks.end.div_ceil(CHUNK_BLOCKS)
}

/// The part of `blocks` that lies in the chunk.
pub(crate) fn within_chunk(blocks: &Range<u64>, chunk: u64) -> Range<u64> {
    blocks.start.max(chunk * CHUNK_BLOCKS)..blocks.end.min((chunk + 1) * CHUNK_BLOCKS)
}
