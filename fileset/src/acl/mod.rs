//! NFSv4 access control lists (RFC 8881, chapter 6).
//!
//! A store keeps one as an extended attribute under [`Acl::KEY`], so whatever copies an object copies
//! its list. An object without one is governed by its mode alone.

mod encoding;
mod foreign;
mod inherit;
mod mode;
mod posix;
#[cfg(test)]
mod tests;
mod to_posix;

use serde::{Deserialize, Serialize};

pub(crate) use foreign::{Imported, Names};
pub use mode::rights_of;
pub(crate) use posix::PosixAcl;

/// What an entry can allow or deny. On a directory the first three are to list it, to add a file and
/// to add a directory.
pub mod right {
    pub const READ: u32 = 0x1;
    pub const WRITE: u32 = 0x2;
    pub const APPEND: u32 = 0x4;
    pub const EXECUTE: u32 = 0x20;
    pub const DELETE_CHILD: u32 = 0x40;
    pub const WRITE_ATTRIBUTES: u32 = 0x100;
    pub const DELETE: u32 = 0x1_0000;
    pub const WRITE_ACL: u32 = 0x4_0000;
    pub const WRITE_OWNER: u32 = 0x8_0000;
    /// Reading the attributes and the list, and synchronizing, which nobody is refused.
    pub(super) const BASIC: u32 = 0x80 | 0x2_0000 | 0x10_0000;
    pub(super) const KNOWN: u32 = 0x1f_07ff;
}

const FILE_INHERIT: u32 = 0x1;
const DIRECTORY_INHERIT: u32 = 0x2;
const NO_PROPAGATE: u32 = 0x4;
const INHERIT_ONLY: u32 = 0x8;
const INHERITANCE: u32 = FILE_INHERIT | DIRECTORY_INHERIT | NO_PROPAGATE | INHERIT_ONLY;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acl(Vec<Entry>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Entry {
    allows: bool,
    /// A sum of the flags of [`INHERITANCE`].
    flags: u32,
    rights: u32,
    who: Who,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Who {
    Owner,
    OwningGroup,
    Everyone,
    Named(Party, u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Party {
    User,
    Group,
}

/// The rights that a list allows somebody, and those that it denies. It may do neither.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    pub allowed: u32,
    pub denied: u32,
}

/// Why some bytes are no list that a store can keep. It displays as what follows "the ACL".
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("is malformed")]
    Malformed,
    #[error("has too many entries")]
    TooLong,
    #[error("has an entry for audit or alarm, or a flag or a right that is not defined")]
    Unsupported,
    #[error("has an unknown name")]
    UnknownName,
}

impl Acl {
    /// No user's attribute has a NUL in its name.
    pub const KEY: &[u8] = b"\0acl";
    pub const ENTRIES_MAX: usize = 1024;

    /// The first entry that names the caller and a right decides on that right.
    pub fn verdict(&self, is_caller: impl Fn(Who) -> bool) -> Verdict {
        let mut verdict = Verdict::default();
        for entry in self.0.iter().filter(|it| it.is_effective() && is_caller(it.who)) {
            let undecided = entry.rights & !(verdict.allowed | verdict.denied);
            *if entry.allows { &mut verdict.allowed } else { &mut verdict.denied } |= undecided;
        }
        verdict
    }

    pub fn entry_count(&self) -> usize {
        self.0.len()
    }

    /// The lists that some bytes are in any encoding, and those that come of them. For `fuzz/`.
    #[cfg(any(fuzzing, clippy))]
    pub fn all_from(bytes: &[u8], mode: u32, is_dir: bool) -> Vec<Self> {
        let (text, names) = (String::from_utf8_lossy(bytes), &mut Names::default());
        let posix = PosixAcl::from_xattr(bytes)
            .or_else(|_| PosixAcl::from_text(&text, |party, name| names.who_is(party, name)))
            .and_then(|it| Self::from_posix((Some(&it), is_dir.then_some(&it)), mode, is_dir));
        let foreign = Self::from_foreign(bytes, names).or_else(|_| Self::from_text(&text, names));
        let read = [Self::from_stored(bytes), foreign, posix];
        let with_heirs = |acl: Self| {
            let changed = acl.after_chmod(acl.mode(), mode, is_dir);
            assert_eq!(changed.mode(), mode & 0o777, "{acl:?}");
            let child = acl.for_child((mode, 0o022), is_dir);
            [acl.suited_to(is_dir), changed, acl].into_iter().chain(child)
        };
        read.into_iter().flatten().flat_map(with_heirs).collect()
    }
}

impl Entry {
    fn allowing(who: Who, rights: u32) -> Self {
        Self { allows: true, flags: 0, rights, who }
    }

    fn denying(who: Who, rights: u32) -> Self {
        Self { allows: false, ..Self::allowing(who, rights) }
    }

    fn is_effective(&self) -> bool {
        self.flags & INHERIT_ONLY == 0
    }

    fn is_named(&self) -> bool {
        matches!(self.who, Who::Named(..))
    }
}
