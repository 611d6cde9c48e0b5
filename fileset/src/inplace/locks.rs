//! The kernel's byte-range locks on a file, by which clients and local programs exclude each other.
//!
//! They are open file description locks, so closing another descriptor of the file leaves them alone.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::{Export, descriptors, owner, sys};
use crate::{Error, Lock, ObjectRef, Result};

static DESCRIPTORS_MAX: LazyLock<usize> = LazyLock::new(|| descriptors::share_of_limit(2));
static DESCRIPTORS: AtomicUsize = AtomicUsize::new(0);
/// The kernel's offsets are signed. No local program can lock anything beyond this one.
const OFFSET_MAX: u64 = i64::MAX as u64;

/// One owner of locks on a file, as local programs see it. Its locks end when it is dropped.
pub struct KernelLocks {
    fd: OwnedFd,
    can_be_exclusive: bool,
}

impl Export {
    pub(super) fn kernel_locks(
        &self,
        file: ObjectRef,
        can_be_exclusive: bool,
    ) -> Result<KernelLocks> {
        let access = if can_be_exclusive { OFlags::RDWR } else { OFlags::RDONLY };
        let fd = owner::open_despite_mode(&self.resolve_file(file)?, access)?;
        let (count, locks) =
            (DESCRIPTORS.fetch_add(1, Relaxed), KernelLocks { fd, can_be_exclusive });
        if count < *DESCRIPTORS_MAX { Ok(locks) } else { Err(Error::NoSpace) }
    }
}

impl Drop for KernelLocks {
    fn drop(&mut self) {
        DESCRIPTORS.fetch_sub(1, Relaxed);
    }
}

impl KernelLocks {
    pub fn can_be_exclusive(&self) -> bool {
        self.can_be_exclusive
    }

    /// Another owner's lock that is in the way of `lock`.
    pub fn test(&self, lock: Lock) -> Result<Option<Lock>> {
        let answer = self.call(libc::F_OFD_GETLK, kind_of(lock), lock.first, lock.last)?;
        let held = answer.filter(|held| i32::from(held.l_type) != libc::F_UNLCK);
        Ok(held.map(|held| Lock {
            first: held.l_start as u64,
            last: if held.l_len == 0 { u64::MAX } else { (held.l_start + (held.l_len - 1)) as u64 },
            is_exclusive: i32::from(held.l_type) == libc::F_WRLCK,
        }))
    }

    /// Makes `locks`, which are in order and apart, this owner's only ones from `first` to `last`.
    /// Stops at one that another owner's lock is in the way of, and returns that lock.
    pub fn replace(&self, (first, last): (u64, u64), locks: &[Lock]) -> Result<Option<Lock>> {
        let mut unlocked_from = Some(first);
        for &lock in locks {
            if let Some(start) = unlocked_from.filter(|&start| start < lock.first) {
                self.call(libc::F_OFD_SETLK, libc::F_UNLCK, start, lock.first - 1)?;
            }
            match self.call(libc::F_OFD_SETLK, kind_of(lock), lock.first, lock.last) {
                // The other lock may have ended since.
                Err(Errno::AGAIN | Errno::ACCESS) => return Ok(self.test(lock)?.or(Some(lock))),
                outcome => outcome?,
            };
            unlocked_from = lock.last.checked_add(1);
        }
        if let Some(start) = unlocked_from.filter(|&start| start <= last) {
            self.call(libc::F_OFD_SETLK, libc::F_UNLCK, start, last)?;
        }
        Ok(None)
    }

    /// `None` where no local program could have a lock either.
    fn call(
        &self,
        command: libc::c_int,
        kind: libc::c_int,
        first: u64,
        last: u64,
    ) -> rustix::io::Result<Option<libc::flock>> {
        if first > OFFSET_MAX {
            return Ok(None);
        }
        let length = if last >= OFFSET_MAX { 0 } else { last - first + 1 };
        match sys::record_lock(self.fd.as_fd(), command, kind, (first as i64, length as i64)) {
            Err(Errno::NOLCK | Errno::OPNOTSUPP | Errno::NOSYS) => Ok(None),
            answer => answer.map(Some),
        }
    }
}

fn kind_of(lock: Lock) -> libc::c_int {
    if lock.is_exclusive { libc::F_WRLCK } else { libc::F_RDLCK }
}
