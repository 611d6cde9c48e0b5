//! A directory of a store, as a store of its own.

use std::collections::HashMap;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use crate::walk::walk;
use crate::{
    Abilities, AttrChanges, Attrs, ChangeSpan, Cookie, CopyRange, Created, Entry, Expected,
    KernelLocks, Kind, Name, NewObject, ObjectRef, ObjectSpace, ReadData, Region, Result,
    Stability, Store, Usage, WriteVerifier, Written, XattrMode,
};

/// Everything but the root is the whole store's, so handles from either reach the same objects.
pub struct Subtree {
    whole: Arc<dyn Store>,
    root: ObjectRef,
}

impl Subtree {
    pub fn new(whole: Arc<dyn Store>, root: ObjectRef) -> Self {
        Self { whole, root }
    }

    /// Up to `limit` names, from the whole store's root, of files that have names on both sides of
    /// the boundary. `path` leads to the subtree.
    pub fn crossing_links(&self, path: &[u8], limit: usize) -> Result<Vec<Vec<u8>>> {
        // For each file, how many of its names are not known to be inside, and one that is.
        let mut open: HashMap<ObjectRef, (u32, Vec<u8>)> = HashMap::new();
        walk::<crate::Error>(self, self.root(), &mut |inner, attrs| {
            if attrs.kind != Kind::Directory && attrs.links > 1 {
                let (left, _) = open
                    .entry(attrs.object)
                    .or_insert_with(|| (attrs.links, [path, b"/", inner].concat()));
                *left = left.saturating_sub(1);
            }
            Ok(true)
        })?;
        open.retain(|_, (left, _)| *left > 0);
        let mut names =
            Vec::from_iter(open.values().map(|(_, name)| name.clone()).take(limit.div_ceil(2)));
        if !open.is_empty() {
            walk::<crate::Error>(&*self.whole, self.whole.root(), &mut |outer, attrs| {
                names.extend(
                    (open.contains_key(&attrs.object) && names.len() < limit)
                        .then(|| [b"/", outer].concat()),
                );
                Ok(attrs.object != self.root && names.len() < limit)
            })?;
        }
        Ok(names)
    }
}

macro_rules! pass_on {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        fn $name(&self, $($argument: $type),*) $(-> $result)? {
            self.whole.$name($($argument),*)
        }
    )*};
}

impl Store for Subtree {
    fn root(&self) -> ObjectRef {
        self.root
    }

    fn parent(&self, dir: ObjectRef) -> Result<Option<ObjectRef>> {
        if dir == self.root { Ok(None) } else { self.whole.parent(dir) }
    }

    pass_on! {
        fn space() -> ObjectSpace;
        fn abilities() -> Abilities;
        fn usage() -> Result<Usage>;
        fn attrs(object: ObjectRef) -> Result<Attrs>;
        fn lookup(dir: ObjectRef, name: &Name) -> Result<Attrs>;
        fn list(dir: ObjectRef, after: Cookie, for_handles: bool, visit: &mut dyn FnMut(Entry) -> ControlFlow<()>) -> Result<ControlFlow<()>>;
        fn read_link(link: ObjectRef) -> Result<Vec<u8>>;
        fn read(file: ObjectRef, offset: u64, count: u32) -> Result<ReadData>;
        fn seek(file: ObjectRef, offset: u64, region: Region) -> Result<Option<u64>>;
        fn create(dir: ObjectRef, name: &Name, new: &NewObject) -> Result<Created>;
        fn link(object: ObjectRef, dir: ObjectRef, name: &Name) -> Result<ChangeSpan>;
        fn remove(dir: ObjectRef, name: &Name) -> Result<ChangeSpan>;
        fn rename(from: (ObjectRef, &Name), to: (ObjectRef, &Name)) -> Result<(ChangeSpan, ChangeSpan)>;
        fn remove_checked(dir: ObjectRef, name: &Name, expected: Expected) -> Result<ChangeSpan>;
        fn rename_checked(from: (ObjectRef, &Name), to: (ObjectRef, &Name), expected: [Expected; 2]) -> Result<(ChangeSpan, ChangeSpan)>;
        fn set_attrs(object: ObjectRef, changes: &AttrChanges) -> Result<()>;
        fn write(file: ObjectRef, offset: u64, data: &[u8], stability: Stability) -> Result<Written>;
        fn commit(file: ObjectRef) -> Result<WriteVerifier>;
        fn allocate(file: ObjectRef, offset: u64, length: u64) -> Result<()>;
        fn deallocate(file: ObjectRef, offset: u64, length: u64) -> Result<()>;
        fn copy(range: CopyRange) -> Result<Written>;
        fn clone_range(range: CopyRange) -> Result<()>;
        fn xattr(object: ObjectRef, key: &[u8]) -> Result<Vec<u8>>;
        fn xattr_keys(object: ObjectRef) -> Result<Vec<Vec<u8>>>;
        fn set_xattr(object: ObjectRef, key: &[u8], value: &[u8], mode: XattrMode) -> Result<ChangeSpan>;
        fn remove_xattr(object: ObjectRef, key: &[u8]) -> Result<ChangeSpan>;
        fn flush_local_writes(file: ObjectRef) -> Result<Attrs>;
        fn reservations(file: ObjectRef, bytes: Range<u64>) -> Result<Vec<Range<u64>>>;
        fn check_acl_can_be_copied(object: ObjectRef) -> Result<()>;
        fn has_protecting_flags(object: ObjectRef) -> Result<bool>;
        fn kernel_locks(file: ObjectRef, can_be_exclusive: bool) -> Result<KernelLocks>;
        fn retain(file: ObjectRef);
        fn release(file: ObjectRef);
    }
}
