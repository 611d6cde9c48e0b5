//! Making objects, and adding, removing and moving their names.

use std::sync::Arc;

use bytes::Bytes;

use super::attrs::resolve_time;
use super::orphans::{self, Doomed};
use super::{Call, FILE_BYTES_MAX, LINKS_MAX, acls};
use crate::managed::family::draft::Draft;
use crate::managed::family::room::Need;
use crate::managed::family::view::Rows;
use crate::managed::format::blocks::BLOCK_BYTES;
use crate::managed::format::row::{Inode, Key};
use crate::managed::format::update::Edit;
use crate::{
    Body, ChangeSpan, Cookie, Created, Error, Kind, Name, NewObject, ObjectGeneration, ObjectId,
    ObjectRef, Result,
};

impl Call<'_> {
    pub(super) fn create(self, dir: ObjectRef, name: &Name, new: &NewObject) -> Result<Created> {
        self.change(dir, Need::Growth(0), |draft, dir| {
            dir.require_dir()?;
            if let Some(existing) = draft.entry(dir.id(), name)? {
                return retried(draft, &dir, existing, &new.body);
            }
            let mut inode = new_inode(draft, &dir, name, new)?;
            let acl = acls::protect(draft, (&dir, &mut inode), &new.protection)?;
            let (id, inode) = (inode.id(), Arc::new(inode));
            draft.note_unused(id);
            draft.edit(Edit::Inode { inode: inode.clone() })?;
            acl.iter().try_for_each(|acl| acls::put(draft, (&inode, inode.mode), acl))?;
            if let Body::Symlink(target) = &new.body {
                draft.edit(Edit::Inline { object: id, bytes: Bytes::copy_from_slice(target) })?;
            }
            let inode = draft.known_inode(id)?;
            let span = add_entry(draft, dir.id(), name, &inode)?;
            Ok(Created { attrs: draft.view.attrs(&inode), dir: span, retried: false })
        })
    }

    pub(super) fn link(self, object: ObjectRef, dir: ObjectRef, name: &Name) -> Result<ChangeSpan> {
        self.change(dir, Need::Growth(0), |draft, dir| {
            let inode = self.beside(draft, object)?;
            dir.require_dir()?;
            match inode.links {
                _ if inode.is_dir() => return Err(Error::IsDirectory),
                _ if draft.entry(dir.id(), name)?.is_some() => return Err(Error::Exists),
                0 => return Err(Error::NotFound),
                LINKS_MAX.. => return Err(Error::TooManyLinks),
                _ => draft.touch(inode.id(), |inode| inode.links += 1)?,
            };
            add_entry(draft, dir.id(), name, &inode)
        })
    }

    pub(super) fn remove(self, dir: ObjectRef, name: &Name) -> Result<ChangeSpan> {
        let (span, doomed) = self.change(dir, Need::Upkeep, |draft, dir| {
            dir.require_dir()?;
            let victim = draft.known_inode(draft.entry(dir.id(), name)?.ok_or(Error::NotFound)?)?;
            let doomed = drop_link(draft, &victim)?;
            Ok((remove_entry(draft, dir.id(), name, &victim)?, doomed))
        })?;
        orphans::finish(self.family, doomed);
        Ok(span)
    }

    pub(super) fn rename(
        self,
        (from, old): (ObjectRef, &Name),
        (to, new): (ObjectRef, &Name),
    ) -> Result<(ChangeSpan, ChangeSpan)> {
        let (spans, doomed) = self.change(from, Need::Upkeep, |draft, from| {
            let to = self.beside(draft, to)?;
            from.require_dir().and(to.require_dir())?;
            let [source, target] = [&from, &to].map(|dir| draft.view.attrs(dir).change);
            let moved = draft.entry(from.id(), old)?.ok_or(Error::NotFound)?;
            let span = |before, after| ChangeSpan { before, after, atomic: true };
            if draft.entry(to.id(), new)? == Some(moved) {
                return Ok(((span(source, source), span(target, target)), None));
            }
            let doomed = move_entry(draft, (&from, old), (&to, new), moved)?;
            Ok(((span(source, draft.change), span(target, draft.change)), doomed))
        })?;
        orphans::finish(self.family, doomed);
        Ok(spans)
    }
}

fn retried(draft: &Draft, dir: &Inode, existing: ObjectId, body: &Body) -> Result<Created> {
    let existing = draft.known_inode(existing)?;
    let change = draft.view.attrs(dir).change;
    let dir = ChangeSpan { before: change, after: change, atomic: true };
    match body {
        Body::File { verifier: verifier @ Some(_), .. } if *verifier == existing.verifier => {
            Ok(Created { attrs: draft.view.attrs(&existing), dir, retried: true })
        }
        _ => Err(Error::Exists),
    }
}

/// The whole family counts ids together, so a promoted subtree can always be merged back. The
/// generation is a change value, which no crash can make us give out twice.
fn new_ref(draft: &mut Draft) -> Result<ObjectRef> {
    loop {
        let id = ObjectId(draft.counters.object.0.checked_add(1).ok_or(Error::NoSpace)?);
        draft.counters.object = id;
        // Imported objects may have any id.
        if draft.ranking.is_none_or(|(rank, ranks)| id.0 % ranks == rank)
            && draft.inode(id)?.is_none()
        {
            return Ok(ObjectRef { id, generation: ObjectGeneration(draft.change.0) });
        }
    }
}

