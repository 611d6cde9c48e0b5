//! The state directory: what is where in it, and the lock that keeps it to one daemon.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use fileset::FilesetId;
use names::Label;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Debug, thiserror::Error)]
pub enum StateError {
    #[error("the state directory {} is in use by another glamourd; stop that one, or give another --state", .0.display())]
    InUse(PathBuf),
    #[error("cannot use the state directory {}: {cause}", path.display())]
    Unusable { path: PathBuf, cause: io::Error },
    #[error("cannot use {}: {cause}", path.display())]
    File { path: PathBuf, cause: io::Error },
    #[error("{} is damaged ({cause}); restore it from a backup", path.display())]
    Damaged { path: PathBuf, cause: String },
    #[error("{} has format {format}, which only a newer glamourd can read", path.display())]
    Newer { path: PathBuf, format: u32 },
    #[error(
        "{flag} {given} differs from {known}, which the state directory {} remembers; leave {flag} out, or give another --state to begin afresh",
        path.display()
    )]
    Renamed { flag: &'static str, given: Label, known: String, path: PathBuf },
}

/// A file of TOML that begins with its format's number.
pub(crate) trait Stored: Serialize + DeserializeOwned + PartialEq {
    const FORMAT: u32;
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    contents: T,
}

#[derive(Deserialize)]
struct Version {
    format: u32,
}

/// Made at the start.
const SUBDIRECTORIES: [&str; 3] = ["index", "cells", "pool"];
const FENCES: &str = "given";
const ADDRESS_NOTES: &str = "addresses";

/// Whether `path` lies in one of the daemon's own directories under `state`.
pub(crate) fn is_own(state: &Path, path: &Path) -> bool {
    let mut own = SUBDIRECTORIES.into_iter().chain([FENCES, ADDRESS_NOTES]);
    own.any(|name| path.starts_with(state.join(name)))
}

/// A killed daemon's lock lasts a moment longer than it does, until its service addresses are down.
const LOCK_WAIT: Duration = Duration::from_secs(2);

/// Held for as long as the daemon runs.
#[derive(Debug)]
pub struct StateDir {
    path: PathBuf,
    _lock: File,
}

impl StateDir {
    /// Makes the directory if need be, for its owner alone.
    pub fn open(path: &Path) -> Result<Self, StateError> {
        let unusable = |cause| StateError::Unusable { path: path.into(), cause };
        SUBDIRECTORIES
            .iter()
            .try_for_each(|name| make_private_dir(&path.join(name)))
            .map_err(unusable)?;
        let lock = OpenOptions::new()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(path.join("lock"))
            .map_err(unusable)?;
        let started = Instant::now();
        while let Err(error) = lock.try_lock() {
            match error {
                TryLockError::WouldBlock if started.elapsed() < LOCK_WAIT => {
                    thread::sleep(LOCK_WAIT / 200)
                }
                TryLockError::WouldBlock => return Err(StateError::InUse(path.into())),
                TryLockError::Error(cause) => return Err(unusable(cause)),
            }
        }
        Ok(Self { path: path.canonicalize().map_err(unusable)?, _lock: lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn lock_journal(&self) -> PathBuf {
        self.path.join("locks.db")
    }

    pub fn audit_log(&self) -> PathBuf {
        self.path.join("audit.log")
    }

    pub fn http_token(&self) -> PathBuf {
        self.path.join("http-token")
    }

    /// This server's copy of a cell's database, with its Raft log.
    pub fn cell_database(&self, cell: FilesetId) -> PathBuf {
        self.cell_dir(cell).join("cell.db")
    }

    pub(crate) fn cell_dir(&self, cell: FilesetId) -> PathBuf {
        self.path.join(format!("cells/{cell}"))
    }

    pub(crate) fn identity(&self) -> PathBuf {
        self.path.join("identity.toml")
    }

    pub(crate) fn membership(&self, cell: FilesetId) -> PathBuf {
        self.cell_dir(cell).join("member.toml")
    }

    pub(crate) fn fences(&self) -> PathBuf {
        self.path.join(FENCES)
    }

    pub(crate) fn address_notes(&self) -> PathBuf {
        self.path.join(ADDRESS_NOTES)
    }

    pub(crate) fn scrub_results(&self) -> PathBuf {
        self.path.join("scrub.toml")
    }

    pub(crate) fn default_pool(&self) -> PathBuf {
        self.path.join("pool")
    }

    pub(crate) fn index(&self, fileset: FilesetId) -> PathBuf {
        self.path.join(format!("index/{fileset}.db"))
    }
}

/// Makes a directory and its missing parents, durably.
pub(crate) fn make_private_dir(path: &Path) -> io::Result<()> {
    let missing =
        path.ancestors().take_while(|dir| !dir.as_os_str().is_empty() && !dir.exists()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    path.canonicalize()?
        .ancestors()
        .skip(1)
        .take(missing)
        .try_for_each(|parent| File::open(parent)?.sync_all())
}

pub(crate) fn read<T: Stored>(path: &Path) -> Result<Option<T>, StateError> {
    let text = match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        result => result.map_err(|cause| StateError::File { path: path.into(), cause })?,
    };
    let damaged = |error: toml::de::Error| StateError::Damaged {
        path: path.into(),
        cause: error.message().into(),
    };
    let Version { format } = toml::from_str(&text).map_err(damaged)?;
    if format > T::FORMAT {
        return Err(StateError::Newer { path: path.into(), format });
    }
    Ok(Some(toml::from_str::<Versioned<T>>(&text).map_err(damaged)?.contents))
}

/// Writes only what has changed, so that a server can start on a full disk.
pub(crate) fn write<T: Stored>(path: &Path, contents: &T) -> Result<(), StateError> {
    // After a failed sync, what can be read from a file may not be on the disk.
    static UNSYNCED: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    if read::<T>(path)?.as_ref() == Some(contents) && !UNSYNCED.lock().contains(path) {
        return Ok(());
    }
    UNSYNCED.lock().insert(path.into());
    let text =
        toml::to_string(&Versioned { format: T::FORMAT, contents }).map_err(io::Error::other);
    text.and_then(|text| replace(path, &text))
        .map_err(|cause| StateError::File { path: path.into(), cause })?;
    UNSYNCED.lock().remove(path);
    Ok(())
}

/// Replaces a file that only the daemon's user may read. A crash leaves the old one or the new.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    let (dir, draft) = (path.parent().unwrap_or(path), path.with_extension("new"));
    make_private_dir(dir)?;
    let mut file =
        OpenOptions::new().create(true).write(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(dir)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_daemon_waits_for_the_lock_of_one_that_is_ending_and_not_for_one_that_stays() {
        let dir = tempfile::tempdir().unwrap();
        let ending = StateDir::open(dir.path()).unwrap();
        thread::spawn(move || {
            thread::sleep(Duration::from_millis(50));
            drop(ending);
        });
        let _staying = StateDir::open(dir.path()).unwrap();
        assert!(matches!(StateDir::open(dir.path()), Err(StateError::InUse(_))));
    }
}
