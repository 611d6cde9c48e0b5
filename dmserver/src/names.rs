//! The names, paths and hosts that operators write.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use fileset::Name;
use serde::{Deserialize, Serialize};

/// Text that is not what it should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}: {cause}")]
pub struct TextError {
    text: String,
    expected: &'static str,
    cause: String,
}

impl TextError {
    pub(crate) fn new(text: &str, expected: &'static str, cause: impl fmt::Display) -> Self {
        Self { text: text.into(), expected, cause: cause.to_string() }
    }
}

/// The name of a cell, a server or a fileset. It is also a directory's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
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

/// A path from a cell's or a server's root, without `.` or `..`.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CellPath(Vec<Name>);

impl CellPath {
    const DEPTH_MAX: usize = 64;

    pub fn names(&self) -> &[Name] {
        &self.0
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

/// An IP address, or a host name in lower case. Safe in a mount option or a zone file as it is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Host {
    Address(IpAddr),
    Name(String),
}

impl Host {
    /// Without the brackets that an IPv6 address has when a colon follows it.
    pub fn bare(&self) -> String {
        match self {
            Self::Address(address) => address.to_string(),
            Self::Name(name) => name.clone(),
        }
    }
}

impl FromStr for Host {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(address) = bare.parse::<IpAddr>() {
            return Ok(Self::Address(address.to_canonical()));
        }
        let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        let is_label = |label: &str| {
            let is_plain =
                label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            (1..=63).contains(&label.len()) && is_plain && !label.starts_with('-')
        };
        let is_mistyped_address = name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        if name.len() > 253 || !name.split('.').all(is_label) || is_mistyped_address {
            return Err(TextError::new(
                text,
                "a host",
                "give an IP address or a host name, without a port",
            ));
        }
        Ok(Self::Name(name))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(IpAddr::V6(address)) => f.pad(&format!("[{address}]")),
            other => f.pad(&other.bare()),
        }
    }
}

impl TryFrom<String> for Label {
    type Error = TextError;

    fn try_from(text: String) -> Result<Self, TextError> {
        text.parse()
    }
}

impl From<Label> for String {
    fn from(label: Label) -> Self {
        label.0
    }
}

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

    #[test]
    fn paths_are_absolute_and_tidied() {
        assert_eq!("//home//ann/".parse::<CellPath>().unwrap().to_string(), "/home/ann");
        assert_eq!("/".parse::<CellPath>().unwrap().to_string(), "/");
        for text in ["home", "/a/../b", "/a\tb"] {
            assert!(text.parse::<CellPath>().is_err(), "{text:?}");
        }
    }

    #[test]
    fn hosts_have_one_spelling() {
        assert_eq!("NFS.Example.".parse::<Host>().unwrap().to_string(), "nfs.example");
        assert_eq!("2001:DB8::1".parse::<Host>().unwrap().to_string(), "[2001:db8::1]");
        for text in ["", "a,rw", "a b", "-o", "a:2049", "192.0.2.256", "a..b"] {
            assert!(text.parse::<Host>().is_err(), "{text:?}");
        }
    }
}
