//! The lock that keeps a second server out of an open family.

use std::fs::File;
use std::path::Path;

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use super::{OrFailed, create_file};
use crate::{Error, Result};

pub(crate) struct Lock(File);

impl Lock {
    pub(crate) fn take(dir: &Path) -> Result<Self> {
        let path = dir.join("lock");
        let file = create_file(&path)?;
        let taken = || Error::Io(format!("another server has {} open", dir.display()));
        match flock(&file, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => Err(taken()),
            other => other.or_failed("lock", &path).map(|()| Self(file)),
        }
    }
}

/// Closing is not enough: a process that is just being spawned has a copy of the descriptor.
impl Drop for Lock {
    fn drop(&mut self) {
        flock(&self.0, FlockOperation::Unlock).ok();
    }
}
