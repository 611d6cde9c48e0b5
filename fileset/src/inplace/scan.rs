//! The last resort for finding an object: laps of the whole directory, shared by all who wait.
//!
//! Callers take turns to move the one lap on, and the chores do so when they have given up waiting.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::Export;
use super::absent::{self, Absence};
use super::entries::RawEntry;
use super::hints::Hint;
use super::tree::Node;
use super::walk::{Foothold, Proof, Walk};
use crate::{Error, Name, ObjectId, Result};

const WANTED_MAX: usize = 4096;
const MOVED_MAX: usize = 1024;
const TURN: Duration = Duration::from_millis(20);
/// An object for which no one has asked this long is no longer looked for.
const INTEREST: Duration = Duration::from_secs(120);
/// So many finds suggest that hints are missing wholesale. The next lap then hints at everything.
const FINDS_BEFORE_INDEXING: u32 = 8;
/// Where directories keep changing, an object is absent after this many laps, or after two laps
/// and [`LIKELY_AFTER`].
const LIKELY_LAPS_MAX: u32 = 64;
const LIKELY_AFTER: Duration = Duration::from_secs(1);
const CERTAIN_FOR: Duration = Duration::from_secs(30);
const LIKELY_FOR: Duration = Duration::from_secs(16);

#[derive(Default)]
pub(super) struct Scan {
    /// Held for a turn.
    lap: Mutex<Option<Lap>>,
    /// Held only for a moment.
    board: Mutex<Board>,
}

struct Lap {
    walk: Walk,
    indexing: bool,
}

#[derive(Default)]
struct Board {
    wanted: HashMap<ObjectId, Want>,
    /// Directories that we have renamed during the lap, which must go through them again. `None`
    /// if there is no lap, or if there were too many.
    moved: Option<HashSet<ObjectId>>,
    finds: u32,
}

struct Want {
    since: Instant,
    asked: Instant,
    /// It was wanted when the present lap began.
    whole_lap: bool,
    laps_missed: u32,
}

impl Scan {
    pub(super) fn is_wanted(&self, id: ObjectId) -> bool {
        self.board.lock().wanted.contains_key(&id)
    }

    /// Follows our rename of a directory, while `renames` is still held.
    pub(super) fn directory_moved(&self, dir: ObjectId) {
        let mut board = self.board.lock();
        board.moved.take_if(|moved| moved.insert(dir) && moved.len() > MOVED_MAX);
    }

    fn want(&self, id: ObjectId) -> Result<()> {
        let (mut board, now) = (self.board.lock(), Instant::now());
        if board.wanted.len() >= WANTED_MAX && !board.wanted.contains_key(&id) {
            return Err(Error::Busy);
        }
        let new = Want { since: now, asked: now, whole_lap: false, laps_missed: 0 };
        board.wanted.entry(id).or_insert(new).asked = now;
        Ok(())
    }

    fn wanted_ids(&self) -> HashSet<ObjectId> {
        let mut board = self.board.lock();
        board.wanted.retain(|_, want| want.asked.elapsed() < INTEREST);
        board.wanted.keys().copied().collect()
    }

    fn begin_lap(&self, root: ObjectId) -> Lap {
        let mut board = self.board.lock();
        board.wanted.values_mut().for_each(|want| want.whole_lap = true);
        board.moved = Some(HashSet::new());
        Lap { walk: Walk::new(root), indexing: board.finds >= FINDS_BEFORE_INDEXING }
    }
}

impl Want {
    /// Counts a lap that did not meet the object. Gives how long to believe it absent, if at all.
    fn missed(&mut self, proof: Proof) -> Option<Duration> {
        if !self.whole_lap || proof == Proof::None {
            return None;
        }
        self.laps_missed += 1;
        let enough = self.laps_missed >= LIKELY_LAPS_MAX
            || (self.laps_missed >= 2 && self.since.elapsed() >= LIKELY_AFTER);
        if proof == Proof::Certain { Some(CERTAIN_FOR) } else { enough.then_some(LIKELY_FOR) }
    }
}

impl Export {
    /// Returns when the object has been either hinted at afresh or recorded as absent.
    pub(super) fn scan_for(&self, id: ObjectId, deadline: Instant) -> Result<()> {
        self.scan.want(id)?;
        while self.scan.is_wanted(id) {
            if Instant::now() > deadline {
                return Err(Error::Busy);
            }
            if let Some(lap) = self.scan.lap.try_lock_for(TURN) {
                self.take_turn(lap)?;
            }
        }
        Ok(())
    }

    /// Returns whether there is more to do.
    pub(super) fn scan_in_background(&self) -> bool {
        let is_wanted = || !self.scan.board.lock().wanted.is_empty();
        is_wanted() && self.scan.lap.try_lock().is_some_and(|lap| self.take_turn(lap).is_ok())
    }

    /// The object has just been seen, or else is known to be absent.
    pub(super) fn call_off_scan(&self, id: ObjectId, absence: Option<Absence>) {
        let mut board = self.scan.board.lock();
        board.wanted.remove(&id);
        match absence {
            Some(absence) => absent::insert(self.key, id, absence),
            None => absent::remove(self.key, id),
        }
    }

