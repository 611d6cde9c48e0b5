//! The state directory: what is where in it, and the lock that keeps it to one daemon.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use fileset::FilesetId;

#[derive(Debug, thiserror::Error)]
pub enum StateDirError {
    #[error("the state directory {} is in use by another glamourd; stop that one, or give another --state", .0.display())]
    InUse(PathBuf),
    #[error("cannot use the state directory {}: {cause}", .0.display(), cause = .1)]
    Unusable(PathBuf, io::Error),
}

/// Held for as long as the daemon runs.
#[derive(Debug)]
pub struct StateDir {
    path: PathBuf,
    _lock: File,
}

impl StateDir {
    /// Makes the directory if need be, for its owner alone.
    pub fn open(path: &Path) -> Result<Self, StateDirError> {
        let unusable = |cause| StateDirError::Unusable(path.into(), cause);
        let lock = Self::prepare(path).map_err(unusable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StateDirError::InUse(path.into()),
            TryLockError::Error(cause) => unusable(cause),
        })?;
        Ok(Self { path: path.canonicalize().map_err(unusable)?, _lock: lock })
    }

    fn prepare(path: &Path) -> io::Result<File> {
        let is_new = !path.exists();
        DirBuilder::new().recursive(true).mode(0o700).create(path.join("index"))?;
        if is_new {
            // Handles are given out on the strength of the key in here.
            path.canonicalize()?
                .ancestors()
                .filter_map(|dir| File::open(dir).ok())
                .for_each(|dir| drop(dir.sync_all()));
        }
        OpenOptions::new().create(true).append(true).mode(0o600).open(path.join("lock"))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn lock_journal(&self) -> PathBuf {
        self.path.join("locks.db")
    }

    pub(crate) fn index(&self, fileset: FilesetId) -> PathBuf {
        self.path.join(format!("index/{fileset}.db"))
    }

    /// Replaces a file that only the daemon's user may read. A crash leaves the old one or the new.
    pub(crate) fn replace(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        let draft = self.path.join(format!("{name}.new"));
        let mut file =
            OpenOptions::new().create(true).write(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(contents)?;
        file.sync_all()?;
        fs::rename(&draft, self.path.join(name))?;
        File::open(&self.path)?.sync_all()
    }
}
