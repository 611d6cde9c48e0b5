//! A fileset is an ordered map from keys to rows. All the rows of one object are neighbours.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::blocks::{BLOCK_BYTES, BlockList, PoolIndex};
use super::wire::{Wire, wire};
use crate::{
    Attrs, Change, Cookie, CreateVerifier, Device, Error, Kind, Name, ObjectId, ObjectRef, Result,
    Timestamp,
};

/// What the quota is charged for an object and for a name, so that it bounds empty files too.
pub(crate) const OBJECT_CHARGE_BYTES: u64 = 256;
pub(crate) const ENTRY_CHARGE_BYTES: u64 = 128;
const XATTR_CHARGE_BYTES: u64 = 32;
const INLINE_UNIT_BYTES: u64 = 512;

/// Holds the rows that belong to no object. No file system has an inode 0.
pub(crate) const NO_OBJECT: ObjectId = ObjectId(0);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Part {
    Inode = 0,
    /// By cookie and name.
    Entry = 1,
    /// A small file's data or a link's target. It stands in for block 0.
    Inline = 2,
    Chunk = 3,
    Xattr = 4,
    Totals = 5,
    /// By the id of an object that has no name.
    Orphan = 6,
    /// Sorts after an object's rows, and is never stored.
    End = 7,
}

/// Keys sort as their encodings do.
#[derive(Clone, Debug, Eq)]
pub(crate) struct Key {
    pub object: ObjectId,
    pub part: Part,
    pub index: u64,
    pub name: Box<[u8]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Row {
    Inode {
        inode: Arc<Inode>,
    },
    Entry {
        child: ObjectId,
    },
    Bytes {
        bytes: Bytes,
    },
    /// Has no holes at its end, and is not empty.
    Chunk {
        blocks: Arc<BlockList>,
    },
    Totals {
        totals: Totals,
    },
    Orphan,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Inode {
    pub object: ObjectRef,
    pub kind: Kind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size_bytes: u64,
    pub device: Device,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub change: Change,
    /// Of a directory. The root of a promoted fileset remembers the one that it had.
    pub parent: Option<ObjectRef>,
    pub verifier: Option<CreateVerifier>,
    /// Where a placement rule sends the data because of the file's name.
    pub pool: Option<PoolIndex>,
    /// Deleted, though some of its rows are still to be removed.
    pub doomed: bool,
    pub holds: Holdings,
}

/// A summary of an object's other rows. Applying an update keeps it true.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Holdings {
    pub blocks: u64,
    pub inline_bytes: u64,
    pub xattr_bytes: u64,
}

/// A summary of a fileset's rows. Applying an update keeps it true.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Totals {
    pub used_bytes: u64,
    pub objects: u64,
}

wire!(struct Inode {
    object, kind, mode, uid, gid, links, size_bytes, device, accessed, modified, changed, change,
    parent, verifier, pool, doomed, holds,
});
wire!(struct Holdings { blocks, inline_bytes, xattr_bytes });
wire!(struct Totals { used_bytes, objects });
wire!(enum Row {
    1 => Inode { inode }, 2 => Entry { child }, 3 => Bytes { bytes }, 4 => Chunk { blocks },
    5 => Totals { totals }, 6 => Orphan {},
});

impl Key {
    pub(crate) fn new(object: ObjectId, part: Part, index: u64) -> Self {
        Self { object, part, index, name: Box::default() }
    }

    pub(crate) fn inode(object: ObjectId) -> Self {
        Self::new(object, Part::Inode, 0)
    }

    pub(crate) fn entry(dir: ObjectId, name: &Name) -> Self {
        Self { name: name.as_bytes().into(), ..Self::new(dir, Part::Entry, name.cookie().0) }
    }

    pub(crate) fn inline(object: ObjectId) -> Self {
        Self::new(object, Part::Inline, 0)
    }

    pub(crate) fn chunk(file: ObjectId, index: u64) -> Self {
        Self::new(file, Part::Chunk, index)
    }

