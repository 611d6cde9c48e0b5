//! What the operator has said of where filesets belong.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use names::{CellPath, TextError};
use serde::{Deserialize, Serialize};

use crate::{Creation, UnixTime};

/// Load is counted in requests a second. So many bytes are as much work as one.
pub const BYTES_PER_REQUEST: f64 = 65_536.0;
const DAY_SECONDS: u64 = 86_400;

/// It is also the JSON of `policy show`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Policy {
    pub placement: Siting,
    /// The cell makes moves by itself.
    pub balance: bool,
    pub goals: BTreeSet<Goal>,
    /// When moves may begin.
    pub window: Option<Window>,
    /// For all of its copies together.
    pub limit_bytes_per_second: Option<u64>,
    /// How many may be under way.
    pub moves: u32,
    /// How far above the mean a server may be.
    pub tolerance_percent: u32,
    /// No smaller difference in load is worth a move.
    pub min_load: u64,
    /// Of the load that moves are decided on.
    pub half_life_seconds: u64,
    /// A move must make up for its copy within this time.
    pub payback_seconds: u64,
    /// A fileset that has moved stays for so long.
    pub rest_seconds: u64,
    /// A fileset that is unused for so long belongs on the slow tier.
    pub cold_after_seconds: u64,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            placement: Siting::default(),
            balance: false,
            goals: Goal::ALL.iter().copied().collect(),
            window: None,
            limit_bytes_per_second: None,
            moves: 2,
            tolerance_percent: 10,
            min_load: 20,
            half_life_seconds: 15 * 60,
            payback_seconds: DAY_SECONDS,
            rest_seconds: DAY_SECONDS,
            cold_after_seconds: 30 * DAY_SECONDS,
        }
    }
}

/// An enumeration that is stored and typed as one of a few words.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident, $what:literal { $($(#[$meta:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name { $($(#[$meta])* $variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { $(Self::$variant => $word,)* })
            }
        }

        impl FromStr for $name {
            type Err = TextError;

            fn from_str(text: &str) -> Result<Self, TextError> {
                let found = Self::ALL.iter().find(|it| it.to_string() == text);
                let choices = || format!("write one of {}", [$($word),*].join(", "));
                found.copied().ok_or_else(|| TextError::new(text, $what, choices()))
            }
        }

        names::serde_as_text!($name);
    };
}

words! {
    /// How a new fileset's server is chosen.
    Siting, "a way to place filesets" {
        /// By free space and load, and then the fewest filesets.
        #[default]
        Spread = "spread",
        RoundRobin = "round-robin",
        Parent = "parent",
        Creator = "creator",
    }
}

words! {
    /// What a move is for, the most urgent first.
    Goal, "a goal" {
        #[default]
        Locations = "locations",
        Tiers = "tiers",
        Sites = "sites",
        Space = "space",
        Load = "load",
        Addresses = "addresses",
    }
}

words! {
    Tier, "a tier" {
        #[default]
        Fast = "fast",
        Slow = "slow",
    }
}

/// A part of each day, in minutes from midnight UTC. It may pass midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    from: u64,
    to: u64,
}

impl Window {
    pub fn contains(self, time: UnixTime) -> bool {
        let after_start = |minute: u64| (minute + 1440 - self.from) % 1440;
        after_start(time.0 % DAY_SECONDS / 60) < after_start(self.to)
    }
}

impl FromStr for Window {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let minutes = |time: &str| {
            let (hour, minute) = time.trim().split_once(':')?;
            let (hour, minute): (u8, u8) = (hour.parse().ok()?, minute.parse().ok()?);
            let total = u64::from(hour) * 60 + u64::from(minute);
            (minute < 60 && total <= 1440).then_some(total % 1440)
        };
        let ends = text.split_once('-').and_then(|(from, to)| minutes(from).zip(minutes(to)));
        ends.filter(|(from, to)| from != to).map(|(from, to)| Self { from, to }).ok_or_else(|| {
            TextError::new(text, "a window", "give two different times in UTC, as in 22:00-06:00")
        })
    }
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { from, to } = self;
        write!(f, "{:02}:{:02}-{:02}:{:02}", from / 60, from % 60, to / 60, to % 60)
    }
}

names::serde_as_text!(Window);

/// What the policy has to know of one fileset.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Wishes {
    pub is_pinned: bool,
    /// As it was set, or as many as there were before a server was removed.
    pub locations: Option<u8>,
    /// Its witness's server has been removed.
    pub lacks_witness: bool,
    /// When it last came to a server, other than its first.
    pub moved: Option<UnixTime>,
}

impl Wishes {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// One of the cell's own directories, in which a client's `mkdir` makes a fileset.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nursery {
    pub path: CellPath,
    /// In place of the cell's.
    pub placement: Option<Siting>,
    /// The pool and quota are the new filesets'. The owner and mode are the directory's own.
    pub creation: Creation,
    /// How many entries it may have.
    pub most: u32,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_may_pass_midnight() {
        let open_at = |window: &str| {
            let window: Window = window.parse().unwrap();
            Vec::from_iter((0..24).filter(|hour| window.contains(UnixTime((48 + hour) * 3600))))
        };
        assert_eq!(open_at("22:00-2:00"), [0, 1, 22, 23]);
        assert_eq!(open_at("21:30-24:00"), [22, 23]);
        assert_eq!(open_at("03:00-03:01"), [3]);
        for text in ["", "1-2", "1:00-1:00", "25:00-1:00", "1:60-2:00"] {
            assert!(text.parse::<Window>().is_err(), "{text}");
        }
    }
}
