//! Local files, which may be on a file system that hangs.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};

use tokio::sync::Semaphore;

use crate::LocateError;

/// A read cannot be cancelled, so this is how many threads a hung file system can keep.
static READERS: Semaphore = Semaphore::const_new(16);

/// Runs `work`, which reads files, away from the runtime's own threads.
pub(crate) async fn reading<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, LocateError> + Send + 'static,
) -> Result<T, LocateError> {
    let permit = READERS.acquire().await;
    let outcome = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        work()
    });
    outcome.await.map_err(|cause| LocateError::Unavailable(cause.to_string()))?
}

pub(crate) fn read_text(path: &Path) -> Result<String, LocateError> {
    // Opening a pipe would wait for ever.
    let text = fs::metadata(path).and_then(|metadata| match metadata.is_file() {
        true => names::read_text(path),
        false => Err(io::Error::other("it is not a regular file")),
    });
    text.map_err(|cause| LocateError::Unavailable(format!("cannot read {path:?}: {cause}")))
}

/// Differs once a file has been written to or replaced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stamp {
    inode: (u64, u64),
    size_bytes: u64,
    changed: (i64, i64),
}

impl Stamp {
    pub(crate) fn of(path: &Path) -> Option<Self> {
        let metadata = fs::metadata(path).ok()?;
        Some(Self {
            inode: (metadata.dev(), metadata.ino()),
            size_bytes: metadata.size(),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        })
    }
}
