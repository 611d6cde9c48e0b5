//! What a faithful copy of a file needs besides its attributes and its bytes.

use std::ops::Range;
use std::os::fd::AsFd;

use rustix::fs::{self, SeekFrom, StatxAttributes};
use rustix::io::Errno;

use super::descriptors::Access;
use super::{Export, sys, tree};
use crate::{Attrs, ObjectRef, Result};

impl Export {
    /// Linux moves the change time when a write begins, and for a mapped page only at the first
    /// store since it was last written back. So two kinds of write can still alter the file unseen.
    pub(super) fn flush_local_writes(&self, file: ObjectRef) -> Result<Attrs> {
        let node = self.resolve_file(file)?;
        if node.attrs.size_bytes == 0 {
            return self.attrs_of(&node);
        }
        let reader = self.open_for(&node, Access::Read)?;
        // The seek takes the inode's lock, and so waits for a write(2) that is under way.
        let _ = fs::seek(&*reader, SeekFrom::Data(0));
        // Write-back protects the pages, so the next store to each faults and moves the change time.
        sys::write_back(reader.as_fd()).map_err(|errno| reader.failed(errno))?;
        self.attrs_of(&node.refreshed()?)
    }

    pub(super) fn has_protecting_flags(&self, object: ObjectRef) -> Result<bool> {
        let flags = tree::stat(self.resolve(object)?.as_fd())?.stx_attributes;
        Ok(flags.intersects(StatxAttributes::IMMUTABLE | StatxAttributes::APPEND))
    }

    pub(super) fn reservations(
        &self,
        file: ObjectRef,
        bytes: Range<u64>,
    ) -> Result<Vec<Range<u64>>> {
        let node = self.resolve_file(file)?;
        let bytes = bytes.start..bytes.end.min(node.attrs.size_bytes);
        if bytes.is_empty() {
            return Ok(Vec::new());
        }
        let reader = self.open_for(&node, Access::Read)?;
        match sys::unwritten_extents(reader.as_fd(), bytes.clone()) {
            Err(Errno::OPNOTSUPP | Errno::NOTTY) => {}
            extents => return Ok(extents?),
        }
        // NFS has no map of extents. But a file that uses room for all its size has reserved its holes.
        // Not so for files that must be compared at each pass: reserved ranges have no digests.
        let is_reserved = node.attrs.used_bytes >= node.attrs.size_bytes
            && !self.backing.fs_type.misses_mapped_writes()
            && fs::seek(&*reader, SeekFrom::Hole(bytes.start)).is_ok_and(|hole| hole < bytes.end);
        Ok(Vec::from_iter(is_reserved.then_some(bytes)))
    }
}
