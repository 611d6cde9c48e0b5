//! Reading file data. Every block is checked against its checksum before anyone sees it.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;

use super::Call;
use crate::managed::disk::damage::damaged;
use crate::managed::family::Family;
use crate::managed::family::view::{Rows, View};
use crate::managed::format::blocks::{
    BLOCK_BYTES, Block, CHUNK_BLOCKS, Run, SegmentId, chunks_of, within_chunk,
};
use crate::managed::format::row::{Holdings, Inode, Key};
use crate::{Error, ObjectId, ObjectRef, ReadData, Region, Result};

const BLOCK_LENGTH: usize = BLOCK_BYTES as usize;

/// Where a range of a file's bytes is.
pub(super) struct Map {
    file: ObjectId,
    bytes: Range<u64>,
    blocks: Vec<Block>,
    /// Only if the range starts in block 0.
    inline: Option<Bytes>,
}

pub(crate) fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES) }
}

pub(crate) fn damaged_block(file: ObjectId, offset: u64, segment: &Path) -> Error {
    let (file, segment) = (file.0, segment.display());
    Error::Io(format!("the block at offset {offset} of object {file} is damaged, in {segment}"))
}

impl Map {
    pub(super) fn of(rows: &impl Rows, file: &Inode, bytes: Range<u64>) -> Result<Self> {
        let indexes = blocks_of(&bytes);
        let mut blocks = Vec::with_capacity((indexes.end - indexes.start) as usize);
        for chunk in chunks_of(&indexes) {
            let list = rows.chunk(file, chunk)?;
            let block =
                |index| list.as_ref().map_or(Block::Hole, |it| it.get(index % CHUNK_BLOCKS));
            blocks.extend(within_chunk(&indexes, chunk).map(block));
        }
        let inline = if indexes.contains(&0) { rows.inline(file)? } else { None };
        Ok(Self { file: file.id(), bytes, blocks, inline })
    }

    pub(super) fn fetch(&self, family: &Family) -> Result<Bytes> {
        let skip = (self.bytes.start % BLOCK_BYTES) as usize;
        let wanted = skip..skip + (self.bytes.end - self.bytes.start) as usize;
        let inline = match &self.inline {
            _ if wanted.is_empty() => return Ok(Bytes::new()),
            Some(inline) if wanted.end <= inline.len() => return Ok(inline.slice(wanted)),
            other => other.as_deref().unwrap_or_default(),
        };
        let mut buffer = vec![0; self.blocks.len() * BLOCK_LENGTH];
        self.read_blocks(family, &mut buffer)?;
        self.verify(family, &buffer)?;
        buffer[..inline.len()].copy_from_slice(inline);
        Ok(Bytes::from(buffer).slice(wanted))
    }

    /// An extent that has had a few blocks replaced is read in one piece, and then patched.
    fn read_blocks(&self, family: &Family, buffer: &mut [u8]) -> Result<()> {
        let bytes = |blocks: Range<usize>| blocks.start * BLOCK_LENGTH..blocks.end * BLOCK_LENGTH;
        let run = |start, blocks: &Range<usize>| Run { start, blocks: blocks.len() as u64 };
        let extent = main_extent(&self.blocks);
        if let Some((start, blocks)) = &extent {
            family.segments.read(run(*start, blocks), &mut buffer[bytes(blocks.clone())])?;
        }
        let mut blocks = 0..0;
        for same in self.blocks.chunk_by(are_adjacent) {
            blocks = blocks.end..blocks.end + same.len();
            let covering = extent.as_ref().filter(|(_, extent)| extent.contains(&blocks.start));
            let read_from = covering.map(|(start, it)| start + (blocks.start - it.start) as u64);
            let part = &mut buffer[bytes(blocks.clone())];
            match same[0].address() {
                address if address == read_from => {}
                Some(start) => family.segments.read(run(start, &blocks), part)?,
                None => part.fill(0),
            }
        }
        Ok(())
    }

    fn verify(&self, family: &Family, buffer: &[u8]) -> Result<()> {
        let blocks = self.blocks.iter().zip(buffer.chunks(BLOCK_LENGTH));
        for ((block, data), index) in blocks.zip(self.bytes.start / BLOCK_BYTES..) {
            if let Some(address) = block.address().filter(|_| !block.matches(data)) {
                let path = family.segments.path(SegmentId::of(address))?;
                return Err(damaged_block(self.file, index * BLOCK_BYTES, &path));
            }
        }
        Ok(())
    }
}

