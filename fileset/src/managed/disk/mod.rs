//! The files of a family, each kind behind one type. Nothing here knows what a directory is.

pub(super) mod allocator;
mod ballast;
pub(super) mod batch;
pub(super) mod counts;
pub(super) mod damage;
pub(super) mod database;
pub(super) mod frame;
pub(super) mod hooks;
pub(super) mod lock;
pub(super) mod log;
mod log_file;
pub(super) mod page_sums;
pub(super) mod pool;
pub(super) mod segments;
mod uncached;
pub(super) mod versions;

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::sync::OnceLock;

use crate::{Error, Result};

/// Says what failed on which file. The pool's own limits are the only ones that a client is told.
pub(crate) trait OrFailed<T> {
    fn or_failed(self, action: &str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> OrFailed<T> for std::result::Result<T, E> {
    fn or_failed(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(Into::into).map_err(|error| match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Error::NoSpace,
            _ => Error::Io(format!("cannot {action} {}: {error}", path.display())),
        })
    }
}

/// Whether memory and disk still agree. After a failed sync nobody knows what the disk holds, so
/// the family takes no more changes until it has been opened again, as after a crash.
#[derive(Default)]
pub(crate) struct Health(OnceLock<Error>);

impl Health {
    pub(crate) fn check(&self) -> Result<()> {
        self.0.get().cloned().map_or(Ok(()), Err)
    }

    pub(crate) fn fail(&self, error: Error) -> Error {
        self.0.get_or_init(|| error).clone()
    }

    /// Syncs a directory of an open family, unless a sync has failed before.
    pub(crate) fn sync_dir(&self, path: &Path) -> Result<()> {
        self.check()?;
        let dir = File::open(path).or_failed("open", path)?;
        dir.sync_all().or_failed("sync", path).map_err(|error| self.fail(error))
    }
}

/// Marks a point between two changes to the disk. The crash tests cut the power at each.
pub(crate) fn step(name: &'static str) {
    tracing::trace!(target: "fileset::managed::step", name);
}

/// Opens the file to read and write, and makes it if it is missing.
pub(crate) fn create_file(path: &Path) -> Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).mode(0o600);
    options.open(path).or_failed("create", path)
}

/// Makes the directory, unless it exists. It holds everybody's files, so it is private.
pub(crate) fn create_dir(path: &Path) -> Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).or_failed("create", path)
}

pub(crate) fn sync_dir(path: &Path) -> Result<()> {
    File::open(path).and_then(|dir| dir.sync_all()).or_failed("sync", path)
}

pub(crate) fn remove_file(path: &Path) -> Result<()> {
    if_found(fs::remove_file(path)).map(drop).or_failed("remove", path)
}

/// The names in the directory that are text. A missing directory has none.
pub(crate) fn names_in(dir: &Path) -> Result<Vec<String>> {
    let entries = if_found(fs::read_dir(dir)).or_failed("list", dir)?;
    let entries: io::Result<Vec<_>> = entries.into_iter().flatten().collect();
    let entries = entries.or_failed("list", dir)?;
    Ok(entries.iter().filter_map(|entry| entry.file_name().into_string().ok()).collect())
}

pub(crate) fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
