//! What the database says of the cell as a whole.

use serde::{Deserialize, Serialize};

use crate::{Nursery, Policy, Redirect, Rule, UnixTime};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CellSettings {
    /// Empty for loopback only.
    pub allow: Vec<Rule>,
    /// The `--allow` flags that servers had when a command set the rules, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub superseded_flags: Vec<Vec<Rule>>,
    /// The most locations that one referral lists.
    pub referrals: u8,
    /// Grows whenever a fileset, or a junction outside any fileset, comes or goes.
    pub layout_changed: UnixTime,
    #[serde(default)]
    pub redirect: Redirect,
    #[serde(default)]
    pub policy: Policy,
    #[serde(default)]
    pub nurseries: Vec<Nursery>,
    #[serde(default)]
    pub scrub: ScrubSettings,
    /// False in a cell from the last release, until its leader has linked filesets to their sources.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub records_sources: bool,
}

/// How each server verifies its managed filesets in the background.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubSettings {
    /// `None` if the scrub is switched off.
    pub bytes_per_second: Option<u64>,
    /// From the end of one pass over a fileset to the start of the next.
    pub every_seconds: u64,
}

impl Default for ScrubSettings {
    fn default() -> Self {
        Self { bytes_per_second: Some(16 << 20), every_seconds: 7 * 86_400 }
    }
}

impl Default for CellSettings {
    fn default() -> Self {
        Self {
            allow: Vec::new(),
            superseded_flags: Vec::new(),
            referrals: 5,
            layout_changed: UnixTime::default(),
            redirect: Redirect::default(),
            policy: Policy::default(),
            nurseries: Vec::new(),
            scrub: ScrubSettings::default(),
            records_sources: true,
        }
    }
}
