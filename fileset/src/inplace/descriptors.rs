//! Files that are kept open between calls, to keep their read-ahead and their write-back errors.
//!
//! Closing one may sync it or free its blocks, so that never happens under the table's lock.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use rustix::fs::OFlags;
use rustix::process::{Resource, getrlimit};

use super::durability::OpenFile;
use super::tree::Node;
use super::{Export, StoreKey, owner};
use crate::{ObjectRef, Result};

/// Also how long a file that was deleted directly can keep its space.
pub(super) const IDLE_MAX: Duration = Duration::from_secs(5);

static OPEN_MAX: LazyLock<usize> = LazyLock::new(|| share_of_limit(8).min(256));
/// The least recently used is first.
static OPEN: LazyLock<Mutex<LinkedHashMap<Key, Kept>>> = LazyLock::new(Mutex::default);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Access {
    Read,
    Write,
}

type Key = (StoreKey, ObjectRef, Access);

struct Kept {
    file: Arc<OpenFile>,
    used: Instant,
}

impl Export {
    pub(super) fn open_for(&self, file: &Node, access: Access) -> Result<Arc<OpenFile>> {
        if let Some(open) = cached(self.key, file.attrs.object, access) {
            return Ok(open);
        }
        let flags = if access == Access::Read { OFlags::RDONLY } else { OFlags::WRONLY };
        let open = self.open_file(file, owner::open_despite_mode(file, flags)?);
        Ok(keep(self.key, file.attrs.object, access, open))
    }
}

/// One part in `parts` of the descriptors that the process may have.
pub(super) fn share_of_limit(parts: u64) -> usize {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    usize::try_from(limit / parts).unwrap_or(usize::MAX).max(1)
}

pub(super) fn cached(store: StoreKey, file: ObjectRef, access: Access) -> Option<Arc<OpenFile>> {
    let mut open = OPEN.lock();
    let kept = open.to_back(&(store, file, access))?;
    kept.used = Instant::now();
    Some(kept.file.clone())
}

/// The file by way of one of its descriptors. This does not count as a use.
pub(super) fn node(store: StoreKey, file: ObjectRef) -> Option<Node> {
    let open = OPEN.lock();
    let kept =
        [Access::Read, Access::Write].into_iter().find_map(|it| open.get(&(store, file, it)));
    kept.map(|kept| kept.file.node.clone())
}

/// Returns the descriptor to use, which is another if another thread was first.
pub(super) fn keep(
    store: StoreKey,
    object: ObjectRef,
    access: Access,
    file: Arc<OpenFile>,
) -> Arc<OpenFile> {
    let mut open = OPEN.lock();
    let new = || Kept { file: file.clone(), used: Instant::now() };
    let file_to_use = open.entry((store, object, access)).or_insert_with(new).file.clone();
    let evicted = if open.len() > *OPEN_MAX { open.pop_front() } else { None };
    drop(open);
    drop(evicted);
    file_to_use
}

/// The file's descriptors, for the caller to drop.
pub(super) fn take(store: StoreKey, file: ObjectRef) -> [Option<Arc<OpenFile>>; 2] {
    let mut open = OPEN.lock();
    [Access::Read, Access::Write].map(|access| Some(open.remove(&(store, file, access))?.file))
}

/// A file cannot be run on the server while it is open for writing.
pub(super) fn take_finished_writer(store: StoreKey, file: ObjectRef) -> Option<Arc<OpenFile>> {
    let (mut open, key) = (OPEN.lock(), (store, file, Access::Write));
    if open.get(&key)?.file.has_unstable_writes() { None } else { Some(open.remove(&key)?.file) }
}

pub(super) fn close_idle() {
    close_where(|_, kept| kept.used.elapsed() > IDLE_MAX);
}

pub(super) fn close_store(store: StoreKey) {
    close_where(|key, _| key.0 == store);
}

fn close_where(test: impl Fn(&Key, &Kept) -> bool) {
    let mut open = OPEN.lock();
    let keys =
        Vec::from_iter(open.iter().filter(|(key, kept)| test(key, kept)).map(|(key, _)| *key));
    let closing = Vec::from_iter(keys.iter().map(|key| open.remove(key)));
    drop(open);
    drop(closing);
}
