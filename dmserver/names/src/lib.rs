//! The names, paths, hosts and text files that operators write.
//!
//! Each type is checked when it is parsed and has one spelling, so whatever holds one can put it in
//! a path, a log line or a mount option. This crate knows nothing of what they name.

mod host;
mod label;
mod path;
mod selection;
mod size;
mod text;

use std::fmt;

pub use host::Host;
pub use label::Label;
pub use path::CellPath;
pub use selection::{Selection, SnapshotName};
pub use size::Size;
pub use text::read_text;

/// Text that is not what it should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}: {cause}")]
pub struct TextError {
    text: String,
    expected: &'static str,
    cause: String,
}

impl TextError {
    pub fn new(text: &str, expected: &'static str, cause: impl fmt::Display) -> Self {
        Self { text: text.into(), expected, cause: cause.to_string() }
    }
}

/// Stores a type as the text that it displays and parses.
#[macro_export]
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(deserializer)?;
                text.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
