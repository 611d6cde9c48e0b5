//! Writing file data. No block is ever overwritten: new contents go to a new address.
//!
//! A small write travels in its log record too, so one sync makes it stable. Whole blocks go to their
//! segment before the writer's lock is taken.

use std::ops::Range;

use bytes::Bytes;

use super::read::Map;
use super::{Call, FILE_BYTES_MAX};
use crate::managed::family::draft::Draft;
use crate::managed::family::room::Need;
use crate::managed::family::view::Rows;
use crate::managed::family::{Family, Placed};
use crate::managed::format::blocks::{BLOCK_BYTES, PoolIndex};
use crate::managed::format::row::Inode;
use crate::managed::format::update::{Edit, Sequence};
use crate::{Error, ObjectId, ObjectRef, Result, Stability, WriteVerifier, Written};

pub(crate) const WRITE_BYTES_MAX: usize = 4 << 20;
/// Up to these sizes, writing the data twice is cheaper than syncing twice.
const LOGGED_UNSTABLE_BYTES_MAX: usize = 32 << 10;
const LOGGED_STABLE_BYTES_MAX: usize = 128 << 10;

pub(crate) fn end_of(offset: u64, length: u64) -> Result<u64> {
    offset.checked_add(length).filter(|end| *end <= FILE_BYTES_MAX).ok_or(Error::TooLarge)
}

/// Some bytes for a file, perhaps with their whole blocks already in a segment.
struct Payload<'a> {
    offset: u64,
    data: &'a [u8],
    middle: Option<Middle<'a>>,
}

struct Middle<'a> {
    part: Range<usize>,
    edit: Edit,
    placed: Placed<'a>,
}

