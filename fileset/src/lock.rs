//! A byte-range lock, apart from its owner.

use serde::{Deserialize, Serialize};

/// Both ends are included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub first: u64,
    pub last: u64,
    pub is_exclusive: bool,
}

impl Lock {
    pub fn conflicts_with(self, other: Self) -> bool {
        (self.is_exclusive || other.is_exclusive)
            && self.first <= other.last
            && other.first <= self.last
    }
}
