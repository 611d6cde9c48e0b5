//! Identifiers. None of them names a server, a device or a path, so all survive a move.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A fileset. Chosen at random, so that it is unique across cells too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FilesetId(pub u64);

/// Changes only when all of a fileset's handles must die.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct FilesetGeneration(pub u32);

/// An object within its [`ObjectSpace`]. Clients see it as the inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId(pub u64);

/// Tells apart the objects that have had one [`ObjectId`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectGeneration(pub u64);

/// One object, for all time: once it is deleted, no other has this value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Change(pub u64);

impl fmt::Display for FilesetId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FilesetId {
    /// An id that is the same wherever and whenever it is worked out from the same parts.
    pub fn derive(parts: &[&[u8]]) -> Self {
        Self(crate::name::hash64(&parts.concat()))
    }
}

/// As it is displayed: neither TOML nor JavaScript has room for all 64-bit numbers.
impl Serialize for FilesetId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for FilesetId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        u64::from_str_radix(&String::deserialize(deserializer)?, 16)
            .map(Self)
            .map_err(serde::de::Error::custom)
    }
}
