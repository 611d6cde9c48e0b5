//! The changes that have come through the tap since a transfer's round began.
//!
//! It also follows the change values of the objects concerned. One that has moved on by itself
//! shows a direct write, which the next change through the tap would otherwise hide.

use std::collections::HashMap;

use fileset::{Change, ObjectId, ObjectRef};
use parking_lot::Mutex;

use crate::notes::{Mark, Notes};

/// Beyond this many objects, names and ranges, the next round looks at everything instead.
const PARTS_MAX: usize = 1 << 18;

#[derive(Default)]
pub(crate) struct Ledger(Mutex<State>);

#[derive(Default)]
struct State {
    notes: Notes,
    parts: usize,
    has_overflowed: bool,
    /// For the objects that are being changed, or are noted for this round or the next.
    tracks: HashMap<ObjectRef, Track>,
}

#[derive(Default)]
struct Track {
    begun: u64,
    in_progress: usize,
    /// After the changes that have ended.
    change: Option<Change>,
    /// These two go into the note when the change ends.
    before: Option<Change>,
    is_written_directly: bool,
}

impl Ledger {
    /// Returns a ticket for [`Ledger::saw`], unless another change to the object is in progress.
    pub(super) fn begin(&self, object: ObjectRef) -> Option<u64> {
        let mut state = self.0.lock();
        let track = state.tracks.entry(object).or_default();
        track.begun += 1;
        track.in_progress += 1;
        (track.in_progress == 1).then_some(track.begun)
    }

    /// Gives the object's change value before the ticket's change.
    pub(super) fn saw(&self, object: ObjectRef, ticket: u64, change: Change) {
        let mut state = self.0.lock();
        let Some(track) = state.tracks.get_mut(&object).filter(|it| it.begun == ticket) else {
            return;
        };
        match track.change {
            Some(expected) => track.is_written_directly |= change > expected,
            None => track.before = Some(change),
        }
    }

    /// Notes a change, with its objects' new values. No round gets only a part of it.
    pub(super) fn end(&self, marks: impl Iterator<Item = ((ObjectRef, Mark), Option<Change>)>) {
        let mut state = self.0.lock();
        for ((object, mark), after) in marks {
            state.add(object, mark);
            state.end(object, after);
        }
    }

    /// Leaves something for the next round.
    pub(crate) fn add(&self, object: ObjectRef, mark: Mark) {
        self.0.lock().add(object, mark);
    }

    /// Begins a round. `None` if there was too much to note.
    pub(crate) fn take(&self) -> Option<Notes> {
        let state = &mut *self.0.lock();
        let notes = std::mem::take(&mut state.notes);
        state.tracks.retain(|object, track| track.in_progress > 0 || notes.contains_key(object));
        state.parts = 0;
        (!std::mem::take(&mut state.has_overflowed)).then_some(notes)
    }

    pub(crate) fn has_overflowed(&self) -> bool {
        self.0.lock().has_overflowed
    }

    pub(crate) fn is_empty(&self) -> bool {
        let state = self.0.lock();
        state.notes.is_empty() && !state.has_overflowed
    }

    /// Whether the next round will come to the object.
    pub(crate) fn is_pending(&self, object: ObjectRef) -> bool {
        let state = self.0.lock();
        let is_changing = state.tracks.get(&object).is_some_and(|track| track.in_progress > 0);
        is_changing || state.notes.contains_key(&object)
    }

    /// Whether a change through the tap may have given the object this value.
    pub(crate) fn explains(&self, object: ObjectRef, change: Change) -> bool {
        let state = self.0.lock();
        let explains = |track: &Track| track.in_progress > 0 || track.change >= Some(change);
        state.has_overflowed || state.tracks.get(&object).is_some_and(explains)
    }

    /// The objects that the next round may find under a new name.
    pub(crate) fn arrivals(&self) -> Vec<ObjectId> {
        let state = self.0.lock();
        let named = state.notes.iter().filter(|(_, note)| note.place.is_some()).map(|it| it.0);
        let changing = state.tracks.iter().filter(|(_, it)| it.in_progress > 0).map(|it| it.0);
        named.chain(changing).map(|object| object.id).collect()
    }
}

impl State {
    fn end(&mut self, object: ObjectRef, after: Option<Change>) {
        let Some(track) = self.tracks.get_mut(&object) else { return };
        track.in_progress -= 1;
        track.change = track.change.max(after);
        if let Some(note) = self.notes.get_mut(&object) {
            note.before = note.before.or(track.before.take());
            note.is_written_directly |= std::mem::take(&mut track.is_written_directly);
        } else if track.in_progress == 0 {
            self.tracks.remove(&object);
        }
    }

    fn add(&mut self, object: ObjectRef, mark: Mark) {
        if self.has_overflowed {
            return;
        }
        let note = self.notes.entry(object).or_default();
        self.parts -= note.parts();
        note.add(mark);
        self.parts += note.parts();
        if self.parts + self.notes.len() > PARTS_MAX {
            (self.notes, self.has_overflowed) = (Notes::new(), true);
        }
    }
}

#[cfg(test)]
mod tests {
    use fileset::ObjectGeneration;

    use super::*;

    #[test]
    fn too_many_notes_make_the_next_round_a_pass_and_no_later_one() {
        let ledger = Ledger::default();
        let file = ObjectRef { id: ObjectId(1), generation: ObjectGeneration(1) };
        for start in (0..).step_by(8192).take(PARTS_MAX) {
            ledger.add(file, Mark::Bytes(start..start + 1));
        }
        assert!(!ledger.is_empty() && ledger.explains(file, Change(5)));
        assert!(ledger.take().is_none());
        ledger.add(file, Mark::Attrs);
        assert_eq!(ledger.take().map(|notes| notes.len()), Some(1));
    }
}
