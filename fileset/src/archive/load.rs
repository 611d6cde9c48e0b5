//! From an archive to a store.

use std::io::Read;

use super::member::{Content, Extent, Member};
use super::reader::Reader;
use super::{ArchiveError, Result, Summary, malformed};
use crate::acl::Acl;
use crate::{
    AttrChanges, Attrs, Body, Error, Kind, Name, NewObject, ObjectRef, SetTime, Stability, Store,
    XattrMode,
};

const DRAFT_PREFIX: &[u8] = b".glamour-load.";

/// Says whether a path from the root is to be left out, or why the load must stop.
pub type Hidden<'a> = dyn Fn(&[u8]) -> std::result::Result<bool, String> + 'a;

/// Members replace what has their names. One that `is_hidden` says so of, by its path from the root,
/// is left out. All is on disk when this returns; after an error, so are the members before it,
/// apart from the times of directories. The one that failed has changed nothing but its parents,
/// with two exceptions:
///
/// - A directory that was there already is kept, and may have the member's owner, mode and some of
///   its extended attributes.
/// - No rename exchanges a directory for another kind of object, or the reverse. The old one is
///   removed once the new one is complete, and is lost if the rename that follows fails.
///
/// A path is followed one name at a time and through directories only, so none can lead outside.
pub fn load(store: &dyn Store, is_hidden: &Hidden, input: &mut dyn Read) -> Result<Summary> {
    let mut loader = Loader {
        store,
        reader: Reader::new(input),
        directory_times: Vec::new(),
        summary: Summary::default(),
    };
    while let Some(member) = loader.reader.next()? {
        loader.member(&member, is_hidden).map_err(|error| error.at(&member.path))?;
    }
    // Last, since each entry that a directory gains changes them.
    for (dir, times) in &loader.directory_times {
        store
            .set_attrs(*dir, times)
            .or_else(|error| if error == Error::Stale { Ok(()) } else { Err(error) })?;
    }
    Ok(loader.summary)
}

struct Loader<'a> {
    store: &'a dyn Store,
    reader: Reader<'a>,
    directory_times: Vec<(ObjectRef, AttrChanges)>,
    summary: Summary,
}

fn names(path: &[u8]) -> Result<Vec<Name>> {
    let parts = path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b"."));
    if path.starts_with(b"/") || parts.clone().any(|part| part == b"..") {
        return malformed(
            "the path leads out of the fileset; make the archive with relative paths and without `..`",
        );
    }
    parts
        .map(|part| Name::new(part).map_err(|cause| ArchiveError::Format(cause.to_string())))
        .collect()
}

fn times(member: &Member) -> AttrChanges {
    let (modified, accessed) =
        (Some(SetTime::To(member.modified)), member.accessed.map(SetTime::To));
    AttrChanges { modified, accessed, ..AttrChanges::default() }
}

/// It ends like the real name, so that placement rules still match.
fn draft_name(name: &Name) -> Name {
    let name = name.as_bytes();
    let tail = &name[name.len().saturating_sub(Name::MAX_BYTES - DRAFT_PREFIX.len())..];
    let mut draft = [DRAFT_PREFIX, tail].concat();
    // As it is for a name of the greatest length that starts with the prefix.
    if draft == name {
        draft[0] = b'_';
    }
    Name::new(draft).expect("it is a prefix and part of a name, and not too long")
}

