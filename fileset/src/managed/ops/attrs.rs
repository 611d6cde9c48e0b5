//! Attributes, extended attributes, and the figures behind `df`.

use bytes::Bytes;

use super::{Call, FILE_BYTES_MAX, acls, write};
use crate::acl::Acl;
use crate::managed::family::draft::Draft;
use crate::managed::family::room::Need;
use crate::managed::family::view::Rows;
use crate::managed::format::row::{ENTRY_CHARGE_BYTES, Inode, Key, OBJECT_CHARGE_BYTES};
use crate::managed::format::update::Edit;
use crate::{
    AttrChanges, ChangeSpan, Error, ObjectRef, Result, SetTime, Timestamp, Usage, XattrMode,
};

/// Linux's limits, without the `user.` prefix, so that a dump can be unpacked anywhere.
const XATTR_KEY_BYTES_MAX: usize = 250;
const XATTR_VALUE_BYTES_MAX: usize = 65_536;
const XATTRS_BYTES_MAX: u64 = 1 << 20;

pub(super) fn resolve_time(time: Option<SetTime>, now: Timestamp) -> Result<Option<Timestamp>> {
    match time {
        Some(SetTime::To(time)) if time.nanos >= 1_000_000_000 => Err(Error::Invalid),
        Some(SetTime::To(time)) => Ok(Some(time)),
        Some(SetTime::Now) => Ok(Some(now)),
        None => Ok(None),
    }
}

impl Call<'_> {
    pub(super) fn set_attrs(self, object: ObjectRef, changes: &AttrChanges) -> Result<()> {
        if *changes == AttrChanges::default() {
            return self.inspect(object, |_, _| Ok(()));
        }
        for time in [changes.accessed, changes.modified] {
            resolve_time(time, Timestamp::default())?;
        }
        match changes.size_bytes {
            Some(size_bytes) if size_bytes > FILE_BYTES_MAX => return Err(Error::TooLarge),
            Some(size_bytes) => self.thin_out(object, size_bytes..u64::MAX)?,
            None => {}
        }
        let need = if changes.acl.is_some() { Need::Growth(0) } else { Need::Upkeep };
        self.change(object, need, |draft, inode| set_attrs(draft, &inode, changes))
    }

    pub(super) fn xattr(self, object: ObjectRef, key: &[u8]) -> Result<Vec<u8>> {
        check_key(key)?;
        self.inspect(object, |view, inode| {
            let key = Some(Key::xattr(inode.id(), key)).filter(|_| inode.holds.xattr_bytes > 0);
            view.bytes(key.ok_or(Error::NoXattr)?)?.map(Vec::from).ok_or(Error::NoXattr)
        })
    }

    pub(super) fn xattr_keys(self, object: ObjectRef) -> Result<Vec<Vec<u8>>> {
        self.inspect(object, |view, inode| match inode.holds.xattr_bytes {
            0 => Ok(Vec::new()),
            _ => view.scan(Key::xattrs(inode.id())).map(|row| Ok(row?.0.name.into())).collect(),
        })
    }

    pub(super) fn set_xattr(
        self,
        object: ObjectRef,
        key: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<ChangeSpan> {
        if value.len() > XATTR_VALUE_BYTES_MAX {
            return Err(Error::XattrTooLarge);
        }
        if key == Acl::KEY && Acl::from_stored(value).is_err() {
            return Err(Error::Invalid);
        }
        let (need, value) = (Need::Growth(value.len() as u64), Bytes::copy_from_slice(value));
        self.change(object, need, |draft, inode| put_xattr(draft, &inode, key, Some(value), mode))
    }

    pub(super) fn remove_xattr(self, object: ObjectRef, key: &[u8]) -> Result<ChangeSpan> {
        let mode = XattrMode::Replace;
        self.change(object, Need::Upkeep, |draft, inode| put_xattr(draft, &inode, key, None, mode))
    }

    /// The total is what is used and what is free, so that `df` shows the fileset's own use.
    pub(super) fn usage(self) -> Result<Usage> {
        let (totals, member) =
            self.family.read(self.via, |view| Ok((view.totals()?, view.lens.member.clone())))?;
        let mut free_bytes = self.family.home.available_bytes()?;
        for pool in
            member.rules.iter().filter_map(|it| self.family.server.pools.get(it.pool()).ok())
        {
            free_bytes = free_bytes.max(pool.available_bytes()?);
        }
        let quota_bytes = if member.snapshot_of.is_some() { Some(0) } else { member.quota_bytes };
        let left_bytes =
            quota_bytes.map_or(u64::MAX, |quota| quota.saturating_sub(totals.used_bytes));
        let free_bytes = free_bytes.min(left_bytes);
        let free_files = free_bytes / (OBJECT_CHARGE_BYTES + ENTRY_CHARGE_BYTES);
        Ok(Usage {
            total_bytes: totals.used_bytes + free_bytes,
            free_bytes,
            available_bytes: free_bytes,
            total_files: totals.objects + free_files,
            free_files,
        })
    }
}

fn set_attrs(draft: &mut Draft, inode: &Inode, changes: &AttrChanges) -> Result<()> {
    let accessed = resolve_time(changes.accessed, draft.now)?;
    let mut modified = resolve_time(changes.modified, draft.now)?;
    if let Some(size_bytes) = changes.size_bytes {
        if size_bytes < inode.size_bytes {
            write::zero(draft, inode, size_bytes..inode.size_bytes)?;
        }
        modified.get_or_insert(draft.now);
    }
    let mode = acls::follow(draft, inode, changes)?;
    let span = draft.touch(inode.id(), |inode| {
        inode.mode = mode;
        inode.uid = changes.uid.unwrap_or(inode.uid);
        inode.gid = changes.gid.unwrap_or(inode.gid);
        inode.size_bytes = changes.size_bytes.unwrap_or(inode.size_bytes);
        inode.accessed = accessed.unwrap_or(inode.accessed);
        inode.modified = modified.unwrap_or(inode.modified);
    });
    span.map(drop)
}

fn check_key(key: &[u8]) -> Result<()> {
    match key.len() {
        _ if key == Acl::KEY => Ok(()),
        _ if key.is_empty() || key.contains(&0) => Err(Error::Invalid),
        length if length > XATTR_KEY_BYTES_MAX => Err(Error::NameTooLong),
        _ => Ok(()),
    }
}

fn put_xattr(
    draft: &mut Draft,
    inode: &Inode,
    key: &[u8],
    value: Option<Bytes>,
    mode: XattrMode,
) -> Result<ChangeSpan> {
    check_key(key)?;
    let object = inode.id();
    match (mode, draft.get(Key::xattr(object, key))?) {
        (XattrMode::Create, Some(_)) => return Err(Error::Exists),
        (XattrMode::Replace, None) => return Err(Error::NoXattr),
        _ => draft.edit(Edit::Xattr { object, key: Bytes::copy_from_slice(key), value })?,
    }
    let xattr_bytes = draft.known_inode(object)?.holds.xattr_bytes;
    if xattr_bytes > XATTRS_BYTES_MAX.max(inode.holds.xattr_bytes) {
        return Err(Error::XattrTooLarge);
    }
    draft.touch(object, |_| {})
}
