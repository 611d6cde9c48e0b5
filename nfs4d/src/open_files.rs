//! Keeps open files alive in their stores, and counts them by the fileset that they were opened through.

use std::collections::HashMap;
use std::sync::Arc;

use fileset::{FilesetId, ObjectRef, Store};
use parking_lot::Mutex;

use crate::state::Retainer;

#[derive(Clone, Default)]
pub(crate) struct OpenFiles(Arc<Mutex<HashMap<FilesetId, usize>>>);

struct Retained {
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
        store.retain(file);
        *self.0.lock().entry(fileset).or_default() += 1;
        Box::new(Retained { counts: self.clone(), fileset, store: store.clone(), file })
    }

    pub(crate) fn count(&self, fileset: FilesetId) -> usize {
        self.0.lock().get(&fileset).copied().unwrap_or(0)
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
