//! Telling apart the objects that have had one inode number. Generations are in clients' handles,
//! so each method is a stored format.

use std::os::fd::BorrowedFd;

use rustix::fs::{Statx, StatxFlags};
use rustix::io::Result;

use super::backing::FsType;
use super::sys::{self, KernelHandle};
use crate::ObjectGeneration;
use crate::name::hash64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Method {
    /// The kernel's handle holds the inode's own generation, and no device number.
    Handle,
    /// A handle that only identifies. On overlayfs it outlasts a copy-up, as birth time does not.
    Identifier,
    /// Misses a reuse within one tick of the clock.
    BirthTime,
    Constant,
}

impl Method {
    /// The methods that may suit a file system, best first. FUSE's handles end with its mount.
    pub(super) fn candidates(fs_type: FsType) -> &'static [Self] {
        match fs_type {
            FsType::FUSE => &[Self::BirthTime, Self::Constant],
            FsType::OVERLAY => &[Self::Identifier, Self::BirthTime, Self::Constant],
            _ => &[Self::Handle, Self::BirthTime, Self::Constant],
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Handle => "handle",
            Self::Identifier => "identifier",
            Self::BirthTime => "birth-time",
            Self::Constant => "constant",
        }
    }

    pub(super) fn named(name: &str) -> Option<Self> {
        let all = [Self::Handle, Self::Identifier, Self::BirthTime, Self::Constant];
        all.into_iter().find(|method| method.name() == name)
    }

    pub(super) fn works(self, fd: BorrowedFd<'_>, stat: &Statx) -> bool {
        match self {
            Self::BirthTime => has_birth_time(stat),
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
            Self::BirthTime if has_birth_time(stat) => {
                let seconds = (stat.stx_btime.tv_sec as u64).wrapping_mul(1_000_000_000);
                (ObjectGeneration(seconds.wrapping_add(stat.stx_btime.tv_nsec.into())), None)
            }
            Self::BirthTime | Self::Constant => (ObjectGeneration(0), None),
        })
    }
}

pub(super) fn of_handle(handle: &KernelHandle) -> ObjectGeneration {
    ObjectGeneration(hash64(&handle.0))
}

fn has_birth_time(stat: &Statx) -> bool {
    stat.stx_mask & StatxFlags::BTIME.bits() != 0
}
