//! Telling apart the objects that have had one inode number. Generations are in clients' handles,
//! so each method is a stored format.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use rustix::fs::{Statx, StatxFlags};
use rustix::io::Result;

use super::backing::FsType;
use super::change::Mark;
use super::sys::{self, KernelHandle};
use super::watches;
use crate::name::hash64;
use crate::{ObjectGeneration, Timestamp};

/// The types of overlayfs's own handles. Any other is the kernel's substitute: a bare inode number.
const OVERLAY_HANDLE_TYPES: [i32; 2] = [0xf8, 0xfb];
/// The clock that stamps files moves at least this often.
const TICK_MAX: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Method {
    /// The kernel's handle holds the inode's own generation, and no device number.
    Handle,
    /// A handle that only identifies. On overlayfs it outlasts a copy-up, as birth time does not.
    Identifier,
    /// For a local file system where `name_to_handle_at` is forbidden.
    BirthTime,
    /// Safe on any file system, but its generations end with the process. See `watches`.
    Watch,
}

impl Method {
    /// The methods that never give two files of this file system the same inode number and
    /// generation, best first.
    pub(super) fn candidates(fs_type: FsType) -> &'static [Self] {
        match fs_type {
            FsType::OVERLAY => &[Self::Identifier, Self::Watch],
            _ if fs_type.has_our_clock() => &[Self::Handle, Self::BirthTime, Self::Watch],
            _ if fs_type.has_lasting_handles() => &[Self::Handle, Self::Watch],
            _ => &[Self::Watch],
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Handle => "handle",
            Self::Identifier => "identifier",
            Self::BirthTime => "birth-time",
            Self::Watch => "watch",
        }
    }

    pub(super) fn named(name: &str) -> Option<Self> {
        let all = [Self::Handle, Self::Identifier, Self::BirthTime, Self::Watch];
        all.into_iter().find(|method| method.name() == name)
    }

    pub(super) fn works(self, fd: BorrowedFd<'_>, stat: &Statx) -> bool {
        match self {
            Self::BirthTime => has_birth_time(stat),
            Self::Identifier => sys::name_to_handle(fd, libc::AT_HANDLE_FID).is_ok_and(|handle| {
                OVERLAY_HANDLE_TYPES.iter().any(|kind| handle.0.starts_with(&kind.to_be_bytes()))
            }),
            _ => self.apply(fd, stat).is_ok(),
        }
    }

    /// Also gives the kernel's handle, if it is one by which the kernel can find the inode.
    pub(super) fn apply(
        self,
        fd: BorrowedFd<'_>,
        stat: &Statx,
    ) -> Result<(ObjectGeneration, Option<KernelHandle>)> {
        Ok(match self {
            Self::Handle => {
                let handle = sys::name_to_handle(fd, 0)?;
                (of_handle(&handle), Some(handle))
            }
            Self::Identifier => (of_handle(&sys::name_to_handle(fd, libc::AT_HANDLE_FID)?), None),
            Self::BirthTime => {
                outlast_birth_tick(stat);
                (of_birth_time(stat), None)
            }
            Self::Watch => (watches::generation(fd, stat)?, None),
        })
    }

    /// A store has one root, so its generation need not end with the process, and clients' mounts
    /// outlast a restart.
    pub(super) fn apply_to_root(
        self,
        fd: BorrowedFd<'_>,
        stat: &Statx,
    ) -> Result<(ObjectGeneration, Option<KernelHandle>)> {
        if self == Self::Watch { Ok((of_birth_time(stat), None)) } else { self.apply(fd, stat) }
    }
}

/// Waits, while the caller holds a new inode, until its next owner must get a later birth time.
fn outlast_birth_tick(stat: &Statx) {
    let born = Timestamp { seconds: stat.stx_btime.tv_sec, nanos: stat.stx_btime.tv_nsec };
    while Mark::now().is_shortly_before(born, 2 * TICK_MAX) {
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn of_birth_time(stat: &Statx) -> ObjectGeneration {
    let seconds = (stat.stx_btime.tv_sec as u64).wrapping_mul(1_000_000_000);
    let nanos = seconds.wrapping_add(stat.stx_btime.tv_nsec.into());
    ObjectGeneration(if has_birth_time(stat) { nanos } else { 0 })
}

pub(super) fn of_handle(handle: &KernelHandle) -> ObjectGeneration {
    ObjectGeneration(hash64(&handle.0))
}

fn has_birth_time(stat: &Statx) -> bool {
    stat.stx_mask & StatxFlags::BTIME.bits() != 0
}
