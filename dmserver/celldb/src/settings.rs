//! What the database says of the cell as a whole.

use serde::{Deserialize, Serialize};

use crate::{Nursery, Policy, Redirect, Rule, UnixTime};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CellSettings {
    /// Empty for loopback only.
    pub allow: Vec<Rule>,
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
}

impl Default for CellSettings {
    fn default() -> Self {
        Self {
            allow: Vec::new(),
            referrals: 5,
            layout_changed: UnixTime::default(),
            redirect: Redirect::default(),
            policy: Policy::default(),
            nurseries: Vec::new(),
        }
    }
}
