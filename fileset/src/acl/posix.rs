//! POSIX ACLs, and the NFSv4 ACL that gives everybody what one does and no more.

use std::fmt;

use super::mode::granted;
use super::right::{BASIC, WRITE_ACL, WRITE_ATTRIBUTES};
use super::{Acl, DIRECTORY_INHERIT, Entry, FILE_INHERIT, Flaw, INHERIT_ONLY, Party, Who};

/// Linux's attribute is this, and then a tag, three bits and an id for each entry, little-endian.
const VERSION: [u8; 4] = [2, 0, 0, 0];
const LETTERS: [(u32, char); 3] = [(0o4, 'r'), (0o2, 'w'), (0o1, 'x')];

/// An access ACL or a default ACL. It displays in the short text form of acl(5), with numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct PosixAcl {
    /// Each with the three bits of a mode. [`Who::Everyone`] stands for `other`.
    pub(super) entries: Vec<(Who, u32)>,
    pub(super) mask: Option<u32>,
}

impl PosixAcl {
    /// From the value of `system.posix_acl_access` or `system.posix_acl_default`.
    pub(crate) fn from_xattr(value: &[u8]) -> Result<Self, Flaw> {
        let (records, []) = value.strip_prefix(&VERSION).ok_or(Flaw::Malformed)?.as_chunks::<8>()
        else {
            return Err(Flaw::Malformed);
        };
        let mut acl = Self::default();
        for &[tag, _, bits, _, id @ ..] in records {
            let who = match tag {
                0x01 => Some(Who::Owner),
                0x02 => Some(Who::Named(Party::User, u32::from_le_bytes(id))),
                0x04 => Some(Who::OwningGroup),
                0x08 => Some(Who::Named(Party::Group, u32::from_le_bytes(id))),
                0x10 => None,
                0x20 => Some(Who::Everyone),
                _ => return Err(Flaw::Malformed),
            };
            acl.add(who, u32::from(bits) & 0o7)?;
        }
        acl.checked()
    }

    /// From either text form. star and bsdtar put a named entry's id in a fourth field.
    pub(crate) fn from_text(
        text: &str,
        mut who_is: impl FnMut(Party, &str) -> Who,
    ) -> Result<Self, Flaw> {
        let lines = text.lines().filter_map(|line| line.split('#').next());
        let mut acl = Self::default();
        for entry in lines.flat_map(|line| line.split(',')).filter(|it| !it.trim().is_empty()) {
            let fields = Vec::from_iter(entry.trim().splitn(5, ':'));
            let (tag, name, letters) = match fields[..] {
                [tag, letters] | [tag, "", letters, ..] => (tag, "", letters),
                [tag, name, letters] | [tag, _, letters, name] => (tag, name, letters),
                _ => return Err(Flaw::Malformed),
            };
            let who = match (tag, name) {
                ("user", "") => Some(Who::Owner),
                ("user", name) => Some(who_is(Party::User, &unescape(name))),
                ("group", "") => Some(Who::OwningGroup),
                ("group", name) => Some(who_is(Party::Group, &unescape(name))),
                ("mask", "") => None,
                ("other", "") => Some(Who::Everyone),
                _ => return Err(Flaw::Malformed),
            };
            let given = LETTERS.iter().filter(|(_, letter)| letters.contains(*letter));
            acl.add(who, given.map(|(bit, _)| bit).sum())?;
        }
        acl.checked()
    }

    /// The nine bits that go with it. The group's show the mask.
    pub(crate) fn mode(&self) -> u32 {
        let bits = |who| self.bits_of(who).unwrap_or(0);
        let group = self.mask.unwrap_or(bits(Who::OwningGroup));
        bits(Who::Owner) << 6 | group << 3 | bits(Who::Everyone)
    }

    /// Whether it says more than a mode can.
    pub(crate) fn is_extended(&self) -> bool {
        self.mask.is_some() || self.entries.len() > 3
    }

