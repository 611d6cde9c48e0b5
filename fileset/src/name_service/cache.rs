//! The name service's answers. Each is used for a minute, and after that for as long as asking fails.

use std::hash::Hash;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;

use super::Result;

const ENTRIES_MAX: usize = 16_384;
const AGE_MAX: Duration = Duration::from_secs(60);
const RETRY_AFTER: Duration = Duration::from_secs(2);

pub(super) struct Cache<K, V>(Mutex<LruCache<K, Entry<V>>>);

struct Entry<V> {
    /// The last answer, or the last failure if there has been none.
    outcome: Result<V>,
    expires: Instant,
    is_failing: bool,
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(LruCache::new(ENTRIES_MAX)))
    }

    pub(super) fn get(
        &self,
        key: K,
        now: impl Fn() -> Instant,
        ask: impl FnOnce() -> Result<V>,
    ) -> Result<V> {
        if let Some(entry) = self.0.lock().get_mut(&key) {
            if now() < entry.expires {
                return entry.outcome.clone();
            }
            // A name service that hangs then holds up this caller, and not all of them.
            if entry.is_failing {
                entry.expires = now() + AGE_MAX;
            }
        }
        let asked = ask();
        let mut entries = self.0.lock();
        let entry = match (asked, entries.remove(&key)) {
            (Ok(value), _) => {
                Entry { outcome: Ok(value), expires: now() + AGE_MAX, is_failing: false }
            }
            (Err(cause), last) => {
                if !last.as_ref().is_some_and(|last| last.is_failing) {
                    tracing::warn!("{cause}. Earlier answers stay in use, and other requests wait");
                }
                let outcome = last.and_then(|last| last.outcome.ok()).ok_or(cause);
                Entry { outcome, expires: now() + RETRY_AFTER, is_failing: true }
            }
        };
        let outcome = entry.outcome.clone();
        entries.insert(key, entry);
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::super::Unavailable;
    use super::*;

    #[test]
    fn a_failure_never_replaces_an_answer_and_is_soon_tried_again() {
        let (cache, start) = (Cache::new(), Instant::now());
        let get = |seconds, said| cache.get(7, || start + Duration::from_secs(seconds), || said);
        let down = || Err(Unavailable("it is down".into()));
        assert_eq!(get(0, down()), down());
        assert_eq!(get(3, Ok("first")), Ok("first"));
        assert_eq!(get(62, Ok("too early")), Ok("first"));
        assert_eq!(get(64, down()), Ok("first"));
        assert_eq!(get(9000, down()), Ok("first"));
        assert_eq!(get(9003, Ok("second")), Ok("second"));
    }
}
