//! Listing a directory in cookie order, which no file system keeps.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use parking_lot::Mutex;

use super::change::Mark;
use super::shelf::{Reading, Shelf};
use super::snapshot::Snapshot;
use super::stripes::Stripes;
use super::tree::Node;
use super::{Export, StoreKey, entries};
use crate::{Attrs, Cookie, Entry, Error, Name, ObjectRef, Result};

/// A listing in progress may go on with an outdated snapshot until that is this many times as old
/// as it took to make. So rereading takes a small share of the time, however large the directory.
const AGE_PER_COST_MAX: u32 = 20;

pub(super) static LISTINGS: Listings = Listings::new(64 << 20);
/// Held while a directory is read, so that it is read once for all who wait.
static READING: LazyLock<Stripes<Mutex<()>>> = LazyLock::new(Stripes::default);

/// Small snapshots have a shelf of their own, so that they cannot push out a costly one.
pub(super) struct Listings {
    small: Shelf,
    large: Shelf,
    small_bytes_max: usize,
    large_bytes_max: usize,
    /// Held by the one reader that may go beyond `small_bytes_max`.
    growing: Mutex<()>,
}

/// A listing's need of the window that goes on from `after`.
struct Need<'a> {
    dir: (StoreKey, ObjectRef),
    attrs: &'a Attrs,
    after: Cookie,
    asked: Instant,
}

impl Need<'_> {
    fn is_current(&self, reading: &Reading) -> bool {
        reading.change == Some(self.attrs.change) || reading.began >= self.asked
    }

    fn is_met_by(&self, reading: &Reading) -> bool {
        let is_young = || reading.began.elapsed() < reading.cost * AGE_PER_COST_MAX;
        reading.dir == self.dir
            && reading.snapshot.continues(self.after)
            && (self.is_current(reading) || (self.after != Cookie::START && is_young()))
    }

    /// A listing that starts now must never go on with a snapshot that lacks a present entry.
    fn outdates(&self, reading: &Reading) -> bool {
        reading.dir == self.dir
            && !self.is_current(reading)
            && (self.after == Cookie::START || reading.snapshot.continues(self.after))
    }
}

impl Listings {
    pub(super) const fn new(budget_bytes: usize) -> Self {
        Self {
            small: Shelf::new(budget_bytes / 8),
            large: Shelf::new(budget_bytes / 8 * 7),
            small_bytes_max: budget_bytes / 256,
            large_bytes_max: budget_bytes / 2,
            growing: Mutex::new(()),
        }
    }

    pub(super) fn drop_idle(&self) {
        self.small.drop_idle();
        self.large.drop_idle();
    }

    fn window(&self, dir: &Node, need: &Need<'_>, mark: Mark) -> Result<Arc<Reading>> {
        let shelves = [&self.small, &self.large];
        let find = || shelves.iter().find_map(|shelf| shelf.find(|kept| need.is_met_by(kept)));
        if let Some(reading) = find() {
            return Ok(reading);
        }
        let _reading = READING.of(need.dir).lock();
        if let Some(reading) = find() {
            return Ok(reading);
        }
        shelves.iter().for_each(|shelf| shelf.drop_where(|kept| need.outdates(kept)));
        self.read(dir, need, mark)
    }

    fn read(&self, dir: &Node, need: &Need<'_>, mark: Mark) -> Result<Arc<Reading>> {
        let (began, mut snapshot, mut large) = (Instant::now(), Snapshot::new(need.after), None);
        let ControlFlow::Continue(()) = entries::read::<Infallible>(dir, 0, |entry| {
            snapshot.add(entry.name);
            if snapshot.size_bytes() > self.small_bytes_max {
                let (_, bytes_max) = large.get_or_insert_with(|| {
                    let growing = self.growing.lock();
                    snapshot.expect_many();
                    let share = self.large.fair_share_bytes();
                    (growing, share.clamp(self.small_bytes_max, self.large_bytes_max))
                });
                snapshot.narrow_to(*bytes_max);
            }
            ControlFlow::Continue(())
        })?;
        snapshot.sort();
        let change = mark.is_safely_after(need.attrs.changed).then_some(need.attrs.change);
        let reading =
            Arc::new(Reading { dir: need.dir, snapshot, change, began, cost: began.elapsed() });
        if large.is_some() { &self.large } else { &self.small }.put(reading.clone());
        Ok(reading)
    }
}

impl Export {
    pub(super) fn list(
        &self,
        dir: ObjectRef,
        mut after: Cookie,
        for_handles: bool,
        visit: &mut dyn FnMut(Entry) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        let node = self.resolve_dir(dir)?;
        let (attrs, asked) = (self.attrs_of(&node)?, Instant::now());
        loop {
            let need = Need { dir: (self.key, dir), attrs: &attrs, after, asked };
            let reading = self.listings.window(&node, &need, Mark::now())?;
            for (cookie, name) in reading.snapshot.entries_after(after) {
                let entry = self.describe(&node, cookie, name, for_handles);
                if entry.is_some_and(|entry| visit(entry).is_break()) {
                    return Ok(ControlFlow::Break(()));
                }
            }
            let Some(next) = reading.snapshot.next_window() else {
                return Ok(ControlFlow::Continue(()));
            };
            // It would otherwise count against the size of the next window.
            self.listings.large.drop_where(|kept| std::ptr::eq(kept, &*reading));
            after = next;
        }
    }

    /// `None` if the entry has vanished, or is not served.
    fn describe(
        &self,
        dir: &Node,
        cookie: Cookie,
        name: &[u8],
        for_handles: bool,
    ) -> Option<Entry> {
        let name = Name::new(name).ok()?;
        match self.attrs_of_entry(dir, &name, for_handles) {
            Err(Error::NotFound | Error::CrossDevice) => None,
            attrs => Some(Entry { name, cookie, attrs }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{InPlaceStore, ObjectSpace, RootDirectory, Store};

    /// Has room for a few hundred names.
    static TINY: Listings = Listings::new(16 << 10);

    /// Up to `count` names that follow `after`.
    fn page(store: &InPlaceStore, after: Cookie, count: usize) -> Vec<Name> {
        let mut names = Vec::new();
        let mut visit = |entry: Entry| {
            names.push(entry.name);
            if names.len() < count { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let flow = store.list(store.root(), after, false, &mut visit).unwrap();
        assert_eq!(flow.is_break(), names.len() == count);
        names
    }

    #[test]
    fn a_directory_beyond_the_budget_is_listed_whole_and_in_order() {
        let (dir, state) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let mut names = Vec::new();
        for number in 0..3000 {
            let name = format!("{number:0width$}", width = number % 40);
            std::fs::write(dir.path().join(&name), "").unwrap();
            names.push(Name::new(name).unwrap());
        }
        names.sort_by_key(Name::cookie);
        let index = state.path().join("index");
        let root = RootDirectory::open(dir.path()).unwrap();
        let store = InPlaceStore::open_with(root, &index, ObjectSpace(1), 0, &TINY).unwrap();
        assert_eq!(page(&store, Cookie::START, usize::MAX), names);

        // Two listings at different places, in pages that end within windows.
        for first in (0..1500).step_by(70) {
            for place in [first, first + 1400] {
                assert_eq!(page(&store, names[place].cookie(), 70), names[place + 1..][..70]);
            }
        }
        let too_large = |kept: &Reading| kept.snapshot.size_bytes() > TINY.large_bytes_max;
        assert!(TINY.large.find(too_large).is_none());
        assert!(TINY.large.find(|kept| kept.snapshot.next_window().is_some()).is_some());
        assert_eq!(page(&store, Cookie(u64::MAX), 1), []);
    }
}
