//! Keeps what is costly to find out, so that the work does not grow with the number of callers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

const LIFETIME: Duration = Duration::from_secs(1);

/// A value lasts for a second, or for as long as it took to make. One is made at a time.
pub(super) struct Cache<T>(Arc<Mutex<Option<Kept<T>>>>);

struct Kept<T> {
    value: Arc<T>,
    until: Instant,
}

impl<T> Default for Cache<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T: Send + Sync + 'static> Cache<T> {
    /// `make` may block. `None` if it panicked.
    pub(super) async fn get(&self, make: impl FnOnce() -> T + Send + 'static) -> Option<Arc<T>> {
        let asked = Instant::now();
        let mut slot = self.0.clone().lock_owned().await;
        if let Some(kept) = slot.as_ref().filter(|kept| asked < kept.until) {
            return Some(kept.value.clone());
        }
        // The lock goes with the work, so a caller that hangs up does not let a second begin.
        let renew = move || {
            let (started, value) = (Instant::now(), Arc::new(make()));
            let until = Instant::now() + LIFETIME.max(started.elapsed());
            *slot = Some(Kept { value: value.clone(), until });
            value
        };
        tokio::task::spawn_blocking(renew).await.ok()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_caller_gets_what_one_that_hung_up_had_begun() {
        let (cache, (finish, finished)) = (Cache::default(), std::sync::mpsc::channel());
        assert_eq!(cache.get(move || finished.recv().unwrap()).now_or_never(), None);
        let (second, ()) = tokio::join!(biased; cache.get(|| 2), async { finish.send(1).unwrap() });
        assert_eq!(second, Some(Arc::new(1)));
    }
}
