//! What changed between two snapshots, at a cost that goes with the changes.
//!
//! Only tests and benchmarks read and apply differences. A transfer between servers uses `touched`
//! and an `assembly`, which can also follow a source that is in use.

mod apply;

use std::ops::{ControlFlow, Range};

use bytes::Bytes;

use super::error::{Doing, Outcome};
use super::filesets::snapshot_in;
use super::touched::{alive, written_in};
use super::{Storage, StorageError};
use crate::managed::disk::versions;
use crate::managed::family::view::{Rows, View};
use crate::managed::format::blocks::{BLOCK_BYTES, Block, CHUNK_BLOCKS};
use crate::managed::format::history::{Epoch, Span};
use crate::managed::format::row::{Inode, Key, Part, Row};
use crate::managed::ops::read::Map;
use crate::{Attrs, CreateVerifier, Error, FilesetId, Name, ObjectId, ObjectRef};

/// One step from one state of a fileset towards another. An object comes before its contents.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Difference {
    /// The object is gone, with its data, entries and extended attributes.
    Gone(ObjectId),
    /// The object is new, or has these attributes now. `used_bytes` is ignored.
    Object {
        attrs: Attrs,
        parent: Option<ObjectRef>,
        verifier: Option<CreateVerifier>,
    },
    Entry {
        dir: ObjectId,
        name: Name,
        child: Option<ObjectId>,
    },
    Xattr {
        object: ObjectId,
        key: Vec<u8>,
        value: Option<Vec<u8>>,
    },
    /// Bytes within a file's size, or a symbolic link's whole target.
    Data {
        object: ObjectId,
        offset: u64,
        data: Bytes,
    },
    Hole {
        object: ObjectId,
        offset: u64,
        length: u64,
    },
}

/// Why a comparison ended early.
enum Halt {
    Asked,
    Failed(Error),
}

type Step = Result<(), Halt>;

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

struct Comparison<'a> {
    new: View<'a>,
    old: Option<View<'a>>,
    visit: &'a mut dyn FnMut(Difference) -> ControlFlow<()>,
}

impl Storage {
    /// Visits the differences that make `snapshot` out of `since`, or out of nothing, until the
    /// visitor breaks, and returns whether it did. `since` may be any snapshot of the same family.
    /// After an error, what was visited must not be believed.
    pub fn differences(
        &self,
        snapshot: FilesetId,
        since: Option<FilesetId>,
        visit: &mut dyn FnMut(Difference) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, StorageError> {
        self.compare(snapshot, since, visit).doing(|| format!("read the changes in {snapshot}"))
    }

    fn compare(
        &self,
        snapshot: FilesetId,
        since: Option<FilesetId>,
        visit: &mut dyn FnMut(Difference) -> ControlFlow<()>,
    ) -> Outcome<ControlFlow<()>> {
        let family = self.registry.find(snapshot)?.slot.family()?;
        let both = || since.into_iter().chain([snapshot]);
        let shape = family.shape();
        both().try_for_each(|id| snapshot_in(&shape.catalog, id).map(drop))?;
        let view = |id| View::new(&family, &shape, id);
        let ended =
            Comparison { new: view(snapshot)?, old: since.map(view).transpose()?, visit }.run();
        // A snapshot's rows stay as they are for as long as it exists.
        both().try_for_each(|id| snapshot_in(&family.shape().catalog, id).map(drop))?;
        match ended {
            Ok(()) => Ok(ControlFlow::Continue(())),
            Err(Halt::Asked) => Ok(ControlFlow::Break(())),
            Err(Halt::Failed(error)) => Err(error.into()),
        }
    }
}

impl Comparison<'_> {
    fn run(&mut self) -> Step {
        let Some(old) = self.old else {
            let new = self.new;
            return new.scan(Key::everything()).try_for_each(|row| self.whole(row?.0));
        };
        let (new_lens, old_lens) = (self.new.lens, old.lens);
        let fresh = new_lens.lineage.beyond(&old_lens.lineage);
        // A restore changes every object's change value, and no row.
        let is_restored = new_lens.member.change_floor != old_lens.member.change_floor;
        let objects = if is_restored { &new_lens.lineage.spans } else { &fresh };
        self.each_key(old, objects, |key| key.part == Part::Inode)?;
        self.each_key(old, &fresh, |key| key.part != Part::Inode)
    }

    /// Compares, once each, the keys that the new side has from `fresh` or the old side has alone.
    fn each_key(&mut self, old: View, fresh: &[Span], is_wanted: fn(&Key) -> bool) -> Step {
        let (new, stale) = (self.new, old.lens.lineage.beyond(&self.new.lens.lineage));
        let is_fresh = |epoch: Epoch| fresh.iter().any(|it| (it.first..=it.last).contains(&epoch));
        for (side, spans) in [(new, fresh), (old, &stale)] {
            for written in spans.iter().flat_map(|span| written_in(side, *span)) {
                let (epoch, key) = written?;
                let is_done = || {
                    Ok::<_, Error>(!is_fresh(epoch) && epoch_of(new, &key)?.is_some_and(is_fresh))
                };
                if is_wanted(&key) && epoch_of(side, &key)? == Some(epoch) && !is_done()? {
                    self.key(old, key)?;
                }
            }
        }
        Ok(())
    }

