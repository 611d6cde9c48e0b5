//! Deciding how much of an object to send, and with which change value to seal it.

use std::time::{Duration, Instant};

use fileset::managed::UNSEALED;
use fileset::{Attrs, Change, Kind, Timestamp};

use super::objects::Subject;
use super::{Origin, Round, Trust};
use crate::notes::{Mark, Note};
use crate::protocol::Held;

/// A second write this soon after a first may leave the change time as it is.
const FINE_GRAIN: Duration = Duration::from_millis(20);
const COARSE_GRAIN: Duration = Duration::from_secs(2);
/// How far a copy's change value is raised above its source's at most. A real change time that is
/// so close belongs to an object that was too young to be sealed.
const RAISE_MAX_NANOS: u64 = 1_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Extent {
    Nothing,
    /// Its attributes, and what its note says.
    Noted,
    Whole,
}

/// Seals an object that may have changed while it was read. The source will never have this value
/// again, so any later transfer compares the contents.
fn provisional(change: Change) -> Change {
    Change(change.0.saturating_sub(1).max(1))
}

impl Round<'_> {
    pub(super) fn extent(&self, subject: &Subject, held: Option<Held>) -> Extent {
        let Some(held) = held.filter(|held| held.change != UNSEALED) else { return Extent::Whole };
        let (attrs, note) = (&subject.record.attrs, self.plan.notes.get(&subject.object()));
        let trust = match self.plan.trust {
            Trust::Notes if self.is_unknown(subject) => Trust::Seals,
            trust => trust,
        };
        if trust == Trust::Notes && self.is_written_directly(attrs, note, held.change) {
            self.report_direct_write(subject);
            return Extent::Whole;
        }
        match (trust, note) {
            (Trust::Nothing, _) | (_, Some(Note { is_whole: true, .. })) => Extent::Whole,
            _ if self.plan.walks_everything && self.may_change_unseen(attrs) => Extent::Whole,
            _ if self.compares_patched() && (note.is_some() || held.change != attrs.change) => {
                Extent::Whole
            }
            (Trust::Notes, Some(_)) => Extent::Noted,
            _ if held.change != attrs.change => match trust {
                Trust::Notes if self.is_pending(attrs) => Extent::Nothing,
                _ => Extent::Whole,
            },
            _ if held.parent != subject.record.parent => Extent::Noted,
            _ => Extent::Nothing,
        }
    }

    /// A direct write that falls during a client's change to the same object leaves no trace in the
    /// change value. So an object of which only a part was sent keeps a provisional seal until a
    /// pass has compared it. Clients would have to wait for that once the tap is frozen.
    fn compares_patched(&self) -> bool {
        self.plan.walks_everything && matches!(self.origin, Origin::Live { is_frozen: false, .. })
    }

    /// The target may have it from an earlier run, and without what has changed since.
    pub(super) fn is_unknown(&self, subject: &Subject) -> bool {
        matches!(self.origin, Origin::Live { known, .. } if !known.contains(subject.object()))
    }

    fn is_written_directly(&self, attrs: &Attrs, note: Option<&Note>, held: Change) -> bool {
        let Origin::Live { ledger, .. } = self.origin else { return false };
        // The tap can follow an object only once its creation has ended.
        let is_hidden = note.filter(|note| !note.is_new).is_some_and(|note| {
            note.is_written_directly || note.before.is_some_and(|it| provisional(it) > held)
        });
        let is_held = held == attrs.change
            || held == provisional(attrs.change)
            || self.stands_for(held, attrs);
        is_hidden || !is_held && !ledger.explains(attrs.object, attrs.change)
    }

    /// Then only its bytes tell whether the target has it, so each pass compares them.
    fn may_change_unseen(&self, attrs: &Attrs) -> bool {
        attrs.kind == Kind::File
            && matches!(self.origin, Origin::Live { .. })
            && self.tree.store.abilities().misses_mapped_writes
    }

    /// Whether `held` is the change value of a file that may change unseen, or was raised from it.
    fn stands_for(&self, held: Change, attrs: &Attrs) -> bool {
        held.0.checked_sub(attrs.change.0).is_some_and(|raise| raise < RAISE_MAX_NANOS)
            && self.may_change_unseen(attrs)
    }

    /// An example with a name is worth more than one without.
    fn report_direct_write(&self, subject: &Subject) {
        let example = &mut self.findings.lock().direct_write;
        if example.as_ref().is_none_or(|(_, place)| place.is_none()) {
            *example = Some((subject.object(), subject.place.clone()));
        }
    }

    fn is_pending(&self, attrs: &Attrs) -> bool {
        let Origin::Live { ledger, is_frozen, .. } = self.origin else { return false };
        !is_frozen && ledger.is_pending(attrs.object)
    }

    /// As [`Round::seal_for`]. If the data has changed and the source's change value has not, the
    /// copy's is raised, so that clients drop what they have cached.
    pub(super) fn seal_for_file(&self, file: &Subject, has_differed: bool) -> Change {
        let (attrs, change) = (&file.record.attrs, self.seal_for(file));
        match file.held.filter(|held| change == attrs.change && self.stands_for(*held, attrs)) {
            Some(held) if has_differed => {
                self.report_direct_write(file);
                Change(held.0.saturating_add(1))
            }
            held => held.unwrap_or(change),
        }
    }

    /// Must be asked after the contents have been read.
    pub(super) fn seal_for(&self, subject: &Subject) -> Change {
        let attrs = &subject.record.attrs;
        let Origin::Live { ledger, is_frozen, is_move, .. } = self.origin else {
            return attrs.change;
        };
        let is_ours = || ledger.explains(attrs.object, attrs.change);
        match subject.ripe_at {
            Some(ripe_at) if !is_ours() => {
                ledger.add(attrs.object, Mark::Whole);
                let latest = &mut self.findings.lock().ripe_at;
                *latest = Some(ripe_at).max(*latest);
            }
            Some(_) if !is_frozen => ledger.add(attrs.object, Mark::Attrs),
            _ if self.is_pending(attrs) => {}
            _ if subject.is_patched && !(is_frozen && is_move) => {
                self.findings.lock().patched.push(attrs.object)
            }
            _ => return attrs.change,
        }
        provisional(attrs.change)
    }
}

/// When any further change must show in the change time, unless that is so by now. A time far in
/// the future is from another clock, and tells nothing.
pub(super) fn ripe_at(changed: Timestamp) -> Option<Instant> {
    let grain = if changed.nanos == 0 { COARSE_GRAIN } else { FINE_GRAIN };
    let ripe_nanos = changed.as_nanos().saturating_add(grain.as_nanos() as u64);
    let wait = Duration::from_nanos(ripe_nanos.checked_sub(Timestamp::now().as_nanos())?);
    (wait <= grain * 2).then(|| Instant::now() + wait)
}
