//! Places in the streams.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Epoch, ServerId};

/// An entry's place in its stream. After a failure a number may be used again, but only in a later
/// epoch. So two copies of a stream that share a stamp are equal up to it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Stamp {
    pub epoch: Epoch,
    pub number: u64,
}

/// The last entry that a copy has of each server's stream.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Position(BTreeMap<ServerId, Stamp>);

impl Position {
    pub fn get(&self, origin: ServerId) -> Stamp {
        self.0.get(&origin).copied().unwrap_or_default()
    }

    /// Records that the copy has `origin`'s stream up to `stamp`.
    pub fn advance(&mut self, origin: ServerId, stamp: Stamp) {
        if stamp > self.get(origin) {
            self.0.insert(origin, stamp);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (ServerId, Stamp)> {
        self.0.iter().map(|(origin, stamp)| (*origin, *stamp))
    }

    pub fn covers(&self, other: &Self) -> bool {
        other.iter().all(|(origin, stamp)| self.get(origin) >= stamp)
    }

    pub fn merge(&mut self, other: &Self) {
        other.iter().for_each(|(origin, stamp)| self.advance(origin, stamp));
    }

    /// Each stream as far as both have it.
    pub(crate) fn common_part(&self, other: &Self) -> Self {
        let mut common = Self::default();
        self.iter().for_each(|(origin, own)| common.advance(origin, own.min(other.get(origin))));
        common
    }

    /// Greater for the more current of two copies: by the last epoch that it took part in, and then
    /// by its number of entries.
    pub fn recency(&self) -> (Epoch, u64) {
        (self.iter().map(|(_, stamp)| stamp.epoch).max().unwrap_or_default(), self.weight())
    }

    /// How many entries come before it. This grows along every causal chain.
    pub(crate) fn weight(&self) -> u64 {
        self.iter().fold(0, |sum, (_, stamp)| sum.saturating_add(stamp.number))
    }

    /// How many of `other`'s entries it lacks.
    pub fn behind(&self, other: &Self) -> u64 {
        let gap =
            |(origin, stamp): (_, Stamp)| stamp.number.saturating_sub(self.get(origin).number);
        other.iter().map(gap).fold(0, u64::saturating_add)
    }
}
