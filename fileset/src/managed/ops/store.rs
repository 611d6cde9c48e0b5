//! The [`Store`] calls, each handed to the module that does its work.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::{Call, FILE_BYTES_MAX, LINKS_MAX};
use crate::managed::family::sharing::Author;
use crate::managed::family::slot::Slot;
use crate::managed::family::view::Entrance;
use crate::managed::format::catalog::Listed;
use crate::{
    Abilities, AttrChanges, Attrs, ChangeSpan, Cookie, CopyRange, Created, Entry, Error, Name,
    NewObject, ObjectRef, ObjectSpace, ReadData, Region, Result, Stability, Store, Usage,
    WriteVerifier, Written, XattrMode,
};

/// A fileset or a snapshot. It holds nothing open.
pub(crate) struct ManagedStore<A = Alone> {
    pub slot: Arc<Slot>,
    pub listed: Listed,
    pub access: A,
}

pub(crate) trait Access: Send + Sync {
    fn sharing(&self) -> Option<Sharing<'_>>;
}

/// To a fileset that no other server changes.
pub(crate) struct Alone;

#[derive(Clone, Copy)]
pub(crate) struct Sharing<'a> {
    /// The family's, when the fileset's journal was last replayed.
    pub verifier: WriteVerifier,
    pub author: Option<&'a Author<'a>>,
}

impl Access for Alone {
    fn sharing(&self) -> Option<Sharing<'_>> {
        None
    }
}

impl Access for Sharing<'_> {
    fn sharing(&self) -> Option<Sharing<'_>> {
        Some(*self)
    }
}

impl<A: Access> ManagedStore<A> {
    pub(crate) fn entrance(&self) -> Entrance {
        Entrance { fileset: self.listed.id, space: self.listed.space }
    }

    fn call<T>(&self, work: impl FnOnce(Call) -> Result<T>) -> Result<T> {
        let (via, sharing) = (self.entrance(), self.access.sharing());
        let family =
            sharing.map_or_else(|| self.slot.family(), |it| self.slot.family_as_of(it.verifier));
        let result =
            family.and_then(|it| work(Call { family: &it, via, is_literal: false, sharing }));
        if let Err(Error::Io(message)) = &result {
            tracing::error!("fileset {}: {message}", self.listed.id);
        }
        result
    }

    fn writing<T>(&self, work: impl FnOnce(Call) -> Result<T>) -> Result<T> {
        if self.listed.snapshot_of.is_some() { Err(Error::ReadOnly) } else { self.call(work) }
    }
}

impl<A: Access> Store for ManagedStore<A> {
    fn space(&self) -> ObjectSpace {
        self.listed.space
    }

    fn root(&self) -> ObjectRef {
        self.listed.root
    }

    fn abilities(&self) -> Abilities {
        let writable = self.listed.snapshot_of.is_none();
        Abilities {
            writable,
            xattrs: true,
            acls: true,
            clones: writable,
            misses_mapped_writes: false,
            has_local_locks: false,
            verifier_in_times: false,
            links_max: LINKS_MAX,
            file_bytes_max: FILE_BYTES_MAX,
        }
    }

    fn usage(&self) -> Result<Usage> {
        self.call(|call| call.usage())
    }

    fn attrs(&self, object: ObjectRef) -> Result<Attrs> {
        self.call(|call| call.inspect(object, |view, inode| Ok(view.attrs(inode))))
    }

    fn lookup(&self, dir: ObjectRef, name: &Name) -> Result<Attrs> {
        self.call(|call| call.lookup(dir, name))
    }

    fn parent(&self, dir: ObjectRef) -> Result<Option<ObjectRef>> {
        let parent = self.call(|call| call.parent(dir))?;
        Ok(parent.filter(|_| dir != self.listed.root))
    }

    fn list(
        &self,
        dir: ObjectRef,
        after: Cookie,
        _for_handles: bool,
        visit: &mut dyn FnMut(Entry) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        self.call(|call| call.list(dir, after, visit))
    }

    fn read_link(&self, link: ObjectRef) -> Result<Vec<u8>> {
        self.call(|call| call.read_link(link))
    }

    fn read(&self, file: ObjectRef, offset: u64, count: u32) -> Result<ReadData> {
        self.call(|call| call.read(file, offset, count))
    }

    fn seek(&self, file: ObjectRef, offset: u64, region: Region) -> Result<Option<u64>> {
        self.call(|call| call.seek(file, offset, region))
    }

    fn create(&self, dir: ObjectRef, name: &Name, new: &NewObject) -> Result<Created> {
        self.writing(|call| call.create(dir, name, new))
    }

    fn link(&self, object: ObjectRef, dir: ObjectRef, name: &Name) -> Result<ChangeSpan> {
        self.writing(|call| call.link(object, dir, name))
    }

    fn remove(&self, dir: ObjectRef, name: &Name) -> Result<ChangeSpan> {
        self.writing(|call| call.remove(dir, name))
    }

    fn rename(
        &self,
        from: (ObjectRef, &Name),
        to: (ObjectRef, &Name),
    ) -> Result<(ChangeSpan, ChangeSpan)> {
        self.writing(|call| call.rename(from, to))
    }

    fn set_attrs(&self, object: ObjectRef, changes: &AttrChanges) -> Result<()> {
        self.writing(|call| call.set_attrs(object, changes))
    }

    fn write(
        &self,
        file: ObjectRef,
        offset: u64,
        data: &[u8],
        stability: Stability,
    ) -> Result<Written> {
        self.writing(|call| call.write(file, offset, data, stability))
    }

    fn commit(&self, file: ObjectRef) -> Result<WriteVerifier> {
        self.call(|call| call.commit(file))
    }

    fn allocate(&self, file: ObjectRef, offset: u64, length: u64) -> Result<()> {
        self.writing(|call| call.allocate(file, offset, length))
    }

    fn deallocate(&self, file: ObjectRef, offset: u64, length: u64) -> Result<()> {
        self.writing(|call| call.deallocate(file, offset, length))
    }

    fn copy(&self, range: CopyRange) -> Result<Written> {
        self.writing(|call| call.copy(range))
    }

    fn clone_range(&self, range: CopyRange) -> Result<()> {
        self.writing(|call| call.clone_range(range))
    }

    fn xattr(&self, object: ObjectRef, key: &[u8]) -> Result<Vec<u8>> {
        self.call(|call| call.xattr(object, key))
    }

    fn xattr_keys(&self, object: ObjectRef) -> Result<Vec<Vec<u8>>> {
        self.call(|call| call.xattr_keys(object))
    }

    fn set_xattr(
        &self,
        object: ObjectRef,
        key: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<ChangeSpan> {
        self.writing(|call| call.set_xattr(object, key, value, mode))
    }

    fn remove_xattr(&self, object: ObjectRef, key: &[u8]) -> Result<ChangeSpan> {
        self.writing(|call| call.remove_xattr(object, key))
    }

    fn retain(&self, file: ObjectRef) {
        self.slot.retained.retain((self.listed.space, file));
    }

    fn release(&self, file: ObjectRef) {
        self.slot.retained.release((self.listed.space, file));
    }
}
