//! Names in directories, and the listing positions that are derived from them.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize};

/// One path component: 1 to 255 bytes in no particular encoding, without `/` or NUL, and neither
/// `.` nor `..`. So a `Name` can only ever mean an entry of the directory that it is used in.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Name(Box<[u8]>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("a name cannot be empty")]
    Empty,
    #[error("a name cannot be longer than {} bytes", Name::MAX_BYTES)]
    TooLong,
    #[error("a name cannot be \".\" or \"..\"")]
    Dots,
    #[error("a name cannot contain a slash or a NUL")]
    Separator,
}

impl Name {
    pub const MAX_BYTES: usize = 255;

    pub fn new(bytes: impl AsRef<[u8]>) -> Result<Self, NameError> {
        match bytes.as_ref() {
            b"" => Err(NameError::Empty),
            b"." | b".." => Err(NameError::Dots),
            bytes if bytes.len() > Self::MAX_BYTES => Err(NameError::TooLong),
            bytes if bytes.iter().any(|byte| matches!(byte, b'/' | 0)) => Err(NameError::Separator),
            bytes => Ok(Self(bytes.into())),
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn cookie(&self) -> Cookie {
        Cookie::of(&self.0)
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(Vec::<u8>::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

/// Escapes control characters and invalid UTF-8, so that a name cannot forge a log line.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.utf8_chunks().try_for_each(|chunk| {
            write!(f, "{}{}", chunk.valid().escape_debug(), chunk.invalid().escape_ascii())
        })
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

/// A position in a listing. Every store lists in cookie order and the cookie depends on the name
/// alone, so a listing can go on after any change, a restart, or a move to another store.
///
/// Clients remember cookies: the function is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Cookie(pub u64);

impl Cookie {
    /// Comes before every entry.
    pub const START: Self = Self(0);

    /// NFS reserves 0 to 2, and `telldir` needs a positive `long`.
    pub(crate) fn of(name: &[u8]) -> Self {
        Self((hash64(name) >> 1).max(3))
    }
}

/// The first eight bytes of BLAKE3, big-endian.
pub(crate) fn hash64(bytes: &[u8]) -> u64 {
    let mut first = [0; 8];
    first.copy_from_slice(&blake3::hash(bytes).as_bytes()[..8]);
    u64::from_be_bytes(first)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_could_leave_a_directory_are_refused() {
        assert_eq!(Name::new(""), Err(NameError::Empty));
        assert_eq!(Name::new(".."), Err(NameError::Dots));
        assert_eq!(Name::new("a/b"), Err(NameError::Separator));
        assert_eq!(Name::new("a\0"), Err(NameError::Separator));
        assert_eq!(Name::new([b'x'; 256]), Err(NameError::TooLong));
        assert!(Name::new([0xb2; 255]).is_ok());
    }

    #[test]
    fn a_displayed_name_stays_on_one_line() {
        assert_eq!(Name::new(b"caf\xc3\xa9\n\xff").unwrap().to_string(), "café\\n\\xff");
    }

    #[test]
    fn the_cookie_function_is_fixed() {
        // BLAKE3("abc") begins 6437b3ac38465133.
        assert_eq!(Name::new("abc").unwrap().cookie(), Cookie(0x6437_b3ac_3846_5133 >> 1));
    }
}
