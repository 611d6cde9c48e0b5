//! An update in the making, and what each edit does to the rows.
//!
//! Making an update and replaying it run the same code, so they cannot come to different rows.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::space::Placed;
use super::tables::Changes;
use super::view::{self, Rows, View};
use super::{Family, Writer};
use crate::managed::disk::versions::Page;
use crate::managed::format::blocks::{Block, BlockList, CHUNK_BLOCKS, chunks_of, within_chunk};
use crate::managed::format::row::{Holdings, Inode, Key, Row, Totals};
use crate::managed::format::update::{Counters, Edit, Sequence, Update};
use crate::{Change, ChangeSpan, Error, ObjectId, Result, Timestamp};

/// Reads see the edits so far. Nobody else does until the draft is published.
pub(crate) struct Draft<'a, 'f> {
    pub family: &'f Family,
    pub view: View<'a>,
    pub now: Timestamp,
    /// The change value of every object that the update touches.
    pub change: Change,
    pub counters: Counters,
    /// In a shared fileset, the remainder and the divisor of new objects' ids.
    pub ranking: Option<(u64, u64)>,
    pub placed: Vec<Placed<'f>>,
    edits: Vec<Edit>,
    changes: Changes,
    totals_before: Totals,
    totals: Totals,
}

impl Rows for Draft<'_, '_> {
    fn get(&self, key: Key) -> Result<Option<Row>> {
        self.changes.get(&key).map_or_else(|| self.view.get(key.clone()), |row| Ok(row.clone()))
    }

    fn page(&self, range: &Range<Key>) -> Result<Page> {
        Ok(view::overlay(self.view.page(range)?, view::first_of(&self.changes, range)))
    }
}

impl<'a, 'f> Draft<'a, 'f> {
    pub(crate) fn new(family: &'f Family, view: View<'a>, writer: &Writer) -> Result<Self> {
        let (now, mut counters, totals) = (Timestamp::now(), writer.counters, view.totals()?);
        let change = counters.next_change(now);
        let (placed, edits, changes) = Default::default();
        let totals_before = totals;
        Ok(Self {
            family,
            view,
            now,
            change,
            counters,
            ranking: None,
            placed,
            edits,
            changes,
            totals_before,
            totals,
        })
    }

    /// Changes the object's attributes, and stamps it as changed.
    pub(crate) fn touch(
        &mut self,
        id: ObjectId,
        alter: impl FnOnce(&mut Inode),
    ) -> Result<ChangeSpan> {
        let mut inode = Arc::unwrap_or_clone(self.known_inode(id)?);
        let before = self.view.attrs(&inode).change;
        (inode.changed, inode.change) = (self.now, self.change);
        alter(&mut inode);
        self.edit(Edit::Inode { inode: Arc::new(inode) })?;
        Ok(ChangeSpan { before, after: self.change, atomic: true })
    }

    /// As [`Self::touch`], for a change to the object's contents.
    pub(crate) fn modify(
        &mut self,
        id: ObjectId,
        alter: impl FnOnce(&mut Inode),
    ) -> Result<ChangeSpan> {
        self.touch(id, |inode| {
            inode.modified = inode.changed;
            alter(inode);
        })
    }

    /// Spares the database a search for an id that has just been drawn.
    pub(crate) fn note_unused(&mut self, id: ObjectId) {
        self.changes.insert(Key::inode(id), None);
    }

    pub(crate) fn check_quota(&self, more_bytes: u64) -> Result<()> {
        let used_bytes = self.totals.used_bytes.saturating_add(more_bytes);
        let is_over = self.view.lens.member.quota_bytes.is_some_and(|quota| used_bytes > quota);
        if is_over && used_bytes > self.totals_before.used_bytes {
            Err(Error::Quota)
        } else {
            Ok(())
        }
    }

    /// Logs the update and lets readers see it. Returns the record to wait for, which for an
    /// update without edits is the last of those that it saw.
    pub(crate) fn publish(mut self, writer: &mut Writer) -> Sequence {
        let (family, fileset) = (self.family, self.view.lens.id);
        if self.edits.is_empty() {
            return family.log.last();
        }
        let edits = self.take_edits();
        let unlogged = edits.iter().find_map(|edit| match edit {
            Edit::Blocks { file, data: None, .. } => Some(*file),
            _ => None,
        });
        let update = Update { fileset, counters: self.counters, cause: Bytes::new(), edits };
        let (sequence, logged_bytes) = family.log.append(Some(update));
        writer.unlogged.extend(unlogged.map(|file| (file, sequence)));
        self.install(writer, logged_bytes);
        sequence
    }

