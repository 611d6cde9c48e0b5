//! `NAME@SNAP`, and `NAME` with or without `@SNAP`.

use std::fmt;
use std::str::FromStr;

use crate::{Label, TextError};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SnapshotName {
    pub fileset: Label,
    pub snapshot: Label,
}

/// A fileset as it is now, or one of its snapshots.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    Fileset(Label),
    Snapshot(SnapshotName),
}

impl Selection {
    pub fn fileset(&self) -> &Label {
        match self {
            Self::Fileset(fileset) | Self::Snapshot(SnapshotName { fileset, .. }) => fileset,
        }
    }
}

impl FromStr for SnapshotName {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let (fileset, snapshot) = text
            .split_once('@')
            .ok_or_else(|| TextError::new(text, "a snapshot", "write NAME@SNAP"))?;
        Ok(Self { fileset: fileset.parse()?, snapshot: snapshot.parse()? })
    }
}

impl FromStr for Selection {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        if text.contains('@') {
            text.parse().map(Self::Snapshot)
        } else {
            text.parse().map(Self::Fileset)
        }
    }
}

impl fmt::Display for SnapshotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.fileset, self.snapshot)
    }
}

impl fmt::Display for Selection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fileset(name) => name.fmt(f),
            Self::Snapshot(name) => name.fmt(f),
        }
    }
}

crate::serde_as_text!(SnapshotName);
crate::serde_as_text!(Selection);
