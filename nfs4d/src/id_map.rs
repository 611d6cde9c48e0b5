//! For a fileset whose files carry other numbers than its users have.

use std::fmt;
use std::str::FromStr;

use fileset::acl::Party;

/// `CLIENT:STORED[:COUNT],...`. An id in no range stands for itself, unless a range has taken that
/// place: then it is nobody.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct IdMap(Vec<Span>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Span {
    /// For clients, and in the store.
    firsts: [u32; 2],
    count: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct IdMaps {
    pub users: IdMap,
    pub groups: IdMap,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum IdMapError {
    #[error("{0:?} is not CLIENT:STORED or CLIENT:STORED:COUNT, as in 1000:5000:100")]
    Syntax(String),
    #[error("{0:?} must stay within 1 to 4294967294; root is always itself")]
    Range(String),
    #[error("{0:?} overlaps an earlier range")]
    Overlap(String),
    #[error("there can be at most {SPANS_MAX} ranges")]
    TooLong,
}

const SPANS_MAX: usize = 1024;
const CLIENT: usize = 0;
const STORED: usize = 1;

impl IdMaps {
    /// `None` if no stored id stands for it.
    pub(crate) fn to_stored(&self, party: Party, id: u32) -> Option<u32> {
        self.of(party).convert(id, CLIENT, STORED)
    }

    pub(crate) fn to_client(&self, party: Party, id: u32) -> Option<u32> {
        self.of(party).convert(id, STORED, CLIENT)
    }

    fn of(&self, party: Party) -> &IdMap {
        if party == Party::User { &self.users } else { &self.groups }
    }
}

impl IdMap {
    fn convert(&self, id: u32, from: usize, to: usize) -> Option<u32> {
        let holding =
            |side: usize| self.0.iter().find(|it| id.wrapping_sub(it.firsts[side]) < it.count);
        match holding(from) {
            Some(span) => Some(id - span.firsts[from] + span.firsts[to]),
            None => holding(to).is_none().then_some(id),
        }
    }
}

impl Span {
    fn parse(text: &str) -> Result<Self, IdMapError> {
        let numbers: Option<Vec<u32>> = text.split(':').map(|it| it.parse().ok()).collect();
        let span = match numbers.as_deref() {
            Some(&[client, stored]) => Self { firsts: [client, stored], count: 1 },
            Some(&[client, stored, count]) if count > 0 => Self { firsts: [client, stored], count },
            _ => return Err(IdMapError::Syntax(text.into())),
        };
        let fits = span.firsts.iter().all(|&it| it > 0 && it.checked_add(span.count).is_some());
        if fits { Ok(span) } else { Err(IdMapError::Range(text.into())) }
    }

    fn overlaps(&self, other: &Self) -> bool {
        let mut sides = self.firsts.into_iter().zip(other.firsts);
        sides.any(|(own, theirs)| own < theirs + other.count && theirs < own + self.count)
    }
}

impl FromStr for IdMap {
    type Err = IdMapError;

    fn from_str(text: &str) -> Result<Self, IdMapError> {
        let mut spans = Vec::new();
        for item in text.split(|c: char| c == ',' || c.is_whitespace()).filter(|it| !it.is_empty())
        {
            let span = Span::parse(item)?;
            if spans.len() == SPANS_MAX {
                return Err(IdMapError::TooLong);
            } else if spans.iter().any(|earlier| span.overlaps(earlier)) {
                return Err(IdMapError::Overlap(item.into()));
            }
            spans.push(span);
        }
        Ok(Self(spans))
    }
}

impl fmt::Display for IdMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |&Span { firsts: [client, stored], count }| match count {
            1 => format!("{client}:{stored}"),
            _ => format!("{client}:{stored}:{count}"),
        };
        f.write_str(&Vec::from_iter(self.0.iter().map(text)).join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_users_ever_share_a_stored_id() {
        let maps = IdMaps { users: "1000:5000:10, 7:8 8:7".parse().unwrap(), ..IdMaps::default() };
        assert_eq!(maps.users.to_string(), "1000:5000:10,7:8,8:7");
        let stored = [1009, 1010, 5009, 7, 0].map(|id| maps.to_stored(Party::User, id));
        assert_eq!(stored, [Some(5009), Some(1010), None, Some(8), Some(0)]);
        assert_eq!(
            [5000, 1000, 7].map(|id| maps.to_client(Party::User, id)),
            [Some(1000), None, Some(8)]
        );
        assert_eq!(maps.to_stored(Party::Group, 1000), Some(1000));
    }

    #[test]
    fn a_bad_map_names_its_fault() {
        for (text, error) in [
            ("1000", IdMapError::Syntax("1000".into())),
            ("1:2:0", IdMapError::Syntax("1:2:0".into())),
            ("1000:0", IdMapError::Range("1000:0".into())),
            ("1:4294967290:6", IdMapError::Range("1:4294967290:6".into())),
            ("1:11:5,6:15", IdMapError::Overlap("6:15".into())),
        ] {
            assert_eq!(text.parse::<IdMap>(), Err(error));
        }
    }
}