    /// `None` stands for the mask.
    fn add(&mut self, who: Option<Who>, bits: u32) -> Result<(), Flaw> {
        match who {
            _ if self.entries.len() == Acl::ENTRIES_MAX => return Err(Flaw::TooLong),
            Some(who) => self.entries.push((who, bits)),
            None => self.mask = Some(bits),
        }
        Ok(())
    }

    fn checked(mut self) -> Result<Self, Flaw> {
        // The owner's entry outranks one that names the same user.
        self.entries.sort_by_key(|(who, _)| *who != Who::Owner);
        let classes = [Who::Owner, Who::OwningGroup, Who::Everyone];
        let is_complete = classes.into_iter().all(|who| self.bits_of(who).is_some());
        if is_complete { Ok(self) } else { Err(Flaw::Malformed) }
    }

    fn bits_of(&self, who: Who) -> Option<u32> {
        self.entries.iter().find(|it| it.0 == who).map(|it| it.1)
    }

    /// A user's entry is final, as are those of all its groups together.
    fn nfs4_entries(&self, is_dir: bool) -> Vec<Entry> {
        let [mut users, mut groups, mut group_denials, mut others] = [const { Vec::new() }; 4];
        for &(who, bits) in &self.entries {
            let mask = self.mask.filter(|_| !matches!(who, Who::Owner | Who::Everyone));
            let bits = bits & mask.unwrap_or(0o7);
            let [given, lacking] = [bits, !bits].map(|bits| granted(bits, is_dir));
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
        [users, groups, group_denials, others].concat()
    }
}

impl fmt::Display for PosixAcl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letters = |bits: u32| {
            String::from_iter(LETTERS.map(|(bit, it)| if bits & bit == 0 { '-' } else { it }))
        };
        let entries = self.entries.iter().map(|&(who, bits)| match who {
            Who::Owner => format!("user::{}", letters(bits)),
            Who::Named(Party::User, uid) => format!("user:{uid}:{}", letters(bits)),
            Who::OwningGroup => format!("group::{}", letters(bits)),
            Who::Named(Party::Group, gid) => format!("group:{gid}:{}", letters(bits)),
            Who::Everyone => format!("other::{}", letters(bits)),
        });
        let mask = self.mask.map(|bits| format!("mask::{}", letters(bits)));
        f.write_str(&Vec::from_iter(entries.chain(mask)).join(","))
    }
}

/// libacl doubles a backslash, and writes a space or a separator in octal, as in `domain\040users`.
fn unescape(name: &str) -> String {
    let unescape_octal = |text: &str| {
        let mut pieces = text.split('\\');
        let first = pieces.next().unwrap_or_default().to_owned();
        pieces.fold(first, |done, piece| {
            match piece.get(..3).and_then(|digits| u8::from_str_radix(digits, 8).ok()) {
                Some(byte) => format!("{done}{}{}", char::from(byte), &piece[3..]),
                None => format!("{done}\\{piece}"),
            }
        })
    };
    Vec::from_iter(name.split("\\\\").map(unescape_octal)).join("\\")
}

impl Acl {
    /// From an object's access ACL and default ACL.
    pub(crate) fn from_posix(
        (access, default): (Option<&PosixAcl>, Option<&PosixAcl>),
        mode: u32,
        is_dir: bool,
    ) -> Result<Self, Flaw> {
        let own = access.map(|it| it.nfs4_entries(is_dir));
        let mut acl = own.map_or_else(|| Self::of_mode(mode, is_dir), Self);
        let flags = FILE_INHERIT | DIRECTORY_INHERIT | INHERIT_ONLY;
        let passed_on = default.into_iter().flat_map(|it| it.nfs4_entries(true));
        acl.0.extend(passed_on.map(|it| Entry { flags, ..it }));
        if acl.0.len() > Self::ENTRIES_MAX { Err(Flaw::TooLong) } else { Ok(acl) }
    }
}
