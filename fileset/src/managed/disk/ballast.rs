//! A pool's reserve of bytes and inodes, which is given up for deletions if something else has
//! filled the file system. All the servers that have the pool share it.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::{OrFailed, create_dir, create_file, if_found, names_in, remove_file, sync_dir};
use crate::Result;

const BYTES_FILE: &str = "ballast";
const INODES_DIR: &str = ".ballast-inodes";
pub(super) const INODES: u64 = 32;

/// Whether holes can be punched, and how much the ballast weighs. `beyond` is past its end.
pub(super) fn probe(pool: &Path, beyond: u64) -> Result<(bool, u64)> {
    let path = pool.join(BYTES_FILE);
    let file = create_file(&path)?;
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    let punches = fallocate(&file, punch, beyond, 4096) != Err(Errno::OPNOTSUPP);
    Ok((punches, file.metadata().or_failed("measure", &path)?.blocks() * 512))
}

pub(super) fn hold_bytes(pool: &Path, bytes: u64) -> Result<()> {
    let path = pool.join(BYTES_FILE);
    let file = create_file(&path)?;
    match fallocate(&file, FallocateFlags::empty(), 0, bytes) {
        Err(Errno::OPNOTSUPP) => {
            file.write_all_at(&vec![0; bytes as usize], 0).or_failed("fill", &path)
        }
        other => other.or_failed("fill", &path),
    }
}

/// A short symbolic link takes an inode and no block.
pub(super) fn hold_inodes(pool: &Path, count: u64) -> Result<()> {
    let dir = pool.join(INODES_DIR);
    create_dir(&dir)?;
    let paths = (0..count).map(|number| dir.join(number.to_string()));
    let mut missing = paths.filter(|path| !path.is_symlink());
    missing.try_for_each(|path| symlink("reserved", &path).or_failed("create", &path))
}

/// Returns whether there were any.
pub(super) fn release_bytes(pool: &Path) -> Result<bool> {
    let path = pool.join(BYTES_FILE);
    let removed = if_found(fs::remove_file(&path)).or_failed("remove", &path)?;
    // A journaling file system frees the blocks only when it commits.
    removed.map_or(Ok(false), |()| sync_dir(pool).map(|()| true))
}

/// Returns whether there were any.
pub(super) fn release_inodes(pool: &Path) -> Result<bool> {
    let dir = pool.join(INODES_DIR);
    let names = names_in(&dir)?;
    names.iter().try_for_each(|name| remove_file(&dir.join(name)))?;
    // Another server may be filling it again.
    if fs::remove_dir(&dir).is_ok() {
        sync_dir(pool)?;
    }
    Ok(!names.is_empty())
}
