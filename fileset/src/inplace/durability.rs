//! Putting changes on disk, and owning up when that fails.
//!
//! The kernel reports a failed write-back once to each descriptor that was open at the time, and
//! then treats the lost pages as clean. So a file stays open from a write until it is synced, and
//! every failure changes the write verifier before another sync of that file can report success.
//! A descriptor that is opened later is not told of a failure that a local process has seen, so a
//! commit syncs every descriptor that has written to the file and is still open.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Once};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use rustix::fs::{self, OFlags};
use rustix::io::Errno;

use super::descriptors::{self, Access};
use super::errno::after_change;
use super::stripes::Stripes;
use super::tree::Node;
use super::{Export, owner};
use crate::{Error, Kind, ObjectId, Result, Stability, WriteVerifier};

/// Read from the start of an object's sync until any failure has been recorded.
static SYNCING: LazyLock<Stripes<RwLock<()>>> = LazyLock::new(Stripes::default);

pub(super) struct Disk {
    directory: PathBuf,
    verifier: AtomicU64,
    /// The descriptors that have written, each until its last sync is over.
    writers: Mutex<BTreeMap<(ObjectId, RawFd), Writer>>,
}

/// A descriptor, and the count of the failures that it has been given.
type Writer = (Node, Arc<AtomicU64>);

impl Disk {
    pub(super) fn new(directory: &Path) -> std::io::Result<Self> {
        let random = getrandom::u64().map_err(|error| std::io::Error::other(error.to_string()))?;
        Ok(Self { directory: directory.into(), verifier: random.into(), writers: Mutex::default() })
    }

    pub(super) fn verifier(&self) -> WriteVerifier {
        WriteVerifier(self.verifier.load(SeqCst).to_be_bytes())
    }

    /// Unstable writes may have been lost.
    fn failed(&self, errno: Errno) -> Error {
        self.verifier.fetch_add(1, SeqCst);
        tracing::error!("cannot write to the disk under {:?}: {errno}", self.directory);
        after_change(errno)
    }
}

/// Records a failure that one descriptor was given, for all who share that descriptor.
fn descriptor_failed(disk: &Disk, failures: &AtomicU64, errno: Errno) -> Error {
    failures.fetch_add(1, SeqCst);
    disk.failed(errno)
}

/// Runs a sync of `object`, which must record its own failure, and then waits for the other syncs
/// of it that are under way: one of them may have been given the error that concerns this one.
fn sync_with_others(object: ObjectId, sync: impl FnOnce() -> Result<()>) -> Result<()> {
    let gate = SYNCING.of(object);
    let syncing = gate.read();
    let result = sync();
    drop(syncing);
    drop(gate.write());
    result
}

/// A file or directory that is open for I/O. Dropping it syncs any unstable writes.
pub(super) struct OpenFile {
    pub(super) node: Node,
    disk: Arc<Disk>,
    unstable: AtomicBool,
    /// It is among the disk's `writers`.
    has_written: Once,
    failures: Arc<AtomicU64>,
}

impl OpenFile {
    pub(super) fn wrote_unstably(&self) {
        self.has_written.call_once(|| {
            _ = self
                .disk
                .writers
                .lock()
                .insert(self.key(), (self.node.clone(), self.failures.clone()))
        });
        self.unstable.store(true, SeqCst);
    }

    pub(super) fn has_unstable_writes(&self) -> bool {
        self.unstable.load(SeqCst)
    }

