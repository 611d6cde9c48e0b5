//! The contents of files.

use std::os::fd::AsFd;
use std::sync::Arc;

use rustix::buffer::spare_capacity;
use rustix::fs::{self, FallocateFlags, SeekFrom};
use rustix::io::{self, Errno, retry_on_intr};

use super::descriptors::Access;
use super::durability::{OpenFile, Saver};
use super::tree::Node;
use super::{Export, sys};
use crate::{
    CopyRange, Error, ObjectRef, ReadData, Region, Result, Stability, WriteVerifier, Written,
};

/// Of one call, so that it does not hold a thread for long.
const COPY_BYTES_MAX: u64 = 64 << 20;
const COPY_BUFFER_BYTES: u64 = 1 << 20;

impl Export {
    pub(super) fn read(&self, file: ObjectRef, offset: u64, count: u32) -> Result<ReadData> {
        let node = self.resolve_file(file)?;
        let left = node.attrs.size_bytes.saturating_sub(offset);
        let wanted = left.min(count.into()) as usize;
        let data = read_up_to(&*self.open_for(&node, Access::Read)?, offset, wanted)?;
        Ok(ReadData { at_end: data.len() < wanted || wanted as u64 == left, data: data.into() })
    }

    /// File systems count what is only in the page cache as data, so nothing has to be flushed.
    pub(super) fn seek(&self, file: ObjectRef, offset: u64, region: Region) -> Result<Option<u64>> {
        let node = self.resolve_file(file)?;
        if offset >= node.attrs.size_bytes {
            return Ok(None);
        }
        let from = match region {
            Region::Data => SeekFrom::Data(offset),
            Region::Hole => SeekFrom::Hole(offset),
        };
        match fs::seek(self.open_for(&node, Access::Read)?, from) {
            Err(Errno::NXIO) => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    pub(super) fn write(
        &self,
        file: ObjectRef,
        offset: u64,
        data: &[u8],
        stability: Stability,
    ) -> Result<Written> {
        let node = self.resolve_file(file)?;
        check_range(offset, data.len() as u64)?;
        if data.is_empty() {
            return Ok(Written { count: 0, verifier: self.disk.verifier() });
        }
        self.alter(&node, stability, |writer| write_some(writer, offset, data))
    }

    pub(super) fn commit(&self, file: ObjectRef) -> Result<WriteVerifier> {
        self.save_writes(&self.resolve_file(file)?)
    }

    pub(super) fn allocate(&self, file: ObjectRef, offset: u64, length: u64) -> Result<()> {
        let node = self.resolve_file(file)?;
        check_range(offset, length)?;
        self.fallocate(&node, FallocateFlags::empty(), offset, length)
    }

    pub(super) fn deallocate(&self, file: ObjectRef, offset: u64, length: u64) -> Result<()> {
        let node = self.resolve_file(file)?;
        // There is nothing to free beyond the largest file, but the kernel would refuse to look.
        match length.min(self.backing.file_bytes_max.saturating_sub(offset)) {
            0 => Ok(()),
            length => {
                let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                self.fallocate(&node, flags, offset, length)
            }
        }
    }

    pub(super) fn copy(&self, range: CopyRange) -> Result<Written> {
        let (reader, target) = self.ends(&range)?;
        self.alter(&target, Stability::Unstable, |writer| copy_some(&reader, writer, &range))
    }

    pub(super) fn clone_range(&self, range: CopyRange) -> Result<()> {
        let (reader, target) = self.ends(&range)?;
        let clone = |writer: &OpenFile| sys::clone_range(reader.as_fd(), writer.as_fd(), &range);
        self.alter(&target, Stability::File, |writer| clone(writer).map(|()| 0)).map(drop)
    }

    fn fallocate(
        &self,
        file: &Node,
        flags: FallocateFlags,
        offset: u64,
        length: u64,
    ) -> Result<()> {
        let work = |writer: &OpenFile| fs::fallocate(writer, flags, offset, length).map(|()| 0);
        self.alter(file, Stability::File, work).map(drop)
    }

    /// The source, open for reading, and the target.
    fn ends(&self, range: &CopyRange) -> Result<(Arc<OpenFile>, Node)> {
        let (source, target) = (self.resolve_file(range.source)?, self.resolve_file(range.target)?);
        check_range(range.source_offset, range.length)?;
        check_range(range.target_offset, range.length)?;
        let overlaps = range.source == range.target
            && range.source_offset.abs_diff(range.target_offset) < range.length;
        // To the kernel, a length of zero means the whole file.
        if overlaps || range.length == 0 {
            return Err(Error::Invalid);
        }
        Ok((self.open_for(&source, Access::Read)?, target))
    }

    /// Runs `work`, which changes the file's data and returns a count of bytes.
    fn alter(
        &self,
        file: &Node,
        stability: Stability,
        work: impl Fn(&OpenFile) -> io::Result<usize>,
    ) -> Result<Written> {
        let writer = self.open_for(file, Access::Write)?;
        // Read first: a failure from here on may have lost this very write.
        let (verifier, saver) = (self.disk.verifier(), Saver::of(&writer));
        // A network file system can report here, and then not at the sync, that its server had no
        // room for earlier writes.
        let remote = (!self.backing.fs_type.has_our_clock()).then(|| writer.hold_up_syncs());
        let count = retry_on_intr(|| work(&writer)).map_err(|errno| match errno {
            Errno::IO => writer.failed(errno),
            Errno::NOSPC | Errno::DQUOT | Errno::FBIG if remote.is_some() => {
                let _ = writer.failed(errno);
                errno.into()
            }
            other => other.into(),
        })?;
        drop(remote);
        writer.wrote_unstably();
        self.updated(file)?;
        if stability != Stability::Unstable {
            saver.save_as(stability)?;
        }
        Ok(Written { count: count as u64, verifier })
    }
}

fn check_range(offset: u64, length: u64) -> Result<()> {
    let fits = offset.checked_add(length).is_some_and(|end| end <= i64::MAX as u64);
    if fits { Ok(()) } else { Err(Error::TooLarge) }
}

/// Reads straight into memory that has not been zeroed.
fn read_up_to(file: &OpenFile, offset: u64, count: usize) -> io::Result<Vec<u8>> {
    let mut data = Vec::with_capacity(count);
    while data.len() < count {
        let at = offset + data.len() as u64;
        if retry_on_intr(|| io::pread(file, spare_capacity(&mut data), at))? == 0 {
            break;
        }
    }
    data.truncate(count);
    Ok(data)
}

fn write_some(file: &OpenFile, offset: u64, data: &[u8]) -> io::Result<usize> {
    io::pwrite(file, data, offset)
        .and_then(|count| if count == 0 { Err(Errno::IO) } else { Ok(count) })
}

fn copy_some(reader: &OpenFile, writer: &OpenFile, range: &CopyRange) -> io::Result<usize> {
    let (mut from, mut to) = (range.source_offset, range.target_offset);
    let length = range.length.min(COPY_BYTES_MAX) as usize;
    match fs::copy_file_range(reader, Some(&mut from), writer, Some(&mut to), length) {
        Ok(0) | Err(Errno::XDEV | Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL | Errno::PERM) => {
            copy_through_memory(reader, writer, range)
        }
        copied => copied,
    }
}

fn copy_through_memory(
    reader: &OpenFile,
    writer: &OpenFile,
    range: &CopyRange,
) -> io::Result<usize> {
    let data =
        read_up_to(reader, range.source_offset, range.length.min(COPY_BUFFER_BYTES) as usize)?;
    // With no data, the source has shrunk since the caller checked the range.
    if data.is_empty() { Err(Errno::INVAL) } else { write_some(writer, range.target_offset, &data) }
}
