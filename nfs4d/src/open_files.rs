//! Keeps open files alive in their stores, and counts them by the fileset that they were opened through.

use std::collections::HashMap;
use std::sync::Arc;

use fileset::{FilesetId, ObjectRef, Store};
use nfs4_proto::Status;
use parking_lot::Mutex;

use crate::name_locks::LockMode;
use crate::node::Node;
use crate::request::Request;
use crate::state::Retainer;
use crate::status::{Result, require};

#[derive(Clone, Default)]
pub(crate) struct OpenFiles(Arc<Mutex<HashMap<FilesetId, usize>>>);

/// Keeps a file usable after its last name is gone, until this is dropped.
pub(crate) struct Retained {
    counts: OpenFiles,
    fileset: FilesetId,
    store: Arc<dyn Store>,
    file: ObjectRef,
}

impl OpenFiles {
    pub(crate) fn retain(
        &self,
        fileset: FilesetId,
        store: &Arc<dyn Store>,
        file: ObjectRef,
    ) -> Retainer {
        Box::new(self.retained(fileset, store, file))
    }

    fn retained(&self, fileset: FilesetId, store: &Arc<dyn Store>, file: ObjectRef) -> Retained {
        store.retain(file);
        *self.0.lock().entry(fileset).or_default() += 1;
        Retained { counts: self.clone(), fileset, store: store.clone(), file }
    }

    pub(crate) fn count(&self, fileset: FilesetId) -> usize {
        self.0.lock().get(&fileset).copied().unwrap_or(0)
    }
}

impl Request<'_> {
    /// Keeps the file alive for as long as the node is. The caller has had a lock on one of its
    /// names since before it found or made the file.
    pub(crate) fn retain(&self, mut node: Node) -> Result<Node> {
        let retained = self.server.open_files.retained(node.fileset.id, node.store()?, node.object);
        node.retained = Some(Arc::new(retained));
        Ok(node)
    }

    /// See [`crate::state::State::keep_for_delegates`]. The caller has a lock on the file's name.
    pub(crate) fn keep_for_delegates(&self, node: &Node) -> Result<()> {
        // It is not counted among the server's open files, which would hold up a demote.
        let file = OpenFiles::default().retain(node.fileset.id, node.store()?, node.object);
        self.server.with_state(|state, now| state.keep_for_delegates(file, now));
        Ok(())
    }

    /// As [`Request::retain`], for a file that is known only by its handle. One that has no name is
    /// stale unless it is open here, since its store may already have decided to free it.
    pub(crate) fn retain_by_handle(&self, node: Node) -> Result<Node> {
        if node.retained.is_some() {
            return Ok(node);
        }
        let _locked = self.server.name_locks.lock_file(&node, LockMode::Shared)?;
        let mut node = self.retain(node)?;
        node.forget_attrs();
        let file = node.file_key()?;
        let is_open = || self.server.with_state(|state, _| state.access_to(file) != 0);
        require(node.attrs()?.links > 0 || is_open(), Status::Stale)?;
        Ok(node)
    }
}

impl Drop for Retained {
    fn drop(&mut self) {
        self.store.release(self.file);
        let mut counts = self.counts.0.lock();
        match counts.remove(&self.fileset) {
            Some(count @ 2..) => counts.insert(self.fileset, count - 1),
            _ => None,
        };
    }
}
