//! Reading a directory's entries, without looking at the inodes that they name.

use std::mem::MaybeUninit;
use std::ops::ControlFlow;
use std::os::fd::OwnedFd;

use rustix::fs::{self, FileType, OFlags, RawDir, SeekFrom};
use rustix::io::Errno;

use super::tree::Node;
use crate::{ObjectId, Result};

const BUFFER_BYTES: usize = 32 * 1024;

pub(super) struct RawEntry<'a> {
    pub(super) name: &'a [u8],
    /// Wrong for a mount point or a subvolume, and on some FUSE file systems.
    pub(super) id: ObjectId,
    pub(super) may_be_dir: bool,
    /// The file system's own position of the following entry.
    pub(super) next: u64,
}

/// Visits all but `.` and `..` from `position` on, which is 0 or an earlier entry's `next`.
pub(super) fn read<B>(
    dir: &Node,
    position: u64,
    mut visit: impl FnMut(RawEntry<'_>) -> ControlFlow<B>,
) -> Result<ControlFlow<B>> {
    let mut buffer = [MaybeUninit::uninit(); BUFFER_BYTES];
    let mut entries = RawDir::new(open_at(dir, position)?, &mut buffer);
    while let Some(entry) = entries.next() {
        let entry = match entry {
            // The directory has been removed, so it is empty.
            Err(Errno::NOENT) => break,
            entry => entry?,
        };
        let name = entry.file_name().to_bytes();
        if matches!(name, b"." | b"..") {
            continue;
        }
        let may_be_dir = matches!(entry.file_type(), FileType::Directory | FileType::Unknown);
        let (id, next) = (ObjectId(entry.ino()), entry.next_entry_cookie());
        if let stop @ ControlFlow::Break(_) = visit(RawEntry { name, id, may_be_dir, next }) {
            return Ok(stop);
        }
    }
    Ok(ControlFlow::Continue(()))
}

fn open_at(dir: &Node, position: u64) -> Result<OwnedFd> {
    let fd = dir.reopen(OFlags::RDONLY | OFlags::DIRECTORY)?;
    if position != 0 {
        fs::seek(&fd, SeekFrom::Start(position))?;
    }
    Ok(fd)
}
