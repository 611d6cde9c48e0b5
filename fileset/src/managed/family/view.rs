//! Reading one fileset's rows: from the updates in memory, else the cache, else the database.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::Family;
use super::cache::{Answer, Question};
use super::tables::{Changes, Lens, Shape};
use crate::managed::disk::versions::{self, Page};
use crate::managed::format::blocks::{BlockList, PoolIndex};
use crate::managed::format::row::{Inode, Key, Row, Totals};
use crate::{Attrs, Cookie, Error, FilesetId, Name, ObjectId, ObjectRef, ObjectSpace, Result};

pub(crate) const PAGE_KEYS: usize = 256;

/// The fileset that a handle names, which may have passed the object on to another.
#[derive(Clone, Copy)]
pub(crate) struct Entrance {
    pub fileset: FilesetId,
    pub space: ObjectSpace,
}

#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub family: &'a Family,
    pub shape: &'a Arc<Shape>,
    pub lens: &'a Lens,
}

/// Part of a directory. Names that share a cookie are never parted.
pub(crate) struct Listing {
    pub entries: Vec<(Cookie, Name, ObjectId)>,
    pub more_after: Option<Cookie>,
}

pub(crate) trait Rows {
    fn get(&self, key: Key) -> Result<Option<Row>>;

    fn page(&self, range: &Range<Key>) -> Result<Page>;

    /// Each row is as it was at some time during the scan.
    fn scan(&self, range: Range<Key>) -> impl Iterator<Item = Result<(Key, Row)>> {
        let (mut rows, mut next) = (VecDeque::new(), Some(range.start));
        std::iter::from_fn(move || {
            while rows.is_empty() {
                match self.page(&(next.take()?..range.end.clone())) {
                    Ok(page) => (rows, next) = (page.rows.into(), page.next),
                    Err(error) => return Some(Err(error)),
                }
            }
            rows.pop_front().map(Ok)
        })
    }

    fn inode(&self, id: ObjectId) -> Result<Option<Arc<Inode>>> {
        Ok(match self.get(Key::inode(id))? {
            Some(Row::Inode { inode }) => Some(inode),
            _ => None,
        })
    }

    /// For an object that another row refers to.
    fn known_inode(&self, id: ObjectId) -> Result<Arc<Inode>> {
        self.inode(id)?.ok_or_else(|| Key::inode(id).damaged())
    }

    fn entry(&self, dir: ObjectId, name: &Name) -> Result<Option<ObjectId>> {
        Ok(match self.get(Key::entry(dir, name))? {
            Some(Row::Entry { child }) => Some(child),
            _ => None,
        })
    }

    fn bytes(&self, key: Key) -> Result<Option<Bytes>> {
        Ok(match self.get(key)? {
            Some(Row::Bytes { bytes }) => Some(bytes),
            _ => None,
        })
    }

    fn inline(&self, object: &Inode) -> Result<Option<Bytes>> {
        if object.holds.inline_bytes == 0 { Ok(None) } else { self.bytes(Key::inline(object.id())) }
    }

    fn chunk(&self, file: &Inode, index: u64) -> Result<Option<Arc<BlockList>>> {
        if file.holds.blocks == 0 {
            return Ok(None);
        }
        Ok(match self.get(Key::chunk(file.id(), index))? {
            Some(Row::Chunk { blocks }) => Some(blocks),
            _ => None,
        })
    }

    fn totals(&self) -> Result<Totals> {
        Ok(match self.get(Key::totals())? {
            Some(Row::Totals { totals }) => totals,
            _ => Totals::default(),
        })
    }
}

impl Rows for View<'_> {
    fn get(&self, key: Key) -> Result<Option<Row>> {
        let tables = self.family.tables.read();
        if let Some(row) = tables.overlays(self.lens.id).find_map(|changes| changes.get(&key)) {
            return Ok(row.clone());
        }
        let (cache, commits) = (&self.family.server.cache, tables.commits);
        let question = Question::Row(self.lens.token, key);
        if let Some(Answer::Row(row)) = cache.get(&question) {
            return Ok(row);
        }
        drop(tables);
        let Question::Row(_, key) = &question else { unreachable!("it was made as one") };
        let row = self.query(|connection| versions::get(connection, &self.lens.lineage, key))?;
        let tables = self.family.tables.read();
        if tables.commits == commits && Arc::ptr_eq(&tables.shape, self.shape) {
            cache.insert(question, Answer::Row(row.clone()));
        }
        Ok(row)
    }

    fn page(&self, range: &Range<Key>) -> Result<Page> {
        // Memory first: a checkpoint may take rows from there to the database, and never back.
        let tables = self.family.tables.read();
        let overlays = tables.overlays(self.lens.id).map(|changes| first_of(changes, range));
        let overlays: Vec<_> = overlays.collect();
        drop(tables);
        let lineage = &self.lens.lineage;
        let stored = self.query(|it| versions::page(it, lineage, range, PAGE_KEYS))?;
        Ok(overlays.into_iter().rev().fold(stored, overlay))
    }
}

/// A page of changes, and the key at which it stops short.
pub(super) fn first_of(changes: &Changes, range: &Range<Key>) -> (Changes, Option<Key>) {
    let mut rows = changes.range(range.clone()).map(|(key, row)| (key.clone(), row.clone()));
    (rows.by_ref().take(PAGE_KEYS).collect(), rows.next().map(|(key, _)| key))
}

