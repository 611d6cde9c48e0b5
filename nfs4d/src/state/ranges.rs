//! Sets of byte ranges that split and merge as POSIX locks do.

use std::collections::BTreeMap;

/// Both ends are included, so that a range can reach the last possible byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Range {
    pub first: u64,
    pub last: u64,
}

impl Range {
    pub(crate) const ALL: Self = Self { first: 0, last: u64::MAX };

    /// A length of all ones means "to the end". `None` if empty or overflowing (RFC 7530, 16.10.4).
    pub(crate) fn from_wire(offset: u64, length: u64) -> Option<Self> {
        let last = match length {
            0 => return None,
            u64::MAX => u64::MAX,
            _ => offset.checked_add(length)? - 1,
        };
        Some(Self { first: offset, last })
    }

    pub(crate) fn wire_length(self) -> u64 {
        if self.last == u64::MAX { u64::MAX } else { self.last - self.first + 1 }
    }
}

/// Disjoint ranges with a value each. Neighbours with equal values are always merged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RangeMap<T>(BTreeMap<u64, (u64, T)>);

pub(crate) type RangeSet = RangeMap<()>;

impl<T> Default for RangeMap<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Copy + Eq> RangeMap<T> {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Range, T)> {
        self.overlapping(Range::ALL)
    }

    pub(crate) fn overlapping(&self, range: Range) -> impl Iterator<Item = (Range, T)> {
        let before =
            self.0.range(..range.first).next_back().filter(|(_, held)| held.0 >= range.first);
        let held = before.into_iter().chain(self.0.range(range.first..=range.last));
        held.map(|(&first, &(last, value))| (Range { first, last }, value))
    }

    /// Replaces whatever was in the range.
    pub(crate) fn insert(&mut self, range: Range, value: T) {
        let around =
            Range { first: range.first.saturating_sub(1), last: range.last.saturating_add(1) };
        let alike = self.overlapping(around).filter(|&(_, held)| held == value);
        let merged = alike.fold(range, |sum, (held, _)| Range {
            first: sum.first.min(held.first),
            last: sum.last.max(held.last),
        });
        self.remove(merged);
        self.0.insert(merged.first, (merged.last, value));
    }

    pub(crate) fn remove(&mut self, range: Range) {
        for (held, value) in Vec::from_iter(self.overlapping(range)) {
            self.0.remove(&held.first);
            if held.first < range.first {
                self.0.insert(held.first, (range.first - 1, value));
            }
            if held.last > range.last {
                self.0.insert(range.last + 1, (held.last, value));
            }
        }
    }
}

impl RangeSet {
    pub(crate) fn covers(&self, range: Range) -> bool {
        let first = self.overlapping(range).next();
        first.is_some_and(|(held, ())| held.first <= range.first && range.last <= held.last)
    }

    pub(crate) fn add_all<T>(&mut self, ranges: impl Iterator<Item = (Range, T)>) {
        ranges.for_each(|(range, _)| self.insert(range, ()));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn wire_ranges_are_checked() {
        assert_eq!(Range::from_wire(5, 0), None);
        assert_eq!(Range::from_wire(2, u64::MAX - 1), None);
        assert_eq!(Range::from_wire(5, 2), Some(Range { first: 5, last: 6 }));
        assert_eq!(Range::from_wire(5, u64::MAX).map(Range::wire_length), Some(u64::MAX));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_map_agrees_with_an_array_of_bytes(
            base in prop_oneof![Just(0), Just(u64::MAX - 23)],
            steps in prop::collection::vec((0..24usize, 0..24usize, any::<Option<bool>>()), 1..30),
        ) {
            let (mut map, mut model) = (RangeMap::default(), [None; 24]);
            for (a, b, value) in steps {
                let (first, last) = (a.min(b), a.max(b));
                let range = Range { first: base + first as u64, last: base + last as u64 };
                model[first..=last].fill(value);
                match value {
                    Some(value) => map.insert(range, value),
                    None => map.remove(range),
                }
                for (offset, expected) in model.iter().enumerate() {
                    let byte = Range { first: base + offset as u64, last: base + offset as u64 };
                    prop_assert_eq!(map.overlapping(byte).next().map(|(_, value)| value), *expected);
                }
                let runs = model.chunk_by(|a, b| a == b).filter(|run| run[0].is_some()).count();
                prop_assert_eq!(map.len(), runs);
            }
        }
    }
}
