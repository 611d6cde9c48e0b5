//! The data of an import's files. Nobody waits for it, so whole blocks go only to the segments,
//! unless the fileset has placement rules.

use std::ops::Range;

use bytes::Bytes;

use super::Step;
use crate::managed::admin::error::Outcome;
use crate::managed::admin::import::Import;
use crate::managed::admin::refuse;
use crate::managed::family::Placed;
use crate::managed::family::draft::Draft;
use crate::managed::family::room::Need;
use crate::managed::family::view::View;
use crate::managed::format::blocks::{BLOCK_BYTES, PoolIndex};
use crate::managed::format::row::Inode;
use crate::managed::format::update::Edit;
use crate::managed::ops::orphans;
use crate::managed::ops::write::{self, WRITE_BYTES_MAX};
use crate::{Error, Kind};

type Blocks<'a> = Option<(Placed<'a>, Edit)>;

/// Writes the steps' blocks before the writer's lock is taken, and gives an item for each step.
pub(super) fn place_blocks<'a>(import: Import<'a>, steps: &[Step]) -> Outcome<Vec<Blocks<'a>>> {
    let (family, shape) = (import.family, import.family.shape());
    // Where a rule applies depends on the file, which an earlier step may be yet to make.
    let has_rules = !View::new(family, &shape, import.id)?.lens.member.rules.is_empty();
    let (mut parts, mut positions, mut bytes) = (Vec::new(), Vec::new(), 0);
    for (position, step) in steps.iter().enumerate() {
        let Step::Data { object, offset, data } = step else { continue };
        if data.len() > WRITE_BYTES_MAX {
            return Err(Error::TooLarge.into());
        }
        bytes += data.len() as u64;
        if !has_rules && starts_blocks(*offset, data.len() as u64) {
            parts.push((object.id, &data[..]));
            positions.push((position, object.id, offset / BLOCK_BYTES));
        }
    }
    import.admit(Need::Growth(bytes))?;
    let (placed, mut all) = (family.place_many(PoolIndex::HOME, &parts)?, Vec::new());
    all.resize_with(steps.len(), || None);
    for ((position, file, first), (placed, blocks)) in positions.into_iter().zip(placed) {
        all[position] = Some((placed, Edit::Blocks { file, first, blocks, data: None }));
    }
    Ok(all)
}

/// A first block alone may be all of a file, which is then kept among the rows.
fn starts_blocks(offset: u64, length: u64) -> bool {
    offset.is_multiple_of(BLOCK_BYTES) && length > if offset == 0 { BLOCK_BYTES } else { 0 }
}

pub(super) fn write<'a>(
    draft: &mut Draft<'_, 'a>,
    inode: &Inode,
    (offset, data): (u64, &[u8]),
    blocks: Blocks<'a>,
) -> Outcome {
    let (object, end) = (inode.id(), write::end_of(offset, data.len() as u64)?);
    if inode.kind == Kind::Symlink && (offset, end) == (0, inode.size_bytes) {
        return Ok(draft.edit(Edit::Inline { object, bytes: Bytes::copy_from_slice(data) })?);
    }
    if inode.kind != Kind::File || end > inode.size_bytes {
        return refuse(format!("object {} has no place for data at offset {offset}", object.0));
    }
    // The zeros that pad the last block are right only at the end of the file.
    match blocks.filter(|_| end == inode.size_bytes || end.is_multiple_of(BLOCK_BYTES)) {
        Some((placed, edit)) => {
            draft.placed.push(placed);
            Ok(draft.edit(edit)?)
        }
        None => {
            let pool = draft.view.pool_for(inode, 0);
            Ok(write::put_logged(draft, object, pool, offset, data)?)
        }
    }
}

pub(super) fn reserve(draft: &mut Draft, file: &Inode, offset: u64, length: u64) -> Outcome {
    file.require_file()?;
    if length > WRITE_BYTES_MAX as u64 {
        return Err(Error::TooLarge.into());
    }
    let end = write::end_of(offset, length)?.min(file.size_bytes).div_ceil(BLOCK_BYTES);
    let first = (offset / BLOCK_BYTES).min(end);
    Ok(draft.edit(Edit::Reserve { file: file.id(), first, end })?)
}

/// Returns false if it has removed all that one update may.
pub(super) fn zero(draft: &mut Draft, file: &Inode, bytes: Range<u64>) -> Outcome<bool> {
    if bytes.start >= file.size_bytes {
        return Ok(true);
    }
    match orphans::first_step(draft, file, &write::whole_blocks(file, &bytes))? {
        Some(Range { start: first, end }) => {
            draft.edit(Edit::Discard { file: file.id(), first, end })?;
            Ok(false)
        }
        None => Ok(write::zero(draft, file, bytes).map(|()| true)?),
    }
}
