//! The list that gives everybody what a POSIX ACL does, and no more.

use super::mode::granted;
use super::right::{BASIC, WRITE_ACL, WRITE_ATTRIBUTES};
use super::{Acl, DIRECTORY_INHERIT, Entry, FILE_INHERIT, Flaw, INHERIT_ONLY, Party, Who};

/// Linux's attribute is this, and then a tag, three bits and an id for each entry, little-endian.
const VERSION: [u8; 4] = [2, 0, 0, 0];
const MASK: u8 = 0x10;

impl Acl {
    /// From the values of `system.posix_acl_access` and `system.posix_acl_default`.
    pub(crate) fn from_posix(
        (access, default): (Option<&[u8]>, Option<&[u8]>),
        mode: u32,
        is_dir: bool,
    ) -> Result<Self, Flaw> {
        let own = access.map(|it| entries(it, is_dir)).transpose()?;
        let mut acl = own.map_or_else(|| Self::of_mode(mode, is_dir), Self);
        let flags = FILE_INHERIT | DIRECTORY_INHERIT | INHERIT_ONLY;
        let passed_on = default.map(|it| entries(it, true)).transpose()?;
        acl.0.extend(passed_on.into_iter().flatten().map(|it| Entry { flags, ..it }));
        if acl.0.len() > Self::ENTRIES_MAX { Err(Flaw::TooLong) } else { Ok(acl) }
    }
}

/// A user's entry is final, as are those of all its groups together.
fn entries(value: &[u8], is_dir: bool) -> Result<Vec<Entry>, Flaw> {
    let (records, []) = value.strip_prefix(&VERSION).ok_or(Flaw::Malformed)?.as_chunks::<8>()
    else {
        return Err(Flaw::Malformed);
    };
    let mask = records.iter().find(|it| it[0] == MASK).map_or(0o7, |it| it[2]);
    let [mut users, mut groups, mut group_denials, mut others] = [const { Vec::new() }; 4];
    for &[tag, _, bits, _, id @ ..] in records.iter().filter(|it| it[0] != MASK) {
        let named = |party| Who::Named(party, u32::from_le_bytes(id));
        let (who, bits) = match tag {
            0x01 => (Who::Owner, bits),
            0x02 => (named(Party::User), bits & mask),
            0x04 => (Who::OwningGroup, bits & mask),
            0x08 => (named(Party::Group), bits & mask),
            0x20 => (Who::Everyone, bits),
            _ => return Err(Flaw::Malformed),
        };
        let [given, lacking] = [bits, !bits].map(|bits| granted(bits.into(), is_dir));
        let powers = if who == Who::Owner { WRITE_ATTRIBUTES | WRITE_ACL } else { 0 };
        let allowance = Entry::allowing(who, given | powers | BASIC);
        let denial = (lacking != 0).then_some(Entry::denying(who, lacking));
        match who {
            Who::Everyone => others.push(allowance),
            Who::Owner | Who::Named(Party::User, _) => {
                users.extend([allowance].into_iter().chain(denial))
            }
            _ => {
                groups.push(allowance);
                group_denials.extend(denial);
            }
        }
    }
    Ok([users, groups, group_denials, others].concat())
}
