//! Making new objects.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{self, FileType, Mode, OFlags};

use super::descriptors::{self, Access};
use super::durability::{OpenFile, Saver};
use super::owner::{self, Creator, SET_GID, SET_UID};
use super::tree::{self, Node};
use super::{Export, names, set_attrs};
use crate::{
    Body, ChangeSpan, CreateVerifier, Created, Error, Kind, Name, NewObject, ObjectRef, Protection,
    Result, SetTime, Timestamp,
};

impl Export {
    pub(super) fn create(&self, dir: ObjectRef, name: &Name, new: &NewObject) -> Result<Created> {
        let dir = self.resolve_dir(dir)?;
        check(new)?;
        let new = &with_umask(&dir, new)?;
        let depth = dir.depth_of_children()?;
        let (dir_saver, before) = (self.saver(&dir)?, self.attrs_of(&dir)?.change);
        let _locked = names::lock(&dir, name);
        let fd = match make(&dir, name, new) {
            Err(Error::Exists) => return self.recognise_retry(&dir, name, new, &dir_saver),
            // The directory has just been removed.
            Err(Error::NotFound) => return Err(Error::Stale),
            made => made?,
        };
        let finished = self.take_hold(&dir, name, fd, depth).and_then(|(node, file)| {
            self.finish(&node, file, new)?;
            dir_saver.save()?;
            Ok(node)
        });
        let node = finished.inspect_err(|_| self.undo(&dir, name, new, &dir_saver))?;
        self.seen(dir.id(), name, &node);
        let attrs = self.attrs_of(&node.refreshed()?)?;
        Ok(Created { attrs, dir: self.span(&dir, before)?, retried: false })
    }

    fn take_hold(
        &self,
        dir: &Node,
        name: &Name,
        fd: Option<OwnedFd>,
        depth: usize,
    ) -> Result<(Node, Option<Arc<OpenFile>>)> {
        let Some(fd) = fd else { return Ok((self.entry(dir, name)?, None)) };
        let node = self.tree.adopt(rustix::io::fcntl_dupfd_cloexec(&fd, 0), depth)?;
        let file = self.open_file(&node, fd);
        Ok((node, Some(file)))
    }

    /// Gives the object the attributes that it could not be made with, and saves it.
    fn finish(&self, node: &Node, file: Option<Arc<OpenFile>>, new: &NewObject) -> Result<()> {
        if file.is_none() {
            check_not_swapped(node, new)?;
        }
        if let (Some(file), &Body::File { size_bytes: size_bytes @ 1.., .. }) = (&file, &new.body) {
            fs::ftruncate(file, size_bytes)?;
        }
        let (accessed, modified) = times(new);
        let adjusted =
            set_owner_and_mode(node, new)? | set_attrs::set_times(node, accessed, modified)?;
        match file {
            Some(file) => {
                Saver::of(&file).save().map(|()| self.keep_if_closed_to_us(node, new, file))
            }
            None if adjusted || node.is_dir() => self.saver(node)?.save(),
            None => self.saver_unless_journaled(node)?.map_or(Ok(()), |saver| saver.save()),
        }
    }

    /// The creator is about to use a file that we could otherwise open only by changing its mode.
    fn keep_if_closed_to_us(&self, node: &Node, new: &NewObject, file: Arc<OpenFile>) {
        for (right, access) in [(0o400, Access::Read), (0o200, Access::Write)] {
            if !owner::is_privileged() && new.mode & right == 0 {
                descriptors::keep(self.key, node.attrs.object, access, file.clone());
            }
        }
    }

    /// Needs no new descriptor, and spares whatever someone else has put or written there since.
    fn undo(&self, dir: &Node, name: &Name, new: &NewObject, dir_saver: &Saver<'_>) {
        let stat = fs::statat(dir, name.as_bytes(), fs::AtFlags::SYMLINK_NOFOLLOW);
        let is_ours = stat.is_ok_and(|stat| {
            FileType::from_raw_mode(stat.st_mode) == file_type(&new.body)
                && match new.body {
                    Body::File { size_bytes, .. } => {
                        stat.st_size == 0
                            || (stat.st_size as u64 == size_bytes && stat.st_blocks == 0)
                    }
                    _ => true,
                }
        });
        if is_ours && names::unlink(dir, name, new.body == Body::Directory).is_ok() {
            // The caller is told of the first failure.
            let _ = self.updated(dir).and_then(|_| dir_saver.save());
        }
    }

    fn recognise_retry(
        &self,
        dir: &Node,
        name: &Name,
        new: &NewObject,
        dir_saver: &Saver<'_>,
    ) -> Result<Created> {
        let Body::File { verifier: Some(verifier), .. } = new.body else {
            return Err(Error::Exists);
        };
        let node = self.tree.child(dir, name).map_err(|error| match error {
            Error::Busy | Error::NotFound => Error::Busy,
            _ => Error::Exists,
        })?;
        // Anyone can read a file's times, so they alone must not make a caller its creator.
        let creator = if owner::is_privileged() { new.uid } else { owner::own_uid() };
        let found = (node.attrs.kind, node.attrs.uid, [node.attrs.accessed, node.attrs.modified]);
        if found != (Kind::File, creator, verifier_times(verifier)) {
            return Err(Error::Exists);
        }
        // The first attempt may have been cut short before it saved anything.
        self.saver(&node)?.save()?;
        dir_saver.save()?;
        self.seen(dir.id(), name, &node);
        let change = self.attrs_of(dir)?.change;
        let dir = ChangeSpan { before: change, after: change, atomic: false };
        Ok(Created { attrs: self.attrs_of(&node)?, dir, retried: true })
    }
}

