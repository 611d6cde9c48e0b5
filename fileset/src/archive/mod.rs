//! A store as a tar stream, and back, with owners, times, links, holes, extended attributes and ACLs.
//!
//! [`dump`] writes POSIX pax. [`load`] reads that, ustar and GNU's format, with each of GNU's four
//! ways of recording holes. The `tar` crate supplies the header's fields. The stream is read here,
//! because that crate has no pax holes, and splits a pax value at any newline in it.

mod acls;
mod dump;
mod load;
mod member;
mod pax;
mod reader;
mod writer;

use std::io;

use serde::{Deserialize, Serialize};

pub use dump::dump;
pub use load::{Hidden, load};

const BLOCK_BYTES: usize = 512;
const IO_BYTES: usize = 1 << 20;
const WARNINGS: usize = 20;

#[derive(Debug, thiserror::Error)]
pub enum ArchiveError {
    #[error("{path}: {cause}")]
    Member { path: String, cause: String },
    #[error("{0}")]
    Format(String),
    #[error(transparent)]
    Store(#[from] crate::Error),
    #[error(transparent)]
    Stream(#[from] io::Error),
}

type Result<T> = std::result::Result<T, ArchiveError>;

fn shown(path: &[u8]) -> String {
    String::from_utf8_lossy(path).escape_debug().to_string()
}

impl ArchiveError {
    /// Names the file that the trouble is with.
    fn at(self, path: &[u8]) -> Self {
        match self {
            Self::Format(_) | Self::Store(_) => {
                Self::Member { path: shown(path), cause: self.to_string() }
            }
            other => other,
        }
    }
}

fn malformed<T>(what: &str) -> Result<T> {
    Err(ArchiveError::Format(what.into()))
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub objects: u64,
    pub data_bytes: u64,
    /// The first few things that were left out, or that changed while they were read.
    pub warnings: Vec<String>,
    pub warning_count: u64,
    /// How many files a dump left out because they could not be read. Their warnings come first.
    pub damaged: u64,
}

impl Summary {
    fn warn_first(&mut self, path: &[u8], what: &str) {
        self.warnings.truncate(WARNINGS - 1);
        self.warn(path, what);
        self.warnings.rotate_right(1);
    }

    fn warn(&mut self, path: &[u8], what: &str) {
        self.warning_count += 1;
        if self.warnings.len() < WARNINGS {
            self.warnings.push(format!("{}: {what}", shown(path)));
        }
    }
}
