//! A range of a file as it is stored: its bytes, and which of them are holes.

use std::ops::Range;

use bytes::Bytes;
use fileset::{ObjectRef, Region, Store};

use crate::protocol::Hash;

/// The smallest hole that can be kept.
pub(crate) const BLOCK_BYTES: u64 = fileset::managed::BLOCK_BYTES;

pub(crate) struct Span {
    pub offset: u64,
    /// Shorter than was asked for if the file is.
    pub data: Bytes,
    /// The parts of `data` that are no holes.
    pub runs: Vec<Range<usize>>,
}

pub(crate) fn is_zero(bytes: &[u8]) -> bool {
    static ZEROS: [u8; BLOCK_BYTES as usize] = [0; _];
    bytes.chunks(ZEROS.len()).all(|block| *block == ZEROS[..block.len()])
}

pub(crate) fn read(
    store: &dyn Store,
    file: ObjectRef,
    bytes: Range<u64>,
) -> fileset::Result<Bytes> {
    Ok(store.read(file, bytes.start, (bytes.end - bytes.start) as u32)?.data)
}

/// Adds a range to a list, joined to the last one if it follows that.
pub(crate) fn append(runs: &mut Vec<Range<usize>>, range: Range<usize>) {
    match runs.last_mut() {
        Some(last) if last.end == range.start => last.end = range.end,
        _ => runs.push(range),
    }
}

impl Span {
    /// Only zeros can be a hole, so most files need no seek.
    pub(crate) fn read(
        store: &dyn Store,
        file: ObjectRef,
        bytes: Range<u64>,
    ) -> fileset::Result<Self> {
        let (offset, data) = (bytes.start, read(store, file, bytes)?);
        let (mut runs, mut next_data) = (Vec::new(), None);
        for start in (0..data.len()).step_by(BLOCK_BYTES as usize) {
            let end = data.len().min(start + BLOCK_BYTES as usize);
            if is_zero(&data[start..end]) {
                let at = offset + start as u64;
                if next_data.is_none_or(|next| next < at) {
                    next_data = Some(store.seek(file, at, Region::Data)?.unwrap_or(u64::MAX));
                }
                if next_data >= Some(offset + end as u64) {
                    continue;
                }
            }
            append(&mut runs, start..end);
        }
        Ok(Self { offset, data, runs })
    }

    pub(crate) fn digest(&self) -> Hash {
        let mut hasher = blake3::Hasher::new();
        for run in &self.runs {
            hasher.update(&(run.start as u64).to_be_bytes());
            hasher.update(blake3::hash(&self.data[run.clone()]).as_bytes());
        }
        hasher.update(&(self.data.len() as u64).to_be_bytes()).finalize().into()
    }

    /// As offsets in the file.
    pub(crate) fn holes(&self) -> impl Iterator<Item = Range<u64>> {
        let starts = [0].into_iter().chain(self.runs.iter().map(|run| run.end));
        let ends = self.runs.iter().map(|run| run.start).chain([self.data.len()]);
        let holes = starts.zip(ends).filter(|(start, end)| start < end);
        holes.map(|(start, end)| self.offset + start as u64..self.offset + end as u64)
    }
}