    pub(crate) fn xattr(object: ObjectId, key: &[u8]) -> Self {
        Self { name: key.into(), ..Self::new(object, Part::Xattr, 0) }
    }

    pub(crate) fn totals() -> Self {
        Self::new(NO_OBJECT, Part::Totals, 0)
    }

    pub(crate) fn orphan(object: ObjectId) -> Self {
        Self::new(NO_OBJECT, Part::Orphan, object.0)
    }

    pub(crate) fn everything() -> Range<Self> {
        Self::inode(NO_OBJECT)..Self::new(ObjectId(u64::MAX), Part::End, 0)
    }

    pub(crate) fn all_of(object: ObjectId) -> Range<Self> {
        Self::inode(object)..Self::new(object, Part::End, 0)
    }

    pub(crate) fn entries(dir: ObjectId, after: Cookie) -> Range<Self> {
        Self::new(dir, Part::Entry, after.0.saturating_add(1))..Self::inline(dir)
    }

    pub(crate) fn chunks(file: ObjectId, chunks: Range<u64>) -> Range<Self> {
        Self::chunk(file, chunks.start)..Self::chunk(file, chunks.end)
    }

    pub(crate) fn xattrs(object: ObjectId) -> Range<Self> {
        Self::new(object, Part::Xattr, 0)..Self::new(object, Part::Totals, 0)
    }

    pub(crate) fn orphans() -> Range<Self> {
        Self::orphan(NO_OBJECT)..Self::new(NO_OBJECT, Part::End, 0)
    }

    fn parts(&self) -> (ObjectId, Part, u64, Option<&[u8]>) {
        (self.object, self.part, self.index, Some(&*self.name).filter(|name| !name.is_empty()))
    }

    pub(crate) fn entry_name(&self) -> Result<Name> {
        Name::new(&self.name).map_err(|_| self.damaged())
    }

    pub(crate) fn damaged(&self) -> Error {
        Error::Io(format!("the {:?} record of object {} is damaged", self.part, self.object.0))
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let (object, index) = (self.object.0.to_be_bytes(), self.index.to_be_bytes());
        let index = if self.part.is_indexed() { &index[..] } else { &[] };
        [&object[..], &[self.part as u8], index, &self.name].concat()
    }

    pub(crate) fn from_bytes(mut bytes: &[u8]) -> Option<Self> {
        use Part::*;
        let object = ObjectId(u64::from_be_bytes(Wire::take(&mut bytes)?));
        let parts = [Inode, Entry, Inline, Chunk, Xattr, Totals, Orphan];
        let part = *parts.get(usize::from(*bytes.split_off_first()?))?;
        let index = if part.is_indexed() { u64::from_be_bytes(Wire::take(&mut bytes)?) } else { 0 };
        Some(Self { object, part, index, name: bytes.into() })
    }
}

/// Most keys have no name. `memcmp` takes a slow path on the dangling pointer of an empty one, so
/// those are compared without it.
impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        self.parts().cmp(&other.parts())
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.parts() == other.parts()
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.parts().hash(hasher);
    }
}

impl Part {
    fn is_indexed(self) -> bool {
        matches!(self, Self::Entry | Self::Chunk | Self::Orphan)
    }
}

impl Row {
    pub(crate) fn blocks(&self) -> Option<&BlockList> {
        match self {
            Self::Chunk { blocks } => Some(blocks),
            _ => None,
        }
    }

    /// What the row adds to its object.
    pub(crate) fn holdings(&self, key: &Key) -> Holdings {
        let mut holds = Holdings::default();
        match self {
            Self::Chunk { blocks } => holds.blocks = blocks.charged_blocks(),
            Self::Bytes { bytes } if key.part == Part::Inline => {
                holds.inline_bytes = (bytes.len() as u64).next_multiple_of(INLINE_UNIT_BYTES);
            }
            Self::Bytes { bytes } => {
                holds.xattr_bytes = XATTR_CHARGE_BYTES + (key.name.len() + bytes.len()) as u64;
            }
            _ => {}
        }
        holds
    }

