//! The mode and the POSIX ACLs that give nobody more than an NFSv4 ACL does, for file systems that
//! have nothing else. An ACL that came from POSIX ACLs gives back ones that grant the same.

use std::collections::HashMap;

use super::right::DELETE_CHILD;
use super::{
    Acl, DIRECTORY_INHERIT, Entry, FILE_INHERIT, NO_PROPAGATE, Party, PosixAcl, Verdict, Who,
    rights_of,
};

impl Acl {
    /// The nine bits that are safe without any ACL, when named users and groups fall into the
    /// classes of the group and of the others. `uid` is the owner's.
    pub(crate) fn least_mode(&self, uid: u32, is_dir: bool) -> u32 {
        let list = List { entries: self.effective(), is_dir };
        let of_class = |who| list.least_bits(&[who], |other| matches!(other, Who::Named(..)));
        let owner = list.least_bits(&[Who::Owner, Who::Named(Party::User, uid)], is_group);
        owner << 6 | of_class(Who::OwningGroup) << 3 | of_class(Who::Everyone)
    }

    /// The access ACL of an object with that owner and mode.
    pub(crate) fn to_posix_access(&self, uid: u32, mode: u32, is_dir: bool) -> PosixAcl {
        let list = List { entries: self.effective(), is_dir };
        let owner = list.least_bits(&[Who::Owner, Who::Named(Party::User, uid)], is_group);
        list.to_posix(owner, mode >> 3 & 0o7)
    }

    /// `None` if nothing is inherited. A default ACL reaches files and directories at any depth. So
    /// it has every inheritable denial, and only the allowances that reach as far.
    pub(crate) fn to_posix_default(&self) -> Option<PosixAcl> {
        const BOTH: u32 = FILE_INHERIT | DIRECTORY_INHERIT;
        let mut entries = Vec::from_iter(self.0.iter().copied().filter(|it| it.flags & BOTH != 0));
        if entries.is_empty() {
            return None;
        }
        entries.retain(|it| !it.allows || it.flags & (BOTH | NO_PROPAGATE) == BOTH);
        let has_owner = entries.iter().any(|it| it.who == Who::Owner);
        let list = List { entries, is_dir: true };
        let owner = if has_owner { list.least_bits(&[Who::Owner], is_group) } else { 0o7 };
        Some(list.to_posix(owner, 0))
    }

    fn effective(&self) -> Vec<Entry> {
        self.0.iter().copied().filter(Entry::is_effective).collect()
    }
}

struct List {
    entries: Vec<Entry>,
    is_dir: bool,
}

impl List {
    /// The mask has at least the bits of `mask`.
    fn to_posix(&self, owner: u32, mask: u32) -> PosixAcl {
        let mut entries = vec![(Who::Owner, owner)];
        let named = self.entries.iter().filter(|it| it.is_named()).map(|it| it.who);
        for who in named.chain([Who::OwningGroup]) {
            if entries.iter().all(|it| it.0 != who) {
                entries.push((who, self.least_bits(&[who], is_group)));
            }
        }
        let other = self.least_bits(&[], |_| false);
        let mask = entries[1..].iter().fold(mask, |mask, it| mask | it.1);
        let has_mask = entries[1..] != [(Who::OwningGroup, mask)];
        // Linux ignores an ACL whose mask is empty, and gives named users the others' bits.
        let mask = if mask == 0 { other } else { mask };
        entries.push((Who::Everyone, other));
        PosixAcl { entries, mask: has_mask.then_some(mask) }
    }

    /// The bits that somebody has who is all of `is`, whichever others of `may_be` it is too.
    fn least_bits(&self, is: &[Who], may_be: impl Fn(Who) -> bool) -> u32 {
        let (mut verdict, mut allowed_to) = (Verdict::default(), HashMap::new());
        for entry in &self.entries {
            let undecided = entry.rights & !(verdict.allowed | verdict.denied);
            if entry.who == Who::Everyone || is.contains(&entry.who) {
                *if entry.allows { &mut verdict.allowed } else { &mut verdict.denied } |= undecided;
            } else if may_be(entry.who) {
                // A denial cannot take what an earlier entry has allowed the same party.
                let allowed: &mut u32 = allowed_to.entry(entry.who).or_default();
                match entry.allows {
                    true => *allowed |= entry.rights,
                    false => verdict.denied |= undecided & !*allowed,
                }
            }
        }
        let bits = [0o4, 0o2, 0o1].into_iter().filter(|&it| rights_of(it) & !verdict.allowed == 0);
        // The bit to write a directory also lets its holder remove names.
        let withheld = if self.is_dir && verdict.denied & DELETE_CHILD != 0 { 0o2 } else { 0 };
        bits.sum::<u32>() & !withheld
    }
}

fn is_group(who: Who) -> bool {
    matches!(who, Who::OwningGroup | Who::Named(Party::Group, _))
}