    fn take_turn(&self, mut slot: MutexGuard<'_, Option<Lap>>) -> Result<()> {
        let (end, mut foothold) = (Instant::now() + TURN, Foothold::default());
        let lap = slot.get_or_insert_with(|| self.scan.begin_lap(self.tree.root.id()));
        // Whoever joins during the turn is served from the next, and by the whole of the next lap.
        let wanted = self.scan.wanted_ids();
        let (mut found, mut over) = (false, false);
        while !found && !over && Instant::now() < end {
            found = self.look_further(lap, &mut foothold, &wanted)?;
            over = lap.walk.is_done() && self.end_lap(lap);
        }
        let mut board = self.scan.board.lock();
        // An indexing lap is resumed later, or the far end of the tree would never be indexed.
        if over || (board.wanted.is_empty() && !lap.indexing) {
            (*slot, board.moved) = (None, None);
        }
        drop(board);
        MutexGuard::unlock_fair(slot);
        Ok(())
    }

    /// Returns whether anything that is wanted was found.
    fn look_further(
        &self,
        lap: &mut Lap,
        foothold: &mut Foothold,
        wanted: &HashSet<ObjectId>,
    ) -> Result<bool> {
        let (mut matches, indexing) = (Vec::new(), lap.indexing);
        let stepped = lap.walk.step(self, foothold, |dir, entry| {
            if wanted.contains(&entry.id) {
                matches.extend(Name::new(entry.name).map(|name| (dir.clone(), name)));
            } else if indexing {
                self.hint_unchecked(dir, entry);
            }
        });
        let finds = matches.iter().filter(|(dir, name)| self.claim(&mut lap.walk, dir, name));
        let finds = finds.count() as u32;
        self.scan.board.lock().finds += finds.min(1);
        stepped.map(|()| finds > 0)
    }

    fn hint_unchecked(&self, dir: &Node, entry: &RawEntry<'_>) {
        if let Ok(name) = Name::new(entry.name) {
            self.hints.put(entry.id, Hint { parent: dir.id(), name, handle: None });
        }
    }

    /// Checks an entry that has a wanted number, and makes the hints lead to it.
    fn claim(&self, walk: &mut Walk, dir: &Node, name: &Name) -> bool {
        let node = match self.tree.child(dir, name) {
            Ok(node) if self.scan.is_wanted(node.id()) => node,
            // It was there a moment ago, so this lap cannot show that it is absent.
            Err(Error::Busy | Error::NotFound) => {
                walk.weaken(Proof::None);
                return false;
            }
            _ => return false,
        };
        if !matches!(self.follow_hints(dir.id()), Ok(Some(_))) {
            walk.trail().for_each(|(id, hint)| self.hints.put(id, hint));
        }
        self.seen(dir.id(), name, &node);
        true
    }

    /// Returns false if the lap has first to go through a directory that we moved.
    fn end_lap(&self, lap: &mut Lap) -> bool {
        let _no_renames = self.renames.read();
        let mut board = self.scan.board.lock();
        if let Some(moved) = &mut board.moved {
            moved.retain(|&dir| !absent::contains(self.key, dir));
            if let Some(dir) = moved.extract_if(|_| true).next() {
                lap.walk.extend(dir);
                return false;
            }
        } else {
            lap.walk.weaken(Proof::None);
        }
        board.wanted.retain(|&id, want| {
            let Some(time) = want.missed(lap.walk.proof) else { return true };
            absent::insert(self.key, id, Absence::Until(Instant::now() + time));
            false
        });
        if lap.indexing {
            board.finds = 0;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use tempfile::TempDir;

    use super::*;
    use crate::inplace::chores;
    use crate::{InPlaceStore, ObjectSpace, Store};

    /// A store with the directories `a` and `b`, and the file `a/dir/file`, which has no hint.
    fn unhinted() -> (InPlaceStore, ObjectId, TempDir) {
        let temporary = tempfile::tempdir().unwrap();
        let (export, index) = (temporary.path().join("export"), temporary.path().join("index"));
        std::fs::create_dir_all(export.join("a/dir")).unwrap();
        std::fs::create_dir_all(export.join("b")).unwrap();
        let file = std::fs::File::create(export.join("a/dir/file")).unwrap();
        let store = InPlaceStore::open(&export, &index, ObjectSpace(1)).unwrap();
        (store, ObjectId(file.metadata().unwrap().ino()), temporary)
    }

    #[test]
    fn a_scan_goes_on_after_its_caller_is_told_to_come_back() {
        let (store, file, _temporary) = unhinted();
        assert_eq!(store.export.scan_for(file, Instant::now() - TURN), Err(Error::Busy));
        let deadline = Instant::now() + Duration::from_secs(60);
        while store.export.scan.is_wanted(file) && Instant::now() < deadline {
            std::thread::sleep(TURN);
        }
        assert!(store.export.follow_hints(file).unwrap().is_some());
    }

    #[test]
    fn a_lap_finds_what_we_keep_moving_out_of_its_way() {
        let (store, file, _temporary) = unhinted();
        let (export, name) = (&store.export, |text: &str| Name::new(text).unwrap());
        chores::withdraw(export.key);
        let mut homes =
            ["a", "b"].map(|dir| store.lookup(store.root(), &name(dir)).unwrap().object);
        export.scan.want(file).unwrap();
        let (mut lap, mut foothold) = (export.scan.begin_lap(store.root().id), Foothold::default());
        let wanted = HashSet::from([file]);
        while !lap.walk.is_done() {
            if lap.walk.trail().any(|(dir, _)| dir == homes[0].id) {
                store.rename((homes[0], &name("dir")), (homes[1], &name("dir"))).unwrap();
                homes.reverse();
            }
            assert_eq!(export.look_further(&mut lap, &mut foothold, &wanted), Ok(false));
        }
        while !(lap.walk.is_done() && export.end_lap(&mut lap)) {
            export.look_further(&mut lap, &mut foothold, &wanted).unwrap();
        }
        assert!(export.follow_hints(file).unwrap().is_some());
    }
}
