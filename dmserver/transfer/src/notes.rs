//! What may differ between the source and the target, object by object.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;

use fileset::{Change, Name, ObjectRef};

use crate::protocol::Place;
use crate::span::BLOCK_BYTES;

pub(crate) type Notes = HashMap<ObjectRef, Note>;

/// An object's attributes are sent whatever else its note says.
#[derive(Default)]
pub(crate) struct Note {
    /// Any part of it may differ.
    pub is_whole: bool,
    pub is_new: bool,
    pub has_xattrs: bool,
    pub names: BTreeSet<Name>,
    /// The ends of ranges of whole blocks, by their starts. No two touch.
    bytes: BTreeMap<u64, u64>,
    /// The last name that it was given.
    pub place: Option<Place>,
    /// It has gained or lost a name, so a walk that ran meanwhile may have missed it.
    pub is_moved: bool,
    /// Its change value before the first change that the tap has followed.
    pub before: Option<Change>,
    /// It has changed between two changes that came through the tap.
    pub is_written_directly: bool,
}

/// One thing that has happened to an object.
#[derive(Clone)]
pub(crate) enum Mark {
    Attrs,
    Whole,
    Xattrs,
    /// Its mode or its ACL, and perhaps the bytes from here on.
    Protection(Option<u64>),
    Name(Name),
    Bytes(Range<u64>),
    Created(Place),
    Linked(Place),
    Unlinked,
}

impl Note {
    pub(crate) fn add(&mut self, mark: Mark) {
        match mark {
            Mark::Attrs => {}
            Mark::Whole => self.is_whole = true,
            Mark::Xattrs => self.has_xattrs = true,
            Mark::Protection(size) => {
                self.has_xattrs = true;
                size.into_iter().for_each(|size| self.add_bytes(size..u64::MAX));
            }
            Mark::Name(name) => drop(self.names.insert(name)),
            Mark::Bytes(bytes) => self.add_bytes(bytes),
            Mark::Created(place) => {
                (self.is_whole, self.is_new, self.place) = (true, true, Some(place))
            }
            Mark::Linked(place) => (self.is_moved, self.place) = (true, Some(place)),
            Mark::Unlinked => self.is_moved = true,
        }
    }

    fn add_bytes(&mut self, bytes: Range<u64>) {
        let mut start = bytes.start / BLOCK_BYTES * BLOCK_BYTES;
        let mut end = bytes.end.checked_next_multiple_of(BLOCK_BYTES).unwrap_or(u64::MAX);
        while let Some((&first, &last)) = self.bytes.range(..=end).next_back()
            && last >= start
        {
            self.bytes.remove(&first);
            (start, end) = (start.min(first), end.max(last));
        }
        self.bytes.insert(start, end);
    }

    pub(crate) fn bytes_within(&self, size_bytes: u64) -> Vec<Range<u64>> {
        self.bytes.range(..size_bytes).map(|(start, end)| *start..size_bytes.min(*end)).collect()
    }

    /// A measure of the memory that it takes.
    pub(crate) fn parts(&self) -> usize {
        self.names.len() + self.bytes.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_widened_to_blocks_and_joined() {
        let mut note = Note::default();
        for bytes in [5000..5001, 20_000..21_000, 8192..8200, 50_000..u64::MAX, 40_960..50_000] {
            note.add(Mark::Bytes(bytes));
        }
        assert_eq!(note.bytes_within(60_000), [4096..12_288, 16_384..24_576, 40_960..60_000]);
    }
}
