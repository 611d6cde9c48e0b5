//! What a directory lists for a name, and the order in which clients should try it.

use std::collections::HashSet;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use names::{CellPath, Host, TextError};

use crate::LocateError;

/// The Linux client reads no more of a referral than this.
const TARGETS_MAX: usize = 10;
const LOCATIONS_MAX: usize = 32;
const PATH_BYTES_MAX: usize = 1024;
const FAULTS_MAX: usize = 3;

/// A directory on an NFS server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    pub host: Host,
    pub path: CellPath,
}

impl Target {
    pub(crate) fn from_parts(host: &str, path: &str) -> Result<Self, TextError> {
        if path.len() > PATH_BYTES_MAX {
            let start = String::from_iter(path.chars().take(40));
            let cause = format_args!("it is longer than {PATH_BYTES_MAX} bytes");
            return Err(TextError::new(&start, "the start of a usable path", cause));
        }
        Ok(Self { host: host.parse()?, path: path.parse()? })
    }
}

impl FromStr for Target {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let colon = text.find(":/");
        let colon = colon.ok_or_else(|| TextError::new(text, "a location", "write HOST:/PATH"))?;
        Self::from_parts(&text[..colon], &text[colon + 1..])
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}:{}", self.host, self.path))
    }
}

/// The priority and weight of RFC 2782.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Rank {
    pub(crate) priority: u16,
    pub(crate) weight: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Location {
    pub(crate) target: Target,
    pub(crate) rank: Rank,
    /// What the target's host name stands for. With none, the host is passed on as it is.
    pub(crate) addresses: Vec<IpAddr>,
}

impl Location {
    pub(crate) fn new(target: Target, rank: Rank) -> Self {
        Self { target, rank, addresses: Vec::new() }
    }

    /// For a directory that has no priorities, only an order.
    pub(crate) fn nth(index: usize, target: Target) -> Self {
        Self::new(target, Rank { priority: index.try_into().unwrap_or(u16::MAX), weight: 0 })
    }

    fn targets(&self) -> Vec<Target> {
        if self.addresses.is_empty() {
            return vec![self.target.clone()];
        }
        let at = |address| Target { host: Host::Address(address), path: self.target.path.clone() };
        self.addresses.iter().copied().map(at).collect()
    }
}

/// A directory's answer, with at least one location.
#[derive(Debug)]
pub(crate) struct Listing {
    pub(crate) locations: Vec<Location>,
    pub(crate) ttl: Duration,
    /// What the operator should hear of, such as a record that was left out.
    pub(crate) remarks: Vec<String>,
}

impl Listing {
    /// Keeps the good records, so that one bad record does not hide the others.
    pub(crate) fn new(
        records: impl IntoIterator<Item = Result<Location, String>>,
        ttl: Duration,
    ) -> Result<Self, LocateError> {
        let (mut locations, mut faults) = (Vec::new(), Vec::new());
        for record in records {
            match record {
                Ok(location) => locations.push(location),
                Err(fault) => faults.push(fault),
            }
        }
        // DNS rotates its records, and the same faults should not look like news.
        faults.sort();
        faults.truncate(FAULTS_MAX);
        if locations.is_empty() {
            return Err(LocateError::Unusable(format!(
                "no usable location: {}",
                faults.join("; ")
            )));
        }
        let best = best_first(&locations, |location| location.rank);
        let locations = best.take(LOCATIONS_MAX).cloned().collect();
        let remarks = faults.iter().map(|fault| format!("left out: {fault}")).collect();
        Ok(Self { locations, ttl, remarks })
    }
}

/// What to put in one referral. Each call draws anew, which is what spreads clients by weight.
pub(crate) fn targets(locations: &[Location]) -> Vec<Target> {
    let mut seen = HashSet::new();
    let all = best_first(locations, |location| location.rank).flat_map(Location::targets);
    all.filter(|target| seen.insert(target.clone())).take(TARGETS_MAX).collect()
}

/// Lowest priority first, and within one priority at random, in proportion to weight (RFC 2782).
pub(crate) fn best_first<T>(items: &[T], rank: fn(&T) -> Rank) -> impl Iterator<Item = &T> {
    // Without randomness the order is still valid, only always the same.
    draw(items, rank, || getrandom::u64().unwrap_or_default())
}

fn draw<T>(
    items: &[T],
    rank: fn(&T) -> Rank,
    mut random: impl FnMut() -> u64,
) -> impl Iterator<Item = &T> {
    // A weight of zero has a very small chance beside others, and an even one among its like.
    let tickets = move |item: &T| (u64::from(rank(item).weight) << 10).max(1);
    let mut left = Vec::from_iter(items);
    left.sort_by_key(|item| rank(item).priority);
    std::iter::from_fn(move || {
        let priority = rank(left.first()?).priority;
        let peers = &left[..left.partition_point(|item| rank(item).priority == priority)];
        let winner = random() % peers.iter().map(|item| tickets(item)).sum::<u64>();
        let mut counted = 0;
        let index = peers.iter().position(|item| {
            counted += tickets(item);
            winner < counted
        })?;
        Some(left.remove(index))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How often each of `ranks` comes first, over every value that one draw can have.
    fn wins(ranks: &[(u16, u16)], draws: u64) -> Vec<u64> {
        let items = Vec::from_iter(ranks.iter().copied().enumerate());
        let mut wins = vec![0; ranks.len()];
        for value in 0..draws {
            let mut order =
                draw(&items, |&(_, (priority, weight))| Rank { priority, weight }, || value);
            wins[order.next().unwrap().0] += 1;
            assert_eq!(order.count(), ranks.len() - 1);
        }
        wins
    }

    #[test]
    fn weights_share_out_the_best_priority() {
        assert_eq!(wins(&[(1, 65535), (0, 1), (0, 3), (0, 0)], 4097), [0, 1024, 3072, 1]);
        assert_eq!(wins(&[(0, 0), (0, 0)], 2), [1, 1]);
    }

    #[test]
    fn a_long_answer_keeps_its_best_locations_once_each() {
        let at = |n: usize| Location::nth(n, format!("h{}:/", n / 2).parse().unwrap());
        let listing = Listing::new((0..500).rev().map(at).map(Ok), Duration::ZERO).unwrap();
        assert_eq!(listing.locations.len(), LOCATIONS_MAX);
        let best = Vec::from_iter((0..TARGETS_MAX).map(|n| at(2 * n).target));
        assert_eq!(targets(&listing.locations), best);
    }
}
