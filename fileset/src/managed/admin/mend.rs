//! Mending damaged blocks with the same bytes from another copy.

use super::error::Doing;
use super::{Storage, StorageError};
use crate::managed::family::Family;
use crate::managed::family::view::{Rows, View};
use crate::managed::format::blocks::{BLOCK_BYTES, Block, CHUNK_BLOCKS, Run, padding};
use crate::managed::format::row::{Key, Row};
use crate::{FilesetId, ObjectRef, Result};

/// What is mended at once. It begins at a multiple of this.
pub const PATCH_BYTES: u32 = (CHUNK_BLOCKS * BLOCK_BYTES) as u32;

impl Storage {
    /// Reads a fileset or snapshot, and returns the files and offsets that need a patch.
    pub fn damage(
        &self,
        id: FilesetId,
        limit: usize,
    ) -> std::result::Result<Vec<(ObjectRef, u64)>, StorageError> {
        let found = self.registry.find(id).and_then(|store| {
            Ok(store.slot.family()?.read(store.entrance(), |view| damage_in(view, limit))?)
        });
        found.doing(|| format!("check fileset {id}"))
    }

    /// Writes each block of `patch` over the stored one, if only the former has the right checksum.
    /// That mends it for every snapshot too. Returns how many there were.
    pub fn mend(
        &self,
        id: FilesetId,
        (file, offset): (ObjectRef, u64),
        patch: &[u8],
    ) -> std::result::Result<usize, StorageError> {
        let mended = self.registry.find(id).and_then(|store| {
            let family = store.slot.family()?;
            // No block is freed while this is held.
            let _keeper = family.keeper.lock();
            let blocks = family.read(store.entrance(), |view| {
                view.chunk(&view.locate(file)?.1, offset / u64::from(PATCH_BYTES))
            })?;
            let (blocks, mut count) = (blocks.unwrap_or_default(), 0);
            for (block, data) in blocks.0.iter().zip(patch.chunks(BLOCK_BYTES as usize)) {
                let data = [data, padding(data)].concat();
                if let Some(run) = damaged(&family, block).filter(|_| block.matches(&data)) {
                    family.segments.write(run, &data)?;
                    count += 1;
                }
            }
            Ok(family.segments.sync().map(|()| count)?)
        });
        mended.doing(|| format!("mend fileset {id}"))
    }
}

fn damaged(family: &Family, block: &Block) -> Option<Run> {
    let (run, mut data) = (Run { start: block.address()?, blocks: 1 }, [0; BLOCK_BYTES as usize]);
    (family.segments.read(run, &mut data).is_err() || !block.matches(&data)).then_some(run)
}

fn damage_in(view: View, limit: usize) -> Result<Vec<(ObjectRef, u64)>> {
    let mut found = Vec::new();
    for row in view.scan(Key::everything()) {
        let (key, Row::Chunk { blocks }) = row? else { continue };
        if blocks.0.iter().any(|block| damaged(view.family, block).is_some()) {
            let file = view.inode(key.object)?;
            found.extend(file.map(|file| (file.object, key.index * u64::from(PATCH_BYTES))));
        }
        if found.len() >= limit {
            break;
        }
    }
    Ok(found)
}