    pub(super) fn take_edits(&mut self) -> Vec<Edit> {
        std::mem::take(&mut self.edits)
    }

    pub(super) fn install(mut self, writer: &mut Writer, logged_bytes: usize) {
        let (family, lens) = (self.family, self.view.lens);
        writer.counters = self.counters;
        let placed: Vec<_> = self.placed.drain(..).map(Placed::keep).collect();
        let changes = self.into_changes();
        family.tables.write().pending.add(lens.id, changes, &placed, logged_bytes);
    }

    pub(crate) fn into_changes(mut self) -> Changes {
        if self.totals != self.totals_before {
            self.changes.insert(Key::totals(), Some(Row::Totals { totals: self.totals }));
        }
        self.changes
    }

    /// Accounts for rows that come or go by other means than edits.
    pub(crate) fn exchange_totals(&mut self, gone: Totals, come: Totals) {
        self.totals.exchange(gone, come);
    }

    pub(crate) fn edit(&mut self, edit: Edit) -> Result<()> {
        self.apply(&edit)?;
        self.edits.push(edit);
        Ok(())
    }

    fn apply(&mut self, edit: &Edit) -> Result<()> {
        let bytes = |bytes: &Bytes| Row::Bytes { bytes: bytes.clone() };
        match *edit {
            Edit::Inode { ref inode } => self.put_inode(inode),
            Edit::Forget { object } => self.forget(object),
            Edit::Entry { dir, ref name, child } => {
                self.put(Key::entry(dir, name), child.map(|child| Row::Entry { child }))
            }
            Edit::Xattr { object, ref key, ref value } => {
                self.put(Key::xattr(object, key), value.as_ref().map(bytes))
            }
            Edit::Inline { object, bytes: ref data } => {
                self.discard(object, 0..1)?;
                let row = Some(data).filter(|data| !data.is_empty()).map(bytes);
                self.replace(Key::inline(object), None, row)
            }
            Edit::Blocks { file, first, ref blocks, .. } => self.set_blocks(file, first, blocks),
            Edit::Discard { file, first, end } => self.discard(file, first..end),
            Edit::Reserve { file, first, end } => self.reserve(file, first..end),
            Edit::Share { file, first, end, source, source_first } => {
                self.share(file, first..end, source, source_first)
            }
        }
    }

    fn put(&mut self, key: Key, row: Option<Row>) -> Result<()> {
        let old = self.get(key.clone())?;
        self.replace(key, old, row)
    }

    /// Every change to a row comes through here, and keeps the summaries true.
    fn replace(&mut self, key: Key, old: Option<Row>, new: Option<Row>) -> Result<()> {
        if old == new {
            return Ok(());
        }
        let rows = [old.as_ref(), new.as_ref()];
        let [gone, come] = rows.map(|row| row.map(|it| it.totals(&key)).unwrap_or_default());
        self.totals.exchange(gone, come);
        let [gone, come] = rows.map(|row| row.map(|it| it.holdings(&key)).unwrap_or_default());
        if gone != come {
            let mut inode = self.known_inode(key.object)?;
            Arc::make_mut(&mut inode).holds.exchange(gone, come);
            self.changes.insert(Key::inode(key.object), Some(Row::Inode { inode }));
        }
        self.changes.insert(key, new);
        Ok(())
    }

    fn put_inode(&mut self, inode: &Inode) -> Result<()> {
        let old = self.inode(inode.id())?;
        let holds = old.as_ref().map_or(Holdings::default(), |old| old.holds);
        let orphan = |inode: &Inode| (inode.links == 0).then_some(Row::Orphan);
        if inode.links == 0 {
            self.family.has_orphans.store(true, Relaxed);
        }
        self.replace(Key::orphan(inode.id()), old.as_deref().and_then(orphan), orphan(inode))?;
        let new = Row::Inode { inode: Arc::new(Inode { holds, ..inode.clone() }) };
        self.replace(Key::inode(inode.id()), old.map(|inode| Row::Inode { inode }), Some(new))
    }

    /// A directory has no entries by now.
    fn forget(&mut self, id: ObjectId) -> Result<()> {
        let inode = self.known_inode(id)?;
        self.discard(id, 0..u64::MAX / 2)?;
        if inode.holds.xattr_bytes > 0 {
            let xattrs: Vec<_> = self.scan(Key::xattrs(id)).collect::<Result<_>>()?;
            xattrs.into_iter().try_for_each(|(key, row)| self.replace(key, Some(row), None))?;
        }
        self.replace(Key::orphan(id), (inode.links == 0).then_some(Row::Orphan), None)?;
        self.put(Key::inode(id), None)
    }

