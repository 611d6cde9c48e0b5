//! What a sender and a receiver say to each other.

mod frame;
mod wire;

use std::ops::Range;

use bytes::Bytes;
use fileset::managed::{LastIds, Record};
use fileset::{Change, Cookie, FilesetId, Name, ObjectId, ObjectRef, ObjectSpace};

pub use frame::MESSAGE_BYTES_MAX;
pub(crate) use frame::{Effort, Fault, open, seal};

use self::wire::wire;

/// The most of a file that one write or digest covers.
pub(crate) const SPAN_BYTES_MAX: u64 = 1 << 20;
/// The most file data that one request may have the receiver write, and read.
pub(crate) const WRITTEN_BYTES_MAX: u64 = 16 << 20;
pub(crate) const READ_BYTES_MAX: u64 = 64 << 20;

pub(crate) type Hash = [u8; 32];

/// A directory, and a name in it.
pub(crate) type Place = (ObjectRef, Name);

#[derive(Debug)]
pub(crate) struct Call {
    /// Keeps out what an earlier sender left on its way, and shows a sender that the receiver has
    /// lost what it was sent.
    pub session: u64,
    pub request: Request,
}

#[derive(Debug)]
pub(crate) enum Request {
    /// Goes on with the call's session if it is intact, and starts one otherwise.
    Hello {
        space: ObjectSpace,
        root: ObjectRef,
    },
    Touched {
        since: FilesetId,
    },
    /// `basis` is the snapshot in which to look for older versions of files.
    Survey {
        basis: Option<FilesetId>,
        questions: Vec<Question>,
    },
    Digests {
        spans: Vec<(ObjectRef, Range<u64>)>,
    },
    Signatures {
        parts: Vec<Signed>,
    },
    Apply {
        ops: Vec<Op>,
    },
    /// Ends a round: removes the nameless objects that are not in `keep`, checks, and syncs.
    Settle {
        keep: Vec<ObjectId>,
        last: Option<LastIds>,
        check: Check,
    },
    Keep {
        snapshot: FilesetId,
    },
    Discard {
        snapshot: FilesetId,
    },
}

#[derive(Debug)]
pub(crate) enum Reply {
    Done {},
    /// Trying again will not help.
    Refused {
        reason: String,
    },
    /// A new session may do better.
    Interrupted {
        reason: String,
    },
    Welcome {
        welcome: Welcome,
    },
    /// `None` if it may be any of them.
    Touched {
        objects: Option<Vec<ObjectId>>,
    },
    Surveyed {
        answers: Vec<Answer>,
    },
    /// `None` where the file is not held.
    Digests {
        digests: Vec<Option<Hash>>,
    },
    Signatures {
        signatures: Vec<Bytes>,
    },
    Settled {
        is_sound: bool,
    },
}

#[derive(Debug)]
pub(crate) struct Welcome {
    pub session: u64,
    pub target: FilesetId,
    /// Oldest first.
    pub snapshots: Vec<FilesetId>,
    pub is_empty: bool,
}

#[derive(Debug)]
pub(crate) struct Question {
    pub object: ObjectRef,
    pub change: Change,
    /// Where an older file that this one has replaced may be.
    pub place: Option<Place>,
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub held: Option<Held>,
    pub basis: Option<Basis>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Held {
    pub change: Change,
    pub parent: Option<ObjectRef>,
    pub has_data: bool,
}

/// A file at the destination that is likely to be much like one that is to be sent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Basis {
    pub snapshot: FilesetId,
    pub file: ObjectRef,
    pub size_bytes: u64,
}

/// Whole blocks of a basis.
#[derive(Debug)]
pub(crate) struct Signed {
    pub basis: Basis,
    pub bytes: Range<u64>,
    pub block_bytes: u32,
}

#[derive(Debug)]
pub(crate) enum Check {
    /// The source has changed meanwhile, so the target need not be a tree yet.
    Interim {},
    /// The target is a tree of objects that have each been read back whole.
    Tree {},
    /// The target's fingerprint, less that of its snapshot `since`, is this.
    Fingerprint { since: Option<FilesetId>, fingerprint: u128 },
}

