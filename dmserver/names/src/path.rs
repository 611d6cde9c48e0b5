//! Paths in a namespace.

use std::fmt;
use std::str::FromStr;

use fileset::Name;

use crate::{Label, TextError};

/// A path from a cell's or a server's root, without `.` or `..`.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CellPath(Vec<Name>);

impl CellPath {
    const DEPTH_MAX: usize = 64;

    pub fn names(&self) -> &[Name] {
        &self.0
    }

    /// This path with `rest` after it.
    pub fn join(&self, rest: &[Name]) -> Self {
        Self([&self.0, rest].concat())
    }

    /// Whether this is `ancestor` or lies below it.
    pub fn starts_with(&self, ancestor: &Self) -> bool {
        self.0.starts_with(&ancestor.0)
    }
}

impl From<&Label> for CellPath {
    fn from(label: &Label) -> Self {
        Self(vec![label.to_name()])
    }
}

impl FromStr for CellPath {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let refuse = |cause: &dyn fmt::Display| TextError::new(text, "a usable path", cause);
        if !text.starts_with('/') {
            return Err(refuse(&"it must begin with a slash"));
        }
        if text.contains(char::is_control) {
            return Err(refuse(&"it cannot contain a control character"));
        }
        let names = text.split('/').filter(|part| !part.is_empty()).map(Name::new);
        let names: Vec<Name> = names.collect::<Result<_, _>>().map_err(|cause| refuse(&cause))?;
        if names.len() > Self::DEPTH_MAX {
            return Err(refuse(&format_args!("it is more than {} deep", Self::DEPTH_MAX)));
        }
        Ok(Self(names))
    }
}

impl fmt::Display for CellPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts =
            Vec::from_iter(self.0.iter().map(|name| String::from_utf8_lossy(name.as_bytes())));
        f.pad(&format!("/{}", parts.join("/")))
    }
}

crate::serde_as_text!(CellPath);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_absolute_and_tidied() {
        assert_eq!("//home//ann/".parse::<CellPath>().unwrap().to_string(), "/home/ann");
        assert_eq!("/".parse::<CellPath>().unwrap().to_string(), "/");
        for text in ["home", "/a/../b", "/a\tb"] {
            assert!(text.parse::<CellPath>().is_err(), "{text:?}");
        }
    }
}
