//! From an archive to a store.

use std::io::Read;

use super::member::{Content, Extent, Member};
use super::reader::Reader;
use super::{ArchiveError, Result, Summary, malformed};
use crate::{
    AttrChanges, Attrs, Body, Error, Kind, Name, NewObject, ObjectRef, SetTime, Stability, Store,
    XattrMode,
};

const DRAFT_PREFIX: &[u8] = b".glamour-load.";

/// Says whether a path from the root is to be left out, or why the load must stop.
pub type Hidden<'a> = dyn Fn(&[u8]) -> std::result::Result<bool, String> + 'a;

/// Members replace what has their names. One that `is_hidden` says so of, by its path from the root,
/// is left out. All is on disk when this returns; after an error, so are the members before it,
/// and the one that failed has changed nothing but its parents.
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
        let object = match (names.split_last(), &member.content) {
            (None, Content::Directory) => self.restyle(self.store.root(), member)?,
            (None, _) => return malformed("it has no name"),
            (Some((name, parents)), Content::File { size_bytes: 1.., .. }) => {
                return self.file(self.directory(parents, Some(member))?, name, member);
            }
            (Some((name, parents)), _) => {
                self.place(self.directory(parents, Some(member))?, name, member)?
            }
        };
        self.finish(object, member)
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

    fn restyle(&self, dir: ObjectRef, member: &Member) -> Result<ObjectRef> {
        let (mode, uid, gid) = (Some(member.mode), Some(member.uid), Some(member.gid));
        self.store.set_attrs(dir, &AttrChanges { mode, uid, gid, ..AttrChanges::default() })?;
        Ok(dir)
    }

    fn place(&self, dir: ObjectRef, name: &Name, member: &Member) -> Result<ObjectRef> {
        let existing = self
            .store
            .lookup(dir, name)
            .map(Some)
            .or_else(|error| if error == Error::NotFound { Ok(None) } else { Err(error) })?;
        let clear = || existing.as_ref().map_or(Ok(()), |_| self.store.remove(dir, name).map(drop));
        let body = match &member.content {
            Content::Directory => match existing.as_ref().filter(|old| old.kind == Kind::Directory)
            {
                Some(old) => return self.restyle(old.object, member),
                None => Body::Directory,
            },
            Content::HardLink(target) => {
                let target = self.link_target(target)?.object;
                if existing.as_ref().is_none_or(|old| old.object != target) {
                    clear().and_then(|()| self.store.link(target, dir, name))?;
                }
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
        clear()?;
        let (AttrChanges { accessed, modified, .. }, Member { mode, uid, gid, .. }) =
            (times(member), member);
        let mode = if matches!(body, Body::Symlink(_)) { 0o777 } else { *mode };
        let new = NewObject { accessed, modified, ..NewObject::new(body, mode, (*uid, *gid)) };
        Ok(self.store.create(dir, name, &new)?.attrs.object)
    }

    /// A file that replaces another is filled under a name of its own, which ends like the real one
    /// so that placement rules still match.
    fn file(&mut self, dir: ObjectRef, name: &Name, member: &Member) -> Result<()> {
        let tail = &name.as_bytes()
            [name.as_bytes().len().saturating_sub(Name::MAX_BYTES - DRAFT_PREFIX.len())..];
        let is_taken = self.store.lookup(dir, name).is_ok_and(|old| old.kind != Kind::Directory);
        let draft = Name::new([DRAFT_PREFIX, tail].concat()).ok().filter(|_| is_taken);
        let working = draft.as_ref().unwrap_or(name);
        let object = self.place(dir, working, member)?;
        self.finish(object, member).inspect_err(|_| drop(self.store.remove(dir, working)))?;
        Ok(draft
            .as_ref()
            .map_or(Ok(()), |draft| self.store.rename((dir, draft), (dir, name)).map(drop))?)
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
        for (key, value) in member.xattrs.iter().filter(|_| takes_xattrs) {
            self.store.set_xattr(object, key, value, XattrMode::Either)?;
        }
        if member.had_more {
            self.summary
                .warn(&member.path, "its POSIX ACL, or attributes outside `user.`, are left out; if it had an ACL, only its owner has access");
        }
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
