//! Rates that forget.

use std::ops::{AddAssign, Mul};
use std::time::Duration;

use celldb::BYTES_PER_REQUEST;
use serde::{Deserialize, Serialize};

/// Of the rates that people are shown. After this long, a burst of requests counts for half as much.
pub(super) const RECENT_HALF_LIFE: Duration = Duration::from_secs(5);

/// Per second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rate {
    pub requests: f64,
    pub bytes: f64,
}

impl Rate {
    /// The two as one figure.
    pub fn load(self) -> f64 {
        self.requests + self.bytes / BYTES_PER_REQUEST
    }
}

impl AddAssign for Rate {
    fn add_assign(&mut self, other: Self) {
        (self.requests, self.bytes) = (self.requests + other.requests, self.bytes + other.bytes);
    }
}

impl Mul<f64> for Rate {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self { requests: self.requests * factor, bytes: self.bytes * factor }
    }
}

/// How much of an average is left after `elapsed`. The rest is what happened meanwhile.
pub(super) fn kept(elapsed: Duration, half_life: Duration) -> f64 {
    0.5_f64.powf(elapsed.div_duration_f64(half_life))
}
