//! Updates: changes to a fileset with every id, time and address already chosen.

use std::sync::Arc;

use bytes::Bytes;

use super::blocks::BlockList;
use super::row::Inode;
use super::wire::{Wire, wire};
use crate::{Change, FilesetId, Name, ObjectId, Timestamp};

/// An update's position in its family's log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Sequence(pub u64);

/// The last values that a family has given out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Counters {
    pub change: Change,
    pub object: ObjectId,
}

/// Applied whole or not at all.
#[derive(Clone, Debug)]
pub(crate) struct Update {
    pub fileset: FilesetId,
    pub counters: Counters,
    /// Always empty, and never read. It stays because it is part of the stored format.
    pub cause: Bytes,
    pub edits: Vec<Edit>,
}

/// `first` and `end` count blocks of the file.
#[derive(Clone, Debug)]
pub(crate) enum Edit {
    /// Makes the object or replaces its attributes. The inode's holdings are ignored.
    Inode {
        inode: Arc<Inode>,
    },
    /// Removes the object with all its rows.
    Forget {
        object: ObjectId,
    },
    Entry {
        dir: ObjectId,
        name: Name,
        child: Option<ObjectId>,
    },
    Xattr {
        object: ObjectId,
        key: Bytes,
        value: Option<Bytes>,
    },
    /// Replaces block 0 with bytes that are kept among the rows.
    Inline {
        object: ObjectId,
        bytes: Bytes,
    },
    /// `data` is what the blocks hold. A large write leaves it out, and is not written twice.
    Blocks {
        file: ObjectId,
        first: u64,
        blocks: BlockList,
        data: Option<Bytes>,
    },
    Discard {
        file: ObjectId,
        first: u64,
        end: u64,
    },
    /// Turns the holes in the range into reserved blocks.
    Reserve {
        file: ObjectId,
        first: u64,
        end: u64,
    },
    /// Makes the range the same blocks as those of `source` from `source_first` on.
    Share {
        file: ObjectId,
        first: u64,
        end: u64,
        source: ObjectId,
        source_first: u64,
    },
}

wire!(newtype Sequence);
wire!(struct Counters { change, object });
wire!(struct Update { fileset, counters, cause, edits });
wire!(enum Edit {
    1 => Inode { inode },
    2 => Forget { object },
    3 => Entry { dir, name, child },
    4 => Xattr { object, key, value },
    5 => Inline { object, bytes },
    6 => Blocks { file, first, blocks, data },
    7 => Discard { file, first, end },
    8 => Reserve { file, first, end },
    9 => Share { file, first, end, source, source_first },
});

impl Sequence {
    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl Counters {
    /// Follows the clock, as the change values of in-place directories do, but never goes back.
    pub(crate) fn next_change(&mut self, now: Timestamp) -> Change {
        self.change = Change(self.change.0.saturating_add(1).max(now.as_nanos()));
        self.change
    }
}
