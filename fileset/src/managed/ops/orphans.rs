//! Deleting objects: at once, in steps if they are huge, or later if they are open.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::managed::family::Family;
use crate::managed::family::draft::Draft;
use crate::managed::family::room::Need;
use crate::managed::family::sharing::Author;
use crate::managed::family::view::{Entrance, Rows, View};
use crate::managed::format::blocks::{BLOCK_BYTES, CHUNK_BLOCKS, chunks_of};
use crate::managed::format::row::{Inode, Key};
use crate::managed::format::update::Edit;
use crate::{Error, FilesetId, Kind, ObjectId, ObjectRef, ObjectSpace, Result};

/// The most rows of one file that an update removes: 1 GiB of data.
const STEP_CHUNKS: u64 = 1024;

/// An object that is gone for clients, and still has rows.
pub(crate) struct Doomed(FilesetId, ObjectId);

pub(super) fn is_kept(draft: &Draft, inode: &Inode) -> bool {
    match draft.ranking {
        // It may be open at another copy.
        Some(_) => inode.kind == Kind::File,
        None => draft.family.retained.keeps_orphan((draft.view.lens.member.space, inode.object)),
    }
}

/// The blocks that one update may discard of these, if that is not all that the file has there.
pub(crate) fn first_step(
    rows: &impl Rows,
    file: &Inode,
    blocks: &Range<u64>,
) -> Result<Option<Range<u64>>> {
    let chunks = chunks_of(&(blocks.start..blocks.end.min(file.size_bytes.div_ceil(BLOCK_BYTES))));
    if file.holds.blocks.min(chunks.end - chunks.start) <= STEP_CHUNKS {
        return Ok(None);
    }
    let beyond = rows.scan(Key::chunks(file.id(), chunks)).enumerate();
    let mut beyond = beyond.skip_while(|(count, row)| (*count as u64) < STEP_CHUNKS && row.is_ok());
    let beyond = beyond.next().map(|(_, row)| row).transpose()?;
    Ok(beyond.map(|(key, _)| blocks.start..key.index * CHUNK_BLOCKS))
}

/// Removes the object, or as much of it as one update may.
pub(crate) fn delete(draft: &mut Draft, inode: &Inode) -> Result<Option<Doomed>> {
    let id = inode.id();
    let Some(step) = first_step(draft, inode, &(0..u64::MAX))? else {
        return draft.edit(Edit::Forget { object: id }).map(|()| None);
    };
    draft.touch(id, |inode| (inode.links, inode.doomed) = (0, true))?;
    draft.edit(Edit::Discard { file: id, first: step.start, end: step.end })?;
    Ok(Some(Doomed(draft.view.lens.id, id)))
}

/// The deletion itself is on disk, so a failure here only leaves the rest to the reaper.
pub(super) fn finish(family: &Family, doomed: Option<Doomed>) {
    let Some(Doomed(fileset, id)) = doomed else { return };
    if let Err(error) = delete_if(family, fileset, id, |_, inode| inode.doomed) {
        tracing::warn!("fileset {fileset}: cannot free object {} yet: {error}", id.0);
        family.retained.is_reaping_due.store(true, SeqCst);
    }
}

/// Returns whether the object is gone.
fn delete_if(
    family: &Family,
    fileset: FilesetId,
    id: ObjectId,
    is_unwanted: impl Fn(&Draft, &Inode) -> bool,
) -> Result<bool> {
    delete_as(family, None, (fileset, id), is_unwanted)
}

pub(crate) fn delete_as(
    family: &Family,
    author: Option<&Author>,
    (fileset, id): (FilesetId, ObjectId),
    is_unwanted: impl Fn(&Draft, &Inode) -> bool,
) -> Result<bool> {
    loop {
        family.admit(Need::Upkeep)?;
        let (mut writer, shape) = (family.writer.lock(), family.shape());
        let Ok(view) = View::new(family, &shape, fileset) else { return Ok(true) };
        let mut draft = Draft::new(family, view, &writer)?;
        let Some(inode) = draft.inode(id)? else { return Ok(true) };
        if !is_unwanted(&draft, &inode) {
            return Ok(false);
        }
        if !view.lens.member.importing {
            draft.attribute(&writer, author)?;
        }
        delete(&mut draft, &inode)?;
        draft.publish_for(author, &mut writer);
    }
}

/// Deletes the nameless files that nobody has open, or may yet come back for.
pub(crate) fn reap(family: &Family) -> Result<()> {
    let released = family.retained.take_released();
    if !family.has_orphans.swap(false, Relaxed) {
        return Ok(());
    }
    let shape = family.shape();
    let shared = family.writer.lock().deeds.clone();
    let filesets = shape
        .lenses
        .values()
        .filter(|it| it.member.snapshot_of.is_none() && !shared.contains_key(&it.id));
    let mut outcome = Ok(());
    for lens in filesets {
        let via = Entrance { fileset: lens.id, space: lens.member.space };
        let emptied = reap_fileset(family, via, &released);
        if emptied != Ok(true) {
            family.has_orphans.store(true, Relaxed);
        }
        outcome = outcome.and(emptied.map(drop).or_else(ignore_stale));
    }
    outcome
}

fn ignore_stale(error: Error) -> Result<()> {
    if error == Error::Stale { Ok(()) } else { Err(error) }
}

fn reap_fileset(
    family: &Family,
    via: Entrance,
    released: &HashSet<(ObjectSpace, ObjectRef)>,
) -> Result<bool> {
    let is_unwanted = |draft: &Draft, inode: &Inode| {
        let may_be_reclaimed = family.retained.awaits_reclaims(&family.server)
            && !released.contains(&(via.space, inode.object));
        let is_wanted =
            is_kept(draft, inode) || may_be_reclaimed || draft.view.lens.member.importing;
        inode.links == 0 && (inode.doomed || !is_wanted)
    };
    // An update that makes an orphan has been published once this lock is free.
    drop(family.writer.lock());
    let (mut next, mut is_empty) = (Some(Key::orphans().start), true);
    while let Some(start) = next {
        let page = family.read(via, |view| view.page(&(start.clone()..Key::orphans().end)))?;
        for (key, _) in page.rows {
            is_empty &= delete_if(family, via.fileset, ObjectId(key.index), is_unwanted)?;
        }
        next = page.next;
    }
    Ok(is_empty)
}
