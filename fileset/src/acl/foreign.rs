//! ACLs from other servers and from archives, which may have names in place of numbers.

use super::encoding::number;
use super::right::*;
use super::{
    Acl, DIRECTORY_INHERIT, Entry, FILE_INHERIT, Flaw, INHERIT_ONLY, NO_PROPAGATE, Party, Who,
};
use crate::name_service::{self, Unavailable};

/// Stands for a name that has no number. No user or group has this id.
const UNKNOWN: u32 = u32::MAX;

/// The letters of FreeBSD, Solaris and bsdtar.
const RIGHT_LETTERS: [(char, u32); 14] = [
    ('r', READ),
    ('w', WRITE),
    ('p', APPEND),
    ('R', 0x8),
    ('W', 0x10),
    ('x', EXECUTE),
    ('D', DELETE_CHILD),
    ('a', 0x80),
    ('A', WRITE_ATTRIBUTES),
    ('d', DELETE),
    ('c', 0x2_0000),
    ('C', WRITE_ACL),
    ('o', WRITE_OWNER),
    ('s', 0x10_0000),
];
const FLAG_LETTERS: [(char, u32); 5] = [
    ('f', FILE_INHERIT),
    ('d', DIRECTORY_INHERIT),
    ('n', NO_PROPAGATE),
    ('i', INHERIT_ONLY),
    ('I', 0),
];

/// Looks up the names of one ACL while that is read. The ACL is usable only after [`Names::finish`].
#[derive(Default)]
pub(crate) struct Names {
    first_unknown: Option<String>,
    failure: Option<Unavailable>,
}

/// A foreign ACL in this server's numbers. It grants nobody more than it did where it came from.
pub(crate) struct Imported {
    pub acl: Acl,
    /// A name that the name service does not know, if there is one. What such a name was allowed is
    /// left out of `acl`, and what it was denied is denied to everyone.
    pub unknown_name: Option<String>,
}

impl Names {
    pub(crate) fn who_is(&mut self, party: Party, name: &str) -> Who {
        let id = match number(name.as_bytes()) {
            None if self.failure.is_none() => name_service::id_of_principal(party, name)
                .unwrap_or_else(|cause| self.failure.replace(cause).and(None)),
            id => id,
        };
        if id.is_none_or(|id| id == UNKNOWN) {
            self.first_unknown.get_or_insert_with(|| name.into());
        }
        Who::Named(party, id.unwrap_or(UNKNOWN))
    }

    pub(crate) fn finish(self, mut acl: Acl) -> Result<Imported, Unavailable> {
        self.failure.map_or(Ok(()), Err)?;
        let is_unknown = |entry: &Entry| matches!(entry.who, Who::Named(_, UNKNOWN));
        acl.0.retain(|it| !is_unknown(it) || !it.allows);
        acl.0.iter_mut().filter(|it| is_unknown(it)).for_each(|it| it.who = Who::Everyone);
        Ok(Imported { acl, unknown_name: self.first_unknown })
    }
}

impl Acl {
    /// From the value of `system.nfs4_acl`.
    pub(crate) fn from_foreign(mut bytes: &[u8], names: &mut Names) -> Result<Self, Flaw> {
        Self::decode(&mut bytes, |party, name| {
            Some(names.who_is(party, &String::from_utf8_lossy(name)))
        })
    }

    /// From entries such as `owner@:rw::allow` and `user:ann:r:fd:deny:1500`, with commas between.
    pub(crate) fn from_text(text: &str, names: &mut Names) -> Result<Self, Flaw> {
        let entries = text.split([',', '\n']).filter(|it| !it.is_empty());
        if entries.clone().count() > Self::ENTRIES_MAX {
            return Err(Flaw::TooLong);
        }
        entries.map(|entry| entry_of_text(entry, names)).collect::<Result<_, _>>().map(Self)
    }
}

fn entry_of_text(text: &str, names: &mut Names) -> Result<Entry, Flaw> {
    let (tag, name, rights, flags, kind) = match Vec::from_iter(text.splitn(7, ':'))[..] {
        [tag, rights, flags, kind] => (tag, "", rights, flags, kind),
        [tag, name, rights, flags, kind] | [tag, _, rights, flags, kind, name] => {
            (tag, name, rights, flags, kind)
        }
        _ => return Err(Flaw::Malformed),
    };
    let who = match tag {
        "owner@" => Who::Owner,
        "group@" => Who::OwningGroup,
        "everyone@" => Who::Everyone,
        "user" => names.who_is(Party::User, name),
        "group" => names.who_is(Party::Group, name),
        _ => return Err(Flaw::Malformed),
    };
    if kind != "allow" && kind != "deny" {
        return Err(Flaw::Unsupported);
    }
    let (flags, rights) = (bits_of(flags, &FLAG_LETTERS)?, bits_of(rights, &RIGHT_LETTERS)?);
    Ok(Entry { allows: kind == "allow", flags, rights, who })
}

fn bits_of(letters: &str, table: &[(char, u32)]) -> Result<u32, Flaw> {
    letters.chars().filter(|letter| *letter != '-').try_fold(0, |bits, letter| {
        Ok(bits | table.iter().find(|it| it.0 == letter).ok_or(Flaw::Unsupported)?.1)
    })
}
