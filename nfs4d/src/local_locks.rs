//! Makes clients' locks and those of local programs exclude each other in a directory served in place.
//!
//! The server is one owner to the kernel, and holds the union of its clients' locks on each file. It
//! takes a lock there before it grants it, and gives it up there after the client has.

use std::collections::HashMap;
use std::sync::Arc;

use fileset::{KernelLocks, Lock};
use nfs4_proto::{SHARE_WRITE, Status};
use parking_lot::Mutex;

use crate::Server;
use crate::node::Node;
use crate::state::{FileKey, Range};
use crate::status::{OrStatus, Result};

/// Has the files that clients have locks on. An entry is used only under the file's mutex in
/// [`Server::hearings`].
#[derive(Default)]
pub(crate) struct LocalLocks(Mutex<HashMap<FileKey, Arc<KernelLocks>>>);

impl LocalLocks {
    fn of(&self, file: FileKey) -> Option<Arc<KernelLocks>> {
        self.0.lock().get(&file).cloned()
    }
}

impl Server {
    /// Runs `grant` unless a local program's lock is in the way, which is then returned.
    pub(crate) fn lock_locally<T>(
        &self,
        node: &Node,
        lock: Lock,
        grant: impl FnOnce() -> Result<T>,
    ) -> Result<std::result::Result<T, Option<Lock>>> {
        if !node.store()?.abilities().has_local_locks {
            return grant().map(Ok);
        }
        let (file, range) = (node.file_key()?, Range { first: lock.first, last: lock.last });
        let _alone = self.hearings.begin(file)?;
        let (access, wanted) = self.with_state(|state, _| {
            (state.access_to(file), state.locks_within(file, range, Some(lock)))
        });
        // The grant will fail, and nobody may disturb local programs with a file that is not open.
        if access == 0 || lock.is_exclusive && access & SHARE_WRITE == 0 {
            return grant().map(Ok);
        }
        let kernel = self.kernel_locks(node, lock.is_exclusive)?;
        let outcome = match kernel.replace((range.first, range.last), &wanted).or_status() {
            Ok(None) => grant().map(Ok),
            refusal => refusal.map(Err),
        };
        self.shrink_local_locks(file, range);
        outcome
    }

    /// A local program's lock that is in the way.
    pub(crate) fn test_locally(&self, node: &Node, lock: Lock) -> Result<Option<Lock>> {
        let (store, file) = (node.store()?, node.file_key()?);
        if !store.abilities().has_local_locks {
            return Ok(None);
        }
        let _alone = self.hearings.begin(file)?;
        let open = || store.kernel_locks(node.object, false).map(Arc::new);
        self.local_locks.of(file).map_or_else(open, Ok).and_then(|it| it.test(lock)).or_status()
    }

    /// Gives up the kernel's locks in `range` that no client has any longer.
    pub(crate) fn unlock_locally(&self, file: FileKey, range: Range) {
        if self.local_locks.of(file).is_none() {
            return;
        }
        match self.hearings.begin(file) {
            Ok(_alone) => self.shrink_local_locks(file, range),
            Err(_) => self.with_state(|state, _| state.note_dropped_locks(file)),
        }
    }

    /// For the locks that have ended without LOCKU: by a CLOSE, a revocation or a migration.
    pub(crate) fn unlock_dropped_locally(&self) {
        let files = self.with_state(|state, _| state.take_dropped_locks());
        files.into_iter().for_each(|file| self.unlock_locally(file, Range::ALL));
    }

    /// A local program can then lock the file as soon as the CLOSE has been answered.
    pub(crate) fn unlock_closed_locally(&self, file: FileKey) {
        if self.local_locks.of(file).is_some() {
            self.unlock_dropped_locally();
        }
    }

    /// An exclusive lock needs a descriptor that is open for writing. Such a descriptor keeps the
    /// file from being run, so shared locks begin with one that is not.
    fn kernel_locks(&self, node: &Node, is_exclusive: bool) -> Result<Arc<KernelLocks>> {
        let file = node.file_key()?;
        if let Some(present) = self.local_locks.of(file)
            && (present.can_be_exclusive() || !is_exclusive)
        {
            return Ok(present);
        }
        let new = Arc::new(node.store()?.kernel_locks(node.object, is_exclusive).or_status()?);
        let shared = self.with_state(|state, _| state.locks_within(file, Range::ALL, None));
        if new.replace((0, u64::MAX), &shared).or_status()?.is_some() {
            return Err(Status::Delay);
        }
        let _old = self.local_locks.0.lock().insert(file, new.clone());
        Ok(new)
    }

    fn shrink_local_locks(&self, file: FileKey, range: Range) {
        let held = self.with_state(|state, _| {
            state.has_locks(file).then(|| state.locks_within(file, range, None))
        });
        let Some((held, kernel)) = held.zip(self.local_locks.of(file)) else {
            let _closing = self.local_locks.0.lock().remove(&file);
            return;
        };
        if kernel.replace((range.first, range.last), &held).is_err() {
            self.with_state(|state, _| state.note_dropped_locks(file));
        }
    }
}
