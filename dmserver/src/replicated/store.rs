//! A replicated fileset as the NFS server sees it.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use fileset::{
    Abilities, AttrChanges, Attrs, ChangeSpan, Cookie, CopyRange, Created, Entry, Error, Expected,
    FilesetId, Name, NewObject, ObjectRef, ObjectSpace, ReadData, Region, Result, Stability, Store,
    Usage, WriteVerifier, Written, XattrMode,
};

use super::Group;
use super::call::{Call, Change, Look, Page, Reply, Sender};
use super::request::PATIENCE;

/// Bounds an entry, and so a message.
const WRITE_BYTES: usize = 1 << 20;

struct Replicated {
    group: Arc<Group>,
    plain: Arc<dyn Store>,
    sender: Sender,
}

impl Group {
    /// `None` until a pool here has some of the fileset.
    pub(crate) fn store(self: &Arc<Self>) -> Option<Arc<dyn Store>> {
        self.store_as(Sender::default())
    }

    pub(super) fn store_as(self: &Arc<Self>, sender: Sender) -> Option<Arc<dyn Store>> {
        Some(Arc::new(Replicated { group: self.clone(), plain: self.own_copy()?, sender }))
    }

    /// It only reads, and may be out of date.
    pub(crate) fn own_copy(&self) -> Option<Arc<dyn Store>> {
        self.plain.read().clone()
    }

    /// It is the same at every location.
    pub(crate) fn snapshot(&self, id: FilesetId) -> Result<()> {
        self.serve(&Call::Snapshot(id))
    }

    /// Returns when this location has every update that a member had.
    pub(crate) fn catch_up(&self) -> Result<()> {
        self.survey(Instant::now() + PATIENCE)
    }

    pub(crate) fn forget_snapshot(&self, id: FilesetId) -> Result<()> {
        self.serve(&Call::ForgetSnapshot(id))
    }
}

impl Replicated {
    fn look<T: TryFrom<Reply, Error = Error>>(&self, object: ObjectRef, look: Look) -> Result<T> {
        self.group.serve(&Call::Look(object, look))
    }

    fn change<T: TryFrom<Reply, Error = Error>>(&self, change: Change) -> Result<T> {
        self.group.serve_as(&Call::Change(change), self.sender)
    }
}

impl Store for Replicated {
    fn space(&self) -> ObjectSpace {
        self.plain.space()
    }

    fn root(&self) -> ObjectRef {
        self.plain.root()
    }

    fn abilities(&self) -> Abilities {
        self.plain.abilities()
    }

    fn usage(&self) -> Result<Usage> {
        // The copy may just have been set aside.
        self.plain.usage().map_err(|cause| if cause == Error::Stale { Error::Busy } else { cause })
    }

    fn attrs(&self, object: ObjectRef) -> Result<Attrs> {
        self.look(object, Look::Attrs)
    }

    fn lookup(&self, dir: ObjectRef, name: &Name) -> Result<Attrs> {
        self.look(dir, Look::Lookup(name.clone()))
    }

    fn parent(&self, dir: ObjectRef) -> Result<Option<ObjectRef>> {
        self.look(dir, Look::Parent)
    }

    fn list(
        &self,
        dir: ObjectRef,
        mut after: Cookie,
        _for_handles: bool,
        visit: &mut dyn FnMut(Entry) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        loop {
            let Page { entries, is_last } = self.look(dir, Look::List(after))?;
            after = entries.last().map_or(after, |last| last.cookie);
            let flow = entries.into_iter().try_for_each(&mut *visit);
            if is_last || flow.is_break() {
                return Ok(flow);
            }
        }
    }

    fn read_link(&self, link: ObjectRef) -> Result<Vec<u8>> {
        self.look(link, Look::ReadLink)
    }

    fn read(&self, file: ObjectRef, offset: u64, count: u32) -> Result<ReadData> {
        self.look(file, Look::Read(offset, count))
    }

    fn seek(&self, file: ObjectRef, offset: u64, region: Region) -> Result<Option<u64>> {
        self.look(file, Look::Seek(offset, region))
    }

    fn create(&self, dir: ObjectRef, name: &Name, new: &NewObject) -> Result<Created> {
        self.change(Change::Create(dir, name.clone(), new.clone()))
    }

    fn link(&self, object: ObjectRef, dir: ObjectRef, name: &Name) -> Result<ChangeSpan> {
        self.change(Change::Link(object, dir, name.clone()))
    }

    fn remove(&self, dir: ObjectRef, name: &Name) -> Result<ChangeSpan> {
        self.remove_checked(dir, name, Expected::Anything)
    }

    fn rename(
        &self,
        from: (ObjectRef, &Name),
        to: (ObjectRef, &Name),
    ) -> Result<(ChangeSpan, ChangeSpan)> {
        self.rename_checked(from, to, [Expected::Anything; 2])
    }

    fn remove_checked(
        &self,
        dir: ObjectRef,
        name: &Name,
        expected: Expected,
    ) -> Result<ChangeSpan> {
        self.change(Change::Remove(dir, name.clone(), expected))
    }

    fn rename_checked(
        &self,
        from: (ObjectRef, &Name),
        to: (ObjectRef, &Name),
        expected: [Expected; 2],
    ) -> Result<(ChangeSpan, ChangeSpan)> {
        self.change(Change::Rename((from.0, from.1.clone()), (to.0, to.1.clone()), expected))
    }

    fn set_attrs(&self, object: ObjectRef, changes: &AttrChanges) -> Result<()> {
        self.change(Change::SetAttrs(object, changes.clone()))
    }

    fn write(
        &self,
        file: ObjectRef,
        offset: u64,
        data: &[u8],
        stability: Stability,
    ) -> Result<Written> {
        let data = Bytes::copy_from_slice(&data[..data.len().min(WRITE_BYTES)]);
        self.group.donating.pace(data.len() as u64);
        self.change(Change::Write(file, offset, data, stability))
    }

    fn commit(&self, file: ObjectRef) -> Result<WriteVerifier> {
        self.group.serve(&Call::Commit(file))
    }

    fn allocate(&self, file: ObjectRef, offset: u64, length: u64) -> Result<()> {
        self.change(Change::Allocate(file, offset, length))
    }

    fn deallocate(&self, file: ObjectRef, offset: u64, length: u64) -> Result<()> {
        self.change(Change::Deallocate(file, offset, length))
    }

    fn copy(&self, range: CopyRange) -> Result<Written> {
        self.change(Change::Copy(range))
    }

    fn clone_range(&self, range: CopyRange) -> Result<()> {
        self.change(Change::Clone(range))
    }

    fn xattr(&self, object: ObjectRef, key: &[u8]) -> Result<Vec<u8>> {
        self.look(object, Look::Xattr(key.into()))
    }

    fn xattr_keys(&self, object: ObjectRef) -> Result<Vec<Vec<u8>>> {
        self.look(object, Look::XattrKeys)
    }

    fn set_xattr(
        &self,
        object: ObjectRef,
        key: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<ChangeSpan> {
        self.change(Change::SetXattr(object, key.into(), value.into(), mode))
    }

    fn remove_xattr(&self, object: ObjectRef, key: &[u8]) -> Result<ChangeSpan> {
        self.change(Change::RemoveXattr(object, key.into()))
    }

    fn retain(&self, file: ObjectRef) {
        self.plain.retain(file);
    }

    fn release(&self, file: ObjectRef) {
        self.plain.release(file);
    }
}