    /// Until this is dropped, no sync of the file reports success.
    pub(super) fn hold_up_syncs(&self) -> RwLockReadGuard<'static, ()> {
        SYNCING.of(self.node.id()).read()
    }

    pub(super) fn failed(&self, errno: Errno) -> Error {
        descriptor_failed(&self.disk, &self.failures, errno)
    }

    fn key(&self) -> (ObjectId, RawFd) {
        (self.node.id(), self.as_fd().as_raw_fd())
    }

    fn sync(&self, stability: Stability) -> Result<()> {
        sync_with_others(self.node.id(), || {
            self.unstable.store(false, SeqCst);
            let sync = if stability == Stability::Data { fs::fdatasync } else { fs::fsync };
            rustix::io::retry_on_intr(|| sync(&self.node)).map_err(|errno| self.failed(errno))
        })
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
        if self.has_written.is_completed() {
            self.disk.writers.lock().remove(&self.key());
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
    FileSystem {
        export: &'a Export,
        verifier_before: WriteVerifier,
    },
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
            Self::FileSystem { export, verifier_before } => {
                let (root, disk) = (&export.tree.root, &export.disk);
                sync_with_others(root.id(), || {
                    fs::syncfs(root).map_err(|errno| disk.failed(errno))
                })?;
                // All callers share the root's descriptor, and only one of them is given an error.
                if disk.verifier() == *verifier_before { Ok(()) } else { Err(Errno::IO.into()) }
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
        Arc::new(OpenFile {
            node,
            disk,
            unstable: false.into(),
            has_written: Once::new(),
            failures: Arc::default(),
        })
    }

    pub(super) fn saver(&self, node: &Node) -> Result<Saver<'_>> {
        let cached = |access| descriptors::cached(self.key, node.attrs.object, access);
        let opened = match node.attrs.kind {
            Kind::File => match cached(Access::Write).or_else(|| cached(Access::Read)) {
                Some(file) => return Ok(Saver::of(&file)),
                None => owner::open_despite_mode(node, OFlags::RDONLY),
            },
            Kind::Directory => node.reopen(OFlags::RDONLY),
            _ => return Ok(self.file_system_saver()),
        };
        match opened {
            Ok(fd) => Ok(Saver::of(&self.open_file(node, fd))),
            Err(Errno::ACCESS) => Ok(self.file_system_saver()),
            Err(errno) => Err(errno.into()),
        }
    }

    fn file_system_saver(&self) -> Saver<'_> {
        Saver::FileSystem { export: self, verifier_before: self.disk.verifier() }
    }

    /// Saves all that has been written to the file, through whichever descriptor.
    pub(super) fn save_writes(&self, file: &Node) -> Result<WriteVerifier> {
        let (id, saver) = (file.id(), self.saver(file)?);
        let own = if let Saver::Object { file, .. } = &saver { Some(file.key()) } else { None };
        let writers = self.disk.writers.lock();
        let others =
            writers.range((id, 0)..=(id, RawFd::MAX)).filter(|(key, _)| Some(**key) != own);
        let others = Vec::from_iter(others.map(|(_, writer)| writer.clone()));
        drop(writers);
        for (other, failures) in others {
            let sync = || rustix::io::retry_on_intr(|| fs::fdatasync(&other));
            sync_with_others(id, || {
                sync().map_err(|errno| descriptor_failed(&self.disk, &failures, errno))
            })?;
        }
        saver.save()?;
        Ok(self.disk.verifier())
    }

    /// For an object that gains a name. A journal saves its link count along with the directory.
    pub(super) fn saver_unless_journaled(&self, node: &Node) -> Result<Option<Saver<'_>>> {
        (!self.backing.journaled).then(|| self.saver(node)).transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{InPlaceStore, Name, ObjectSpace, Store};

    #[test]
    fn a_commit_meets_the_failure_of_a_writer_that_has_left_the_table() {
        let (dir, state) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        std::fs::write(dir.path().join("file"), "").unwrap();
        let store = InPlaceStore::open(dir.path(), &state.path().join("index"), ObjectSpace(1));
        let store = store.unwrap();
        let file = store.lookup(store.root(), &Name::new("file").unwrap()).unwrap().object;
        // A pipe stands in for the one descriptor whose sync fails.
        let (pipe, _other_end) = std::io::pipe().unwrap();
        let writer = store.export.open_file(&store.export.resolve(file).unwrap(), pipe.into());
        let verifier = store.commit(file).unwrap();
        writer.wrote_unstably();
        assert!(store.commit(file).is_err());
        assert_eq!(writer.failures.load(SeqCst), 1);
        drop(writer);
        assert_ne!(store.commit(file).unwrap(), verifier);
    }
}
