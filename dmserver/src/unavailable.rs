//! A fileset that is on this server and cannot be used at the moment.
//!
//! To call it absent would send mounted clients looking for it elsewhere, which they do not recover from.

use std::ops::ControlFlow;

use fileset::{
    Abilities, Attrs, Cookie, Entry, Error, FilesetId, Name, ObjectGeneration, ObjectId, ObjectRef,
    ObjectSpace, ReadData, Region, Result, Stability, Store, Usage, Written,
};

pub(crate) struct Unavailable {
    space: ObjectSpace,
    root: ObjectRef,
    error: Error,
}

impl Unavailable {
    /// Each request fails.
    pub(crate) fn broken(id: FilesetId, cause: String) -> Self {
        let root = ObjectRef { id: ObjectId(0), generation: ObjectGeneration(0) };
        Self { space: ObjectSpace(id.0), root, error: Error::Io(cause) }
    }

    /// Clients are told to try again, until the fileset's directory is there.
    pub(crate) fn waiting(id: FilesetId, root: Option<ObjectRef>) -> Self {
        let broken = Self::broken(id, String::new());
        Self { root: root.unwrap_or(broken.root), error: Error::Busy, ..broken }
    }

    /// Clients are told to try again.
    pub(crate) fn paused(store: &dyn Store) -> Self {
        Self { space: store.space(), root: store.root(), error: Error::Busy }
    }
}

macro_rules! fail {
    ($(fn $name:ident($($type:ty),*) -> $result:ty;)*) => {$(
        fn $name(&self, $(_: $type),*) -> Result<$result> {
            Err(self.error.clone())
        }
    )*};
}

/// The calls that are left out come only after one of these has succeeded.
impl Store for Unavailable {
    fn space(&self) -> ObjectSpace {
        self.space
    }

    fn root(&self) -> ObjectRef {
        self.root
    }

    /// So that a write is not refused as if the fileset were read-only.
    fn abilities(&self) -> Abilities {
        Abilities { writable: true, clones: true, ..Abilities::default() }
    }

    fail! {
        fn usage() -> Usage;
        fn attrs(ObjectRef) -> Attrs;
        fn lookup(ObjectRef, &Name) -> Attrs;
        fn parent(ObjectRef) -> Option<ObjectRef>;
        fn list(ObjectRef, Cookie, bool, &mut dyn FnMut(Entry) -> ControlFlow<()>) -> ControlFlow<()>;
        fn read(ObjectRef, u64, u32) -> ReadData;
        fn seek(ObjectRef, u64, Region) -> Option<u64>;
        fn write(ObjectRef, u64, &[u8], Stability) -> Written;
        fn allocate(ObjectRef, u64, u64) -> ();
        fn deallocate(ObjectRef, u64, u64) -> ();
        fn xattr(ObjectRef, &[u8]) -> Vec<u8>;
        fn xattr_keys(ObjectRef) -> Vec<Vec<u8>>;
    }
}
