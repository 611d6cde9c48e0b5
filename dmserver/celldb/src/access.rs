//! Who is let in: clients, administrators and new servers.

use std::fmt;
use std::str::FromStr;

use names::{CellPath, Label};
use peer::Fingerprint;
use serde::{Deserialize, Serialize};

use crate::UnixTime;

/// An `--allow` rule, stored as its text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule(pub nfs4d::Rule);

impl FromStr for Rule {
    type Err = nfs4d::RuleError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

names::serde_as_text!(Rule);

/// A fileset's `uid_map` or `gid_map`, stored as its text.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct IdMap(pub nfs4d::IdMap);

impl FromStr for IdMap {
    type Err = nfs4d::IdMapError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl fmt::Display for IdMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

names::serde_as_text!(IdMap);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IdMaps {
    pub users: IdMap,
    pub groups: IdMap,
}

impl IdMaps {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

pub fn rules(list: &[Rule]) -> nfs4d::Rules {
    nfs4d::Rules::new(list.iter().map(|rule| rule.0.clone()).collect())
}

/// What an administrator may do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Authority {
    pub read_only: bool,
    /// `None` for the whole cell.
    pub subtree: Option<CellPath>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admin {
    pub name: Label,
    pub key: Fingerprint,
    pub authority: Authority,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    /// Of the token's secret.
    pub fingerprint: Fingerprint,
    pub expires: UnixTime,
    pub used_by: Option<Label>,
    #[serde(default)]
    pub valid_seconds: Option<u64>,
    /// Once set, no clock makes it valid again.
    #[serde(default)]
    pub has_expired: bool,
}

impl Invitation {
    pub fn is_open(&self) -> bool {
        self.used_by.is_none() && !self.has_expired
    }
}
