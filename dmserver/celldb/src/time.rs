//! Times as records have them.

use serde::{Deserialize, Serialize};

/// Seconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct UnixTime(pub u64);

impl UnixTime {
    /// By the wall clock, which can jump either way.
    pub fn now() -> Self {
        Self(fileset::Timestamp::now().seconds.try_into().unwrap_or_default())
    }

    /// The next value of a counter that must grow and should also tell the time.
    pub fn after(self, previous: Self) -> Self {
        self.max(Self(previous.0 + 1))
    }
}
