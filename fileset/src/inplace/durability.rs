//! Putting changes on disk, and owning up when that fails.
//!
//! The kernel reports a failed write-back once to each descriptor that was open at the time, and
//! then treats the lost pages as clean. So a file stays open from a write until it is synced, and
//! every failure changes the write verifier before another sync of that file can report success.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use parking_lot::RwLock;
use rustix::fs::{self, OFlags};
use rustix::io::Errno;

use super::descriptors::{self, Access};
use super::errno::after_change;
use super::stripes::Stripes;
use super::tree::Node;
use super::{Export, owner};
use crate::{Error, Kind, Result, Stability, WriteVerifier};

/// Read from the start of an object's sync until any failure has been recorded.
static SYNCING: LazyLock<Stripes<RwLock<()>>> = LazyLock::new(Stripes::default);

pub(super) struct Disk {
    directory: PathBuf,
    verifier: AtomicU64,
}

impl Disk {
    pub(super) fn new(directory: &Path) -> std::io::Result<Self> {
        let random = getrandom::u64().map_err(|error| std::io::Error::other(error.to_string()))?;
        Ok(Self { directory: directory.into(), verifier: random.into() })
    }

    pub(super) fn verifier(&self) -> WriteVerifier {
        WriteVerifier(self.verifier.load(SeqCst).to_be_bytes())
    }

    /// Unstable writes may have been lost.
    pub(super) fn failed(&self, errno: Errno) -> Error {
        self.verifier.fetch_add(1, SeqCst);
        tracing::error!("cannot write to the disk under {:?}: {errno}", self.directory);
        after_change(errno)
    }
}

/// A file or directory that is open for I/O. Dropping it syncs any unstable writes.
pub(super) struct OpenFile {
    pub(super) node: Node,
    disk: Arc<Disk>,
    unstable: AtomicBool,
    failures: AtomicU64,
}

impl OpenFile {
    pub(super) fn wrote_unstably(&self) {
        self.unstable.store(true, SeqCst);
    }

    pub(super) fn has_unstable_writes(&self) -> bool {
        self.unstable.load(SeqCst)
    }

    fn sync(&self, stability: Stability) -> Result<()> {
        let gate = SYNCING.of(self.node.id());
        let syncing = gate.read();
        self.unstable.store(false, SeqCst);
        let sync = if stability == Stability::Data { fs::fdatasync } else { fs::fsync };
        let result = rustix::io::retry_on_intr(|| sync(&self.node)).map_err(|errno| {
            self.failures.fetch_add(1, SeqCst);
            self.disk.failed(errno)
        });
        drop(syncing);
        // Another thread's sync may have been given the error that concerns this one.
        drop(gate.write());
        result
    }
}

impl AsFd for OpenFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.node.as_fd()
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if self.has_unstable_writes() && !fs::fstat(&self.node).is_ok_and(|stat| stat.st_nlink == 0)
        {
            // A failure reaches the writers through the verifier.
            let _ = self.sync(Stability::Data);
        }
    }
}

/// The means to put a change on disk. It is made before the change, which may take away the right
/// to open the object, and which must not happen if descriptors have run out.
pub(super) enum Saver<'a> {
    Object {
        file: Arc<OpenFile>,
        failures_before: u64,
    },
    /// For what cannot be opened. No narrower call covers the inode of a symlink or a device.
    FileSystem(&'a Export),
}

impl Saver<'_> {
    pub(super) fn of(file: &Arc<OpenFile>) -> Self {
        Self::Object { file: file.clone(), failures_before: file.failures.load(SeqCst) }
    }

    pub(super) fn save(&self) -> Result<()> {
        self.save_as(Stability::File)
    }

    pub(super) fn save_as(&self, stability: Stability) -> Result<()> {
        match self {
            Self::FileSystem(export) => {
                fs::syncfs(&export.tree.root).map_err(|errno| export.disk.failed(errno))
            }
            Self::Object { file, failures_before } => {
                file.sync(stability)?;
                let intact = file.failures.load(SeqCst) == *failures_before;
                if intact { Ok(()) } else { Err(Errno::IO.into()) }
            }
        }
    }
}

impl Export {
    pub(super) fn open_file(&self, node: &Node, fd: OwnedFd) -> Arc<OpenFile> {
        let (node, disk) = (node.held_by(fd), self.disk.clone());
        Arc::new(OpenFile { node, disk, unstable: false.into(), failures: 0.into() })
    }

    pub(super) fn saver(&self, node: &Node) -> Result<Saver<'_>> {
        let cached = |access| descriptors::cached(self.key, node.attrs.object, access);
        let opened = match node.attrs.kind {
            Kind::File => match cached(Access::Write).or_else(|| cached(Access::Read)) {
                Some(file) => return Ok(Saver::of(&file)),
                None => owner::open_despite_mode(node, OFlags::RDONLY),
            },
            Kind::Directory => node.reopen(OFlags::RDONLY),
            _ => return Ok(Saver::FileSystem(self)),
        };
        match opened {
            Ok(fd) => Ok(Saver::of(&self.open_file(node, fd))),
            Err(Errno::ACCESS) => Ok(Saver::FileSystem(self)),
            Err(errno) => Err(errno.into()),
        }
    }

    /// For an object that gains a name. A journal saves its link count along with the directory.
    pub(super) fn saver_unless_journaled(&self, node: &Node) -> Result<Option<Saver<'_>>> {
        (!self.backing.journaled).then(|| self.saver(node)).transpose()
    }
}
