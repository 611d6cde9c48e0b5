//! What the file system under a store can do.

use std::os::fd::BorrowedFd;
use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{self, StatVfsMountFlags};
use rustix::io::Errno;

use crate::{Abilities, Result, Usage};

/// How long a remount may go unnoticed by [`Backing::abilities`].
const RECHECK_AFTER: Duration = Duration::from_secs(1);

/// The magic number of statfs(2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FsType(pub(super) u32);

impl FsType {
    const BCACHEFS: Self = Self(0xca45_1a4e);
    pub(super) const BTRFS: Self = Self(0x9123_683e);
    const CEPH: Self = Self(0x00c3_6400);
    pub(super) const EXT: Self = Self(0xef53);
    const F2FS: Self = Self(0xf2f5_2010);
    const FUSE: Self = Self(0x6573_5546);
    const GFS2: Self = Self(0x0116_1970);
    const GPFS: Self = Self(0x4750_4653);
    const HUGETLBFS: Self = Self(0x9584_58f6);
    const JFS: Self = Self(0x3153_464a);
    const LUSTRE: Self = Self(0x0bd0_0bd0);
    const NILFS: Self = Self(0x3434);
    const OCFS2: Self = Self(0x7461_636f);
    pub(super) const OVERLAY: Self = Self(0x794c_7630);
    const RAMFS: Self = Self(0x8584_58f6);
    pub(super) const TMPFS: Self = Self(0x0102_1994);
    pub(super) const XFS: Self = Self(0x5846_5342);
    pub(super) const NFS: Self = Self(0x6969);
    pub(super) const ZFS: Self = Self(0x2fc1_2fc1);

    pub(super) fn of(fd: BorrowedFd<'_>) -> rustix::io::Result<Self> {
        Ok(Self(fs::fstatfs(fd)?.f_type as u32))
    }

    /// Whether a file is known to keep its inode number and its kernel handle from one mount to
    /// the next, and no other file ever to get that handle.
    pub(super) fn has_lasting_handles(self) -> bool {
        let local = [Self::BCACHEFS, Self::JFS, Self::NILFS];
        let shared = [Self::CEPH, Self::GFS2, Self::GPFS, Self::LUSTRE, Self::NFS, Self::OCFS2];
        self.has_our_clock() || local.contains(&self) || shared.contains(&self)
    }

    /// Whether a store through a mapping may never move the change time. Pages that are only in
    /// memory are never written back, and an overlay does not show what its upper layer is.
    pub(super) fn misses_mapped_writes(self) -> bool {
        [Self::HUGETLBFS, Self::OVERLAY, Self::RAMFS, Self::TMPFS].contains(&self)
    }

    /// Whether it is known to take change times from this machine's clock.
    pub(super) fn has_our_clock(self) -> bool {
        [Self::BTRFS, Self::EXT, Self::F2FS, Self::TMPFS, Self::XFS, Self::ZFS].contains(&self)
    }
}

pub(super) struct Backing {
    pub(super) fs_type: FsType,
    /// Syncing a directory also saves the inodes that its new entries name.
    pub(super) journaled: bool,
    pub(super) file_bytes_max: u64,
    xattrs: bool,
    writable: Mutex<(Instant, bool)>,
}

impl Backing {
    pub(super) fn probe(root: BorrowedFd<'_>) -> rustix::io::Result<Self> {
        let stats = fs::fstatfs(root)?;
        let fs_type = FsType(stats.f_type as u32);
        let journaled = match fs_type {
            FsType::EXT => ext_has_journal(fs::fstat(root)?.st_dev),
            other => matches!(other, FsType::BTRFS | FsType::XFS | FsType::ZFS | FsType::TMPFS),
        };
        let file_bytes_max = match fs_type {
            FsType::EXT => u64::from(u32::MAX) * stats.f_bsize as u64,
            _ => i64::MAX as u64,
        };
        let xattrs = fs::fgetxattr(root, c"user.probe", &mut [0_u8; 0]) != Err(Errno::OPNOTSUPP);
        let writable = Mutex::new((Instant::now(), is_writable(root)));
        Ok(Self { fs_type, journaled, file_bytes_max, xattrs, writable })
    }

    pub(super) fn abilities(&self, root: BorrowedFd<'_>) -> Abilities {
        let mut writable = self.writable.lock();
        if writable.0.elapsed() > RECHECK_AFTER {
            *writable = (Instant::now(), is_writable(root));
        }
        Abilities {
            writable: writable.1,
            xattrs: self.xattrs,
            acls: false,
            clones: ![FsType::EXT, FsType::F2FS, FsType::FUSE, FsType::TMPFS]
                .contains(&self.fs_type),
            verifier_in_times: true,
            misses_mapped_writes: self.fs_type.misses_mapped_writes(),
            has_local_locks: true,
            links_max: match self.fs_type {
                FsType::EXT => 65_000,
                FsType::BTRFS => 65_535,
                _ => i32::MAX as u32,
            },
            file_bytes_max: self.file_bytes_max,
        }
    }
}

pub(super) fn usage(root: BorrowedFd<'_>) -> Result<Usage> {
    let stats = fs::fstatvfs(root)?;
    Ok(Usage {
        total_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
        free_bytes: stats.f_bfree.saturating_mul(stats.f_frsize),
        available_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
        total_files: stats.f_files,
        free_files: stats.f_ffree,
    })
}

fn is_writable(root: BorrowedFd<'_>) -> bool {
    !fs::fstatvfs(root).is_ok_and(|stats| stats.f_flag.contains(StatVfsMountFlags::RDONLY))
}

/// False when sysfs does not tell, which errs on the side of syncing more.
fn ext_has_journal(device: fs::Dev) -> bool {
    let block = format!("/sys/dev/block/{}:{}", fs::major(device), fs::minor(device));
    let task = std::fs::read_link(block).ok().and_then(|target| {
        let path = Path::new("/sys/fs/ext4").join(target.file_name()?).join("journal_task");
        std::fs::read_to_string(path).ok()
    });
    task.is_some_and(|task| task.trim() != "<none>")
}
