//! Keeps this server's other requests off a name, from looking it up to acting on what it leads to.
//!
//! - REMOVE and RENAME take away the very entry whose permissions and delegations they have checked.
//! - OPEN retains the file before it can lose the name. An OPEN by handle has no name, so it locks
//!   the file itself, as does whoever takes a name from a file.
//!
//! A request takes all its names at once, and then at most one file, so none waits in a cycle. No
//! lock is held while a delegation is recalled, since its holder may have to open the file first.
//!
//! Other servers of a replicated fileset know nothing of these locks. Their changes are caught by
//! [`fileset::Expected`], and they free no file before [`Server::wait_for_name_locks`] has returned.

use std::hash::{BuildHasher, Hash, RandomState};
use std::time::Duration;

use fileset::{Name, ObjectSpace};
use nfs4_proto::Status;
use parking_lot::{Condvar, Mutex};

use crate::Server;
use crate::node::Node;
use crate::status::Result;

/// After this long a request gets DELAY, so that threads do not pile up behind a disk that hangs.
const PATIENCE: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LockMode {
    Shared,
    Exclusive,
}

/// Locks are granted in the order in which they were asked for, so no request starves.
#[derive(Default)]
pub(crate) struct NameLocks {
    queue: Mutex<Queue>,
    released: Condvar,
    hasher: RandomState,
}

#[derive(Default)]
struct Queue {
    next_id: u64,
    /// Granted and waiting, oldest first. Each thread has two at most.
    locks: Vec<NameLock>,
}

#[derive(Clone, Copy)]
struct NameLock {
    id: u64,
    space: ObjectSpace,
    /// Hashes of what is locked. A collision only makes a request wait needlessly.
    keys: [u64; 2],
    mode: LockMode,
}

pub(crate) struct NameGuard<'a> {
    locks: &'a NameLocks,
    id: u64,
}

impl NameLock {
    fn must_wait_for(&self, other: &Self) -> bool {
        other.id < self.id
            && other.space == self.space
            && other.keys.iter().any(|key| self.keys.contains(key))
            && [self.mode, other.mode].contains(&LockMode::Exclusive)
    }
}

impl NameLocks {
    pub(crate) fn lock_name(
        &self,
        (dir, name): (&Node, &Name),
        mode: LockMode,
    ) -> Result<NameGuard<'_>> {
        self.lock(dir.store()?.space(), [self.key((dir.object, name)); 2], mode)
    }

    /// The directories are of one fileset. The two names may be the same.
    pub(crate) fn lock_both(&self, names: [(&Node, &Name); 2]) -> Result<NameGuard<'_>> {
        let keys = names.map(|(dir, name)| self.key((dir.object, name)));
        self.lock(names[0].0.store()?.space(), keys, LockMode::Exclusive)
    }

    pub(crate) fn lock_file(&self, file: &Node, mode: LockMode) -> Result<NameGuard<'_>> {
        self.lock(file.store()?.space(), [self.key(file.object); 2], mode)
    }

    fn key(&self, locked: impl Hash) -> u64 {
        self.hasher.hash_one(locked)
    }

    fn lock(&self, space: ObjectSpace, keys: [u64; 2], mode: LockMode) -> Result<NameGuard<'_>> {
        let mut queue = self.queue.lock();
        let lock = NameLock { id: queue.next_id, space, keys, mode };
        let must_wait = |queue: &mut Queue| queue.locks.iter().any(|it| lock.must_wait_for(it));
        queue.next_id += 1;
        queue.locks.push(lock);
        let has_timed_out = must_wait(&mut queue)
            && self.released.wait_while_for(&mut queue, must_wait, PATIENCE).timed_out();
        drop(queue);
        let guard = NameGuard { locks: self, id: lock.id };
        if has_timed_out { Err(Status::Delay) } else { Ok(guard) }
    }

    fn wait_for_present(&self, space: ObjectSpace, patience: Duration) -> bool {
        let mut queue = self.queue.lock();
        let end = queue.next_id;
        let is_any_left =
            |queue: &mut Queue| queue.locks.iter().any(|it| it.id < end && it.space == space);
        !self.released.wait_while_for(&mut queue, is_any_left, patience).timed_out()
    }
}

impl Drop for NameGuard<'_> {
    fn drop(&mut self) {
        self.locks.queue.lock().locks.retain(|it| it.id != self.id);
        self.locks.released.notify_all();
    }
}

impl Server {
    /// Waits until each request that is now between looking up a name in `space` and acting on it
    /// has acted, so that an OPEN has retained its file. Returns false if that takes too long.
    pub fn wait_for_name_locks(&self, space: ObjectSpace, patience: Duration) -> bool {
        self.name_locks.wait_for_present(space, patience)
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::LockMode::{Exclusive, Shared};
    use super::*;

    const SPACE: ObjectSpace = ObjectSpace(1);

    fn wait_until_queued(locks: &NameLocks, count: usize) {
        while locks.queue.lock().locks.len() < count {
            thread::yield_now();
        }
    }

    #[test]
    fn readers_and_other_names_do_not_wait() {
        let locks = NameLocks::default();
        let held = [
            locks.lock(SPACE, [1, 1], Shared),
            locks.lock(SPACE, [1, 1], Shared),
            locks.lock(SPACE, [2, 3], Exclusive),
            locks.lock(ObjectSpace(2), [1, 2], Exclusive),
        ];
        assert!(held.iter().all(Result::is_ok));
    }

    #[test]
    fn a_later_reader_does_not_overtake_a_waiting_writer() {
        let (locks, order) = (&NameLocks::default(), &Mutex::new(Vec::new()));
        let first = locks.lock(SPACE, [1, 1], Shared).unwrap();
        thread::scope(|scope| {
            for (count, keys, mode) in [(2, [2, 1], Exclusive), (3, [1, 1], Shared)] {
                scope.spawn(move || {
                    let _held = locks.lock(SPACE, keys, mode).unwrap();
                    order.lock().push(count);
                });
                wait_until_queued(locks, count);
            }
            order.lock().push(1);
            drop(first);
        });
        assert_eq!(*order.lock(), [1, 2, 3]);
    }

    #[test]
    fn the_wait_for_present_locks_ends_when_those_of_its_space_are_released() {
        let locks = NameLocks::default();
        let held = locks.lock(SPACE, [1, 1], Shared).unwrap();
        assert!(!locks.wait_for_present(SPACE, Duration::ZERO));
        assert!(locks.wait_for_present(ObjectSpace(2), Duration::ZERO));
        drop(held);
        assert!(locks.wait_for_present(SPACE, Duration::ZERO));
    }
}