#[derive(Debug)]
pub(crate) enum Op {
    Open {
        record: Record,
    },
    Entry {
        dir: ObjectRef,
        name: Name,
        child: Option<ObjectId>,
    },
    /// These are all the entries whose cookies are above `after`, up to and including `last`.
    Entries {
        dir: ObjectRef,
        after: Cookie,
        last: Cookie,
        entries: Vec<(Name, ObjectId)>,
    },
    /// The object has no other extended attributes than these.
    XattrKeys {
        object: ObjectRef,
        keys: Vec<Bytes>,
    },
    Xattr {
        object: ObjectRef,
        key: Bytes,
        value: Bytes,
    },
    Write {
        object: ObjectRef,
        offset: u64,
        basis: Option<Basis>,
        pieces: Vec<Piece>,
        hash: Hash,
    },
    Hole {
        file: ObjectRef,
        bytes: Range<u64>,
    },
    /// The holes among these bytes are reserved. It follows the file's writes and holes.
    Reserve {
        file: ObjectRef,
        bytes: Range<u64>,
    },
    /// Takes effect only when the rest of its request has been read back.
    Seal {
        object: ObjectRef,
        change: Change,
    },
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Piece {
    Literal { data: Bytes },
    Copy { bytes: Range<u64> },
}

impl Op {
    /// No less than it takes in a message.
    pub(crate) fn bytes_max(&self) -> u64 {
        /// More than any operation takes apart from its lists and data, and any item of a list.
        const PART_BYTES: u64 = 320;
        let piece_bytes = |piece: &Piece| match piece {
            Piece::Literal { data } => 8 + data.len() as u64,
            Piece::Copy { .. } => 32,
        };
        PART_BYTES
            + match self {
                Self::Entries { entries, .. } => entries.len() as u64 * PART_BYTES,
                Self::XattrKeys { keys, .. } => keys.len() as u64 * PART_BYTES,
                Self::Xattr { value, .. } => value.len() as u64,
                Self::Write { pieces, .. } => pieces.iter().map(piece_bytes).sum(),
                _ => 0,
            }
    }
}

impl Piece {
    pub(crate) fn length(&self) -> u64 {
        match self {
            Self::Literal { data } => data.len() as u64,
            Self::Copy { bytes } => bytes.end - bytes.start,
        }
    }
}

wire!(struct Call { session, request });
wire!(enum Request {
    1 => Hello { space, root },
    2 => Touched { since },
    3 => Survey { basis, questions },
    4 => Digests { spans },
    5 => Signatures { parts },
    6 => Apply { ops },
    7 => Settle { keep, last, check },
    8 => Keep { snapshot },
    9 => Discard { snapshot },
});
wire!(enum Reply {
    1 => Done {},
    2 => Refused { reason },
    3 => Interrupted { reason },
    4 => Welcome { welcome },
    5 => Touched { objects },
    6 => Surveyed { answers },
    7 => Digests { digests },
    8 => Signatures { signatures },
    9 => Settled { is_sound },
});
wire!(struct Welcome { session, target, snapshots, is_empty });
wire!(struct Question { object, change, place });
wire!(struct Answer { held, basis });
wire!(struct Held { change, parent, has_data });
wire!(struct Basis { snapshot, file, size_bytes });
wire!(struct Signed { basis, bytes, block_bytes });
wire!(enum Check { 1 => Interim {}, 2 => Tree {}, 3 => Fingerprint { since, fingerprint } });
wire!(enum Op {
    1 => Open { record },
    2 => Entry { dir, name, child },
    3 => Entries { dir, after, last, entries },
    4 => XattrKeys { object, keys },
    5 => Xattr { object, key, value },
    6 => Write { object, offset, basis, pieces, hash },
    7 => Hole { file, bytes },
    8 => Seal { object, change },
    9 => Reserve { file, bytes },
});
wire!(enum Piece { 1 => Literal { data }, 2 => Copy { bytes } });
