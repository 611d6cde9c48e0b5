//! Verifying what is on disk against its checksums, at a pace that the caller sets.
//!
//! A pass holds nothing between its steps, not even the open family. It follows the stored rows and
//! not each snapshot's view of them, so it reads a block once however many share it.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::error::Doing;
use super::{PATCH_BYTES, Storage, StorageError};
use crate::managed::disk::damage::is_damage;
use crate::managed::disk::page_sums::{BATCH_PAGES, PAGE_BYTES};
use crate::managed::disk::{database, versions};
use crate::managed::family::Family;
use crate::managed::family::slot::Slot;
use crate::managed::family::view::{PAGE_KEYS, Rows, View};
use crate::managed::format::blocks::{BLOCK_BYTES, Block, CHUNK_BLOCKS};
use crate::managed::format::history::Epoch;
use crate::managed::format::row::{Key, Row};
use crate::{Error, FilesetId, ObjectRef, Result};

/// A pass ends when it has found this many damaged places.
const PLACES_MAX: usize = 1 << 16;

/// Is called with the bytes that have just been read, at most about 1 MiB, and with no lock held.
/// It may sleep for as long as it likes, or end the work.
pub type Pace<'a> = &'a dyn Fn(u64) -> ControlFlow<()>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scrubbed {
    pub verified_bytes: u64,
    /// Each damaged block is in one of these, however many snapshots and files share it.
    pub damaged: Vec<DamagedPlace>,
    pub is_metadata_damaged: bool,
    /// False if the pass was stopped, or could not go on because of damage.
    pub is_complete: bool,
}

/// What [`Storage::mend`] takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DamagedPlace {
    /// The fileset, or one of its snapshots.
    pub member: FilesetId,
    pub file: ObjectRef,
    /// A multiple of [`PATCH_BYTES`].
    pub offset: u64,
}

/// The damaged blocks in one chunk of a member's file.
pub(super) struct DamagedChunk {
    pub place: DamagedPlace,
    /// The offset in the file and the address of each.
    pub blocks: Vec<(u64, u64)>,
}

pub(super) struct Pass<'a> {
    slot: &'a Arc<Slot>,
    members: &'a [FilesetId],
    pace: Pace<'a>,
    verified_bytes: u64,
    visited: Addresses,
    /// Blocks that did not match a row. The row may have been replaced, and they freed, meanwhile.
    suspects: Addresses,
    pub damaged: Vec<DamagedChunk>,
}

/// Takes about 50 MiB for each TiB of blocks.
#[derive(Default)]
struct Addresses(HashMap<u64, [u64; 16]>);

impl Addresses {
    /// Returns whether the address is new.
    fn insert(&mut self, address: u64) -> bool {
        let word = &mut self.0.entry(address / 1024).or_default()[address as usize / 64 % 16];
        let before = std::mem::replace(word, *word | 1 << (address % 64));
        before != *word
    }

    fn has(&self, block: &Block) -> bool {
        let bit = |at: u64| Some(self.0.get(&(at / 1024))?[at as usize / 64 % 16] >> (at % 64) & 1);
        block.address().and_then(bit) == Some(1)
    }
}

impl Storage {
    /// Reads the metadata and the blocks of the fileset and its snapshots from the disk, each once.
    /// What is written during the pass may be left to the next.
    pub fn scrub(&self, id: FilesetId, pace: Pace) -> std::result::Result<Scrubbed, StorageError> {
        let action = || format!("scrub fileset {id}");
        let slot = &self.registry.find(id).doing(action)?.slot;
        let members = [vec![id], self.snapshots_of(id)].concat();
        let mut pass = Pass::new(slot, &members, pace);
        let is_complete = match pass.run() {
            Err(error) if is_damage(&error) => false,
            flow => flow.doing(action)?.is_continue(),
        };
        let mut named = HashSet::new();
        pass.damaged.retain(|chunk| {
            chunk.blocks.iter().filter(|(_, address)| named.insert(*address)).count() > 0
        });
        Ok(Scrubbed {
            verified_bytes: pass.verified_bytes,
            damaged: pass.damaged.iter().map(|chunk| chunk.place).collect(),
            is_metadata_damaged: slot.damage.check().is_err(),
            is_complete,
        })
    }
}

impl<'a> Pass<'a> {
    pub(super) fn new(slot: &'a Arc<Slot>, members: &'a [FilesetId], pace: Pace<'a>) -> Self {
        let (verified_bytes, visited, suspects, damaged) = Default::default();
        Self { slot, members, pace, verified_bytes, visited, suspects, damaged }
    }

    /// Damaged metadata is noted in the slot, and is an error only if it ends the pass.
    pub(super) fn run(&mut self) -> Result<ControlFlow<()>> {
        let family = self.slot.family()?;
        match family.checkpoint(&family.keeper.lock()) {
            // What is in the database can be verified all the same.
            Err(error) if error == Error::NoSpace || is_damage(&error) => {}
            other => other?,
        }
        drop(family);
        match self.verify_pages() {
            Ok(ControlFlow::Break(())) => return Ok(ControlFlow::Break(())),
            Err(error) if is_damage(&error) => self.slot.damage.note(&error),
            other => drop(other?),
        }
        self.verify_rows()
    }

    fn advance(&mut self, bytes: u64) -> ControlFlow<()> {
        self.verified_bytes += bytes;
        (self.pace)(bytes)
    }

