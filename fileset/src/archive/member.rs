//! One entry of an archive, whichever dialect it came in.

use super::IO_BYTES;
use crate::acl::Acl;
use crate::{Device, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Content {
    /// The extents' bytes follow in the stream. They are in order, and the rest of the file is holes.
    File {
        size_bytes: u64,
        extents: Vec<Extent>,
    },
    Directory,
    Symlink(Vec<u8>),
    /// Another name for an earlier member.
    HardLink(Vec<u8>),
    BlockDevice(Device),
    CharDevice(Device),
    Fifo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    pub offset: u64,
    pub length: u64,
}

impl Extent {
    /// The offset and length of each read or write that it takes.
    pub(super) fn pieces(self) -> impl Iterator<Item = (u64, usize)> {
        let count = move |done: u64| (self.length - done).min(IO_BYTES as u64) as usize;
        (0..self.length).step_by(IO_BYTES).map(move |done| (self.offset + done, count(done)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Member {
    pub path: Vec<u8>,
    pub content: Content,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub modified: Timestamp,
    pub accessed: Option<Timestamp>,
    /// Of the `user.` namespace, without that prefix.
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    pub acl: Option<Acl>,
    /// What it had in the archive that a store cannot keep.
    pub warnings: Vec<String>,
}
