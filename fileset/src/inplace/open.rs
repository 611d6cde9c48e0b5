//! Opening and closing a store.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{self, Statx};
use rustix::io::Errno;

use super::backing::{Backing, FsType};
use super::durability::Disk;
use super::generation::Method;
use super::hints::Hints;
use super::index::{Identity, Index, TooNew};
use super::listing::{LISTINGS, Listings};
use super::tree::{self, Tree};
use super::{Export, InPlaceStore, RootDirectory, StoreKey, chores, descriptors, owner};
use crate::{ObjectId, ObjectSpace};

/// Displays as one line that names the path and the cause.
#[derive(Debug, thiserror::Error)]
#[error("cannot serve {directory:?}: {cause}")]
pub struct OpenError {
    directory: PathBuf,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error(transparent)]
    Errno(#[from] Errno),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("openat2 is missing or forbidden ({0}); it needs Linux 5.6 or later")]
    NoOpenat2(Errno),
    #[error("/proc/self/fd cannot be used ({0}); mount /proc")]
    NoProc(Errno),
    #[error(
        "its files can be told apart only with inotify, which fails ({0}); raise the sysctls fs.inotify.max_user_instances and max_user_watches"
    )]
    NoInotify(Errno),
    #[error("its index {0:?} is from a newer version; run that version, or delete the index")]
    IndexTooNew(PathBuf),
    #[error(
        "its filehandles were made by the {method:?} method, which no longer works here; allow \
         name_to_handle_at and statx, or delete {index:?} and have clients mount again"
    )]
    MethodLost { method: &'static str, index: PathBuf },
}

impl InPlaceStore {
    /// Serves `directory` at once, whatever its size.
    ///
    /// `index` is a SQLite file outside the directory, which is made if need be. Losing it costs
    /// time, but no handle.
    pub fn open(directory: &Path, index: &Path, space: ObjectSpace) -> Result<Self, OpenError> {
        let root = RootDirectory::open(directory)
            .map_err(|cause| OpenError { directory: directory.into(), cause: cause.into() })?;
        Self::serve(root, index, space, 0)
    }

    /// As [`InPlaceStore::open`]. Handles that were given out under another `salt` are stale, which
    /// they must be on another file system: two of them can have the same kernel handles.
    pub fn serve(
        root: RootDirectory,
        index: &Path,
        space: ObjectSpace,
        salt: u64,
    ) -> Result<Self, OpenError> {
        Self::open_with(root, index, space, salt, &LISTINGS)
    }

    /// Whether, about a second ago, the directory's path led elsewhere or nowhere. The store goes
    /// on serving the directory that it opened.
    pub fn is_displaced(&self) -> bool {
        self.export.tree.is_displaced()
    }

    /// False if handles from the time when the directory was first served may all be stale.
    pub fn keeps_old_handles(&self) -> bool {
        self.export.tree.keeps_old_handles()
    }

    /// Whether this process can create files for other users.
    pub fn gives_ownership() -> bool {
        owner::is_privileged()
    }

    pub(super) fn open_with(
        root: RootDirectory,
        index: &Path,
        space: ObjectSpace,
        salt: u64,
        listings: &'static Listings,
    ) -> Result<Self, OpenError> {
        let directory = root.path.clone();
        let opened = Export::open(root, index, space, salt, listings).and_then(|export| {
            let export = Arc::new(export);
            chores::enrol(&export)?;
            Ok(Self { export })
        });
        opened.map_err(|cause| OpenError { directory, cause })
    }
}

impl Drop for InPlaceStore {
    fn drop(&mut self) {
        chores::withdraw(self.export.key);
        descriptors::close_store(self.export.key);
        super::shortcut::close_store(self.export.key);
        self.export.hints.flush();
    }
}

impl std::fmt::Debug for InPlaceStore {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("InPlaceStore").field(&self.export.tree.path).finish()
    }
}

impl Export {
    fn open(
        RootDirectory { path: directory, fd: root }: RootDirectory,
        index: &Path,
        space: ObjectSpace,
        salt: u64,
        listings: &'static Listings,
    ) -> Result<Self, Cause> {
        tree::open_beneath(root.as_fd(), b".").map_err(|errno| match errno {
            Errno::NOSYS | Errno::PERM => Cause::NoOpenat2(errno),
            other => other.into(),
        })?;
        let backing = Backing::probe(root.as_fd())?;
        let (index, method) = open_index(index, root.as_fd(), backing.fs_type)?;
        let tree = Tree::new(directory.clone(), root, backing.fs_type, method, salt)?;
        fs::stat(tree.root.proc_path()).map_err(Cause::NoProc)?;
        if method == Method::Watch {
            let root = tree.root.as_fd();
            method.apply(root, &tree::stat(root)?).map_err(Cause::NoInotify)?;
            tracing::warn!(
                "the file system of {directory:?} has no lasting kernel handles, so the files that \
                 clients have open there become stale when this server restarts"
            );
        }
        let key = StoreKey::next();
        Ok(Self {
            key,
            space,
            disk: Arc::new(Disk::new(&directory)?),
            tree,
            backing,
            hints: Hints::new(key, index),
            scan: Default::default(),
            sweep: Default::default(),
            retained: Default::default(),
            ceded: Default::default(),
            listings,
            renames: Default::default(),
        })
    }
}

/// Keeps to the method that the index records for this directory: another would end all handles.
fn open_index(
    path: &Path,
    root: BorrowedFd<'_>,
    fs_type: FsType,
) -> Result<(Index, Method), Cause> {
    let stat = tree::stat(root)?;
    let id = ObjectId(stat.stx_ino);
    let mut index = Index::new(std::path::absolute(path)?);
    let stored = index.stored_identity().map_err(|TooNew| Cause::IndexTooNew(path.into()))?;
    // Watches leave no handles to keep, and earlier versions recorded methods that are not safe.
    let is_binding =
        |method| method != Method::Watch && Method::candidates(fs_type).contains(&method);
    let stored =
        stored.filter(|it| (it.fs_type, it.root) == (fs_type, id) && is_binding(it.method));
    let method = match stored {
        Some(Identity { method, .. }) if method.works(root, &stat) => method,
        Some(Identity { method, .. }) => {
            return Err(Cause::MethodLost { method: method.name(), index: path.into() });
        }
        None => best_method(root, &stat, fs_type),
    };
    index.adopt(Identity { fs_type, root: id, method });
    Ok((index, method))
}

fn best_method(root: BorrowedFd<'_>, stat: &Statx, fs_type: FsType) -> Method {
    let mut candidates = Method::candidates(fs_type).iter().copied();
    candidates.find(|method| method.works(root, stat)).unwrap_or(Method::Watch)
}
