//! Changing an object's attributes.

use rustix::fs::{self, AtFlags, CWD, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT};

use super::descriptors::Access;
use super::durability::OpenFile;
use super::tree::Node;
use super::{Export, owner};
use crate::{AttrChanges, Attrs, Error, Kind, ObjectRef, Result, SetTime};

impl Export {
    pub(super) fn set_attrs(&self, object: ObjectRef, changes: &AttrChanges) -> Result<()> {
        let node = match changes.size_bytes {
            Some(_) => self.resolve_file(object)?,
            None => self.resolve(object)?,
        };
        self.check(changes)?;
        let changes = needed(&node.attrs, changes)?;
        if changes == AttrChanges::default() {
            return Ok(());
        }
        let writer = changes.size_bytes.map(|_| self.open_for(&node, Access::Write)).transpose()?;
        let saver = self.saver(&node)?;
        apply(&node, writer.as_deref(), &changes)?;
        self.updated(&node)?;
        saver.save()
    }

    fn check(&self, changes: &AttrChanges) -> Result<()> {
        if changes.acl.is_some() {
            return Err(Error::Unsupported);
        }
        [changes.uid, changes.gid].into_iter().flatten().try_for_each(owner::check_id)?;
        [changes.accessed, changes.modified].into_iter().try_for_each(check_time)?;
        let fits = changes.size_bytes.is_none_or(|size| size <= self.backing.file_bytes_max);
        if fits { Ok(()) } else { Err(Error::TooLarge) }
    }
}

/// Leaves out what has no effect and would be refused, or would cost a sync of the file system.
fn needed(present: &Attrs, changes: &AttrChanges) -> Result<AttrChanges> {
    let mut needed = changes.clone();
    if present.kind == Kind::Symlink {
        needed.mode = None;
    }
    // Otherwise even a change to the same owner counts: it clears set-id bits, as chown(2) does.
    if present.kind == Kind::Symlink || !owner::is_privileged() {
        needed.uid.take_if(|uid| *uid == present.uid);
        needed.gid.take_if(|gid| *gid == present.gid);
    }
    // Truncation sets this time, and needs only the right to write.
    if needed.size_bytes.is_some() && needed.accessed.is_none() {
        needed.modified.take_if(|time| *time == SetTime::Now);
    }
    let gives_away =
        needed.uid.is_some() || needed.gid.is_some_and(|gid| !owner::is_own_group(gid));
    if gives_away && !owner::is_privileged() { Err(Error::NotPermitted) } else { Ok(needed) }
}

/// A change of owner or size can clear mode bits and sets times, so those come after it. The owner
/// is first, so that no data is cut off by a call that is then refused.
fn apply(node: &Node, writer: Option<&OpenFile>, changes: &AttrChanges) -> Result<()> {
    if changes.uid.is_some() || changes.gid.is_some() {
        owner::chown(node, changes.uid, changes.gid)?;
    }
    if let (Some(writer), Some(size_bytes)) = (writer, changes.size_bytes) {
        let needs_owner =
            changes.mode.is_some() || matches!(changes.modified, Some(SetTime::To(_)));
        if needs_owner && !owner::is_privileged() && node.attrs.uid != owner::own_uid() {
            return Err(Error::NotPermitted);
        }
        fs::ftruncate(writer, size_bytes)?;
    }
    if let Some(mode) = changes.mode {
        owner::chmod(node, mode)?;
    }
    set_times(node, changes.accessed, changes.modified).map(drop)
}

/// Some larger values of `nanos` have special meanings to the kernel.
pub(super) fn check_time(time: Option<SetTime>) -> Result<()> {
    match time {
        Some(SetTime::To(time)) if time.nanos >= 1_000_000_000 => Err(Error::Invalid),
        _ => Ok(()),
    }
}

/// Returns whether there was any time to set.
pub(super) fn set_times(
    node: &Node,
    accessed: Option<SetTime>,
    modified: Option<SetTime>,
) -> Result<bool> {
    if accessed.is_none() && modified.is_none() {
        return Ok(false);
    }
    let times =
        Timestamps { last_access: timespec(accessed), last_modification: timespec(modified) };
    fs::utimensat(CWD, node.proc_path(), &times, AtFlags::empty())?;
    Ok(true)
}

fn timespec(time: Option<SetTime>) -> Timespec {
    match time {
        None => Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        Some(SetTime::Now) => Timespec { tv_sec: 0, tv_nsec: UTIME_NOW },
        Some(SetTime::To(time)) => Timespec { tv_sec: time.seconds, tv_nsec: time.nanos as _ },
    }
}
