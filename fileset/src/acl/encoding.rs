//! A list as XDR, the same on the wire, on disk and in Linux's `system.nfs4_acl`. On disk every name
//! is a decimal number.

use std::convert::Infallible;

use bytes::{Buf, BufMut};

use super::{Acl, Entry, Flaw, INHERITANCE, Party, Who, right};

const ALLOW: u32 = 0;
const DENY: u32 = 1;
const NAMES_A_GROUP: u32 = 0x40;
/// Matters only to automatic inheritance, which we lack.
const WAS_INHERITED: u32 = 0x80;
const SPECIAL: [(Who, &str); 3] =
    [(Who::Owner, "OWNER@"), (Who::OwningGroup, "GROUP@"), (Who::Everyone, "EVERYONE@")];

impl Acl {
    pub fn to_stored(&self) -> Vec<u8> {
        let Ok(bytes) = self.encode(|_, id| Ok::<_, Infallible>(id.to_string()));
        bytes
    }

    pub fn from_stored(mut bytes: &[u8]) -> Result<Self, Flaw> {
        Self::decode(&mut bytes, |party, name| Some(Who::Named(party, number(name)?)))
    }

    pub fn encode<E>(
        &self,
        mut name_of: impl FnMut(Party, u32) -> Result<String, E>,
    ) -> Result<Vec<u8>, E> {
        let mut out = Vec::new();
        out.put_u32(self.0.len() as u32);
        for &Entry { allows, flags, rights, who } in &self.0 {
            let name = match who {
                Who::Named(party, id) => name_of(party, id)?,
                _ => SPECIAL.iter().filter(|it| it.0 == who).map(|it| it.1).collect(),
            };
            let is_group = matches!(who, Who::OwningGroup | Who::Named(Party::Group, _));
            let flags = flags | if is_group { NAMES_A_GROUP } else { 0 };
            let words = [if allows { ALLOW } else { DENY }, flags, rights, name.len() as u32];
            words.into_iter().for_each(|word| out.put_u32(word));
            out.put_slice(name.as_bytes());
            out.resize(out.len().next_multiple_of(4), 0);
        }
        Ok(out)
    }

    /// Leaves `input` at what follows the list.
    pub fn decode(
        input: &mut &[u8],
        mut who_is: impl FnMut(Party, &[u8]) -> Option<Who>,
    ) -> Result<Self, Flaw> {
        match word(input)? as usize {
            count if count > Self::ENTRIES_MAX => Err(Flaw::TooLong),
            count => {
                (0..count).map(|_| entry(input, &mut who_is)).collect::<Result<_, _>>().map(Self)
            }
        }
    }
}

fn entry(
    input: &mut &[u8],
    who_is: impl FnOnce(Party, &[u8]) -> Option<Who>,
) -> Result<Entry, Flaw> {
    let (kind, flags, rights) = (word(input)?, word(input)?, word(input)?);
    let length = word(input)? as usize;
    let padded = length.checked_next_multiple_of(4).and_then(|it| input.split_off(..it));
    let name = &padded.ok_or(Flaw::Malformed)?[..length];
    let is_known = flags & !(INHERITANCE | NAMES_A_GROUP | WAS_INHERITED) == 0;
    if kind > DENY || !is_known || rights & !right::KNOWN != 0 {
        return Err(Flaw::Unsupported);
    }
    let party = if flags & NAMES_A_GROUP == 0 { Party::User } else { Party::Group };
    let special = SPECIAL.iter().find(|it| it.1.as_bytes() == name).map(|it| it.0);
    let who = special.or_else(|| who_is(party, name)).ok_or(Flaw::UnknownName)?;
    Ok(Entry { allows: kind == ALLOW, flags: flags & INHERITANCE, rights, who })
}

fn word(input: &mut &[u8]) -> Result<u32, Flaw> {
    input.try_get_u32().map_err(|_| Flaw::Malformed)
}

pub(super) fn number(name: &[u8]) -> Option<u32> {
    str::from_utf8(name).ok()?.parse().ok()
}
