//! One file of the log. It is written past the page cache where that is allowed, since it is read only
//! after a crash, and each write is synced at once.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use parking_lot::Mutex;
use rustix::fs::{OFlags, fcntl_setfl};

use super::uncached::{UNIT_BYTES, aligned};
use super::{OrFailed, create_file};
use crate::Result;

/// Zeros are written this far ahead, so that most syncs change none of the file's metadata.
const GROWTH_BYTES: u64 = 256 << 10;

pub(super) struct LogFile {
    file: File,
    path: PathBuf,
    written: Mutex<Written>,
}

#[derive(Default)]
struct Written {
    length_bytes: u64,
    /// Where the last write ended, and what it left in that unit.
    end: u64,
    last_unit: Vec<u8>,
}

impl LogFile {
    pub(super) fn create(path: PathBuf) -> Result<Self> {
        let file = create_file(&path)?;
        // Not every file system allows it.
        let _ = fcntl_setfl(&file, OFlags::DIRECT);
        Ok(Self { file, path, written: Mutex::default() })
    }

    /// Unless the bytes continue the last write, what precedes them in the file is no longer needed.
    pub(super) fn write(&self, bytes: &[u8], offset: u64) -> Result<()> {
        let mut written = self.written.lock();
        let (head_bytes, end) = (offset as usize % UNIT_BYTES, offset + bytes.len() as u64);
        let unit = if end > written.length_bytes { GROWTH_BYTES } else { UNIT_BYTES as u64 };
        let (start, stop) = (offset - head_bytes as u64, end.next_multiple_of(unit));
        let mut memory = vec![0; (stop - start) as usize + UNIT_BYTES];
        let buffer = aligned(&mut memory, (stop - start) as usize);
        if written.end == offset {
            buffer[..head_bytes].copy_from_slice(&written.last_unit);
        }
        buffer[head_bytes..][..bytes.len()].copy_from_slice(bytes);
        self.write_aligned(buffer, start).or_failed("write", &self.path)?;
        let filled = &buffer[..head_bytes + bytes.len()];
        let last_unit = filled[filled.len() - filled.len() % UNIT_BYTES..].to_vec();
        *written = Written { length_bytes: written.length_bytes.max(stop), end, last_unit };
        Ok(())
    }

    fn write_aligned(&self, buffer: &[u8], offset: u64) -> io::Result<()> {
        match self.file.write_all_at(buffer, offset) {
            // The file system has a larger unit.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                fcntl_setfl(&self.file, OFlags::empty())?;
                self.file.write_all_at(buffer, offset)
            }
            result => result,
        }
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.file.sync_data().or_failed("sync", &self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_that_follow_each_other_all_stay() {
        let dir = tempfile::tempdir().unwrap();
        let (log, mut expected) = (LogFile::create(dir.path().join("log")).unwrap(), Vec::new());
        for (length, byte) in [8, 4088, 16, 5000, 300_000, 24].into_iter().zip(1..) {
            log.write(&vec![byte; length], expected.len() as u64).unwrap();
            expected.extend(vec![byte; length]);
        }
        expected.resize(2 * GROWTH_BYTES as usize, 0);
        assert!(std::fs::read(&log.path).unwrap() == expected);
    }
}
