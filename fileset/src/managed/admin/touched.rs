//! Where two members of a family may differ, found from the index of epochs and without their data.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::error::{Doing, Outcome};
use super::{Storage, StorageError};
use crate::managed::disk::versions;
use crate::managed::family::view::{PAGE_KEYS, Rows, View};
use crate::managed::format::blocks::{BLOCK_BYTES, Block, CHUNK_BLOCKS};
use crate::managed::format::history::Span;
use crate::managed::format::row::{Inode, Key, NO_OBJECT, Part, Row};
use crate::{Error, FilesetId, Name, ObjectId, Result};

/// With more changes than this, going through everything costs less than keeping them in memory.
const TOUCHES_MAX: usize = 1 << 18;

/// A part of an object that differs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Touch {
    /// Its attributes, or whether it exists.
    Attrs,
    /// A name, and what it leads to now.
    Entry(Name, Option<ObjectId>),
    Xattrs,
    Bytes(Range<u64>),
}

impl Storage {
    /// Where a snapshot, or a fileset that nobody is changing, differs from `since`.
    /// `None` if that may be anywhere.
    pub fn touched(
        &self,
        id: FilesetId,
        since: FilesetId,
    ) -> std::result::Result<Option<Vec<(ObjectId, Touch)>>, StorageError> {
        let touched = self.at_rest(id, Some(since), |new, old| {
            let Some(old) = old else { return Ok(None) };
            let Some(keys) = keys_between(new, old)? else { return Ok(None) };
            let mut touches = Vec::new();
            for key in keys {
                let object = key.object;
                touches.extend(touches_of(new, old, key)?.into_iter().map(|it| (object, it)));
                if touches.len() > TOUCHES_MAX {
                    return Ok(None);
                }
            }
            Ok(Some(touches))
        });
        touched.doing(|| format!("read the changes in {id}"))
    }

    /// Shows two members of a family, with all their rows in the database. Every transfer comes
    /// through here, so a family whose metadata is damaged is neither a source nor a target.
    pub(super) fn at_rest<T>(
        &self,
        id: FilesetId,
        since: Option<FilesetId>,
        work: impl FnOnce(View, Option<View>) -> Result<T>,
    ) -> Outcome<T> {
        let family = self.registry.find(id)?.slot.family()?;
        let is_fileset =
            |id| self.registry.find(id).is_ok_and(|it| it.listed.snapshot_of.is_none());
        if since.into_iter().chain([id]).any(is_fileset) {
            family.checkpoint(&family.keeper.lock())?;
        }
        let shape = family.shape();
        let view = |id| View::new(&family, &shape, id);
        let result = work(view(id)?, since.map(view).transpose()?)?;
        // A member's rows stay as they are only for as long as it exists.
        let shape = family.shape();
        since
            .into_iter()
            .chain([id])
            .try_for_each(|it| View::new(&family, &shape, it).map(drop))?;
        family.page_sums.damage.check()?;
        Ok(result)
    }
}

/// The keys of objects that were written on one side only. `None` if they do not tell the whole
/// story, as after a restore, which changes every object's change value and no row.
pub(super) fn keys_between(new: View, old: View) -> Result<Option<BTreeSet<Key>>> {
    if new.lens.member.change_floor != old.lens.member.change_floor {
        return Ok(None);
    }
    let (ours, theirs) = (&new.lens.lineage, &old.lens.lineage);
    let mut keys = BTreeSet::new();
    for span in ours.beyond(theirs).into_iter().chain(theirs.beyond(ours)) {
        for written in written_in(new, span) {
            keys.extend(Some(written?).filter(|key| key.object != NO_OBJECT));
            if keys.len() > TOUCHES_MAX {
                return Ok(None);
            }
        }
    }
    Ok(Some(keys))
}

fn touches_of(new: View, old: View, key: Key) -> Result<Vec<Touch>> {
    let (now, before) = (new.get(key.clone())?, old.get(key.clone())?);
    Ok(match key.part {
        _ if now == before => Vec::new(),
        Part::Entry => {
            let name = key.entry_name()?;
            let child = new.entry(key.object, &name)?;
            vec![Touch::Entry(name, child)]
        }
        Part::Xattr => vec![Touch::Xattrs],
        Part::Inline => vec![Touch::Bytes(0..BLOCK_BYTES)],
        Part::Chunk => changed_bytes(key.index, now.as_ref(), before.as_ref()),
        _ => vec![Touch::Attrs],
    })
}

fn changed_bytes(chunk: u64, now: Option<&Row>, before: Option<&Row>) -> Vec<Touch> {
    let block =
        |row: Option<&Row>, at| row.and_then(Row::blocks).map_or(Block::Hole, |it| it.get(at));
    let changed =
        Vec::from_iter((0..CHUNK_BLOCKS).filter(|at| block(now, *at) != block(before, *at)));
    let offset = |at: u64| (chunk * CHUNK_BLOCKS + at) * BLOCK_BYTES;
    let runs = changed.chunk_by(|one, next| one + 1 == *next);
    runs.map(|run| Touch::Bytes(offset(run[0])..offset(run[0] + run.len() as u64))).collect()
}

/// The keys that were written in the span's epochs.
fn written_in(view: View, span: Span) -> impl Iterator<Item = Result<Key>> {
    let (mut page, mut next) = (Vec::new().into_iter(), Some((span.first, Vec::new())));
    std::iter::from_fn(move || {
        if page.len() == 0 {
            let (first, key) = next.take()?;
            match view.query(|it| versions::written_in(it, Span { first, ..span }, &key, PAGE_KEYS))
            {
                Ok(keys) => (next, page) = (keys.last().cloned(), keys.into_iter()),
                Err(error) => return Some(Err(error)),
            }
        }
        let (_, key) = page.next()?;
        let damaged = || Error::Io("the database's index of epochs is damaged".into());
        Some(Key::from_bytes(&key).ok_or_else(damaged))
    })
}

/// The object, with or without a name, unless it has been deleted.
pub(super) fn alive(view: View, id: ObjectId) -> Result<Option<Arc<Inode>>> {
    if id == NO_OBJECT { Ok(None) } else { Ok(view.inode(id)?.filter(|inode| !inode.doomed)) }
}
