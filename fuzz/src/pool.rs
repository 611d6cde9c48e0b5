//! Managed storage in a temporary directory.

use std::sync::Arc;

use fileset::acl::Acl;
use fileset::managed::{Config, NewFileset, Storage};
use fileset::{Body, Device, FilesetId, Name, NewObject, ObjectRef, Stability, Store, XattrMode};
use tempfile::TempDir;

pub(crate) const MAIN: FilesetId = FilesetId(1);
pub(crate) const POOL: &str = "pool";
pub(crate) const USER: u32 = 7;
const QUOTA_BYTES: u64 = 16 << 20;

pub(crate) struct Pool {
    pub storage: Storage,
    pub dir: TempDir,
}

impl Pool {
    pub(crate) fn empty() -> Self {
        let dir = TempDir::new().unwrap();
        let storage = Storage::open(Config::default(), [(POOL.into(), dir.path().join(POOL))]);
        Self { storage: storage.unwrap(), dir }
    }

    pub(crate) fn store(&self) -> Arc<dyn Store> {
        self.storage.store(MAIN).unwrap()
    }

    pub(crate) fn assert_sound(&self) {
        assert_eq!(self.storage.check(MAIN).unwrap(), []);
    }
}

/// With the fileset [`MAIN`].
impl Default for Pool {
    fn default() -> Self {
        let pool = Self::empty();
        let new = NewFileset { pool: POOL.into(), uid: USER, gid: USER, mode: 0o777 };
        pool.storage.create(MAIN, &new).unwrap();
        pool.storage.set_quota(MAIN, Some(QUOTA_BYTES)).unwrap();
        pool
    }
}

pub(crate) fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

pub(crate) fn make(store: &dyn Store, dir: ObjectRef, text: &str, body: Body) -> ObjectRef {
    let new = NewObject::new(body, 0o755, (USER, USER));
    store.create(dir, &name(text), &new).unwrap().attrs.object
}

/// Makes one of most things that a store can hold. Returns a file with a hole.
pub(crate) fn furnish(store: &dyn Store) -> ObjectRef {
    let dir = make(store, store.root(), "d", Body::Directory);
    let file = make(store, store.root(), "f", Body::File { size_bytes: 1 << 20, verifier: None });
    store.write(file, 0, b"data", Stability::Unstable).unwrap();
    store.link(file, dir, &name("again")).unwrap();
    store.set_xattr(file, b"key", b"value", XattrMode::Either).unwrap();
    store
        .set_xattr(dir, Acl::KEY, &Acl::of_mode(0o755, true).to_stored(), XattrMode::Either)
        .unwrap();
    make(store, store.root(), "e", Body::Symlink(b"d/again".into()));
    make(store, dir, "device", Body::CharDevice(Device { major: 1, minor: 3 }));
    file
}