pub(super) fn overlay(page: Page, (mut changes, next): (Changes, Option<Key>)) -> Page {
    if changes.is_empty() {
        return page;
    }
    let next = page.next.into_iter().chain(next).min();
    for (key, row) in page.rows {
        changes.entry(key).or_insert(Some(row));
    }
    let within = changes.into_iter().take_while(|(key, _)| next.as_ref().is_none_or(|it| key < it));
    Page { rows: within.filter_map(|(key, row)| Some((key, row?))).collect(), next }
}

impl<'a> View<'a> {
    pub(crate) fn new(family: &'a Family, shape: &'a Arc<Shape>, id: FilesetId) -> Result<Self> {
        let missing = || match family.lost.contains(&id) {
            true => Error::Io(format!("the database in {} has lost {id}", family.dir.display())),
            false => Error::Stale,
        };
        Ok(Self { family, shape, lens: shape.lenses.get(&id).ok_or_else(missing)? })
    }

    pub(crate) fn enter(family: &'a Family, shape: &'a Arc<Shape>, via: Entrance) -> Result<Self> {
        let view = Self::new(family, shape, via.fileset)?;
        if view.lens.member.space == via.space { Ok(view) } else { Err(Error::Stale) }
    }

    pub(crate) fn query<T>(
        &self,
        work: impl FnOnce(&rusqlite::Connection) -> Result<T>,
    ) -> Result<T> {
        let _gate = self.family.gate.read();
        self.family.readers.with(work)
    }

    pub(crate) fn attrs(&self, inode: &Inode) -> Attrs {
        inode.attrs(self.lens.member.change_floor)
    }

    /// Where a file's new blocks go, in a write that reaches to `end`.
    pub(crate) fn pool_for(&self, file: &Inode, end: u64) -> PoolIndex {
        self.shape.catalog.pool_for_data(&self.lens.member, file.pool, file.size_bytes.max(end))
    }

    /// The object, with the view of the fileset that holds it: this one, or one that was promoted
    /// out of it and is not hidden.
    pub(crate) fn locate(self, object: ObjectRef) -> Result<(Self, Arc<Inode>)> {
        if let Some(inode) = self.live(object)? {
            return Ok((self, inode));
        }
        let hint = self.family.heirs.lock().get(&object.id).copied();
        let hinted = hint.and_then(|id| self.shape.lenses.get(&id));
        for lens in hinted.into_iter().chain(self.shape.lenses.values()) {
            let is_heir = lens.member.space == self.lens.member.space
                && self.shape.catalog.descends(lens.id, self.lens.id)
                && !self.family.server.hidden.read().contains(&lens.id);
            let heir = Self { lens, ..self };
            if is_heir && let Some(inode) = heir.live(object)? {
                self.family.heirs.lock().insert(object.id, lens.id);
                return Ok((heir, inode));
            }
        }
        Err(Error::Stale)
    }

    /// As [`View::locate`]. Without `may_stray`, only in this fileset.
    pub(crate) fn find(self, object: ObjectRef, may_stray: bool) -> Result<(Self, Arc<Inode>)> {
        if may_stray {
            self.locate(object)
        } else {
            Ok((self, self.live(object)?.ok_or(Error::Stale)?))
        }
    }

    /// Nobody has a snapshot's nameless files open.
    pub(crate) fn live(&self, object: ObjectRef) -> Result<Option<Arc<Inode>>> {
        let keeps_orphans = self.lens.member.snapshot_of.is_none();
        let inode = self.inode(object.id)?;
        Ok(inode.filter(|it| it.object == object && !it.doomed && (it.links > 0 || keeps_orphans)))
    }

    pub(crate) fn listing(&self, dir: &Inode, after: Cookie) -> Result<Arc<Listing>> {
        let question = Question::Listing(self.lens.token, dir.id(), dir.change, after);
        if let Some(Answer::Listing(listing)) = self.family.server.cache.get(&question) {
            return Ok(listing);
        }
        let listing = Arc::new(self.read_listing(dir.id(), after)?);
        // An import may change entries after it has set the directory's change value.
        if self.family.has_shape(self.shape) && !self.lens.member.importing {
            self.family.server.cache.insert(question, Answer::Listing(listing.clone()));
        }
        Ok(listing)
    }

    fn read_listing(&self, dir: ObjectId, after: Cookie) -> Result<Listing> {
        let mut entries: Vec<(Cookie, Name, ObjectId)> = Vec::new();
        for row in self.scan(Key::entries(dir, after)) {
            let (key, Row::Entry { child }) = row? else { continue };
            let last = entries.last().map(|(cookie, ..)| *cookie);
            if entries.len() + 1 >= PAGE_KEYS && last != Some(Cookie(key.index)) {
                return Ok(Listing { entries, more_after: last });
            }
            entries.push((Cookie(key.index), key.entry_name()?, child));
        }
        Ok(Listing { entries, more_after: None })
    }
}

impl Listing {
    pub(super) fn memory_bytes(&self) -> usize {
        256 + self.entries.iter().map(|(_, name, _)| 56 + name.as_bytes().len()).sum::<usize>()
    }
}

impl Family {
    pub(crate) fn shape(&self) -> Arc<Shape> {
        self.tables.read().shape.clone()
    }

    pub(crate) fn has_shape(&self, shape: &Arc<Shape>) -> bool {
        Arc::ptr_eq(&self.tables.read().shape, shape)
    }

    /// Runs `work` again if the catalog was replaced meanwhile, for it may then have seen anything.
    pub(crate) fn read<T>(&self, via: Entrance, work: impl Fn(View) -> Result<T>) -> Result<T> {
        loop {
            let shape = self.shape();
            let result = View::enter(self, &shape, via).and_then(&work);
            if self.has_shape(&shape) {
                return result;
            }
        }
    }
}
