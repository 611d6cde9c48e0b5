//! The claims on one key, as far as this location has applied the streams.

use crate::{Position, ServerId, Stamp, Time};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Claim {
    pub origin: ServerId,
    pub stamp: Stamp,
    pub after: Position,
    pub rank: u64,
    /// It makes its origin the primary. Only the origin knows this.
    pub won: bool,
}

impl Claim {
    /// Whether its origin had seen `other`, and so waits for it.
    pub(crate) fn follows(&self, other: &Self) -> bool {
        self.after.get(other.origin) >= other.stamp
    }

    /// Whether the two crossed, and `other` is the one to be withdrawn.
    pub(crate) fn beats(&self, other: &Self) -> bool {
        let crossed = !self.follows(other) && !other.follows(self);
        crossed && (self.rank, self.origin) < (other.rank, other.origin)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Queue {
    pub own: Vec<Claim>,
    /// In the order applied, so the first is the likeliest to have won.
    pub foreign: Vec<Claim>,
    /// This server's last update of the key, and its last stable one.
    pub last: Stamp,
    pub last_stable: Stamp,
    pub used: Time,
    /// Writes sent to the primary since one of its own clients last wrote.
    pub forwards: u32,
}

impl Queue {
    pub(crate) fn is_held(&self) -> bool {
        self.own.iter().any(|claim| claim.won)
    }

    pub(crate) fn own_claim(&self, stamp: Option<Stamp>) -> Option<&Claim> {
        self.own.iter().find(|claim| Some(claim.stamp) == stamp)
    }

    /// Whether a request that made the claim `stamp`, or none, may write. Once another server
    /// waits, only those ahead of it may, so that it is not starved.
    pub(crate) fn admits(&self, stamp: Option<Stamp>) -> bool {
        self.foreign.is_empty() && self.is_held()
            || self.own_claim(stamp).is_some_and(|claim| claim.won)
    }

    /// Whether this server has nothing to win or to hand over.
    pub(crate) fn is_calm(&self) -> bool {
        match self.own.as_slice() {
            [] => true,
            [only] => only.won && self.foreign.is_empty(),
            _ => false,
        }
    }

    pub(crate) fn remove(&mut self, origin: ServerId, stamp: Stamp) {
        let other = |claim: &Claim| (claim.origin, claim.stamp) != (origin, stamp);
        self.own.retain(other);
        self.foreign.retain(other);
    }
}
