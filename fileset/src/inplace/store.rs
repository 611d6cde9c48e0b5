//! The [`Store`] calls, each handed to the module that does its work.

use std::ops::{ControlFlow, Range};
use std::os::fd::AsFd;

use super::{InPlaceStore, backing};
use crate::{
    Abilities, AttrChanges, Attrs, ChangeSpan, Cookie, CopyRange, Created, Entry, Error,
    KernelLocks, Kind, Name, NewObject, ObjectRef, ObjectSpace, ReadData, Region, Result,
    Stability, Store, Usage, WriteVerifier, Written, XattrMode,
};

impl Store for InPlaceStore {
    fn space(&self) -> ObjectSpace {
        self.export.space
    }

    fn root(&self) -> ObjectRef {
        self.export.tree.root.attrs.object
    }

    fn abilities(&self) -> Abilities {
        self.export.backing.abilities(self.export.tree.root.as_fd())
    }

    fn usage(&self) -> Result<Usage> {
        backing::usage(self.export.tree.root.as_fd())
    }

    fn attrs(&self, object: ObjectRef) -> Result<Attrs> {
        self.export.attrs_of(&self.export.resolve(object)?)
    }

    fn lookup(&self, dir: ObjectRef, name: &Name) -> Result<Attrs> {
        let dir = self.export.resolve_dir(dir)?;
        self.export.attrs_of_entry(&dir, name, true).map_err(|error| match error {
            Error::CrossDevice => Error::Access,
            other => other,
        })
    }

    fn parent(&self, dir: ObjectRef) -> Result<Option<ObjectRef>> {
        self.export.parent(dir)
    }

    fn list(
        &self,
        dir: ObjectRef,
        after: Cookie,
        for_handles: bool,
        visit: &mut dyn FnMut(Entry) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        self.export.list(dir, after, for_handles, visit)
    }

    fn read_link(&self, link: ObjectRef) -> Result<Vec<u8>> {
        let node = self.export.resolve(link)?;
        if node.attrs.kind != Kind::Symlink {
            return Err(Error::Invalid);
        }
        Ok(rustix::fs::readlinkat(&node, c"", Vec::new())?.into_bytes())
    }

    fn read(&self, file: ObjectRef, offset: u64, count: u32) -> Result<ReadData> {
        self.export.read(file, offset, count)
    }

    fn seek(&self, file: ObjectRef, offset: u64, region: Region) -> Result<Option<u64>> {
        self.export.seek(file, offset, region)
    }

    fn create(&self, dir: ObjectRef, name: &Name, new: &NewObject) -> Result<Created> {
        self.export.create(dir, name, new)
    }

    fn link(&self, object: ObjectRef, dir: ObjectRef, name: &Name) -> Result<ChangeSpan> {
        self.export.link(object, dir, name)
    }

    fn remove(&self, dir: ObjectRef, name: &Name) -> Result<ChangeSpan> {
        self.export.remove(dir, name)
    }

    fn rename(
        &self,
        from: (ObjectRef, &Name),
        to: (ObjectRef, &Name),
    ) -> Result<(ChangeSpan, ChangeSpan)> {
        self.export.rename(from, to)
    }

    fn set_attrs(&self, object: ObjectRef, changes: &AttrChanges) -> Result<()> {
        self.export.set_attrs(object, changes)
    }

    fn write(
        &self,
        file: ObjectRef,
        offset: u64,
        data: &[u8],
        stability: Stability,
    ) -> Result<Written> {
        self.export.write(file, offset, data, stability)
    }

    fn commit(&self, file: ObjectRef) -> Result<WriteVerifier> {
        self.export.commit(file)
    }

    fn allocate(&self, file: ObjectRef, offset: u64, length: u64) -> Result<()> {
        self.export.allocate(file, offset, length)
    }

    fn deallocate(&self, file: ObjectRef, offset: u64, length: u64) -> Result<()> {
        self.export.deallocate(file, offset, length)
    }

    fn copy(&self, range: CopyRange) -> Result<Written> {
        self.export.copy(range)
    }

    fn clone_range(&self, range: CopyRange) -> Result<()> {
        self.export.clone_range(range)
    }

    fn xattr(&self, object: ObjectRef, key: &[u8]) -> Result<Vec<u8>> {
        self.export.xattr(object, key)
    }

    fn xattr_keys(&self, object: ObjectRef) -> Result<Vec<Vec<u8>>> {
        self.export.xattr_keys(object)
    }

    fn set_xattr(
        &self,
        object: ObjectRef,
        key: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<ChangeSpan> {
        self.export.set_xattr(object, key, value, mode)
    }

    fn remove_xattr(&self, object: ObjectRef, key: &[u8]) -> Result<ChangeSpan> {
        self.export.remove_xattr(object, key)
    }

    fn flush_local_writes(&self, file: ObjectRef) -> Result<Attrs> {
        self.export.flush_local_writes(file)
    }

    fn reservations(&self, file: ObjectRef, bytes: Range<u64>) -> Result<Vec<Range<u64>>> {
        self.export.reservations(file, bytes)
    }

    fn check_acl_can_be_copied(&self, object: ObjectRef) -> Result<()> {
        self.export.check_acl_can_be_copied(object)
    }

    fn has_protecting_flags(&self, object: ObjectRef) -> Result<bool> {
        self.export.has_protecting_flags(object)
    }

    fn kernel_locks(&self, file: ObjectRef, can_be_exclusive: bool) -> Result<KernelLocks> {
        self.export.kernel_locks(file, can_be_exclusive)
    }

    fn retain(&self, file: ObjectRef) {
        self.export.retained.retain(file);
    }

    fn release(&self, file: ObjectRef) {
        self.export.release(file);
    }
}
