//! The data of an import's files. Nobody waits for it, so it goes to the segments and not the log.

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
use crate::{Error, Kind, ObjectId};

type Blocks<'a> = Option<(Placed<'a>, Edit)>;

/// Writes the steps' blocks before the writer's lock is taken, and gives an item for each step.
pub(super) fn place_blocks<'a>(import: Import<'a>, steps: &[Step]) -> Outcome<Vec<Blocks<'a>>> {
    let bytes =
        steps.iter().map(|it| if let Step::Data { data, .. } = it { data.len() } else { 0 });
    import.family.admit(Need::Growth(bytes.sum::<usize>() as u64))?;
    let shape = import.family.shape();
    // Where a rule applies depends on the file, which an earlier step may be yet to make.
    let has_rules = !View::new(import.family, &shape, import.id)?.lens.member.rules.is_empty();
    let place = |step: &Step| match step {
        Step::Data { data, .. } if data.len() > WRITE_BYTES_MAX => Err(Error::TooLarge.into()),
        Step::Data { object, offset, data } if !has_rules => {
            place(import, object.id, *offset, data)
        }
        _ => Ok(None),
    };
    steps.iter().map(place).collect()
}

fn place<'a>(import: Import<'a>, file: ObjectId, offset: u64, data: &[u8]) -> Outcome<Blocks<'a>> {
    let length = data.len() as u64;
    if !offset.is_multiple_of(BLOCK_BYTES) || length == 0 || offset == 0 && length <= BLOCK_BYTES {
        return Ok(None);
    }
    let padding =
        &[0; BLOCK_BYTES as usize][..(length.next_multiple_of(BLOCK_BYTES) - length) as _];
    let (placed, blocks) = match padding {
        [] => import.family.place(PoolIndex::HOME, file, data)?,
        _ => import.family.place(PoolIndex::HOME, file, &[data, padding].concat())?,
    };
    Ok(Some((placed, Edit::Blocks { file, first: offset / BLOCK_BYTES, blocks, data: None })))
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
            let pool = write::pool_for(draft.view, inode, 0);
            Ok(write::put_logged(draft, object, pool, offset, data)?)
        }
    }
}

/// Returns false if it has removed all that one update may.
pub(crate) fn zero(draft: &mut Draft, file: &Inode, bytes: Range<u64>) -> Outcome<bool> {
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