    fn verify_pages(&mut self) -> Result<ControlFlow<()>> {
        for first in (0..).step_by(BATCH_PAGES as usize) {
            let count = verify_pages_from(&*self.slot.family()?, first)?;
            if self.advance(count * PAGE_BYTES as u64).is_break() {
                return Ok(ControlFlow::Break(()));
            } else if count < BATCH_PAGES {
                break;
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn verify_rows(&mut self) -> Result<ControlFlow<()>> {
        let (mut after, mut suspect) = (Some((Vec::new(), Epoch(0))), None);
        while let Some(position) = after.take() {
            let (chunks, bytes) = self.next_chunks(position, &mut after)?;
            // These bytes have been counted with their pages.
            if (self.pace)(bytes).is_break() {
                return Ok(ControlFlow::Break(()));
            }
            for (key, row) in chunks {
                suspect.take_if(|it| *it != key).map_or(Ok(()), |key| self.confirm(&key))?;
                let blocks = row.blocks().map_or(&[][..], |list| &list.0);
                let bytes = self.verify_blocks(blocks)?;
                if blocks.iter().any(|block| self.suspects.has(block)) {
                    suspect = Some(key);
                }
                if self.damaged.len() >= PLACES_MAX || bytes > 0 && self.advance(bytes).is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
        suspect.map_or(Ok(()), |key| self.confirm(&key)).map(ControlFlow::Continue)
    }

    /// Verifies some rows. Returns the members' chunks among them, and how many bytes all had.
    fn next_chunks(
        &self,
        (key, epoch): (Vec<u8>, Epoch),
        next: &mut Option<(Vec<u8>, Epoch)>,
    ) -> Result<(Vec<(Key, Row)>, u64)> {
        let family = self.slot.family()?;
        let versions = family.readers.with(|it| versions::after(it, &key, epoch, PAGE_KEYS))?;
        // Rows that are out of order would otherwise keep the pass going for ever.
        *next = versions.last().map(|it| (it.key.clone(), it.epoch));
        next.take_if(|next| *next <= (key, epoch));
        let (shape, mut chunks) = (family.shape(), Vec::new());
        let lenses = Vec::from_iter(self.members.iter().filter_map(|id| shape.lenses.get(id)));
        for version in &versions {
            match version.row() {
                Ok(Some(row @ Row::Chunk { .. }))
                    if lenses.iter().any(|lens| lens.lineage.sees(version.epoch)) =>
                {
                    chunks.push((version.key()?, row))
                }
                Ok(_) => {}
                Err(error) => self.slot.damage.note(&error),
            }
        }
        Ok((chunks, versions.iter().map(versions::Version::bytes).sum()))
    }

    /// Returns how many bytes it has read.
    fn verify_blocks(&mut self, blocks: &[Block]) -> Result<u64> {
        let is_new = |block: &Block| block.address().is_some_and(|it| self.visited.insert(it));
        let new = Vec::from_iter(blocks.iter().copied().filter(is_new));
        for address in self.slot.family()?.segments.damaged_on_disk(&new) {
            self.suspects.insert(address);
        }
        Ok(new.len() as u64 * BLOCK_BYTES)
    }

    /// Looks again at the suspect blocks that the members have under the key now.
    fn confirm(&mut self, key: &Key) -> Result<()> {
        let family = self.slot.family()?;
        let mut last = (Vec::new(), Vec::new());
        for &member in self.members {
            let found = loop {
                let frees = family.frees.load(SeqCst);
                let found = self.damage_in(&family, member, key, &mut last)?;
                if family.frees.load(SeqCst) == frees {
                    break found;
                }
                last = Default::default();
            };
            self.damaged.extend(found);
        }
        Ok(())
    }

    /// `last` has the blocks that were read last, and the addresses of the damaged ones.
    fn damage_in(
        &self,
        family: &Family,
        member: FilesetId,
        key: &Key,
        last: &mut (Vec<Block>, Vec<u64>),
    ) -> Result<Option<DamagedChunk>> {
        let shape = family.shape();
        let Ok(view) = View::new(family, &shape, member) else { return Ok(None) };
        let Some(inode) = view.inode(key.object)? else { return Ok(None) };
        let (Some(_), Some(list)) = (view.live(inode.object)?, view.chunk(&inode, key.index)?)
        else {
            return Ok(None);
        };
        let suspects = Vec::from_iter(list.0.iter().copied().filter(|it| self.suspects.has(it)));
        if suspects != last.0 {
            *last = (suspects.clone(), family.segments.damaged_on_disk(&suspects));
        }
        let damaged = |(block, index): (&Block, u64)| {
            Some((index * BLOCK_BYTES, block.address().filter(|it| last.1.contains(it))?))
        };
        let blocks =
            Vec::from_iter(list.0.iter().zip(key.index * CHUNK_BLOCKS..).flat_map(damaged));
        let offset = key.index * u64::from(PATCH_BYTES);
        let place = DamagedPlace { member, file: inode.object, offset };
        Ok((!blocks.is_empty()).then_some(DamagedChunk { place, blocks }))
    }
}

/// Returns how many pages it has verified.
fn verify_pages_from(family: &Family, first: u64) -> Result<u64> {
    let verify = |total: u64| -> Result<_> {
        let pages = first..total.clamp(first, first + BATCH_PAGES);
        Ok((pages.end - pages.start, family.page_sums.first_wrong_on_disk(pages)?))
    };
    if let (count, None) = verify(family.readers.with(database::page_count)?)? {
        return Ok(count);
    }
    // Nothing writes to the database while this is held.
    let keeper = family.keeper.lock();
    database::write_back(&keeper.connection)?;
    match verify(database::page_count(&keeper.connection)?)? {
        (count, None) => Ok(count),
        (_, Some(number)) => Err(family.page_sums.mismatch(number)),
    }
}
