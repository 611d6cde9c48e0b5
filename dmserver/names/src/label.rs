//! Names of cells, servers and filesets.

use std::fmt;
use std::str::FromStr;

use fileset::Name;

use crate::TextError;

/// The name of a cell, a server or a fileset. It is also a directory's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label(String);

impl Label {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn to_name(&self) -> Name {
        Name::new(&self.0).expect("checked when parsed")
    }
}

impl FromStr for Label {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let refuse = |cause: &dyn fmt::Display| TextError::new(text, "a usable name", cause);
        Name::new(text).map_err(|cause| refuse(&cause))?;
        if text.starts_with(['.', '-']) || text.trim() != text {
            return Err(refuse(
                &"it cannot begin with a dot, a dash or a space, or end with a space",
            ));
        }
        if text.contains(|c: char| c == '@' || c.is_control()) {
            return Err(refuse(&"it cannot contain @ or a control character"));
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

crate::serde_as_text!(Label);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_cannot_shadow_special_paths_or_snapshots() {
        for text in ["", ".filesets", "a/b", "a@b", "a\n", "-f", " a"] {
            assert!(text.parse::<Label>().is_err(), "{text:?}");
        }
        assert_eq!("My Photos".parse::<Label>().unwrap().as_str(), "My Photos");
    }
}