impl Loader<'_> {
    fn member(&mut self, member: &Member, is_hidden: &Hidden) -> Result<()> {
        let names = names(&member.path)?;
        let prefix = |count| Vec::from_iter(names[..count].iter().map(Name::as_bytes)).join(&b'/');
        let hidden = (1..=names.len())
            .try_fold(false, |hidden, count| is_hidden(&prefix(count)).map(|this| hidden | this));
        if hidden.map_err(ArchiveError::Format)? {
            self.summary.warn(&member.path, "a junction is in its way, so it is left out");
            return Ok(());
        }
        match (names.split_last(), &member.content) {
            (None, Content::Directory) => self.restyle(self.store.root(), member),
            (None, _) => malformed("it has no name"),
            (Some((name, parents)), _) => {
                self.place(self.directory(parents, Some(member))?, name, member)
            }
        }
    }

    /// With `made_for`, missing directories are made, for that member's owner.
    fn directory(&self, path: &[Name], made_for: Option<&Member>) -> Result<ObjectRef> {
        path.iter().try_fold(self.store.root(), |dir, name| {
            match (self.store.lookup(dir, name), made_for) {
                (Ok(attrs), _) if attrs.kind == Kind::Directory => Ok(attrs.object),
                (Ok(_), _) => {
                    malformed(&format!("the path leads through {name:?}, which is not a directory"))
                }
                (Err(Error::NotFound), Some(&Member { uid, gid, .. })) => {
                    let new = NewObject::new(Body::Directory, 0o755, (uid, gid));
                    Ok(self.store.create(dir, name, &new)?.attrs.object)
                }
                (Err(error), _) => Err(error.into()),
            }
        })
    }

    fn restyle(&mut self, dir: ObjectRef, member: &Member) -> Result<()> {
        let (mode, uid, gid) = (Some(member.mode), Some(member.uid), Some(member.gid));
        self.store.set_attrs(dir, &AttrChanges { mode, uid, gid, ..AttrChanges::default() })?;
        // The ACL that it had could give more than the member's mode does.
        if member.acl.is_none() && self.store.xattr_keys(dir)?.iter().any(|key| key == Acl::KEY) {
            self.store.remove_xattr(dir, Acl::KEY)?;
        }
        self.finish(dir, member)
    }

    fn place(&mut self, dir: ObjectRef, name: &Name, member: &Member) -> Result<()> {
        let Some(old) = self.occupant(dir, name)? else { return self.make(dir, name, member) };
        match &member.content {
            Content::Directory if old.kind == Kind::Directory => self.restyle(old.object, member),
            Content::HardLink(target) if self.link_target(target)?.object == old.object => {
                self.finish(old.object, member)
            }
            _ => self.replace((dir, name), old.kind, member),
        }
    }

    fn occupant(&self, dir: ObjectRef, name: &Name) -> Result<Option<Attrs>> {
        match self.store.lookup(dir, name) {
            Err(Error::NotFound) => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    /// The new object is completed under a name of its own before the old one is given up.
    fn replace(&mut self, (dir, name): (ObjectRef, &Name), old: Kind, new: &Member) -> Result<()> {
        let (store, draft) = (self.store, draft_name(name));
        // A crash may have left one.
        if self.occupant(dir, &draft)?.is_some() {
            store.remove(dir, &draft)?;
        }
        self.make(dir, &draft, new)?;
        let can_rename_over = old != Kind::Directory && new.content != Content::Directory;
        let cleared = if can_rename_over { Ok(()) } else { store.remove(dir, name).map(drop) };
        let renamed = cleared.and_then(|()| store.rename((dir, &draft), (dir, name)));
        renamed.inspect_err(|_| drop(store.remove(dir, &draft)))?;
        Ok(())
    }

    /// The name is free, and is so again after an error.
    fn make(&mut self, dir: ObjectRef, name: &Name, member: &Member) -> Result<()> {
        let object = self.create(dir, name, member)?;
        self.finish(object, member).inspect_err(|_| drop(self.store.remove(dir, name)))
    }

    fn create(&self, dir: ObjectRef, name: &Name, member: &Member) -> Result<ObjectRef> {
        let body = match &member.content {
            Content::Directory => Body::Directory,
            Content::HardLink(target) => {
                let target = self.link_target(target)?.object;
                self.store.link(target, dir, name)?;
                return Ok(target);
            }
            Content::File { .. } => Body::File { size_bytes: 0, verifier: None },
            Content::Symlink(target) if target.is_empty() || target.contains(&0) => {
                return malformed("the link has no usable target");
            }
            Content::Symlink(target) => Body::Symlink(target.clone()),
            Content::BlockDevice(device) => Body::BlockDevice(*device),
            Content::CharDevice(device) => Body::CharDevice(*device),
            Content::Fifo => Body::Fifo,
        };
        let (AttrChanges { accessed, modified, .. }, Member { mode, uid, gid, .. }) =
            (times(member), member);
        let mode = if matches!(body, Body::Symlink(_)) { 0o777 } else { *mode };
        let new = NewObject { accessed, modified, ..NewObject::new(body, mode, (*uid, *gid)) };
        Ok(self.store.create(dir, name, &new)?.attrs.object)
    }

    fn link_target(&self, path: &[u8]) -> Result<Attrs> {
        let names = names(path)?;
        let Some((name, parents)) = names.split_last() else {
            return malformed("the link has no usable target");
        };
        Ok(self.store.lookup(self.directory(parents, None)?, name)?)
    }

    fn finish(&mut self, object: ObjectRef, member: &Member) -> Result<()> {
        self.summary.objects += 1;
        let takes_xattrs = !matches!(member.content, Content::Symlink(_) | Content::HardLink(_));
        // As an attribute it leaves the mode alone, whose group bits may be a POSIX mask.
        if let Some(acl) = member.acl.as_ref().filter(|_| takes_xattrs) {
            self.store.set_xattr(object, Acl::KEY, &acl.to_stored(), XattrMode::Either)?;
        }
        for (key, value) in member.xattrs.iter().filter(|_| takes_xattrs) {
            self.store.set_xattr(object, key, value, XattrMode::Either)?;
        }
        member.warnings.iter().for_each(|warning| self.summary.warn(&member.path, warning));
        match &member.content {
            Content::Directory => self.directory_times.push((object, times(member))),
            Content::File { size_bytes: size @ 1.., extents } => {
                self.fill(object, extents)?;
                // Last, so that a file which a crash cuts short is seen to be short.
                self.store
                    .set_attrs(object, &AttrChanges { size_bytes: Some(*size), ..times(member) })?;
            }
            _ => {}
        }
        Ok(())
    }

    fn fill(&mut self, file: ObjectRef, extents: &[Extent]) -> Result<()> {
        let (mut buffer, mut verifiers) = (Vec::new(), Vec::new());
        for (offset, count) in extents.iter().flat_map(|extent| extent.pieces()) {
            buffer.resize(count, 0);
            self.reader.fill(&mut buffer)?;
            let mut written = 0;
            while written < count {
                let write = self.store.write(
                    file,
                    offset + written as u64,
                    &buffer[written..],
                    Stability::Unstable,
                )?;
                verifiers
                    .extend((verifiers.last() != Some(&write.verifier)).then_some(write.verifier));
                written += write.count as usize;
            }
            self.summary.data_bytes += count as u64;
        }
        let committed = self.store.commit(file)?;
        if verifiers.iter().all(|&verifier| verifier == committed) {
            Ok(())
        } else {
            malformed("the disk failed while it was written")
        }
    }
}
