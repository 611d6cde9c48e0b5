//! Writes members as POSIX pax, with holes in GNU's format 1.0, which GNU tar and bsdtar both read.

use std::io::{self, Write};

use tar::{EntryType, Header};

use super::member::{Content, Extent, Member};
use super::pax::{self, Records, XATTR_PREFIX};
use super::{BLOCK_BYTES, acls};

/// What the octal fields of a ustar header can hold.
const ID_MAX: u32 = 0o7777777;
const NUMBER_MAX: u64 = 0o77777777777;

pub(super) struct Writer<'a> {
    output: &'a mut dyn Write,
    position: u64,
}

impl<'a> Writer<'a> {
    pub(super) fn new(output: &'a mut dyn Write) -> Self {
        Self { output, position: 0 }
    }

    /// Writes the next bytes of the last member's extents.
    pub(super) fn data(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.position += bytes.len() as u64;
        self.output.write_all(bytes)
    }

    fn pad(&mut self) -> io::Result<()> {
        self.data(
            &[0; BLOCK_BYTES]
                [..(self.position.next_multiple_of(BLOCK_BYTES as u64) - self.position) as usize],
        )
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.pad()?;
        self.data(&[0; 2 * BLOCK_BYTES])?;
        self.output.flush()
    }

    pub(super) fn member(&mut self, member: &Member) -> io::Result<()> {
        let mut description =
            Description { header: Header::new_ustar(), records: Records::default() };
        let map = description.describe(member)?;
        let Description { header, records } = description;
        let (records, mut extended) = (records.to_bytes(), header.clone());
        extended.set_entry_type(EntryType::XHeader);
        extended.set_size(records.len() as u64);
        put_text(&mut extended.as_old_mut().name, b"PaxHeader");
        for (mut header, body) in [(extended, records), (header, map)] {
            header.set_cksum();
            self.pad()?;
            self.data(header.as_bytes())?;
            self.data(&body)?;
        }
        Ok(())
    }
}

/// Returns whether all of it fitted.
fn put_text(field: &mut [u8], text: &[u8]) -> bool {
    field
        .iter_mut()
        .zip(text.iter().chain(std::iter::repeat(&0)))
        .for_each(|(to, from)| *to = *from);
    text.len() <= field.len()
}

struct Description {
    header: Header,
    records: Records,
}

impl Description {
    /// Returns what must come in front of the member's data.
    fn describe(&mut self, member: &Member) -> io::Result<Vec<u8>> {
        self.header.set_mode(acls::write(member, &mut self.records));
        self.header.set_size(0);
        self.header.set_mtime(member.modified.seconds.clamp(0, NUMBER_MAX as i64) as u64);
        self.records.push("mtime", pax::time_text(member.modified));
        member
            .accessed
            .into_iter()
            .for_each(|time| self.records.push("atime", pax::time_text(time)));
        let (uid, gid) = (
            self.number("uid", member.uid.into(), ID_MAX.into()),
            self.number("gid", member.gid.into(), ID_MAX.into()),
        );
        self.header.set_uid(uid);
        self.header.set_gid(gid);
        for (name, value) in &member.xattrs {
            self.records.push([XATTR_PREFIX, b"user.", &pax::escape(name)].concat(), value);
        }
        self.header.set_entry_type(entry_type(&member.content));
        match &member.content {
            Content::File { size_bytes, extents } => {
                return Ok(self.file(&member.path, *size_bytes, extents));
            }
            Content::Symlink(target) | Content::HardLink(target)
                if !put_text(&mut self.header.as_old_mut().linkname, target) =>
            {
                self.text("linkpath", target);
            }
            Content::BlockDevice(device) | Content::CharDevice(device) => {
                self.header.set_device_major(device.major)?;
                self.header.set_device_minor(device.minor)?;
            }
            _ => {}
        }
        self.path(
            &[&member.path[..], if member.content == Content::Directory { b"/" } else { b"" }]
                .concat(),
        );
        Ok(Vec::new())
    }

    fn file(&mut self, path: &[u8], size_bytes: u64, extents: &[Extent]) -> Vec<u8> {
        let (data_bytes, mut map) =
            (extents.iter().map(|extent| extent.length).sum::<u64>(), Vec::new());
        if data_bytes == size_bytes {
            self.path(path);
        } else {
            // A reader that knows nothing of holes then leaves a file that is plainly not the real one.
            self.path(b"GNUSparseFile.0/data");
            [("major", 1), ("minor", 0), ("realsize", size_bytes)].iter().for_each(
                |(key, value)| self.records.push(format!("GNU.sparse.{key}"), value.to_string()),
            );
            self.text("GNU.sparse.name", path);
            let last = Extent { offset: size_bytes, length: 0 };
            let lines = extents
                .iter()
                .chain([&last])
                .map(|extent| format!("{}\n{}\n", extent.offset, extent.length));
            map = format!("{}\n{}", extents.len() + 1, String::from_iter(lines)).into_bytes();
            map.resize(map.len().next_multiple_of(BLOCK_BYTES), 0);
        }
        let size = self.number("size", data_bytes + map.len() as u64, NUMBER_MAX);
        self.header.set_size(size);
        map
    }

    /// What to put in the header's field. A larger value goes in a record.
    fn number(&mut self, key: &str, value: u64, field_max: u64) -> u64 {
        if value > field_max {
            self.records.push(key, value.to_string());
        }
        value.min(field_max)
    }

    fn path(&mut self, path: &[u8]) {
        if !put_text(&mut self.header.as_old_mut().name, path) {
            self.text("path", path);
        }
    }

    fn text(&mut self, key: &str, text: &[u8]) {
        if str::from_utf8(text).is_err() {
            self.records.0.insert(0, (b"hdrcharset".into(), b"BINARY".into()));
        }
        self.records.push(key, text);
    }
}

fn entry_type(content: &Content) -> EntryType {
    match content {
        Content::File { .. } => EntryType::Regular,
        Content::Directory => EntryType::Directory,
        Content::Symlink(_) => EntryType::Symlink,
        Content::HardLink(_) => EntryType::Link,
        Content::BlockDevice(_) => EntryType::Block,
        Content::CharDevice(_) => EntryType::Char,
        Content::Fifo => EntryType::Fifo,
    }
}
