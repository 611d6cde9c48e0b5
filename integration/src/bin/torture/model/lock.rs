//! Checks that a lock never has two holders.
//!
//! A client may lose a lock, and learn so only at its next request. So it counts as the holder from
//! the arrival of its grant to the sending of the last request that the server accepted under it.

use std::collections::VecDeque;
use std::time::Instant;

use integration::PATIENCE;
use parking_lot::Mutex;

pub(crate) struct Lock {
    /// Of the file that is locked, from the fileset's root.
    pub(crate) path: String,
    fileset: &'static str,
    holds: Mutex<VecDeque<Hold>>,
}

struct Hold {
    client: String,
    granted: Instant,
    confirmed: Instant,
}

impl Lock {
    pub(super) fn new(fileset: &'static str, path: String) -> Self {
        Self { path, fileset, holds: Mutex::default() }
    }

    /// Records that `client` has held the lock for the whole time from `granted` to `confirmed`.
    pub(crate) fn was_held(&self, client: &str, granted: Instant, confirmed: Instant) {
        let mut holds = self.holds.lock();
        holds.retain(|it| {
            it.confirmed.elapsed() < PATIENCE && (it.granted, &*it.client) != (granted, client)
        });
        if let Some(other) =
            holds.iter().find(|it| it.granted < confirmed && granted < it.confirmed)
        {
            panic!(
                "{}/{} had two holders: {client} from {:.3?} to {:.3?} ago, and {} from {:.3?} to {:.3?} ago",
                self.fileset,
                self.path,
                granted.elapsed(),
                confirmed.elapsed(),
                other.client,
                other.granted.elapsed(),
                other.confirmed.elapsed(),
            );
        }
        holds.push_back(Hold { client: client.into(), granted, confirmed });
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    #[should_panic(expected = "two holders: first")]
    fn a_lock_that_is_confirmed_after_another_client_had_it_has_two_holders() {
        let (lock, start) = (Lock::new("x", "lock".into()), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        lock.was_held("first", at(0), at(1));
        lock.was_held("second", at(2), at(3));
        lock.was_held("first", at(0), at(4));
    }
}
