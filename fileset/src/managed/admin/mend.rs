//! Mending damaged blocks with the same bytes from another copy.

use super::error::Doing;
use super::{Storage, StorageError};
use crate::managed::family::Family;
use crate::managed::family::view::Rows;
use crate::managed::format::blocks::{BLOCK_BYTES, Block, CHUNK_BLOCKS, Run, padding};
use crate::{FilesetId, ObjectRef};

/// What is mended at once. It begins at a multiple of this.
pub const PATCH_BYTES: u32 = (CHUNK_BLOCKS * BLOCK_BYTES) as u32;

impl Storage {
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
            // The disk and the page cache may each have damage that the other has not.
            let mut damaged = family.segments.damaged_on_disk(&blocks.0);
            damaged.extend(blocks.0.iter().filter_map(|block| damaged_in_cache(&family, block)));
            for (block, data) in blocks.0.iter().zip(patch.chunks(BLOCK_BYTES as usize)) {
                let data = [data, padding(data)].concat();
                if let Some(start) =
                    block.address().filter(|it| damaged.contains(it) && block.matches(&data))
                {
                    family.segments.write(Run { start, blocks: 1 }, &data)?;
                    count += 1;
                }
            }
            Ok(family.segments.sync().map(|()| count)?)
        });
        mended.doing(|| format!("mend fileset {id}"))
    }
}

fn damaged_in_cache(family: &Family, block: &Block) -> Option<u64> {
    let (run, mut data) = (Run { start: block.address()?, blocks: 1 }, [0; BLOCK_BYTES as usize]);
    (family.segments.read(run, &mut data).is_err() || !block.matches(&data)).then_some(run.start)
}
