//! A number that stands for a fileset's contents, whichever server holds them and however they are
//! laid out.
//!
//! It is the sum of one hash for each object, name, extended attribute and block. So the difference
//! between two states is a sum over what changed. A block counts by its stored checksum, whether
//! it is inline or not. A block of zeros, a reserved one and a hole all differ, as they do to a client.

use std::ops::Range;

use super::error::Doing;
use super::touched::{alive, keys_between};
use super::{Pace, Storage, StorageError};
use crate::managed::family::view::{Rows, View};
use crate::managed::format::blocks::{self, BLOCK_BYTES, Block, CHUNK_BLOCKS};
use crate::managed::format::row::{Holdings, Inode, Key, NO_OBJECT, Part, Row, memory_bytes};
use crate::managed::format::wire::Wire;
use crate::{FilesetId, ObjectId, Result};

/// A fingerprint in two parts, since transfers by earlier releases dropped reservations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Fingerprint {
    /// Of everything but the reservations.
    pub contents: u128,
    /// Of the blocks that `fallocate` has reserved.
    pub reservations: u128,
    pub reserved_bytes: u64,
}

impl Fingerprint {
    /// What [`Storage::fingerprint`] gives.
    pub fn whole(self) -> u128 {
        self.contents.wrapping_add(self.reservations)
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            contents: self.contents.wrapping_add(other.contents),
            reservations: self.reservations.wrapping_add(other.reservations),
            reserved_bytes: self.reserved_bytes.wrapping_add(other.reserved_bytes),
        }
    }

    fn minus(self, other: Self) -> Self {
        Self {
            contents: self.contents.wrapping_sub(other.contents),
            reservations: self.reservations.wrapping_sub(other.reservations),
            reserved_bytes: self.reserved_bytes.wrapping_sub(other.reserved_bytes),
        }
    }

    fn add(&mut self, view: View, key: &Key, row: &Row) {
        let mut add = |term| self.contents = self.contents.wrapping_add(term);
        let block = |index, sum: &[u8]| hash(&Key::chunk(key.object, index), sum);
        match row {
            Row::Inode { inode } => {
                let (change, holds) = (view.attrs(inode).change, Holdings::default());
                add(hash(key, &Inode { change, holds, pool: None, ..Inode::clone(inode) }.encode()))
            }
            Row::Bytes { bytes } if key.part == Part::Inline => {
                add(block(0, &blocks::sum_of(bytes).to_be_bytes()))
            }
            Row::Chunk { blocks } => {
                for (state, index) in blocks.0.iter().zip(key.index * CHUNK_BLOCKS..) {
                    match state {
                        Block::Stored { sum, .. } => add(block(index, &sum.to_be_bytes())),
                        Block::Reserved => {
                            self.reservations = self.reservations.wrapping_add(block(index, &[]));
                            self.reserved_bytes += BLOCK_BYTES;
                        }
                        Block::Hole => {}
                    }
                }
            }
            _ => add(hash(key, &row.encode())),
        }
    }
}

/// Adds up rows that come in order, without those of deleted objects and of none.
struct Sum {
    total: Fingerprint,
    ignored: ObjectId,
}

impl Sum {
    fn new() -> Self {
        Self { total: Fingerprint::default(), ignored: NO_OBJECT }
    }

    fn add(&mut self, view: View, key: &Key, row: &Row) {
        if matches!(row, Row::Inode { inode } if inode.doomed) {
            self.ignored = key.object;
        }
        if key.object != self.ignored {
            self.total.add(view, key, row);
        }
    }
}

impl Storage {
    /// The fingerprint of a snapshot, or of a fileset that nobody is changing, less that of the
    /// snapshot `since`. A fileset is on disk when this returns.
    pub fn fingerprint(
        &self,
        id: FilesetId,
        since: Option<FilesetId>,
    ) -> std::result::Result<u128, StorageError> {
        self.fingerprint_in_parts(id, since).map(Fingerprint::whole)
    }

    pub fn fingerprint_in_parts(
        &self,
        id: FilesetId,
        since: Option<FilesetId>,
    ) -> std::result::Result<Fingerprint, StorageError> {
        let fingerprint = self.at_rest(id, since, |new, old| match old {
            None => sum_of(new, Key::everything()),
            Some(old) => difference(new, old),
        });
        fingerprint.doing(|| format!("verify fileset {id}"))
    }

    /// The fingerprint of a snapshot, worked out a little at a time. `None` if `pace` has ended that.
    pub fn fingerprint_paced(
        &self,
        snapshot: FilesetId,
        pace: Pace,
    ) -> std::result::Result<Option<Fingerprint>, StorageError> {
        let (mut sum, mut rest) = (Sum::new(), Key::everything());
        loop {
            let page = self.at_rest(snapshot, None, |view, _| {
                let page = view.page(&rest)?;
                page.rows.iter().for_each(|(key, row)| sum.add(view, key, row));
                Ok(page)
            });
            let page = page.doing(|| format!("verify snapshot {snapshot}"))?;
            let bytes = page.rows.iter().map(|(key, row)| memory_bytes(key, Some(row)) as u64);
            match page.next {
                _ if pace(bytes.sum()).is_break() => return Ok(None),
                Some(next) => rest.start = next,
                None => return Ok(Some(sum.total)),
            }
        }
    }
}

fn difference(new: View, old: View) -> Result<Fingerprint> {
    let whole = |range: Range<Key>| -> Result<_> {
        Ok(sum_of(new, range.clone())?.minus(sum_of(old, range)?))
    };
    let Some(keys) = keys_between(new, old)? else { return whole(Key::everything()) };
    let (keys, mut total) = (Vec::from_iter(keys), Fingerprint::default());
    for keys in keys.chunk_by(|one, next| one.object == next.object) {
        let id = keys[0].object;
        // A deleted file may still have rows, which no key here names.
        if alive(new, id)?.is_none() || alive(old, id)?.is_none() {
            total = total.plus(whole(Key::all_of(id))?);
            continue;
        }
        for key in keys {
            let term_in = |view: View| -> Result<_> {
                let mut term = Fingerprint::default();
                view.get(key.clone())?.inspect(|row| term.add(view, key, row));
                Ok(term)
            };
            total = total.plus(term_in(new)?).minus(term_in(old)?);
        }
    }
    Ok(total)
}

fn sum_of(view: View, range: Range<Key>) -> Result<Fingerprint> {
    let mut sum = Sum::new();
    view.scan(range).try_for_each(|row| row.map(|(key, row)| sum.add(view, &key, &row)))?;
    Ok(sum.total)
}

fn hash(key: &Key, value: &[u8]) -> u128 {
    let key = key.to_bytes();
    let hash = blake3::hash(&[&(key.len() as u32).to_be_bytes(), &key[..], value].concat());
    u128::from_le_bytes(*hash.as_bytes().first_chunk().expect("a hash has 32 bytes"))
}
