//! A location of a replica, as clients see it: one release after another, under the same handles.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use fileset::{
    Abilities, Attrs, Cookie, Entry, Error, FilesetId, Name, ObjectRef, ObjectSpace, ReadData,
    Region, Result, Store, Usage, WriteVerifier,
};
use parking_lot::{Mutex, RwLock};

/// A release, and the snapshot that holds it here.
type Edition = (FilesetId, Arc<dyn Store>);

/// A file that is open when a release removes it stays readable until it is closed.
pub(crate) struct Released {
    space: ObjectSpace,
    current: RwLock<Edition>,
    /// Newest first.
    earlier: RwLock<Vec<Edition>>,
    retained: Mutex<HashMap<ObjectRef, usize>>,
}

impl Released {
    pub(crate) fn new(replica: FilesetId, current: Edition) -> Self {
        let (earlier, retained) = Default::default();
        Self { space: ObjectSpace(replica.0), current: RwLock::new(current), earlier, retained }
    }

    pub(crate) fn current_release(&self) -> FilesetId {
        self.current.read().0
    }

    pub(crate) fn switch_to(&self, new: Edition) {
        let mut earlier = self.earlier.write();
        earlier.insert(0, std::mem::replace(&mut *self.current.write(), new));
    }

    /// Lets go of the earlier releases that no open file needs, and returns those that are in use.
    pub(crate) fn releases_in_use(&self) -> HashSet<FilesetId> {
        let (current, earlier) = (self.current.read().clone(), self.earlier.read().clone());
        let mut in_use = HashSet::from([current.0]);
        let open = if earlier.is_empty() {
            Vec::new()
        } else {
            self.retained.lock().keys().copied().collect()
        };
        for file in open {
            let mut all = std::iter::once(&current).chain(&earlier);
            in_use.extend(
                all.find(|(_, store)| store.attrs(file) != Err(Error::Stale)).map(|it| it.0),
            );
        }
        let is_spent = |id| !in_use.contains(&id) && earlier.iter().any(|(old, _)| *old == id);
        let mut kept = self.earlier.write();
        kept.retain(|&(id, _)| !is_spent(id));
        kept.iter().map(|&(id, _)| id).chain([self.current_release()]).collect()
    }

    fn store(&self) -> Arc<dyn Store> {
        self.current.read().1.clone()
    }

    fn with_file<T>(&self, file: ObjectRef, call: impl Fn(&dyn Store) -> Result<T>) -> Result<T> {
        let result = call(&*self.store());
        if !matches!(result, Err(Error::Stale)) || !self.retained.lock().contains_key(&file) {
            return result;
        }
        let earlier = self.earlier.read().clone();
        let mut results = earlier.iter().map(|(_, store)| call(&**store));
        results.find(|result| !matches!(result, Err(Error::Stale))).unwrap_or(result)
    }
}

impl Store for Released {
    fn space(&self) -> ObjectSpace {
        self.space
    }

    fn root(&self) -> ObjectRef {
        self.store().root()
    }

    fn abilities(&self) -> Abilities {
        self.store().abilities()
    }

    fn usage(&self) -> Result<Usage> {
        self.store().usage()
    }

    fn attrs(&self, object: ObjectRef) -> Result<Attrs> {
        self.with_file(object, |store| store.attrs(object))
    }

    fn lookup(&self, dir: ObjectRef, name: &Name) -> Result<Attrs> {
        self.store().lookup(dir, name)
    }

    fn parent(&self, dir: ObjectRef) -> Result<Option<ObjectRef>> {
        self.store().parent(dir)
    }

    fn list(
        &self,
        dir: ObjectRef,
        after: Cookie,
        for_handles: bool,
        visit: &mut dyn FnMut(Entry) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        self.store().list(dir, after, for_handles, visit)
    }

    fn read_link(&self, link: ObjectRef) -> Result<Vec<u8>> {
        self.store().read_link(link)
    }

    fn read(&self, file: ObjectRef, offset: u64, count: u32) -> Result<ReadData> {
        self.with_file(file, |store| store.read(file, offset, count))
    }

    fn seek(&self, file: ObjectRef, offset: u64, region: Region) -> Result<Option<u64>> {
        self.with_file(file, |store| store.seek(file, offset, region))
    }

    fn commit(&self, file: ObjectRef) -> Result<WriteVerifier> {
        self.with_file(file, |store| store.commit(file))
    }

    fn xattr(&self, object: ObjectRef, key: &[u8]) -> Result<Vec<u8>> {
        self.with_file(object, |store| store.xattr(object, key))
    }

    fn xattr_keys(&self, object: ObjectRef) -> Result<Vec<Vec<u8>>> {
        self.with_file(object, |store| store.xattr_keys(object))
    }

    fn retain(&self, file: ObjectRef) {
        *self.retained.lock().entry(file).or_default() += 1;
    }

    fn release(&self, file: ObjectRef) {
        let mut retained = self.retained.lock();
        if let Some(count @ 2..) = retained.remove(&file) {
            retained.insert(file, count - 1);
        }
    }
}