    /// What the row adds to its fileset.
    pub(crate) fn totals(&self, key: &Key) -> Totals {
        let holds = self.holdings(key);
        match self {
            Self::Inode { .. } => Totals { used_bytes: OBJECT_CHARGE_BYTES, objects: 1 },
            Self::Entry { .. } => Totals { used_bytes: ENTRY_CHARGE_BYTES, objects: 0 },
            _ => Totals { used_bytes: holds.data_bytes() + holds.xattr_bytes, objects: 0 },
        }
    }
}

/// Roughly, with the table that holds it.
pub(crate) fn memory_bytes(key: &Key, row: Option<&Row>) -> usize {
    const TABLE_BYTES: usize = 160;
    let heap_bytes = match row {
        Some(Row::Inode { .. }) => size_of::<Inode>() + 32,
        Some(Row::Bytes { bytes }) => bytes.len() + 48,
        Some(Row::Chunk { blocks }) => size_of_val(&blocks.0[..]) + 64,
        _ => 0,
    };
    TABLE_BYTES + key.name.len() + heap_bytes
}

impl Holdings {
    pub(crate) fn data_bytes(self) -> u64 {
        self.blocks * BLOCK_BYTES + self.inline_bytes
    }

    pub(crate) fn exchange(&mut self, old: Self, new: Self) {
        self.blocks = (self.blocks + new.blocks).saturating_sub(old.blocks);
        self.inline_bytes = (self.inline_bytes + new.inline_bytes).saturating_sub(old.inline_bytes);
        self.xattr_bytes = (self.xattr_bytes + new.xattr_bytes).saturating_sub(old.xattr_bytes);
    }
}

impl Totals {
    pub(crate) fn exchange(&mut self, old: Self, new: Self) {
        self.used_bytes = (self.used_bytes + new.used_bytes).saturating_sub(old.used_bytes);
        self.objects = (self.objects + new.objects).saturating_sub(old.objects);
    }
}

impl Inode {
    /// With one name, owned by root, and with no permissions.
    pub(crate) fn new(object: ObjectRef, kind: Kind, now: Timestamp, change: Change) -> Self {
        let is_dir = kind == Kind::Directory;
        Self {
            object,
            kind,
            mode: 0,
            uid: 0,
            gid: 0,
            links: if is_dir { 2 } else { 1 },
            size_bytes: if is_dir { BLOCK_BYTES } else { 0 },
            device: Device::default(),
            accessed: now,
            modified: now,
            changed: now,
            change,
            parent: None,
            verifier: None,
            pool: None,
            doomed: false,
            holds: Holdings::default(),
        }
    }

    pub(crate) fn id(&self) -> ObjectId {
        self.object.id
    }

    pub(crate) fn is_dir(&self) -> bool {
        self.kind == Kind::Directory
    }

    pub(crate) fn require_dir(&self) -> Result<()> {
        if self.is_dir() { Ok(()) } else { Err(Error::NotDirectory) }
    }

    pub(crate) fn require_file(&self) -> Result<()> {
        match self.kind {
            Kind::File => Ok(()),
            Kind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    /// The same whether the first block is inline or not, since copies differ in that.
    fn used_bytes(&self) -> u64 {
        match self.holds.data_bytes() {
            0 => 0,
            _ if self.size_bytes <= BLOCK_BYTES => {
                self.size_bytes.next_multiple_of(INLINE_UNIT_BYTES)
            }
            bytes => bytes.next_multiple_of(BLOCK_BYTES),
        }
    }

    pub(crate) fn attrs(&self, change_floor: Change) -> Attrs {
        Attrs {
            object: self.object,
            kind: self.kind,
            mode: self.mode,
            uid: self.uid,
            gid: self.gid,
            links: self.links,
            size_bytes: self.size_bytes,
            used_bytes: self.used_bytes(),
            device: self.device,
            accessed: self.accessed,
            modified: self.modified,
            changed: self.changed,
            change: self.change.max(change_floor),
        }
    }
}
