//! Updates of a fileset that other servers have copies of.
//!
//! They bypass the family's log. Each is handed to its [`Author`] as a [`Deed`], to be kept in a
//! journal that we do not know, and the database counts the deeds that it has. So after a crash the
//! fileset is exactly its first so many deeds, and the journal has the rest.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::RwLock;

use super::draft::Draft;
use super::recovery::LOST_CHANGES;
use super::room::Need;
use super::view::{Rows, View};
use super::{Family, Writer};
use crate::managed::format::blocks::{BLOCK_BYTES, BlockList, SEGMENT_BLOCKS, padding};
use crate::managed::format::row::Inode;
use crate::managed::format::update::{Counters, Edit, Sequence};
use crate::managed::format::wire::{Wire, wire};
use crate::{Change, Error, FilesetId, ObjectGeneration, ObjectId, ObjectRef, Result};

/// Of each shared fileset.
pub(crate) type DeedCounts = BTreeMap<FilesetId, u64>;

/// Puts a fileset's journal on disk, as far as the deeds that the store has.
pub type SyncJournal = Arc<dyn Fn() -> Result<()> + Send + Sync>;

/// Belongs to the slot, so it lasts while the family is closed.
pub(crate) type Journals = RwLock<HashMap<FilesetId, SyncJournal>>;

/// An update, in a form that gives the same result in any copy.
pub struct Deed {
    pub bytes: Bytes,
    pub born: Option<ObjectRef>,
    /// False for a step of a call that takes several updates and has yet to make its last.
    pub is_last: bool,
}

/// On whose behalf a shared fileset is changed.
pub struct Author<'a> {
    /// New objects get ids that leave `rank` when divided by `ranks`.
    pub rank: u64,
    pub ranks: u64,
    /// How often updates may have been lost since the last that was kept. Change values leap theirs.
    pub leaps: u64,
    /// Called for each update, before any reader can see it.
    pub record: &'a (dyn Fn(Deed) + Sync),
}

struct Contents {
    counters: Counters,
    /// With all their data, and without addresses.
    edits: Vec<Edit>,
}

wire!(struct Contents { counters, edits });

#[cfg(any(fuzzing, clippy))]
impl Deed {
    /// For `fuzz/`.
    pub fn rewrite(bytes: &[u8]) -> Option<Vec<u8>> {
        Contents::decode(bytes).map(|contents| contents.encode())
    }
}

impl Draft<'_, '_> {
    /// Comes before the first edit. A shared fileset takes no update without an author.
    pub(crate) fn attribute(&mut self, writer: &Writer, author: Option<&Author>) -> Result<()> {
        if writer.deeds.contains_key(&self.view.lens.id) != author.is_some() {
            return Err(Error::Busy);
        }
        if let Some(author) = author {
            let leap = author.leaps.saturating_mul(LOST_CHANGES);
            self.change = Change(self.change.0.saturating_add(leap));
            (self.counters.change, self.ranking) = (self.change, Some((author.rank, author.ranks)));
        }
        Ok(())
    }

    /// As [`Draft::publish`]. A deed leaves no record to wait for.
    pub(crate) fn publish_for(self, author: Option<&Author>, writer: &mut Writer) -> Sequence {
        let Some(author) = author else { return self.publish(writer) };
        self.publish_as(author, writer);
        Sequence::default()
    }

    fn publish_as(mut self, author: &Author, writer: &mut Writer) {
        let mut edits = self.take_edits();
        if edits.is_empty() {
            return;
        }
        for edit in &mut edits {
            match edit {
                Edit::Blocks { blocks, .. } => *blocks = BlockList::default(),
                // A copy that was filled after a restore has the floor in its inodes, and no other.
                Edit::Inode { inode } if inode.change < self.view.lens.member.change_floor => {
                    Arc::make_mut(inode).change = self.view.lens.member.change_floor
                }
                _ => {}
            }
        }
        let born = Some(self.counters.object).filter(|id| *id != writer.counters.object);
        let born = born.map(|id| ObjectRef { id, generation: ObjectGeneration(self.change.0) });
        let bytes = Bytes::from(Contents { counters: self.counters, edits }.encode());
        (author.record)(Deed { bytes: bytes.clone(), born, is_last: true });
        self.install_deed(writer, &bytes);
    }