fn new_inode(draft: &mut Draft, dir: &Inode, name: &Name, new: &NewObject) -> Result<Inode> {
    let mut inode = Inode::new(new_ref(draft)?, kind_of(&new.body)?, draft.now, draft.change);
    (inode.mode, inode.uid, inode.gid) = (new.mode & 0o7777, new.uid, new.gid);
    inode.accessed = resolve_time(new.accessed, draft.now)?.unwrap_or(draft.now);
    inode.modified = resolve_time(new.modified, draft.now)?.unwrap_or(draft.now);
    match new.body {
        Body::File { size_bytes, verifier } => {
            (inode.size_bytes, inode.verifier) = (size_bytes, verifier);
            inode.pool = draft.view.shape.catalog.pool_for_name(&draft.view.lens.member, name);
        }
        Body::Directory => inode.parent = Some(dir.object),
        Body::Symlink(ref target) => inode.size_bytes = target.len() as u64,
        Body::BlockDevice(device) | Body::CharDevice(device) => inode.device = device,
        Body::Socket | Body::Fifo => {}
    }
    Ok(inode)
}

fn kind_of(body: &Body) -> Result<Kind> {
    match body {
        Body::File { size_bytes, .. } if *size_bytes > FILE_BYTES_MAX => Err(Error::TooLarge),
        Body::Symlink(target) if target.is_empty() || target.contains(&0) => Err(Error::Invalid),
        Body::Symlink(target) if target.len() as u64 >= BLOCK_BYTES => Err(Error::NameTooLong),
        Body::File { .. } => Ok(Kind::File),
        Body::Directory => Ok(Kind::Directory),
        Body::Symlink(_) => Ok(Kind::Symlink),
        Body::BlockDevice(_) => Ok(Kind::BlockDevice),
        Body::CharDevice(_) => Ok(Kind::CharDevice),
        Body::Socket => Ok(Kind::Socket),
        Body::Fifo => Ok(Kind::Fifo),
    }
}

pub(crate) fn add_entry(
    draft: &mut Draft,
    dir: ObjectId,
    name: &Name,
    child: &Inode,
) -> Result<ChangeSpan> {
    if child.is_dir() && draft.known_inode(dir)?.links >= LINKS_MAX {
        return Err(Error::TooManyLinks);
    }
    draft.edit(Edit::Entry { dir, name: name.clone(), child: Some(child.id()) })?;
    draft.modify(dir, |dir| dir.links += u32::from(child.is_dir()))
}

/// A directory that was imported may have a link count that does not count its subdirectories.
pub(crate) fn remove_entry(
    draft: &mut Draft,
    dir: ObjectId,
    name: &Name,
    child: &Inode,
) -> Result<ChangeSpan> {
    draft.edit(Edit::Entry { dir, name: name.clone(), child: None })?;
    draft.modify(dir, |dir| dir.links -= u32::from(child.is_dir() && dir.links > 2))
}

fn move_entry(
    draft: &mut Draft,
    (from, old): (&Inode, &Name),
    (to, new): (&Inode, &Name),
    moved: ObjectId,
) -> Result<Option<Doomed>> {
    let moved = draft.known_inode(moved)?;
    if moved.is_dir() && from.id() != to.id() && is_within(draft, to.object, moved.object)? {
        return Err(Error::Invalid);
    }
    let mut doomed = None;
    if let Some(victim) = draft.entry(to.id(), new)? {
        let victim = draft.known_inode(victim)?;
        doomed = match (moved.is_dir(), victim.is_dir()) {
            (true, false) => return Err(Error::NotDirectory),
            (false, true) => return Err(Error::IsDirectory),
            _ => drop_link(draft, &victim)?,
        };
        remove_entry(draft, to.id(), new, &victim)?;
    }
    remove_entry(draft, from.id(), old, &moved)?;
    add_entry(draft, to.id(), new, &moved)?;
    let pool = draft.view.shape.catalog.pool_for_name(&draft.view.lens.member, new);
    draft.touch(moved.id(), |moved| match moved.kind {
        Kind::Directory => moved.parent = Some(to.object),
        _ => moved.pool = pool.or(moved.pool),
    })?;
    Ok(doomed)
}

fn is_within(draft: &Draft, mut dir: ObjectRef, ancestor: ObjectRef) -> Result<bool> {
    // The bound matters only if the tree is damaged.
    for _ in 0..draft.totals()?.objects {
        if dir == ancestor || dir == draft.view.lens.member.root {
            return Ok(dir == ancestor);
        }
        dir = draft.known_inode(dir.id)?.parent.ok_or_else(|| Key::inode(dir.id).damaged())?;
    }
    Err(Key::inode(dir.id).damaged())
}

fn drop_link(draft: &mut Draft, victim: &Inode) -> Result<Option<Doomed>> {
    let id = victim.id();
    if victim.is_dir() {
        if draft.scan(Key::entries(id, Cookie::START)).next().transpose()?.is_some() {
            return Err(Error::NotEmpty);
        }
    } else if victim.links > 1 || orphans::is_kept(draft, victim) {
        return draft.touch(id, |inode| inode.links = inode.links.saturating_sub(1)).map(|_| None);
    }
    orphans::delete(draft, victim)
}