/// Leaves [`Protection::Inherited`] only where the kernel is to choose the permissions.
fn with_umask(dir: &Node, new: &NewObject) -> Result<NewObject> {
    match new.protection {
        Protection::Acl(_) => Err(Error::Unsupported),
        Protection::Inherited { umask } if super::acls::default_of(dir)?.is_none() => {
            let mode = new.mode & !(umask & 0o777);
            Ok(NewObject { mode, protection: Protection::Mode, ..new.clone() })
        }
        _ => Ok(new.clone()),
    }
}

fn check(new: &NewObject) -> Result<()> {
    [new.uid, new.gid].into_iter().try_for_each(owner::check_id)?;
    [new.accessed, new.modified].into_iter().try_for_each(set_attrs::check_time)?;
    match &new.body {
        Body::File { size_bytes, .. } if *size_bytes > i64::MAX as u64 => Err(Error::TooLarge),
        Body::Symlink(target) if target.is_empty() => Err(Error::Invalid),
        // The kernel would cut a larger number short, and so make a different device.
        Body::BlockDevice(device) | Body::CharDevice(device)
            if device.major >= 1 << 12 || device.minor >= 1 << 20 =>
        {
            Err(Error::Invalid)
        }
        _ => Ok(()),
    }
}

/// Returns a descriptor if the object is a file. Set-id bits wait until the owner is certain.
fn make(dir: &Node, name: &Name, new: &NewObject) -> Result<Option<OwnedFd>> {
    let (name, mode) = (name.as_bytes(), Mode::from_raw_mode(new.mode & 0o1777));
    let node = |device| fs::mknodat(dir, name, file_type(&new.body), mode, device);
    let _creator = Creator::assume(new.uid, new.gid)?;
    match &new.body {
        Body::File { .. } => {
            let flags = OFlags::CREATE | OFlags::EXCL | OFlags::RDWR | OFlags::CLOEXEC;
            return Ok(Some(fs::openat(dir, name, flags, mode)?));
        }
        Body::Directory => fs::mkdirat(dir, name, mode)?,
        Body::Symlink(target) => fs::symlinkat(target.as_slice(), dir, name)?,
        Body::BlockDevice(device) | Body::CharDevice(device) => {
            node(fs::makedev(device.major, device.minor))?;
        }
        Body::Socket | Body::Fifo => node(0)?,
    }
    Ok(None)
}

/// Only a file is made and opened in one step. A local user may have put something else under the
/// name of any other object, to have its mode or group changed.
fn check_not_swapped(node: &Node, new: &NewObject) -> Result<()> {
    let mode = tree::stat(node.as_fd())?.stx_mode;
    if FileType::from_raw_mode(mode.into()) != file_type(&new.body) {
        Err(Error::Exists)
    } else if owner::is_privileged() && node.attrs.uid != new.uid {
        Err(Error::NotPermitted)
    } else {
        Ok(())
    }
}

/// Makes up for the umask and for a set-group-id directory. Returns whether there was any need.
fn set_owner_and_mode(node: &Node, new: &NewObject) -> Result<bool> {
    let (made, privileged) = (&node.attrs, owner::is_privileged());
    if !privileged && made.uid != owner::own_uid() {
        // The file system chooses owners itself, and would refuse any change.
        return Ok(false);
    }
    let uid = if privileged { new.uid } else { made.uid };
    let gid = if privileged || owner::is_own_group(new.gid) { new.gid } else { made.gid };
    let chown = (uid, gid) != (made.uid, made.gid);
    if chown {
        owner::chown(node, Some(uid), Some(gid))?;
    }
    let permissions = if new.protection == Protection::Mode { new.mode } else { made.mode };
    let mut mode = new.mode & 0o7000 | permissions & 0o777;
    if !node.is_dir() {
        mode &=
            !(if uid == new.uid { 0 } else { SET_UID } | if gid == new.gid { 0 } else { SET_GID });
    }
    let chmod = mode != made.mode && made.kind != Kind::Symlink;
    if chmod {
        owner::chmod(node, mode)?;
    }
    Ok(chown || chmod)
}

/// The access and modification times to set. A new object has the present time already.
fn times(new: &NewObject) -> (Option<SetTime>, Option<SetTime>) {
    if let Body::File { verifier: Some(verifier), .. } = new.body {
        return verifier_times(verifier).map(|time| Some(SetTime::To(time))).into();
    }
    [new.accessed, new.modified].map(|time| time.filter(|&time| time != SetTime::Now)).into()
}

/// Some file systems keep only 31 bits of seconds, and no fraction.
fn verifier_times(verifier: CreateVerifier) -> [Timestamp; 2] {
    let bits = u64::from_be_bytes(verifier.0);
    [bits >> 32, bits].map(|half| Timestamp { seconds: (half & 0x7fff_ffff) as i64, nanos: 0 })
}

fn file_type(body: &Body) -> FileType {
    match body {
        Body::File { .. } => FileType::RegularFile,
        Body::Directory => FileType::Directory,
        Body::Symlink(_) => FileType::Symlink,
        Body::BlockDevice(_) => FileType::BlockDevice,
        Body::CharDevice(_) => FileType::CharacterDevice,
        Body::Socket => FileType::Socket,
        Body::Fifo => FileType::Fifo,
    }
}
