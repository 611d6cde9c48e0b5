//! A fileset or snapshot as a copy of it must see it: with its nameless files, and by bare ids.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use super::Call;
use super::read::blocks_of;
use super::store::ManagedStore;
use crate::managed::family::view::{Rows, View};
use crate::managed::format::blocks::{BLOCK_BYTES, Block, CHUNK_BLOCKS, chunks_of, within_chunk};
use crate::managed::format::row::{Key, Row};
use crate::{
    Abilities, Attrs, Change, Cookie, CreateVerifier, Entry, FilesetId, Name, ObjectId, ObjectRef,
    ObjectSpace, ReadData, Region, Result, Store, Usage,
};

/// A [`Store`] that cannot be changed. It holds nothing open.
#[derive(Clone)]
pub struct Image(pub(crate) Arc<ManagedStore>);

/// All that is stored about an object, apart from its contents.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub attrs: Attrs,
    pub parent: Option<ObjectRef>,
    pub verifier: Option<CreateVerifier>,
}

/// The last values that a fileset has given out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LastIds {
    pub object: ObjectId,
    pub change: Change,
}

impl Image {
    fn call<T>(&self, work: impl FnOnce(Call) -> Result<T>) -> Result<T> {
        work(Call {
            family: &*self.0.slot.family()?,
            via: self.0.entrance(),
            is_literal: true,
            sharing: None,
        })
    }

    fn view<T>(&self, work: impl Fn(View) -> Result<T>) -> Result<T> {
        self.0.slot.family()?.read(self.0.entrance(), work)
    }

    pub fn snapshot_of(&self) -> Option<FilesetId> {
        self.0.listed.snapshot_of
    }

    /// Oldest first.
    pub fn snapshots(&self) -> Result<Vec<FilesetId>> {
        self.view(|view| Ok(view.shape.catalog.snapshots_of(view.lens.id)))
    }

    pub fn is_importing(&self) -> Result<bool> {
        self.view(|view| Ok(view.lens.member.importing))
    }

    pub fn count_objects(&self) -> Result<u64> {
        self.view(|view| Ok(view.totals()?.objects))
    }

    pub fn last_ids(&self) -> Result<LastIds> {
        let counters = self.0.slot.family()?.writer.lock().counters;
        Ok(LastIds { object: counters.object, change: counters.change })
    }

    /// Whether another fileset here takes its objects' ids from the same counter and space.
    pub fn shares_space(&self) -> Result<bool> {
        self.view(|view| {
            let members = view.shape.catalog.members.values();
            Ok(members.filter(|it| it.space == view.lens.member.space).count() > 1)
        })
    }

    pub fn record(&self, id: ObjectId) -> Result<Option<Record>> {
        self.view(|view| {
            let inode = view.inode(id)?.filter(|inode| !inode.doomed);
            Ok(inode.map(|it| Record {
                attrs: view.attrs(&it),
                parent: it.parent,
                verifier: it.verifier,
            }))
        })
    }

    pub fn entry(&self, dir: ObjectId, name: &Name) -> Result<Option<ObjectId>> {
        self.view(|view| view.entry(dir, name))
    }

    /// Up to `limit` entries whose cookies are above `after`, up to and including `last`.
    pub fn entries(
        &self,
        dir: ObjectId,
        (after, last): (Cookie, Cookie),
        limit: usize,
    ) -> Result<Vec<(Name, ObjectId)>> {
        let range = Key::entries(dir, after).start..Key::entries(dir, last.max(after)).start;
        let entry = |row: Result<(Key, Row)>| match row? {
            (key, Row::Entry { child }) => Ok((key.entry_name()?, child)),
            (key, _) => Err(key.damaged()),
        };
        self.view(|view| view.scan(range.clone()).take(limit).map(entry).collect())
    }

    /// The first `limit` ranges of whole blocks that `fallocate` has reserved among the file's
    /// `bytes`, and that have not been written since. None is longer than 1 MiB.
    pub fn reserved(
        &self,
        file: ObjectId,
        bytes: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        let blocks = blocks_of(&bytes);
        self.view(|view| {
            let mut ranges: Vec<Range<u64>> = Vec::new();
            if view.inode(file)?.is_none_or(|inode| inode.holds.blocks == 0) {
                return Ok(ranges);
            }
            for row in view.scan(Key::chunks(file, chunks_of(&blocks))) {
                let (key, row) = row?;
                let list = row.blocks().ok_or_else(|| key.damaged())?;
                let is_reserved = |index: &u64| list.get(index % CHUNK_BLOCKS) == Block::Reserved;
                let reserved = Vec::from_iter(within_chunk(&blocks, key.index).filter(is_reserved));
                let runs = reserved.chunk_by(|one, next| one + 1 == *next);
                ranges.extend(
                    runs.map(|run| run[0] * BLOCK_BYTES..(run[0] + run.len() as u64) * BLOCK_BYTES),
                );
                if ranges.len() >= limit {
                    break;
                }
            }
            ranges.truncate(limit);
            Ok(ranges)
        })
    }

    /// Up to `limit` of the objects that have no name, in order, from the first above `after`.
    pub fn nameless(&self, after: ObjectId, limit: usize) -> Result<Vec<ObjectId>> {
        let Some(first) = after.0.checked_add(1) else { return Ok(Vec::new()) };
        let range = Key::orphan(ObjectId(first))..Key::orphans().end;
        let id = |row: Result<(Key, Row)>| Ok(ObjectId(row?.0.index));
        self.view(|view| view.scan(range.clone()).take(limit).map(id).collect())
    }
}

impl Store for Image {
    fn space(&self) -> ObjectSpace {
        self.0.space()
    }

    fn root(&self) -> ObjectRef {
        self.0.root()
    }

    fn abilities(&self) -> Abilities {
        Abilities { writable: false, clones: false, ..self.0.abilities() }
    }

    fn usage(&self) -> Result<Usage> {
        self.0.usage()
    }

    fn attrs(&self, object: ObjectRef) -> Result<Attrs> {
        self.call(|call| call.inspect(object, |view, inode| Ok(view.attrs(inode))))
    }

    fn lookup(&self, dir: ObjectRef, name: &Name) -> Result<Attrs> {
        self.call(|call| call.lookup(dir, name))
    }

    fn parent(&self, dir: ObjectRef) -> Result<Option<ObjectRef>> {
        self.0.parent(dir)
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

    fn reservations(&self, file: ObjectRef, bytes: Range<u64>) -> Result<Vec<Range<u64>>> {
        const RANGES_MAX: usize = 1024;
        self.reserved(file.id, bytes, RANGES_MAX)
    }

    fn xattr(&self, object: ObjectRef, key: &[u8]) -> Result<Vec<u8>> {
        self.call(|call| call.xattr(object, key))
    }

    fn xattr_keys(&self, object: ObjectRef) -> Result<Vec<Vec<u8>>> {
        self.call(|call| call.xattr_keys(object))
    }
}
