//! How a record lies in a log file, and how the records are found again after a crash.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::damage;
use super::{OrFailed, if_found};
use crate::managed::format::VERSION;
use crate::managed::format::update::{Sequence, Update};
use crate::managed::format::wire::{Wire, wire};
use crate::{Error, Result};

const MAGIC: [u8; 4] = [b'G', b'L', b'G', VERSION];
/// The magic number, the checksum and the length.
const HEADER_BYTES: usize = 12;
const ALIGNMENT_BYTES: usize = 8;

pub(crate) struct Record {
    pub sequence: Sequence,
    /// How far the log was on disk when this record was made.
    pub log_synced: Sequence,
    /// How far the blocks that records do not carry were on disk.
    pub blocks_synced: Sequence,
    pub update: Option<Update>,
}

wire!(struct Record { sequence, log_synced, blocks_synced, update });

pub(crate) fn log_paths(dir: &Path) -> [PathBuf; 2] {
    ["log.0", "log.1"].map(|name| dir.join(name))
}

/// Says how far the log has been synced. It is written after each sync and is not synced itself,
/// so it may be behind the truth but never ahead of it.
pub(super) fn mark_path(dir: &Path) -> PathBuf {
    dir.join("log.synced")
}

/// It has a fixed length, so that each replaces all of the last.
pub(super) fn mark(salt: u32, synced: Sequence) -> Vec<u8> {
    let sequence = synced.0.to_le_bytes();
    [&sequence[..], &checksum(salt, &sequence).to_le_bytes()].concat()
}

fn read_mark(dir: &Path, salt: u32) -> Option<Sequence> {
    let bytes = std::fs::read(mark_path(dir)).ok()?;
    let synced = Sequence(u64::from_le_bytes(*bytes.first_chunk()?));
    (bytes == mark(salt, synced)).then_some(synced)
}

impl Record {
    pub(super) fn frame(&self, salt: u32, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend(MAGIC);
        out.resize(start + HEADER_BYTES, 0);
        self.put(out);
        let length = (out.len() - start - HEADER_BYTES) as u32;
        out[start + 8..][..4].copy_from_slice(&length.to_le_bytes());
        let sum = checksum(salt, &out[start + 8..]);
        out[start + 4..][..4].copy_from_slice(&sum.to_le_bytes());
        out.resize(out.len().next_multiple_of(ALIGNMENT_BYTES), 0);
    }
}

fn checksum(salt: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(salt);
    hasher.update(bytes);
    hasher.finalize()
}

/// The body of the frame at the start of `bytes`, if a whole one is there.
fn unframe(salt: u32, bytes: &[u8]) -> Option<&[u8]> {
    let (sum, summed) = bytes.strip_prefix(&MAGIC)?.split_first_chunk()?;
    let (length, rest) = summed.split_first_chunk()?;
    let body = rest.get(..u32::from_le_bytes(*length) as usize)?;
    (checksum(salt, &summed[..4 + body.len()]) == u32::from_le_bytes(*sum)).then_some(body)
}

/// The records that follow `applied`, up to the first that did not reach the disk.
pub(crate) fn read_log(dir: &Path, salt: u32, applied: Sequence) -> Result<Vec<Record>> {
    let (mut found, mut is_emptied) = (BTreeMap::new(), true);
    for path in log_paths(dir) {
        let bytes = if_found(std::fs::read(&path)).or_failed("read", &path)?.unwrap_or_default();
        is_emptied &= bytes.is_empty();
        let mut offset = 0;
        while offset < bytes.len() {
            let body = unframe(salt, &bytes[offset..]);
            offset += body.map_or(1, |body| HEADER_BYTES + body.len());
            offset = offset.next_multiple_of(ALIGNMENT_BYTES);
            let Some(body) = body else { continue };
            let record = Record::decode(body).ok_or_else(|| damaged(dir))?;
            if record.sequence > applied {
                found.insert(record.sequence, record);
            }
        }
    }
    let (mut records, mut next) = (Vec::new(), applied.next());
    while let Some(record) = found.remove(&next) {
        records.push(record);
        next = next.next();
    }
    // A crash can leave gaps only in what was never synced.
    let is_damaged = found.values().any(|later| later.log_synced >= next)
        || !is_emptied && read_mark(dir, salt).is_some_and(|synced| synced >= next);
    if is_damaged { Err(damaged(dir)) } else { Ok(records) }
}

fn damaged(dir: &Path) -> Error {
    damage::damaged(format!(
        "the log in {} lacks updates that were synced; emptying log.0 and log.1 gives up the updates in them",
        dir.display()
    ))
}
