//! A number that stands for a fileset's contents, whichever server holds them and however they are
//! laid out.
//!
//! It is the sum of one hash for each object, name, extended attribute and block. So the difference
//! between two states is a sum over what changed. A block counts by its stored checksum, and zeros
//! count for nothing.

use std::ops::Range;
use std::sync::LazyLock;

use super::error::Doing;
use super::touched::{alive, keys_between};
use super::{Storage, StorageError};
use crate::managed::family::view::{Rows, View};
use crate::managed::format::blocks::{self, Block, CHUNK_BLOCKS};
use crate::managed::format::row::{Holdings, Inode, Key, NO_OBJECT, Part, Row};
use crate::managed::format::wire::Wire;
use crate::{FilesetId, Result};

static SUM_OF_ZEROS: LazyLock<u32> = LazyLock::new(|| blocks::sum_of(&[0]));

impl Storage {
    /// The fingerprint of a snapshot, or of a fileset that nobody is changing, less that of the
    /// snapshot `since`. A fileset is on disk when this returns.
    pub fn fingerprint(
        &self,
        id: FilesetId,
        since: Option<FilesetId>,
    ) -> std::result::Result<u128, StorageError> {
        let fingerprint = self.at_rest(id, since, |new, old| match old {
            None => sum_of(new, Key::everything()),
            Some(old) => difference(new, old),
        });
        fingerprint.doing(|| format!("verify fileset {id}"))
    }
}

fn difference(new: View, old: View) -> Result<u128> {
    let whole = |range: Range<Key>| -> Result<_> {
        Ok(sum_of(new, range.clone())?.wrapping_sub(sum_of(old, range)?))
    };
    let Some(keys) = keys_between(new, old)? else { return whole(Key::everything()) };
    let (keys, mut total) = (Vec::from_iter(keys), 0u128);
    for keys in keys.chunk_by(|one, next| one.object == next.object) {
        let id = keys[0].object;
        // A deleted file may still have rows, which no key here names.
        if alive(new, id)?.is_none() || alive(old, id)?.is_none() {
            total = total.wrapping_add(whole(Key::all_of(id))?);
            continue;
        }
        for key in keys {
            let term_in = |view: View| -> Result<_> {
                Ok(view.get(key.clone())?.map_or(0, |row| term(view, key, &row)))
            };
            total = total.wrapping_add(term_in(new)?).wrapping_sub(term_in(old)?);
        }
    }
    Ok(total)
}

fn sum_of(view: View, range: Range<Key>) -> Result<u128> {
    let (mut total, mut ignored) = (0u128, NO_OBJECT);
    for row in view.scan(range) {
        let (key, row) = row?;
        if matches!(&row, Row::Inode { inode } if inode.doomed) {
            ignored = key.object;
        }
        if key.object != ignored {
            total = total.wrapping_add(term(view, &key, &row));
        }
    }
    Ok(total)
}

fn term(view: View, key: &Key, row: &Row) -> u128 {
    match row {
        Row::Inode { inode } => {
            let (change, holds) = (view.attrs(inode).change, Holdings::default());
            hash(key, &Inode { change, holds, pool: None, ..Inode::clone(inode) }.encode())
        }
        Row::Bytes { bytes } if key.part == Part::Inline => {
            block_term(key, 0, blocks::sum_of(bytes))
        }
        Row::Chunk { blocks } => {
            let terms = blocks.0.iter().zip(key.index * CHUNK_BLOCKS..).map(|it| match it {
                (Block::Stored { sum, .. }, index) => block_term(key, index, *sum),
                _ => 0,
            });
            terms.fold(0, u128::wrapping_add)
        }
        _ => hash(key, &row.encode()),
    }
}

fn block_term(key: &Key, index: u64, sum: u32) -> u128 {
    if sum == *SUM_OF_ZEROS { 0 } else { hash(&Key::chunk(key.object, index), &sum.to_be_bytes()) }
}

fn hash(key: &Key, value: &[u8]) -> u128 {
    let key = key.to_bytes();
    let hash = blake3::hash(&[&(key.len() as u32).to_be_bytes(), &key[..], value].concat());
    u128::from_le_bytes(*hash.as_bytes().first_chunk().expect("a hash has 32 bytes"))
}
