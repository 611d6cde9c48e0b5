//! The system calls that rustix lacks.

#![allow(unsafe_code)]

use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use rustix::io::{Errno, Result};
use rustix::ioctl;

use crate::CopyRange;

const HANDLE_BYTES_MAX: usize = libc::MAX_HANDLE_SZ as usize;

/// `struct file_handle`, with room for the largest handle.
#[repr(C)]
struct RawHandle {
    length: u32,
    kind: i32,
    bytes: [u8; HANDLE_BYTES_MAX],
}

/// The kernel's own name for an inode: the handle's type, big-endian, and then its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct KernelHandle(pub(super) Box<[u8]>);

pub(super) fn name_to_handle(fd: BorrowedFd<'_>, flags: i32) -> Result<KernelHandle> {
    let mut raw = RawHandle { length: HANDLE_BYTES_MAX as u32, kind: 0, bytes: [0; _] };
    let mut mount_id = 0_i32;
    // SAFETY: the path is terminated, `raw` has the room that it declares, and both out-parameters
    // outlive the call.
    check(unsafe {
        libc::syscall(
            libc::SYS_name_to_handle_at,
            fd.as_raw_fd(),
            c"".as_ptr(),
            &raw mut raw,
            &raw mut mount_id,
            flags | libc::AT_EMPTY_PATH,
        )
    })?;
    let bytes = raw.bytes.get(..raw.length as usize).ok_or(Errno::OVERFLOW)?;
    Ok(KernelHandle([&raw.kind.to_be_bytes(), bytes].concat().into()))
}

/// Gives an `O_PATH` descriptor. Needs `CAP_DAC_READ_SEARCH`.
pub(super) fn open_by_handle(mount: BorrowedFd<'_>, handle: &KernelHandle) -> Result<OwnedFd> {
    let (kind, bytes) = handle.0.split_first_chunk().ok_or(Errno::INVAL)?;
    let mut raw =
        RawHandle { length: bytes.len() as u32, kind: i32::from_be_bytes(*kind), bytes: [0; _] };
    raw.bytes.get_mut(..bytes.len()).ok_or(Errno::INVAL)?.copy_from_slice(bytes);
    let flags = libc::O_PATH | libc::O_CLOEXEC;
    // SAFETY: `raw` holds as many bytes as it declares, and outlives the call.
    let fd = check(unsafe {
        libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), &raw const raw, flags)
    })?;
    // SAFETY: the call succeeded, so this is a new descriptor that nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
}

pub(super) fn clone_range(
    source: BorrowedFd<'_>,
    target: BorrowedFd<'_>,
    range: &CopyRange,
) -> Result<()> {
    let request = libc::file_clone_range {
        src_fd: source.as_raw_fd().into(),
        src_offset: range.source_offset,
        src_length: range.length,
        dest_offset: range.target_offset,
    };
    // SAFETY: FICLONERANGE only reads one `file_clone_range`, which outlives the call.
    let result = unsafe { libc::ioctl(target.as_raw_fd(), libc::FICLONERANGE, &raw const request) };
    check(result.into()).map(drop)
}

/// Writes the file's dirty pages and waits for them. Unlike a sync, it costs nothing if there are none.
pub(super) fn write_back(file: BorrowedFd<'_>) -> Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: the call takes plain numbers. A length of 0 stands for the whole file.
    check(unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) }.into()).map(drop)
}

/// `struct fiemap`, with room for some extents.
#[repr(C)]
#[derive(Default)]
struct ExtentMap {
    start: u64,
    length: u64,
    flags: u32,
    count: u32,
    room: u32,
    reserved: u32,
    extents: [Extent; 32],
}

/// `struct fiemap_extent`.
#[repr(C)]
#[derive(Default)]
struct Extent {
    start: u64,
    physical: u64,
    length: u64,
    reserved: [u64; 2],
    flags: u32,
    more_reserved: [u32; 3],
}

/// The first few ranges among `bytes` that have room on the disk and were never written there.
pub(super) fn unwritten_extents(
    file: BorrowedFd<'_>,
    mut bytes: Range<u64>,
) -> Result<Vec<Range<u64>>> {
    const FS_IOC_FIEMAP: ioctl::Opcode = ioctl::opcode::read_write::<[u64; 4]>(b'f', 11);
    const FIEMAP_EXTENT_UNWRITTEN: u32 = 0x800;
    loop {
        let (start, length) = (bytes.start, bytes.end - bytes.start);
        let mut map = ExtentMap { start, length, ..ExtentMap::default() };
        map.room = map.extents.len() as u32;
        // SAFETY: the request fills in one `fiemap`, and no more extents than `room` says.
        unsafe { ioctl::ioctl(file, ioctl::Updater::<FS_IOC_FIEMAP, ExtentMap>::new(&mut map)) }?;
        let extents = &map.extents[..map.count.min(map.room) as usize];
        let within = |it: &Extent| it.start.max(start)..(it.start + it.length).min(bytes.end);
        let unwritten = extents.iter().filter(|it| it.flags & FIEMAP_EXTENT_UNWRITTEN != 0);
        let found = Vec::from_iter(unwritten.map(within).filter(|it| !it.is_empty()));
        let next = extents.last().map_or(bytes.end, |last| within(last).end);
        if !found.is_empty() || map.count < map.room || !(start + 1..bytes.end).contains(&next) {
            return Ok(found);
        }
        bytes.start = next;
    }
}

/// The UUID of the XFS file system that `fd` is on.
pub(super) fn xfs_uuid(fd: BorrowedFd<'_>) -> Result<Vec<u8>> {
    /// `struct xfs_fsop_geom`.
    type Geometry = [u8; 256];
    const XFS_IOC_FSGEOMETRY: ioctl::Opcode = ioctl::opcode::read::<Geometry>(b'X', 126);
    // SAFETY: this request fills in one `xfs_fsop_geom`, and any bytes are a valid `Geometry`.
    let geometry =
        unsafe { ioctl::ioctl(fd, ioctl::Getter::<XFS_IOC_FSGEOMETRY, Geometry>::new()) }?;
    Ok(geometry[64..80].into())
}

/// Sets the ids with which this thread alone creates files. Returns whether it now has them.
pub(super) fn set_file_system_ids(uid: u32, gid: u32) -> bool {
    // SAFETY: these calls take and return plain numbers. They report no errors, but return the
    // previous id, so the second of each pair tells whether the first worked.
    unsafe {
        libc::setfsgid(gid);
        libc::setfsuid(uid);
        libc::setfsgid(gid) as u32 == gid && libc::setfsuid(uid) as u32 == uid
    }
}

/// One of the `F_OFD_*` commands of fcntl(2), for a start and a length. Returns the kernel's answer.
pub(super) fn record_lock(
    fd: BorrowedFd<'_>,
    command: libc::c_int,
    kind: libc::c_int,
    (start, length): (i64, i64),
) -> Result<libc::flock> {
    let mut lock = libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: start,
        l_len: length,
        l_pid: 0,
    };
    // SAFETY: these commands take a `struct flock`, which outlives the call.
    check(unsafe { libc::fcntl(fd.as_raw_fd(), command, &raw mut lock) }.into()).map(|_| lock)
}

fn check(result: libc::c_long) -> Result<libc::c_long> {
    match result {
        -1 => Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)),
        _ => Ok(result),
    }
}
