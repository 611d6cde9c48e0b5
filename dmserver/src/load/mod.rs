//! How busy this server is, and with what.

mod accounts;
mod counters;
mod rate;
mod report;
mod tally;

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::Mutex;

pub use counters::{Counters, OperationCounts};
pub use rate::Rate;
pub(crate) use report::POSTING_INTERVAL;
pub use report::{FilesetUse, GetHotSpot, GetRecentLoad, GetUse, RecentLoad};

use rate::RECENT_HALF_LIFE;

pub(crate) struct Load {
    /// All calls as they arrive, for ranking servers. The meters and the tally hear only of COMPOUNDs
    /// that have been answered.
    requests: AtomicU64,
    /// Requests a second, and when that was worked out.
    rate: Mutex<(f64, Instant)>,
    meters: counters::Meters,
    tally: tally::Tally,
    books: Mutex<report::Books>,
}

impl Load {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            requests: AtomicU64::new(0),
            rate: Mutex::new((0.0, now)),
            meters: counters::Meters::new(),
            tally: tally::Tally::default(),
            books: Mutex::new(report::Books::new(now)),
        }
    }

    pub(crate) fn account(&self, served: &nfs4d::Served) {
        self.meters.count(served);
        self.tally.count(served);
    }

    pub(crate) fn count_request(&self) {
        self.requests.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn requests_per_second(&self, now: Instant) -> u64 {
        let (rate, since) = &mut *self.rate.lock();
        let elapsed = now.saturating_duration_since(*since);
        if !elapsed.is_zero() {
            let kept = rate::kept(elapsed, RECENT_HALF_LIFE);
            let recent = self.requests.swap(0, Ordering::Relaxed) as f64 / elapsed.as_secs_f64();
            (*rate, *since) = (*rate * kept + recent * (1.0 - kept), now);
        }
        rate.round() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_follows_the_requests_and_then_fades() {
        let start = Instant::now();
        let load = Load::new(start);
        load.requests.store(4000, Ordering::Relaxed);
        assert_eq!(load.requests_per_second(start + RECENT_HALF_LIFE), 400);
        assert_eq!(load.requests_per_second(start + RECENT_HALF_LIFE * 2), 200);
    }
}