impl<'a> Payload<'a> {
    /// One that travels in its update, however large.
    fn whole(family: &Family, pool: PoolIndex, (offset, data): (u64, &'a [u8])) -> Result<Self> {
        if pool != PoolIndex::HOME {
            family.require_room(&*family.segments.pool(pool)?, Need::Growth(data.len() as u64))?;
        }
        Ok(Self { offset, data, middle: None })
    }

    fn prepare(
        family: &'a Family,
        (file, pool): (ObjectId, PoolIndex),
        (offset, data): (u64, &'a [u8]),
        stability: Stability,
    ) -> Result<Self> {
        let (whole, need) =
            (Self::whole(family, pool, (offset, data))?, Need::Growth(data.len() as u64));
        let is_stable = stability != Stability::Unstable;
        let is_logged = data.len()
            <= if is_stable { LOGGED_STABLE_BYTES_MAX } else { LOGGED_UNSTABLE_BYTES_MAX };
        let end = offset + data.len() as u64;
        // The first block alone may be kept inline.
        let is_aligned = [offset, end].iter().all(|it| it % BLOCK_BYTES == 0) && end > BLOCK_BYTES;
        if is_logged && (!is_aligned || data.is_empty()) {
            return Ok(whole);
        }
        family.admit(if pool == PoolIndex::HOME { need } else { Need::Growth(0) })?;
        let first = offset.div_ceil(BLOCK_BYTES);
        let start = (first * BLOCK_BYTES - offset) as usize;
        let part = start..data.len() - (data.len() - start) % BLOCK_BYTES as usize;
        let (placed, blocks) = family.place(pool, file, &data[part.clone()])?;
        let copy = is_logged.then(|| Bytes::copy_from_slice(data));
        let edit = Edit::Blocks { file, first, blocks, data: copy };
        Ok(Self { offset, data, middle: Some(Middle { part, edit, placed }) })
    }

    fn is_logged(&self) -> bool {
        !matches!(self.middle, Some(Middle { edit: Edit::Blocks { data: None, .. }, .. }))
    }

    /// What the update itself still needs.
    fn need(&self) -> Need {
        if self.middle.is_some() { Need::Upkeep } else { Need::Growth(self.data.len() as u64) }
    }

    /// Leaves the file's size and times to the caller.
    fn apply(self, draft: &mut Draft<'_, 'a>, file: &Inode) -> Result<()> {
        let pool = draft.view.pool_for(file, self.offset + self.data.len() as u64);
        let Some(Middle { part, edit, placed }) = self.middle else {
            return put_logged(draft, file.id(), pool, self.offset, self.data);
        };
        put_logged(draft, file.id(), pool, self.offset, &self.data[..part.start])?;
        draft.placed.push(placed);
        draft.edit(edit)?;
        put_logged(draft, file.id(), pool, self.offset + part.end as u64, &self.data[part.end..])
    }
}

impl Call<'_> {
    pub(super) fn write(
        self,
        file: ObjectRef,
        offset: u64,
        data: &[u8],
        stability: Stability,
    ) -> Result<Written> {
        let data = &data[..data.len().min(WRITE_BYTES_MAX)];
        let end = end_of(offset, data.len() as u64)?;
        let written = Written { count: data.len() as u64, verifier: self.family.verifier };
        let pool =
            self.inspect(file, |view, it| it.require_file().map(|()| view.pool_for(it, end)))?;
        if data.is_empty() {
            return Ok(written);
        }
        let payload = match self.sharing {
            Some(_) => Payload::whole(self.family, pool, (offset, data))?,
            None => Payload::prepare(self.family, (file.id, pool), (offset, data), stability)?,
        };
        let is_logged = payload.is_logged();
        let (_, sequence) = self.update(file, payload.need(), |draft, inode| {
            payload.apply(draft, &inode)?;
            draft.modify(file.id, |inode| inode.size_bytes = inode.size_bytes.max(end))
        })?;
        match stability {
            Stability::Unstable => {}
            _ if is_logged => self.family.log.sync(sequence)?,
            _ => sync_all(self.family)?,
        }
        Ok(written)
    }

    pub(super) fn commit(self, file: ObjectRef) -> Result<WriteVerifier> {
        self.inspect(file, |_, file| file.require_file())?;
        sync_blocks_of(self.family, file.id)?;
        self.family.log.sync(self.family.log.last())?;
        Ok(self.family.verifier)
    }
}

/// Makes every update so far stable.
pub(crate) fn sync_all(family: &Family) -> Result<()> {
    sync_blocks(family, family.log.last())?;
    family.log.sync(family.log.last())
}

pub(super) fn sync_blocks_of(family: &Family, file: ObjectId) -> Result<()> {
    let unlogged = family.writer.lock().unlogged.get(&file).copied();
    unlogged.map_or(Ok(()), |sequence| sync_blocks(family, sequence))
}

fn sync_blocks(family: &Family, needed: Sequence) -> Result<()> {
    if needed > family.log.blocks_synced() {
        let last = family.log.last();
        family.segments.sync()?;
        family.log.note_blocks_synced(last);
    }
    Ok(())
}

/// Writes bytes whose blocks go into the log record, whole.
pub(crate) fn put_logged(
    draft: &mut Draft,
    file: ObjectId,
    pool: PoolIndex,
    offset: u64,
    data: &[u8],
) -> Result<()> {
    if data.is_empty() {
        return Ok(());
    }
    let (inode, family) = (draft.known_inode(file)?, draft.family);
    let end = offset + data.len() as u64;
    let size_bytes = inode.size_bytes.max(end);
    let is_small = size_bytes <= BLOCK_BYTES && pool == PoolIndex::HOME;
    let first = offset / BLOCK_BYTES;
    let stop = if is_small { size_bytes } else { end.next_multiple_of(BLOCK_BYTES) };
    let old = |bytes| Map::of(draft, &inode, bytes)?.fetch(family);
    let bytes = Bytes::from([&old(first * BLOCK_BYTES..offset)?, data, &old(end..stop)?].concat());
    if is_small {
        return draft.edit(Edit::Inline { object: file, bytes });
    }
    let (placed, blocks) = draft.family.place(pool, file, &bytes)?;
    draft.placed.push(placed);
    draft.edit(Edit::Blocks { file, first, blocks, data: Some(bytes) })
}

/// The blocks that lie wholly in the range. What follows the end of the file is zeros already.
pub(crate) fn whole_blocks(file: &Inode, bytes: &Range<u64>) -> Range<u64> {
    let end = match bytes.end >= file.size_bytes {
        true => file.size_bytes.div_ceil(BLOCK_BYTES),
        false => bytes.end / BLOCK_BYTES,
    };
    let first = bytes.start.div_ceil(BLOCK_BYTES);
    first..end.max(first)
}

/// Makes the range read as zeros, and takes no block that the file did not have.
pub(crate) fn zero(draft: &mut Draft, file: &Inode, bytes: Range<u64>) -> Result<()> {
    let bytes = bytes.start..bytes.end.min(file.size_bytes);
    if bytes.is_empty() {
        return Ok(());
    }
    let Range { start: first, end } = whole_blocks(file, &bytes);
    if first < end {
        draft.edit(Edit::Discard { file: file.id(), first, end })?;
    }
    zero_part(draft, file.id(), bytes.start..bytes.end.min(first * BLOCK_BYTES))?;
    zero_part(draft, file.id(), end * BLOCK_BYTES..bytes.end)
}

/// The range lies in one block.
fn zero_part(draft: &mut Draft, file: ObjectId, bytes: Range<u64>) -> Result<()> {
    if bytes.is_empty() {
        return Ok(());
    }
    let inode = draft.known_inode(file)?;
    if let Some(inline) = draft.inline(&inode)?.filter(|_| bytes.start < BLOCK_BYTES) {
        let mut data = Vec::from(inline);
        let (start, end) = (bytes.start as usize, bytes.end as usize);
        if end >= data.len() {
            data.truncate(start)
        } else {
            data[start..end].fill(0)
        }
        return draft.edit(Edit::Inline { object: file, bytes: data.into() });
    }
    let old = Map::of(draft, &inode, bytes.clone())?.fetch(draft.family)?;
    if old.iter().all(|byte| *byte == 0) {
        return Ok(());
    }
    let pool = draft.view.pool_for(&inode, 0);
    put_logged(draft, file, pool, bytes.start, &vec![0; old.len()])
}
