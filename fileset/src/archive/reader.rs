//! Reads members from a tar stream.

use std::io::{self, Read};

use tar::{EntryType, GnuExtSparseHeader, GnuSparseHeader, Header};

use super::acls::{self, Access};
use super::member::{Content, Extent, Member};
use super::pax::{self, Records, XATTR_PREFIX};
use super::{ArchiveError, BLOCK_BYTES, Result, malformed, shown};
use crate::acl::Acl;
use crate::{Device, Timestamp};

/// For all that describes one member.
const DESCRIPTION_BYTES: u64 = 64 << 20;
const EXTENTS: usize = 4 << 20;
const COMPRESSED: [&[u8]; 4] = [b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ", b"BZh"];

pub(super) struct Reader<'a> {
    input: &'a mut dyn Read,
    position: u64,
    /// Where the last member's data ends.
    data_end: u64,
    global: Records,
}

fn field<T>(value: io::Result<T>) -> Result<T> {
    value.or_else(|_| malformed("a header has a bad number"))
}

impl<'a> Reader<'a> {
    pub(super) fn new(input: &'a mut dyn Read) -> Self {
        Self { input, position: 0, data_end: 0, global: Records::default() }
    }

    /// Reads the next bytes of the last member's extents.
    pub(super) fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        self.input.read_exact(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => ArchiveError::Format("the archive is cut short".into()),
            _ => error.into(),
        })?;
        self.position += buffer.len() as u64;
        Ok(())
    }

    fn skip_to(&mut self, position: u64) -> Result<()> {
        while self.position < position {
            self.fill(
                &mut [0; BLOCK_BYTES]
                    [..(position - self.position).min(BLOCK_BYTES as u64) as usize],
            )?;
        }
        Ok(())
    }

    fn skip_to_block(&mut self, after: u64) -> Result<()> {
        self.skip_to(after.checked_next_multiple_of(BLOCK_BYTES as u64).unwrap_or(u64::MAX))
    }

    /// `None` at the mark that ends the archive.
    fn header(&mut self) -> Result<Option<Header>> {
        self.skip_to_block(self.data_end.max(self.position))?;
        let (mut header, is_first) = (Header::new_old(), self.position == 0);
        let filled = self
            .fill(&mut header.as_mut_bytes()[..8])
            .and_then(|()| self.fill(&mut header.as_mut_bytes()[8..]));
        if filled.is_ok() && header.as_bytes().iter().all(|&byte| byte == 0) {
            return Ok(None);
        }
        let mut expected = header.clone();
        expected.set_cksum();
        match filled {
            Ok(()) if header.cksum().ok() == expected.cksum().ok() => Ok(Some(header)),
            _ if is_first
                && COMPRESSED.iter().any(|magic| header.as_bytes().starts_with(magic)) =>
            {
                malformed("the archive is compressed; pipe it through zcat or its like")
            }
            Err(error @ ArchiveError::Stream(_)) => Err(error),
            _ if is_first => malformed("the input is not a tar archive"),
            Ok(()) => malformed(&format!(
                "the archive is damaged at byte {}",
                self.position - BLOCK_BYTES as u64
            )),
            Err(error) => Err(error),
        }
    }

    pub(super) fn next(&mut self) -> Result<Option<Member>> {
        let (mut records, mut described_bytes) = (Records::default(), 0);
        while let Some(header) = self.header()? {
            let (kind, size) = (header.entry_type(), header.entry_size());
            if !b"xXgLKV".contains(&kind.as_byte()) {
                records.0.splice(..0, self.global.0.iter().cloned());
                let path = ["GNU.sparse.name", "path"].iter().find_map(|key| records.get(key));
                let path = path.map_or_else(|| header.path_bytes().into(), Vec::from);
                return self
                    .member(&header, &records, &path)
                    .map(Some)
                    .map_err(|error| error.at(&path));
            }
            // GNU's volume label has no size.
            let size = if kind.as_byte() == b'V' { 0 } else { field(size)? };
            described_bytes = size.saturating_add(described_bytes);
            if described_bytes > DESCRIPTION_BYTES {
                return malformed("a member's headers are larger than 64 MiB");
            }
            let mut body = vec![0; size as usize];
            self.fill(&mut body)?;
            self.describe(kind, &body, &mut records)?;
        }
        Ok(None)
    }

    fn describe(&mut self, kind: EntryType, body: &[u8], records: &mut Records) -> Result<()> {
        let name = body.split(|&byte| byte == 0).next().unwrap_or_default();
        match kind {
            EntryType::GNULongName => records.push("path", name),
            EntryType::GNULongLink => records.push("linkpath", name),
            EntryType::XGlobalHeader => {
                let mut all = std::mem::take(&mut self.global);
                all.parse(body)?;
                ["uid", "gid", "mtime", "atime"].iter().for_each(|key| {
                    all.get(key).into_iter().for_each(|value| self.global.push(key, value))
                });
            }
            _ => records.parse(body)?,
        }
        Ok(())
    }

    fn member(&mut self, header: &Header, records: &Records, path: &[u8]) -> Result<Member> {
        let time = |key| records.get(key).map(pax::parse_time).transpose();
        let id = |key, own: io::Result<u64>| match records
            .number(key)?
            .map_or_else(|| field(own), Ok)
            .map(u32::try_from)?
        {
            Ok(id) if id != u32::MAX => Ok(id),
            _ => malformed("its owner or group is too large a number"),
        };
        let stamped = || {
            Ok::<_, ArchiveError>(Timestamp {
                seconds: field(header.mtime())?.cast_signed(),
                nanos: 0,
            })
        };
        let content = self.content(header, records, path)?;
        let Access { mode, acl, warning } =
            acls::read(records, field(header.mode())? & 0o7777, content == Content::Directory)?;
        let (mut xattrs, mut left_out) = (Vec::new(), None);
        for (key, value) in records.0.iter().filter(|(key, _)| !acls::is_acl_record(key)) {
            let Some(name) = key.strip_prefix(XATTR_PREFIX).map(pax::unescape) else { continue };
            match name.strip_prefix(b"user.") {
                Some(key) if key != Acl::KEY => xattrs.push((key.into(), value.clone())),
                _ => left_out = Some(name),
            }
        }
        let left_out = left_out.map(|name| {
            format!("its attributes outside `user.`, such as {}, are left out", shown(&name))
        });
        Ok(Member {
            path: path.into(),
            content,
            mode,
            uid: id("uid", header.uid())?,
            gid: id("gid", header.gid())?,
            modified: time("mtime")?.map_or_else(stamped, Ok)?,
            accessed: time("atime")?,
            xattrs,
            acl,
            warnings: warning.into_iter().chain(left_out).collect(),
        })
    }

    fn content(&mut self, header: &Header, records: &Records, path: &[u8]) -> Result<Content> {
        let size = records.number("size")?.map_or_else(|| field(header.entry_size()), Ok)?;
        let target = || {
            records
                .get("linkpath")
                .map(Vec::from)
                .or(header.link_name_bytes().map(Vec::from))
                .unwrap_or_default()
        };
        let device = || {
            Ok::<_, ArchiveError>(Device {
                major: field(header.device_major())?.unwrap_or(0),
                minor: field(header.device_minor())?.unwrap_or(0),
            })
        };
        let content = match header.entry_type().as_byte() {
            // A directory's size is a hint, and no data follows.
            b'5' => return Ok(Content::Directory),
            b'S' => return self.old_sparse_file(header, size),
            // The oldest archives mark a directory by its slash, and GNU's incremental ones by `D`.
            kind if kind == b'D' || kind == b'0' && path.ends_with(b"/") => Content::Directory,
            b'0' | b'7' => return self.file(records, size),
            b'1' => Content::HardLink(target()),
            b'2' => Content::Symlink(target()),
            b'3' => Content::CharDevice(device()?),
            b'4' => Content::BlockDevice(device()?),
            b'6' => Content::Fifo,
            other => {
                return malformed(&format!(
                    "members of type {} cannot be loaded",
                    other.escape_ascii()
                ));
            }
        };
        self.data_end = self.position.saturating_add(size);
        Ok(content)
    }

    fn file(&mut self, records: &Records, stored_bytes: u64) -> Result<Content> {
        self.data_end = self.position.saturating_add(stored_bytes);
        let Some(size_bytes) =
            records.number("GNU.sparse.realsize")?.or(records.number("GNU.sparse.size")?)
        else {
            return self.checked(stored_bytes, &[0, stored_bytes]);
        };
        let bounds = match (records.get("GNU.sparse.major"), records.get("GNU.sparse.map")) {
            (Some(b"1"), _) => self.leading_map()?,
            (_, Some(map)) => {
                map.split(|&byte| byte == b',').map(pax::number).collect::<Result<_>>()?
            }
            _ => {
                let is_bound =
                    |key: &[u8]| key == b"GNU.sparse.offset" || key == b"GNU.sparse.numbytes";
                records
                    .0
                    .iter()
                    .filter(|(key, _)| is_bound(key))
                    .map(|(_, value)| pax::number(value))
                    .collect::<Result<_>>()?
            }
        };
        self.checked(size_bytes, &bounds)
    }

    /// The number of extents and then their offsets and lengths, a line each, in front of the data.
    fn leading_map(&mut self) -> Result<Vec<u64>> {
        let count = self.decimal_line()?;
        if count > EXTENTS as u64 {
            return malformed("it has too many holes");
        }
        let bounds = (0..2 * count).map(|_| self.decimal_line()).collect::<Result<_>>()?;
        self.skip_to_block(self.position).map(|()| bounds)
    }

    fn decimal_line(&mut self) -> Result<u64> {
        let (mut digits, mut byte) = (Vec::new(), [0]);
        while digits.len() <= 20 {
            self.fill(&mut byte)?;
            match byte {
                [b'\n'] => break,
                [digit] => digits.push(digit),
            }
        }
        pax::number(&digits)
    }

    fn old_sparse_file(&mut self, header: &Header, stored_bytes: u64) -> Result<Content> {
        let Some(gnu) = header.as_gnu() else { return malformed("its header is damaged") };
        let mut bounds = Vec::new();
        let mut add = |entries: &[GnuSparseHeader]| -> Result<bool> {
            for entry in entries.iter().filter(|entry| !entry.is_empty()) {
                bounds.extend([field(entry.offset())?, field(entry.length())?]);
            }
            if bounds.len() > 2 * EXTENTS { malformed("it has too many holes") } else { Ok(true) }
        };
        let mut has_more = add(&gnu.sparse)? && gnu.is_extended();
        while has_more {
            let mut more = GnuExtSparseHeader::new();
            self.fill(more.as_mut_bytes())?;
            has_more = add(more.sparse())? && more.is_extended();
        }
        self.data_end = self.position.saturating_add(stored_bytes);
        self.checked(field(gnu.real_size())?, &bounds)
    }

    /// The extents must be in order, within the file, and exactly what is left of the member.
    fn checked(&self, size_bytes: u64, bounds: &[u64]) -> Result<Content> {
        let extents = Vec::from_iter(
            bounds.as_chunks().0.iter().map(|&[offset, length]| Extent { offset, length }),
        );
        let end = extents.iter().try_fold(0, |end, extent| {
            extent.offset.checked_add(extent.length).filter(|_| extent.offset >= end)
        });
        let is_sound = end.is_some_and(|end| end <= size_bytes)
            && self.data_end.checked_sub(self.position)
                == Some(extents.iter().map(|extent| extent.length).sum());
        if is_sound {
            Ok(Content::File { size_bytes, extents })
        } else {
            malformed("its map of holes is damaged")
        }
    }
}
