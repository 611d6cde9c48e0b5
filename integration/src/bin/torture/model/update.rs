//! The changes that can be made to a file's contents.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;

#[derive(Clone)]
pub(crate) enum Update {
    Write {
        offset: usize,
        data: Bytes,
    },
    /// `data` is what `source` has at `source_offset`.
    Clone {
        source: String,
        source_offset: usize,
        offset: usize,
        data: Bytes,
    },
    Truncate {
        size: usize,
    },
    Punch {
        offset: usize,
        length: usize,
    },
    Allocate {
        offset: usize,
        length: usize,
    },
}

impl Update {
    /// A write whose data is its own number, repeated. The period is odd, so a block that is in the
    /// wrong place shows too.
    pub(crate) fn write(offset: usize, length: usize) -> Self {
        static WRITES: AtomicU64 = AtomicU64::new(1);
        let label = format!("<w{:010}>", WRITES.fetch_add(1, Ordering::Relaxed));
        let data = Bytes::from(label.repeat(length.div_ceil(label.len()))).slice(..length);
        Self::Write { offset, data }
    }

    pub(crate) fn applied_to(&self, before: &[u8]) -> Bytes {
        let resized = |size: usize| {
            let (mut contents, kept) = (vec![0; size], size.min(before.len()));
            contents[..kept].copy_from_slice(&before[..kept]);
            contents
        };
        let overwritten = |offset: usize, data: &[u8]| {
            let mut contents = resized(before.len().max(offset + data.len()));
            contents[offset..][..data.len()].copy_from_slice(data);
            contents
        };
        Bytes::from(match *self {
            Self::Write { offset, ref data } | Self::Clone { offset, ref data, .. } => {
                overwritten(offset, data)
            }
            Self::Truncate { size } => resized(size),
            Self::Punch { offset, length } => {
                let [start, end] = [offset, offset + length].map(|it| it.min(before.len()));
                overwritten(start, &vec![0; end - start])
            }
            Self::Allocate { offset, length } => resized(before.len().max(offset + length)),
        })
    }

    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Self::Write { .. } => "write",
            Self::Clone { .. } => "clone",
            Self::Truncate { .. } => "truncate",
            Self::Punch { .. } => "punch",
            Self::Allocate { .. } => "allocate",
        }
    }
}

impl fmt::Display for Update {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} ", self.kind())?;
        match self {
            Self::Write { offset, data } => {
                write!(out, "{offset}..{} {}", offset + data.len(), excerpt(data, 0))
            }
            Self::Clone { source, source_offset, offset, data } => {
                write!(out, "{offset}..{} from {source} at {source_offset}", offset + data.len())
            }
            Self::Truncate { size } => write!(out, "to {size}"),
            Self::Punch { offset, length } | Self::Allocate { offset, length } => {
                write!(out, "{offset}..{}", offset + length)
            }
        }
    }
}

/// Enough of `contents`, from `offset` on, to show which write it is from.
pub(super) fn excerpt(contents: &[u8], offset: usize) -> String {
    let rest = &contents[offset.min(contents.len())..];
    format!("\"{}\"", rest[..rest.len().min(25)].escape_ascii()).replace("\\x00", "_")
}
