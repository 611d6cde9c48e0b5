//! One file of a journal: its records, and the marks that say how far it had been synced.
//!
//! A crash can tear only what was written after the last sync. So a mark is written after each sync,
//! and a bad record with a mark behind it is damage and not a torn write.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

const MAGIC: &[u8] = b"GLJ";
/// Version 1 has no marks.
const VERSION: u8 = 2;
/// Stands where a record has its length, and is longer than any.
const MARK: &[u8; 4] = b"SYNC";
pub(super) const MARK_BYTES: usize = 8;
/// Zeros are written this far ahead, so that most syncs change none of the file's metadata.
const GROWTH_BYTES: u64 = 256 << 10;

pub(super) struct OpenFile {
    file: File,
    salt: u32,
    /// The end of the last mark.
    pub offset: u64,
    length_bytes: u64,
}

/// What can be read of a file.
pub(super) struct Parsed<R> {
    /// Up to the first that is not whole.
    pub records: Vec<R>,
    pub good_bytes: usize,
    /// More than that had been synced.
    pub is_damaged: bool,
}

impl OpenFile {
    pub(super) fn create(path: &Path) -> io::Result<Self> {
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        Ok(Self { file, salt: salt_of(path), offset: 0, length_bytes: 0 })
    }

    /// Writes the good part again: it may be only in the page cache, which keeps what failed to be written.
    pub(super) fn resume(path: &Path, mut good: Vec<u8>) -> io::Result<Self> {
        let (file, length_bytes) = (OpenOptions::new().write(true).open(path)?, good.len() as u64);
        good[MAGIC.len()] = VERSION;
        file.set_len(length_bytes)?;
        file.write_all_at(&good, 0)?;
        file.sync_all()?;
        Ok(Self { file, salt: salt_of(path), offset: length_bytes, length_bytes })
    }

    /// The bytes are on disk when it returns.
    pub(super) fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        static ZEROS: [u8; 4096] = [0; _];
        self.file.write_all_at(bytes, self.offset)?;
        self.offset += bytes.len() as u64;
        if self.offset > self.length_bytes {
            self.length_bytes = self.offset;
            // A page at a time: one large folio would be written out again for each record in it.
            while bytes.len() < GROWTH_BYTES as usize
                && !self.length_bytes.is_multiple_of(GROWTH_BYTES)
            {
                let zeros = &ZEROS[self.length_bytes as usize % ZEROS.len()..];
                self.file.write_all_at(zeros, self.length_bytes)?;
                self.length_bytes += zeros.len() as u64;
            }
        }
        self.file.sync_data()?;
        // The mark reaches the disk with the next sync, or when the kernel writes it back.
        self.file.write_all_at(&mark(self.salt, self.offset), self.offset)?;
        self.offset += MARK_BYTES as u64;
        Ok(())
    }
}

pub(super) fn header() -> Vec<u8> {
    [MAGIC, &[VERSION]].concat()
}

/// Comes from the random name of the family's directory, which clients do not know. So no file's
/// data can pass for a mark.
fn salt_of(path: &Path) -> u32 {
    let family = path.ancestors().nth(2).and_then(Path::file_name).unwrap_or_default();
    crc32fast::hash(family.as_bytes())
}

fn mark(salt: u32, offset: u64) -> [u8; MARK_BYTES] {
    let mut sum = crc32fast::Hasher::new_with_initial(salt);
    sum.update(&[VERSION]);
    sum.update(&offset.to_le_bytes());
    let mut mark = [0; MARK_BYTES];
    mark[..4].copy_from_slice(MARK);
    mark[4..].copy_from_slice(&sum.finalize().to_le_bytes());
    mark
}

pub(super) fn frame(record: &impl Serialize, mut out: Vec<u8>) -> io::Result<Vec<u8>> {
    let start = out.len();
    out.extend([0; 8]);
    postcard::to_io(record, &mut out).map_err(io::Error::other)?;
    let (head, body) = out[start..].split_at_mut(8);
    head[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
    head[4..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    Ok(out)
}

/// Fails with [`ErrorKind::Unsupported`] if a newer version has written the file at `path`.
pub(super) fn parse<R: DeserializeOwned>(path: &Path, bytes: &[u8]) -> io::Result<Parsed<R>> {
    let too_new = || {
        io::Error::new(ErrorKind::Unsupported, "a newer version of Glamour has written its journal")
    };
    let salt = salt_of(path);
    let is_mark =
        |at: usize| bytes[at..].starts_with(MARK) && bytes[at..].starts_with(&mark(salt, at as _));
    let is_marked_after = |at: usize| (at..bytes.len()).any(is_mark);
    let mut records = Vec::new();
    let mut at = match bytes.strip_prefix(MAGIC).and_then(<[u8]>::first) {
        Some(1..=VERSION) => MAGIC.len() + 1,
        Some(1..) if !is_marked_after(0) => return Err(too_new()),
        _ => return Ok(Parsed { records, good_bytes: 0, is_damaged: is_marked_after(0) }),
    };
    loop {
        if is_mark(at) {
            at += MARK_BYTES;
        } else if let Some(body) = unframe(&bytes[at..]) {
            records.push(postcard::from_bytes(body).map_err(|_| too_new())?);
            at += 8 + body.len();
        } else {
            return Ok(Parsed { records, good_bytes: at, is_damaged: is_marked_after(at) });
        }
    }
}

fn unframe(bytes: &[u8]) -> Option<&[u8]> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (sum, rest) = rest.split_first_chunk()?;
    let body = rest.get(..u32::from_le_bytes(*length) as usize)?;
    (!body.is_empty() && crc32fast::hash(body) == u32::from_le_bytes(*sum)).then_some(body)
}