    fn install_deed(self, writer: &mut Writer, deed: &[u8]) {
        writer.deeds.entry(self.view.lens.id).and_modify(|count| *count += 1);
        self.install(writer, deed.len());
    }

    /// Pools and addresses are each copy's own, and so is whether a file's first block is inline.
    fn repeat(&mut self, edit: Edit) -> Result<()> {
        match edit {
            Edit::Inode { inode } => {
                let pool = self.inode(inode.id())?.and_then(|own| own.pool);
                let inode = Arc::new(Inode { pool, ..Arc::unwrap_or_clone(inode) });
                self.edit(Edit::Inode { inode })
            }
            Edit::Entry { ref name, child: Some(child), .. } => {
                let pool = self.view.shape.catalog.pool_for_name(&self.view.lens.member, name);
                if let Some(own) = self.inode(child)?.filter(|it| pool.is_some() && !it.is_dir()) {
                    self.edit(Edit::Inode { inode: Arc::new(Inode { pool, ..(*own).clone() }) })?;
                }
                self.edit(edit)
            }
            Edit::Blocks { file, first, data, .. } => {
                let is_whole = |it: &Bytes| {
                    (it.len() as u64).is_multiple_of(BLOCK_BYTES)
                        && (1..=SEGMENT_BLOCKS).contains(&(it.len() as u64 / BLOCK_BYTES))
                };
                self.store_blocks(file, first, &data.filter(is_whole).ok_or_else(unreadable)?)
            }
            Edit::Share { file, first, end, source, source_first: 0 } if first < end => {
                let inline = self.inline(&*self.known_inode(source)?)?;
                self.edit(edit)?;
                // That has shared only blocks, and an inline one is none.
                inline.map_or(Ok(()), |it| {
                    self.store_blocks(file, first, &[&it, padding(&it)].concat())
                })
            }
            // A large file is deleted in steps, and a transfer leaves out one that is half gone.
            Edit::Discard { file: object, .. } | Edit::Forget { object }
                if self.inode(object)?.is_none() =>
            {
                Ok(())
            }
            edit => self.edit(edit),
        }
    }

    fn store_blocks(&mut self, file: ObjectId, first: u64, data: &[u8]) -> Result<()> {
        let end = first.saturating_mul(BLOCK_BYTES).saturating_add(data.len() as u64);
        let pool = self.view.pool_for(&*self.known_inode(file)?, end);
        let (placed, blocks) = self.family.place(pool, file, data)?;
        self.placed.push(placed);
        self.edit(Edit::Blocks { file, first, blocks, data: None })
    }
}

fn unreadable() -> Error {
    Error::Io("another location's update cannot be read; run the same version on all".into())
}

impl Family {
    /// Its author has checked the quota, and it may use the pool's margin. Returns whether it has
    /// taken an object's last name.
    pub(crate) fn repeat(&self, id: FilesetId, deed: &[u8]) -> Result<bool> {
        let Contents { counters, edits } = Contents::decode(deed).ok_or_else(unreadable)?;
        self.admit(Need::Upkeep)?;
        let (mut writer, shape) = (self.writer.lock(), self.shape());
        let mut draft = Draft::new(self, View::new(self, &shape, id)?, &writer)?;
        draft.counters.change = writer.counters.change.max(counters.change);
        draft.counters.object = writer.counters.object.max(counters.object);
        let orphans =
            edits.iter().any(|it| matches!(it, Edit::Inode { inode } if inode.links == 0));
        edits.into_iter().try_for_each(|edit| draft.repeat(edit))?;
        draft.install_deed(&mut writer, deed);
        Ok(orphans)
    }

    /// The database must never have a deed that its journal may lose.
    pub(super) fn sync_journals<'a>(&self, of: impl Iterator<Item = &'a FilesetId>) -> Result<()> {
        let journals = Vec::from_iter(of.filter_map(|id| self.journals.read().get(id).cloned()));
        journals.iter().try_for_each(|sync| sync())
    }
}
