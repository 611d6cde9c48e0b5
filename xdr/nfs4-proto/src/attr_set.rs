use std::{fmt, iter};

use crate::Attr;

const WORDS: usize = (u128::BITS / u32::BITS) as usize;

/// A set of attributes: what a bitmap means (RFC 8881, section 3.3.7).
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct AttrSet(u128);

impl AttrSet {
    pub const EMPTY: Self = Self(0);
    /// Every attribute that has a name here. One numbered above 127 would not compile.
    pub const ALL: Self = Self::of(Attr::ALL);

    pub const fn of(mut attrs: &[Attr]) -> Self {
        let mut set = Self::EMPTY;
        while let [first, rest @ ..] = attrs {
            set = set.with(*first);
            attrs = rest;
        }
        set
    }

    #[must_use]
    pub const fn with(self, attr: Attr) -> Self {
        Self(self.0 | (1 << attr as u32))
    }

    pub const fn contains(self, attr: Attr) -> bool {
        self.0 & (1 << attr as u32) != 0
    }

    #[must_use]
    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[must_use]
    pub const fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    #[must_use]
    pub const fn difference(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub const fn insert(&mut self, attr: Attr) {
        *self = self.with(attr);
    }

    /// The members in ascending order, which is the order of their values on the wire.
    pub fn iter(self) -> impl Iterator<Item = Attr> {
        let mut bits = self.0;
        iter::from_fn(move || {
            let lowest = Attr::try_from(bits.trailing_zeros()).ok()?;
            bits &= bits - 1;
            Some(lowest)
        })
    }

    /// The attributes in a bitmap, without the bits that name none.
    pub fn from_words(words: &[u32]) -> Self {
        Self(low_bits(words) & Self::ALL.0)
    }

    /// Whether [`Self::from_words`] would drop a bit.
    pub fn has_unknown(words: &[u32]) -> bool {
        low_bits(words) & !Self::ALL.0 != 0 || words.iter().skip(WORDS).any(|&word| word != 0)
    }

    /// The shortest bitmap for the set.
    pub fn to_words(self) -> Vec<u32> {
        let count = (u128::BITS - self.0.leading_zeros()).div_ceil(u32::BITS);
        (0..count).map(|index| (self.0 >> (index * u32::BITS)) as u32).collect()
    }
}

fn low_bits(words: &[u32]) -> u128 {
    words.iter().take(WORDS).rfold(0, |bits, &word| (bits << u32::BITS) | u128::from(word))
}

impl FromIterator<Attr> for AttrSet {
    fn from_iter<I: IntoIterator<Item = Attr>>(attrs: I) -> Self {
        attrs.into_iter().fold(Self::EMPTY, Self::with)
    }
}

impl fmt::Debug for AttrSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries(self.iter()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bitmap_has_no_trailing_zero_words() {
        assert_eq!(AttrSet::EMPTY.to_words(), [0; 0]);
        assert_eq!(AttrSet::of(&[Attr::Maxwrite]).to_words(), [1 << 31]);
        assert_eq!(AttrSet::of(&[Attr::XattrSupport, Attr::Type]).to_words(), [2, 0, 1 << 18]);
    }

    #[test]
    fn unknown_bits_are_dropped_and_reported() {
        for words in [&[2, 0, 1 << 31][..], &[2, 0, 0, 1], &[2, 0, 0, 0, 1]] {
            assert_eq!(AttrSet::from_words(words), AttrSet::of(&[Attr::Type]));
            assert!(AttrSet::has_unknown(words));
        }
        assert!(!AttrSet::has_unknown(&[2, 0, 0, 0, 0]));
        assert_eq!(AttrSet::from_words(&AttrSet::ALL.to_words()), AttrSet::ALL);
    }

    #[test]
    fn members_come_in_ascending_order() {
        let set: AttrSet = Attr::ALL.iter().rev().copied().collect();
        let members: Vec<Attr> = set.iter().collect();
        assert!(members.is_sorted());
        assert_eq!(members, Attr::ALL);
    }

    #[test]
    fn sets_combine() {
        let (mut left, right) = (AttrSet::of(&[Attr::Size]), AttrSet::of(&[Attr::Mode, Attr::Acl]));
        assert!(left.intersection(right).is_empty());
        left.insert(Attr::Mode);
        assert!(left.contains(Attr::Mode) && !left.contains(Attr::Acl));
        assert_eq!(left.union(right), right.with(Attr::Size));
        assert_eq!(left.intersection(right), AttrSet::of(&[Attr::Mode]));
        assert_eq!(left.difference(right), AttrSet::of(&[Attr::Size]));
    }
}
