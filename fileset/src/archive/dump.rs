//! From a store to an archive.

use std::collections::HashMap;
use std::io::Write;

use super::member::{Content, Extent, Member};
use super::writer::Writer;
use super::{ArchiveError, Result, Summary};
use crate::acl::Acl;
use crate::walk::walk;
use crate::{Attrs, Error, Kind, ObjectRef, Region, Store};

/// What `is_hidden` says so of, by its path from the root, is left out with all below it.
///
/// After an error the archive lacks its end mark. It is one moment of the store only if nothing writes meanwhile.
pub fn dump(
    store: &dyn Store,
    is_hidden: &dyn Fn(&[u8]) -> bool,
    output: &mut dyn Write,
) -> Result<Summary> {
    let mut dumper = Dumper {
        store,
        writer: Writer::new(output),
        first_names: HashMap::new(),
        summary: Summary::default(),
    };
    dumper.object(b".", &store.attrs(store.root())?)?;
    walk::<ArchiveError>(store, store.root(), &mut |path, attrs| {
        if is_hidden(path) {
            return Ok(false);
        }
        dumper.object(&[b"./", path].concat(), attrs).map(|()| true).map_err(|error| error.at(path))
    })?;
    dumper.writer.finish()?;
    Ok(dumper.summary)
}

struct Dumper<'a> {
    store: &'a dyn Store,
    writer: Writer<'a>,
    /// For each file with names still to come: the one that has its data, and how many.
    first_names: HashMap<ObjectRef, (Vec<u8>, u32)>,
    summary: Summary,
}

impl Dumper<'_> {
    fn object(&mut self, path: &[u8], attrs: &Attrs) -> Result<()> {
        // So that a file that a client removes now can still be read to its end.
        self.store.retain(attrs.object);
        let result = self.retained_object(path, attrs);
        self.store.release(attrs.object);
        result
    }

    fn retained_object(&mut self, path: &[u8], attrs: &Attrs) -> Result<()> {
        match self.store.check_acl_can_be_copied(attrs.object) {
            Ok(()) | Err(Error::Stale) => {}
            Err(error) => return Err(error.into()),
        }
        let why_left_out = match self.describe(path, attrs) {
            Ok(Some(member)) => return self.write(&member, attrs),
            Ok(None) => "a socket cannot be archived",
            Err(Error::Stale | Error::NoXattr) => "it changed as it was read, and is left out",
            Err(Error::Io(cause)) => {
                self.summary.damaged += 1;
                self.summary
                    .warn_first(path, &format!("it cannot be read, and is left out: {cause}"));
                return Ok(());
            }
            Err(error) => return Err(error.into()),
        };
        self.summary.warn(path, why_left_out);
        Ok(())
    }

    fn describe(&mut self, path: &[u8], attrs: &Attrs) -> crate::Result<Option<Member>> {
        let earlier = self.earlier_name(attrs.object);
        let has_xattrs = earlier.is_none() && attrs.kind != Kind::Symlink;
        let content = match (earlier, attrs.kind) {
            (Some(name), _) => Content::HardLink(name),
            (None, Kind::File) => Content::File {
                size_bytes: attrs.size_bytes,
                extents: self.readable_extents(attrs)?,
            },
            (None, Kind::Directory) => Content::Directory,
            (None, Kind::Symlink) => Content::Symlink(self.store.read_link(attrs.object)?),
            (None, Kind::BlockDevice) => Content::BlockDevice(attrs.device),
            (None, Kind::CharDevice) => Content::CharDevice(attrs.device),
            (None, Kind::Fifo) => Content::Fifo,
            (None, Kind::Socket) => return Ok(None),
        };
        let keys = match has_xattrs.then(|| self.store.xattr_keys(attrs.object)) {
            None | Some(Err(Error::Unsupported)) => Vec::new(),
            Some(keys) => keys?,
        };
        let xattrs = keys
            .into_iter()
            .filter(|key| key != Acl::KEY)
            .map(|key| self.store.xattr(attrs.object, &key).map(|value| (key, value)))
            .collect::<crate::Result<_>>()?;
        let Attrs { mode, uid, gid, modified, accessed, .. } = *attrs;
        Ok(Some(Member {
            path: path.into(),
            content,
            mode,
            uid,
            gid,
            modified,
            accessed: Some(accessed),
            xattrs,
            acl: self.acl(attrs)?,
            warnings: Vec::new(),
        }))
    }

    fn acl(&self, attrs: &Attrs) -> crate::Result<Option<Acl>> {
        match self.store.xattr(attrs.object, Acl::KEY) {
            Err(Error::NoXattr | Error::Unsupported) => Ok(None),
            stored => Acl::from_stored(&stored?)
                .map(Some)
                .map_err(|flaw| Error::Io(format!("its ACL {flaw}"))),
        }
    }

    fn earlier_name(&mut self, object: ObjectRef) -> Option<Vec<u8>> {
        let (name, to_come) = self.first_names.remove(&object)?;
        if to_come > 1 {
            self.first_names.insert(object, (name.clone(), to_come - 1));
        }
        Some(name)
    }

    /// Reads them once beforehand: a member cannot be taken back once its header is out.
    fn readable_extents(&self, file: &Attrs) -> crate::Result<Vec<Extent>> {
        let extents = self.extents(file)?;
        for (offset, count) in extents.iter().flat_map(|extent| extent.pieces()) {
            self.store.read(file.object, offset, count as u32)?;
        }
        Ok(extents)
    }

    /// They start and end on blocks of the archive, or at the file's end, as GNU tar needs.
    fn extents(&self, file: &Attrs) -> crate::Result<Vec<Extent>> {
        const BLOCK: u64 = super::BLOCK_BYTES as u64;
        let (mut extents, mut end) = (Vec::new(), 0);
        while let Some(start) = self
            .store
            .seek(file.object, end, Region::Data)?
            .filter(|&start| start < file.size_bytes)
        {
            let hole =
                self.store.seek(file.object, start, Region::Hole)?.unwrap_or(file.size_bytes);
            end = hole.max(start + 1).next_multiple_of(BLOCK).min(file.size_bytes);
            let offset = start - start % BLOCK;
            extents.push(Extent { offset, length: end - offset });
        }
        Ok(extents)
    }

    fn write(&mut self, member: &Member, attrs: &Attrs) -> Result<()> {
        self.writer.member(member)?;
        self.summary.objects += 1;
        if attrs.links > 1 && !matches!(member.content, Content::Directory | Content::HardLink(_)) {
            self.first_names.insert(attrs.object, (member.path.clone(), attrs.links - 1));
        }
        let Content::File { extents, .. } = &member.content else { return Ok(()) };
        extents.iter().try_for_each(|&extent| self.copy(attrs.object, extent))?;
        if self.store.attrs(attrs.object)?.change != attrs.change {
            self.summary.warn(&member.path, "it changed as it was read");
        }
        Ok(())
    }

    /// The header has promised the length, so a file that has shrunk is made up with zeros.
    fn copy(&mut self, file: ObjectRef, extent: Extent) -> Result<()> {
        for (offset, count) in extent.pieces() {
            let read = self.store.read(file, offset, count as u32)?.data;
            self.writer.data(&read)?;
            self.writer.data(&vec![0; count - read.len()])?;
        }
        self.summary.data_bytes += extent.length;
        Ok(())
    }
}
