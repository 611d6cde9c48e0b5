//! Identifiers. None of them names a server, a device or a path, so all survive a move.

use std::fmt;

/// A fileset. Chosen at random, so that it is unique across cells too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FilesetId(pub u64);

/// Changes only when all of a fileset's handles must die.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FilesetGeneration(pub u32);

/// An object within its [`ObjectSpace`]. Clients see it as the inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId(pub u64);

/// Tells apart the objects that have had one [`ObjectId`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectGeneration(pub u64);

/// One object, for all time: once it is deleted, no other has this value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectRef {
    pub id: ObjectId,
    pub generation: ObjectGeneration,
}

/// The set of filesets in which equal [`ObjectRef`]s mean the same object.
///
/// A subtree that becomes a fileset stays in its parent's space, so opens and locks hold through
/// old and new handles alike. A copy that can diverge gets a space of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectSpace(pub u64);

/// Grows whenever an object's data or attributes change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Change(pub u64);

impl fmt::Display for FilesetId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
