//! Reading what the disk holds, without using the page cache or pushing anything out of it.

use std::fs::File;
use std::io::ErrorKind;
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, OFlags, fadvise, fcntl_getfl, fcntl_setfl};

use super::OrFailed;
use crate::Result;

/// Direct reads and writes begin and end at multiples of this, in the file and in memory.
pub(super) const UNIT_BYTES: usize = 4096;

/// The first `length` bytes of `memory` that begin at a multiple of the unit.
pub(super) fn aligned(memory: &mut [u8], length: usize) -> &mut [u8] {
    let skip = memory.as_ptr().addr().wrapping_neg() % UNIT_BYTES;
    &mut memory[skip..][..length]
}

pub(super) struct UncachedFile {
    file: File,
    path: PathBuf,
}

impl UncachedFile {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).or_failed("open", path)?;
        // Not every file system allows it.
        let _ = fcntl_setfl(&file, OFlags::DIRECT);
        Ok(Self { file, path: path.into() })
    }

    /// Returns fewer bytes only where the file ends.
    pub(super) fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let head_bytes = offset as usize % UNIT_BYTES;
        let whole_bytes = (head_bytes + length).next_multiple_of(UNIT_BYTES);
        let mut memory = vec![0; whole_bytes + UNIT_BYTES];
        let buffer = aligned(&mut memory, whole_bytes);
        let count = self.fill(buffer, offset - head_bytes as u64).or_failed("read", &self.path)?;
        Ok(buffer[head_bytes.min(count)..count.min(head_bytes + length)].to_vec())
    }

    fn fill(&self, buffer: &mut [u8], offset: u64) -> std::io::Result<usize> {
        let mut count = 0;
        while count < buffer.len() && count % UNIT_BYTES == 0 {
            let (rest, at) = (&mut buffer[count..], offset + count as u64);
            let is_direct = fcntl_getfl(&self.file)?.contains(OFlags::DIRECT);
            if !is_direct {
                fadvise(&self.file, at, NonZeroU64::new(rest.len() as u64), Advice::DontNeed)?;
            }
            match self.file.read_at(rest, at) {
                Ok(0) => break,
                Ok(more) => count += more,
                // The file system has a larger unit.
                Err(error) if is_direct && error.kind() == ErrorKind::InvalidInput => {
                    fcntl_setfl(&self.file, OFlags::empty())?
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(count)
    }
}

/// Has the next reads of the file come from the disk. After a failed sync, the page cache still
/// shows what could not be written, and the kernel does not try to write it again.
pub(super) fn drop_cached(path: &Path) -> Result<()> {
    let file = File::open(path).or_failed("open", path)?;
    fadvise(&file, 0, None, Advice::DontNeed).or_failed("uncache", path)
}
