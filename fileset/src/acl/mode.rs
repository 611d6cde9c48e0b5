//! Keeps a list and a mode in step (RFC 8881, 6.3.2 and 6.4.1).

use super::right::*;
use super::{Acl, Entry, INHERIT_ONLY, Verdict, Who};

/// All that the bits of a mode stand for.
const OF_MODE: u32 = READ | WRITE | APPEND | DELETE_CHILD | EXECUTE;
/// With any of these, somebody whom a mode forbids to write could still do harm.
const POWERS: u32 = WRITE_ATTRIBUTES | DELETE | WRITE_ACL | WRITE_OWNER;

/// Of the lowest three bits.
pub fn rights_of(bits: u32) -> u32 {
    let each = [(0o4, READ), (0o2, WRITE | APPEND), (0o1, EXECUTE)];
    each.into_iter().filter(|(bit, _)| bits & bit != 0).map(|(_, rights)| rights).sum()
}

/// What somebody may keep who is held to those bits.
fn ceiling(bits: u32) -> u32 {
    rights_of(bits) | if bits & 0o2 == 0 { !(OF_MODE | POWERS) } else { !OF_MODE | DELETE_CHILD }
}

impl Acl {
    /// What a client is shown for an object that has no list.
    pub fn of_mode(mode: u32, is_dir: bool) -> Self {
        Self::default().rewritten(mode, 0, is_dir)
    }

    /// The nine bits that go with it.
    pub fn mode(&self) -> u32 {
        let bits = |class: Who| {
            let allowed = self.verdict(|who| who == class || who == Who::Everyone).allowed;
            [0o4, 0o2, 0o1].into_iter().filter(|&bit| rights_of(bit) & !allowed == 0).sum::<u32>()
        };
        bits(Who::Owner) << 6 | bits(Who::OwningGroup) << 3 | bits(Who::Everyone)
    }

    /// Whether it is of the kind that other servers make up from that mode, and so says no more.
    pub(crate) fn is_like_mode(&self, mode: u32, is_dir: bool) -> bool {
        let agrees = |(is, shift): (&[Who], u32)| {
            let (bits, has) = (mode >> shift, |who| who == Who::Everyone || is.contains(&who));
            let Verdict { allowed, denied } = self.verdict(has);
            let deletion = if bits & 0o2 == 0 { allowed } else { denied };
            allowed & rights_of(0o7) == rights_of(bits)
                && (!is_dir || deletion & DELETE_CHILD == 0)
                && (has(Who::Owner) || allowed & POWERS == 0)
        };
        let callers: [(&[Who], u32); 4] = [
            (&[Who::Owner, Who::OwningGroup], 6),
            (&[Who::Owner], 6),
            (&[Who::OwningGroup], 3),
            (&[], 0),
        ];
        self.0.iter().all(|it| !it.is_named() && it.flags == 0 && it.rights & DELETE == 0)
            && callers.into_iter().all(agrees)
    }

    /// Named users and groups keep no more than the new bits of the group.
    pub(crate) fn after_chmod(&self, old: u32, new: u32, is_dir: bool) -> Self {
        // A list that came from POSIX leaves its mask in the group's bits, and that grants nothing.
        let only_mask = old & !self.mode() & 0o070;
        self.rewritten(new & !only_mask, new >> 3, is_dir)
    }

    /// Whether [`Acl::rewritten`] would take nothing from anybody.
    pub(super) fn is_within(&self, mode: u32) -> bool {
        let mut allowing = self.0.iter().filter(|it| it.allows && it.is_effective());
        allowing.all(|it| it.rights & !ceiling(bits_for(it.who, mode, mode >> 3)) & OF_MODE == 0)
    }

    /// With exactly `mode` for the three classes, and at most `mask` for those that it names. What is
    /// there to be inherited stays as it is.
    pub(super) fn rewritten(&self, mode: u32, mask: u32, is_dir: bool) -> Self {
        let [owner, group, other] = [mode >> 6, mode >> 3, mode].map(|bits| bits & 0o7);
        let deny = |who, bits| (bits != 0).then(|| Entry::denying(who, granted(bits, is_dir)));
        let allow = |who| self.allowance(who, bits_for(who, mode, mask), is_dir);
        let mut out = vec![allow(Who::Owner)];
        let has_named = self.0.iter().any(|it| it.is_named() && it.is_effective());
        out.extend(deny(
            Who::Owner,
            !owner & (group | other | if has_named { mask & 0o7 } else { 0 }),
        ));
        // Nothing moves ahead of a denial, and no denial goes that still holds somebody back.
        let (for_group, mut owed) = (allow(Who::OwningGroup), allow(Who::OwningGroup).rights);
        let last_named =
            self.0.iter().rposition(|it| it.allows && it.is_named() && it.is_effective());
        for (at, &entry) in self.0.iter().enumerate() {
            let passed_on = Entry { flags: entry.flags | INHERIT_ONLY, ..entry };
            out.extend((entry.flags != 0).then_some(passed_on));
            let rights = match (entry.who, entry.allows) {
                _ if !entry.is_effective() => 0,
                (Who::Named(..), true) => entry.rights & ceiling(mask),
                (Who::Named(..), false) => entry.rights,
                (Who::OwningGroup, true) => entry.rights & owed,
                (_, true) => 0,
                (Who::OwningGroup, false) if Some(at) < last_named => {
                    entry.rights & !for_group.rights
                }
                (Who::Everyone, false) if Some(at) < last_named => {
                    entry.rights & !(owed | granted(other, is_dir))
                }
                (_, false) => entry.rights & !OF_MODE,
            };
            owed &= if entry.allows && entry.who == Who::OwningGroup { !rights } else { !0 };
            out.extend((rights != 0).then_some(Entry { flags: 0, rights, ..entry }));
        }
        match out
            .last_mut()
            .filter(|it| (it.who, it.allows, it.flags) == (Who::OwningGroup, true, 0))
        {
            Some(last) => last.rights |= owed,
            None => out.extend((owed != 0).then_some(Entry { rights: owed, ..for_group })),
        }
        out.extend(deny(Who::OwningGroup, !group & other));
        out.push(allow(Who::Everyone));
        Self(out)
    }

    /// The one entry that allows a class its bits, and what else it had.
    fn allowance(&self, who: Who, bits: u32, is_dir: bool) -> Entry {
        let had = self.verdict(|it| it == who).allowed & !OF_MODE;
        let rest = if who == Who::Owner {
            had | WRITE_ATTRIBUTES | WRITE_ACL
        } else {
            had & ceiling(bits)
        };
        Entry::allowing(who, granted(bits, is_dir) | rest | BASIC)
    }
}

pub(super) fn granted(bits: u32, is_dir: bool) -> u32 {
    rights_of(bits) | if is_dir && bits & 0o2 != 0 { DELETE_CHILD } else { 0 }
}

fn bits_for(who: Who, mode: u32, mask: u32) -> u32 {
    match who {
        Who::Owner => mode >> 6,
        Who::OwningGroup => mode >> 3,
        Who::Everyone => mode,
        Who::Named(..) => mask,
    }
}