    fn emit(&mut self, difference: Difference) -> Step {
        if (self.visit)(difference).is_break() { Err(Halt::Asked) } else { Ok(()) }
    }

    /// Sends a row to a side that has nothing of its object.
    fn whole(&mut self, key: Key) -> Step {
        match alive(self.new, key.object)? {
            Some(inode) if key.part == Part::Inode => self.object(&inode),
            Some(inode) => self.content(&inode, key, None),
            None => Ok(()),
        }
    }

    fn key(&mut self, old: View, key: Key) -> Step {
        let (new, id) = (self.new, key.object);
        let (before, now) = (alive(old, id)?, alive(new, id)?);
        let is_replaced = before
            .as_ref()
            .is_some_and(|it| now.as_ref().is_none_or(|now| now.object != it.object));
        match (key.part, now) {
            (Part::Inode, _) if is_replaced => {
                self.emit(Difference::Gone(id))?;
                new.scan(Key::all_of(id)).try_for_each(|row| self.whole(row?.0))
            }
            (Part::Inode, Some(now))
                if before.is_none_or(|it| it != now || old.attrs(&it) != new.attrs(&now)) =>
            {
                self.object(&now)
            }
            (Part::Inode, _) | (_, None) => Ok(()),
            _ if is_replaced => Ok(()),
            (_, Some(now)) => self.content(&now, key.clone(), old.get(key)?),
        }
    }

    fn object(&mut self, inode: &Inode) -> Step {
        let Inode { parent, verifier, .. } = *inode;
        self.emit(Difference::Object { attrs: self.new.attrs(inode), parent, verifier })
    }

    fn content(&mut self, inode: &Inode, key: Key, old: Option<Row>) -> Step {
        let (object, new) = (inode.id(), self.new.get(key.clone())?);
        match key.part {
            _ if new == old => Ok(()),
            Part::Entry => {
                let name = key.entry_name()?;
                self.emit(Difference::Entry {
                    dir: object,
                    child: self.new.entry(object, &name)?,
                    name,
                })
            }
            Part::Xattr => {
                let value = self.new.bytes(key.clone())?.map(Vec::from);
                self.emit(Difference::Xattr { object, key: key.name.into(), value })
            }
            Part::Inline => self.blocks(inode, [0].into_iter()),
            _ => {
                let block = |row: &Option<Row>, at| {
                    row.as_ref().and_then(Row::blocks).map_or(Block::Hole, |it| it.get(at))
                };
                let changed = (0..CHUNK_BLOCKS).filter(|at| block(&old, *at) != block(&new, *at));
                self.blocks(inode, changed.map(|at| key.index * CHUNK_BLOCKS + at))
            }
        }
    }

    /// Sends the blocks, which lie in one chunk, as runs of data and of holes.
    fn blocks(&mut self, file: &Inode, indexes: impl Iterator<Item = u64>) -> Step {
        let indexes: Vec<_> = indexes.filter(|at| at * BLOCK_BYTES < file.size_bytes).collect();
        let Some(first) = indexes.first() else { return Ok(()) };
        let list = self.new.chunk(file, first / CHUNK_BLOCKS)?.unwrap_or_default();
        let is_data = |at: u64| {
            list.get(at % CHUNK_BLOCKS).address().is_some()
                || at == 0 && file.holds.inline_bytes > 0
        };
        for run in indexes.chunk_by(|one, next| one + 1 == *next && is_data(*one) == is_data(*next))
        {
            let end = ((run[0] + run.len() as u64) * BLOCK_BYTES).min(file.size_bytes);
            let difference = self.range(file, run[0] * BLOCK_BYTES..end, is_data(run[0]))?;
            self.emit(difference)?;
        }
        Ok(())
    }

    fn range(&self, file: &Inode, bytes: Range<u64>, is_data: bool) -> crate::Result<Difference> {
        let (object, offset) = (file.id(), bytes.start);
        if !is_data {
            return Ok(Difference::Hole { object, offset, length: bytes.end - offset });
        }
        let data = Map::of(&self.new, file, bytes)?.fetch(self.new.family)?;
        Ok(Difference::Data { object, offset, data })
    }
}

fn epoch_of(view: View, key: &Key) -> crate::Result<Option<Epoch>> {
    let lineage = &view.lens.lineage;
    let newest = view.query(|it| versions::newest(it, lineage, &key.to_bytes(), lineage.tip()))?;
    Ok(newest.map(|version| version.epoch))
}