/// The first address and the positions of an extent that more than half of the blocks still lie in.
fn main_extent(blocks: &[Block]) -> Option<(u64, Range<usize>)> {
    let origin =
        |at: usize| blocks[at].address().map(|it| (SegmentId::of(it), it.wrapping_sub(at as u64)));
    // Boyer and Moore's vote finds a majority, if there is one.
    let (leader, _) =
        (0..blocks.len()).map(origin).fold((None, 0), |(leader, lead), vote| match lead {
            0 => (vote, 1),
            _ if vote == leader => (leader, lead + 1),
            _ => (leader, lead - 1),
        });
    let members = || (0..blocks.len()).filter(|at| origin(*at) == leader);
    let positions = members().next()?..members().next_back()? + 1;
    let start = blocks[positions.start].address()?;
    (members().count() * 2 > blocks.len()).then_some((start, positions))
}

fn are_adjacent(one: &Block, next: &Block) -> bool {
    let pair = one.address().zip(next.address());
    pair.is_some_and(|(one, next)| next == one + 1 && SegmentId::of(one) == SegmentId::of(next))
}

impl Call<'_> {
    pub(crate) fn read(self, file: ObjectRef, offset: u64, count: u32) -> Result<ReadData> {
        loop {
            let frees = self.family.frees.load(SeqCst);
            let Some((map, at_end)) = self.map(file, offset, count)? else { continue };
            match map.fetch(self.family) {
                // The blocks may have been replaced, and then freed, since they were mapped.
                Err(_) if self.family.frees.load(SeqCst) != frees => {}
                data => return Ok(ReadData { data: data?, at_end }),
            }
        }
    }

    /// `None` if the file changed while it was being mapped.
    fn map(self, file: ObjectRef, offset: u64, count: u32) -> Result<Option<(Map, bool)>> {
        self.inspect(file, |view, file| {
            file.require_file()?;
            require_all_rows(view, file)?;
            let end = offset.saturating_add(count.into()).min(file.size_bytes);
            let map = Map::of(&view, file, offset.min(end)..end)?;
            let is_unchanged = view.inode(file.id())?.is_some_and(|now| *now == *file);
            Ok(is_unchanged.then_some((map, end == file.size_bytes)))
        })
    }

    pub(crate) fn seek(self, file: ObjectRef, offset: u64, region: Region) -> Result<Option<u64>> {
        self.inspect(file, |view, file| {
            file.require_file()?;
            require_all_rows(view, file)?;
            if offset >= file.size_bytes {
                return Ok(None);
            }
            let blocks = blocks_of(&(offset..file.size_bytes));
            let found = match region {
                Region::Data => first_data(&view, file, blocks)?,
                Region::Hole => Some(first_hole(&view, file, blocks)?),
            };
            Ok(found.map(|block| (block * BLOCK_BYTES).clamp(offset, file.size_bytes)))
        })
    }
}

/// A database that was damaged before it could be given checksums may have lost rows anywhere.
/// They must not pass for holes.
fn require_all_rows(view: View, file: &Inode) -> Result<()> {
    let sums = &view.family.page_sums;
    if sums.exist() || sums.damage.check().is_ok() {
        return Ok(());
    }
    let mut holds = Holdings::default();
    for row in view.scan(Key::all_of(file.id())) {
        let (key, row) = row?;
        holds.exchange(Holdings::default(), row.holdings(&key));
    }
    if holds != file.holds && view.inode(file.id())?.is_some_and(|now| *now == *file) {
        return Err(damaged(format!("object {} has lost records", file.id().0)));
    }
    Ok(())
}

fn first_data(rows: &impl Rows, file: &Inode, blocks: Range<u64>) -> Result<Option<u64>> {
    let is_inline = blocks.start == 0 && file.holds.inline_bytes > 0;
    let first = rows.chunk(file, blocks.start / CHUNK_BLOCKS)?;
    if is_inline || first.is_some_and(|it| it.get(blocks.start % CHUNK_BLOCKS).address().is_some())
    {
        return Ok(Some(blocks.start));
    }
    for row in rows.scan(Key::chunks(file.id(), chunks_of(&blocks))) {
        let (key, row) = row?;
        let list = row.blocks().ok_or_else(|| key.damaged())?;
        let is_data = |index: &u64| list.get(index % CHUNK_BLOCKS).address().is_some();
        if let Some(index) = within_chunk(&blocks, key.index).find(is_data) {
            return Ok(Some(index));
        }
    }
    Ok(None)
}

fn first_hole(rows: &impl Rows, file: &Inode, mut blocks: Range<u64>) -> Result<u64> {
    if file.holds.inline_bytes > 0 {
        blocks.start = blocks.start.max(1);
    }
    for chunk in chunks_of(&blocks) {
        let list = rows.chunk(file, chunk)?.unwrap_or_default();
        let is_hole = |index: &u64| list.get(index % CHUNK_BLOCKS).address().is_none();
        if let Some(index) = within_chunk(&blocks, chunk).find(is_hole) {
            return Ok(index);
        }
    }
    Ok(blocks.end)
}
