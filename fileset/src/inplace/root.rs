//! The directory that a store serves, and how to tell it from another that has the same path.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{self, Mode, OFlags};
use rustix::io::Result;
use serde::{Deserialize, Serialize};

use super::backing::FsType;
use super::generation::of_handle;
use super::{sys, tree};
use crate::name::hash64;

/// A directory that is open, so that the one that is identified is the one that is served.
#[derive(Debug)]
pub struct RootDirectory {
    pub(super) path: PathBuf,
    pub(super) fd: OwnedFd,
}

/// What stays the same about a directory when its file system is mounted again, under any device
/// number. It is a stored format, whose numbers are signed because those of TOML are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DirectoryIdentity {
    fs_type: u32,
    /// Derived from the file system's UUID.
    volume: Option<i64>,
    inode: Option<i64>,
    generation: Option<i64>,
    /// For a file system in memory, the boot with which it ends.
    boot_id: Option<String>,
}

impl RootDirectory {
    pub fn open(path: &Path) -> std::io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Self { path: path.into(), fd: fs::open(path, flags, Mode::empty())? })
    }

    pub fn identity(&self) -> std::io::Result<DirectoryIdentity> {
        let fd = self.fd.as_fd();
        let fs_type = FsType::of(fd)?;
        let (inode, is_lasting) = (tree::stat(fd)?.stx_ino, fs_type.has_lasting_handles());
        let handle = is_lasting.then(|| sys::name_to_handle(fd, 0).ok()).flatten();
        let boot_id = || std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
        Ok(DirectoryIdentity {
            fs_type: fs_type.0,
            volume: volume(fd, fs_type)?.map(u64::cast_signed),
            inode: is_lasting.then_some(inode.cast_signed()),
            generation: handle.map(|handle| of_handle(&handle).0.cast_signed()),
            boot_id: (fs_type == FsType::TMPFS).then(boot_id).flatten(),
        })
    }
}

impl DirectoryIdentity {
    /// Whether both are of one directory. `None` if the file system gives no means to tell, or if
    /// it was in memory during an earlier boot and so cannot come back.
    pub fn is_same_as(&self, other: &Self) -> Option<bool> {
        if self.fs_type != other.fs_type {
            return Some(false);
        }
        let same_generation = self.generation.zip(other.generation).is_none_or(|(a, b)| a == b);
        (self.inode.is_some() && self.boot_id == other.boot_id)
            .then_some((self.volume, self.inode) == (other.volume, other.inode) && same_generation)
    }

    /// A salt for the handles of this directory, when it takes the place of another.
    pub fn salt(&self) -> i64 {
        let parts = [Some(self.fs_type.into()), self.volume, self.inode, self.generation];
        hash64(parts.map(|part| part.unwrap_or(0).to_be_bytes()).as_flattened()).cast_signed()
    }
}

/// Most other file systems derive their `f_fsid` from the device number, as XFS does.
fn volume(fd: BorrowedFd<'_>, fs_type: FsType) -> Result<Option<u64>> {
    Ok(match fs_type {
        FsType::EXT | FsType::BTRFS | FsType::ZFS => Some(fs::fstatvfs(fd)?.f_fsid),
        FsType::XFS => Some(hash64(&sys::xfs_uuid(fd)?)),
        _ => None,
    })
}