    /// The chunks that exist among those that hold the blocks.
    fn chunks(&self, file: ObjectId, blocks: &Range<u64>) -> Result<Vec<(u64, Arc<BlockList>)>> {
        let (inode, chunks) = (self.known_inode(file)?, chunks_of(blocks));
        if inode.holds.blocks == 0 || chunks.end - chunks.start <= 2 {
            let chunk = |index| Some(self.chunk(&inode, index).transpose()?.map(|it| (index, it)));
            return chunks.take(2).filter_map(chunk).collect();
        }
        let chunk = |row: Result<(Key, Row)>| match row? {
            (key, Row::Chunk { blocks }) => Ok((key.index, blocks)),
            (key, _) => Err(key.damaged()),
        };
        self.scan(Key::chunks(file, chunks)).map(chunk).collect()
    }

    /// Maps each block of `blocks`, which lie in one chunk, through `new`.
    fn map_blocks(
        &mut self,
        file: ObjectId,
        blocks: Range<u64>,
        old: Option<Arc<BlockList>>,
        new: impl Fn(u64, Block) -> Block,
    ) -> Result<()> {
        let (chunk, mut list) = (blocks.start / CHUNK_BLOCKS, Vec::new());
        let base = chunk * CHUNK_BLOCKS;
        list.extend_from_slice(old.as_ref().map_or(&[], |old| &old.0));
        list.resize(list.len().max((blocks.end - base) as usize), Block::Hole);
        for index in blocks {
            let block = &mut list[(index - base) as usize];
            *block = new(index, *block);
        }
        list.truncate(list.iter().rposition(|block| *block != Block::Hole).map_or(0, |at| at + 1));
        list.shrink_to_fit();
        let new = (!list.is_empty()).then(|| Arc::new(BlockList(list)));
        let [old, new] = [old, new].map(|list| list.map(|blocks| Row::Chunk { blocks }));
        self.replace(Key::chunk(file, chunk), old, new)
    }

    fn map_range(
        &mut self,
        file: ObjectId,
        blocks: Range<u64>,
        new: impl Fn(u64, Block) -> Block,
    ) -> Result<()> {
        let inode = self.known_inode(file)?;
        chunks_of(&blocks).try_for_each(|chunk| {
            self.map_blocks(file, within_chunk(&blocks, chunk), self.chunk(&inode, chunk)?, &new)
        })
    }

    fn drop_inline(&mut self, file: ObjectId, blocks: &Range<u64>) -> Result<()> {
        let has_inline = blocks.contains(&0) && self.known_inode(file)?.holds.inline_bytes > 0;
        if has_inline { self.put(Key::inline(file), None) } else { Ok(()) }
    }

    fn set_blocks(&mut self, file: ObjectId, first: u64, list: &BlockList) -> Result<()> {
        let blocks = first..first + list.0.len() as u64;
        self.drop_inline(file, &blocks)?;
        self.map_range(file, blocks, |index, _| list.get(index - first))
    }

    fn discard(&mut self, file: ObjectId, blocks: Range<u64>) -> Result<()> {
        self.drop_inline(file, &blocks)?;
        self.chunks(file, &blocks)?.into_iter().try_for_each(|(chunk, old)| {
            self.map_blocks(file, within_chunk(&blocks, chunk), Some(old), |_, _| Block::Hole)
        })
    }

    fn reserve(&mut self, file: ObjectId, blocks: Range<u64>) -> Result<()> {
        let has_inline = self.known_inode(file)?.holds.inline_bytes > 0;
        self.map_range(file, blocks, |index, old| match old {
            Block::Hole if index > 0 || !has_inline => Block::Reserved,
            _ => old,
        })
    }

    /// The source's block 0 is not inline, if it is in the range.
    fn share(
        &mut self,
        file: ObjectId,
        blocks: Range<u64>,
        source: ObjectId,
        from: u64,
    ) -> Result<()> {
        let source_blocks = from..from + (blocks.end - blocks.start);
        let chunks = self.chunks(source, &source_blocks)?;
        self.discard(file, blocks.clone())?;
        for (chunk, list) in chunks {
            let part = within_chunk(&source_blocks, chunk);
            let target = part.start - from + blocks.start..part.end - from + blocks.start;
            let block = |index: u64, _| list.get((index - blocks.start + from) % CHUNK_BLOCKS);
            self.map_range(file, target, block)?;
        }
        Ok(())
    }
}
