//! Keeps an object's ACL in the same update as its mode.

use bytes::Bytes;

use crate::acl::Acl;
use crate::managed::family::draft::Draft;
use crate::managed::family::view::Rows;
use crate::managed::format::row::{Inode, Key};
use crate::managed::format::update::Edit;
use crate::{AttrChanges, Error, Kind, Protection, Result};

const PERMISSIONS: u32 = 0o777;

/// Gives a new inode its mode, and returns the list to [`put`] once the inode is there.
pub(super) fn protect(
    draft: &Draft,
    (dir, new): (&Inode, &mut Inode),
    protection: &Protection,
) -> Result<Option<Acl>> {
    let acl = match protection {
        _ if new.kind == Kind::Symlink => None,
        Protection::Mode => None,
        Protection::Acl(acl) => Some(acl.suited_to(new.is_dir())),
        Protection::Inherited { umask } => {
            let acl =
                get(draft, dir)?.and_then(|it| it.for_child((new.mode, *umask), new.is_dir()));
            new.mode &= !(umask & PERMISSIONS);
            acl
        }
    };
    new.mode = acl.as_ref().map_or(new.mode, |acl| new.mode & !PERMISSIONS | acl.mode());
    Ok(acl)
}

/// Changes the list as the changes call for, and returns the mode that goes with it.
pub(super) fn follow(draft: &mut Draft, inode: &Inode, changes: &AttrChanges) -> Result<u32> {
    let mode = changes.mode.map_or(inode.mode, |mode| mode & 0o7777);
    // A write or a change of owner takes the set-id bits away, and nobody's rights.
    let is_chmod =
        changes.mode.is_some() && (mode == inode.mode || (mode ^ inode.mode) & PERMISSIONS != 0);
    if inode.kind == Kind::Symlink {
        return if changes.acl.is_some() { Err(Error::Invalid) } else { Ok(inode.mode) };
    }
    if let Some(acl) = changes.acl.as_ref().map(|it| it.suited_to(inode.is_dir())) {
        let mode = mode & !PERMISSIONS | acl.mode();
        return put(draft, (inode, mode), &acl).map(|()| mode);
    }
    if is_chmod && let Some(old) = get(draft, inode)? {
        put(draft, (inode, mode), &old.after_chmod(inode.mode, mode, inode.is_dir()))?;
    }
    Ok(mode)
}

/// Keeps none if the mode, which the object is about to have, says the same. A chmod or
/// inheritance adds entries, and so may take a list past the limit.
pub(super) fn put(draft: &mut Draft, (inode, mode): (&Inode, u32), acl: &Acl) -> Result<()> {
    if acl.entry_count() > Acl::ENTRIES_MAX {
        return Err(Error::TooLarge);
    }
    let is_implied = *acl == Acl::of_mode(mode, inode.is_dir());
    let value = (!is_implied).then(|| acl.to_stored().into());
    draft.edit(Edit::Xattr { object: inode.id(), key: Bytes::from_static(Acl::KEY), value })
}

fn get(draft: &Draft, inode: &Inode) -> Result<Option<Acl>> {
    let key = Key::xattr(inode.id(), Acl::KEY);
    let stored = if inode.holds.xattr_bytes == 0 { None } else { draft.bytes(key.clone())? };
    stored.map(|it| Acl::from_stored(&it).map_err(|_| key.damaged())).transpose()
}
