//! How busy this server is, and with what.

mod accounts;
mod counters;
mod rate;
mod report;
mod tally;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use onc_rpc::{Call, ConnectionId, Program, Refusal};
use parking_lot::Mutex;
use xdr_codec::Encoder;

pub use counters::{Counters, OperationCounts};
pub use rate::Rate;
pub(crate) use report::POSTING_INTERVAL;
pub use report::{FilesetUse, GetHotSpot, GetRecentLoad, GetUse, RecentLoad};

use crate::addresses::Doors;

/// After this long, a burst of requests counts for half as much.
const HALF_LIFE: Duration = Duration::from_secs(5);

pub(crate) struct Load {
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
            let kept = rate::kept(elapsed, HALF_LIFE);
            let recent = self.requests.swap(0, Ordering::Relaxed) as f64 / elapsed.as_secs_f64();
            (*rate, *since) = (*rate * kept + recent * (1.0 - kept), now);
        }
        rate.round() as u64
    }
}

/// The NFS server, with its requests counted, and with the doors of the service addresses before it.
pub struct Metered {
    pub(crate) server: Arc<nfs4d::Server>,
    pub(crate) load: Arc<Load>,
    pub(crate) doors: Arc<Doors>,
}

impl Program for Metered {
    fn number(&self) -> u32 {
        self.server.number()
    }

    fn version(&self) -> u32 {
        self.server.version()
    }

    fn call(&self, call: Call) -> Result<Encoder, Refusal> {
        self.load.count_request();
        match self.doors.at(call.connection.local.ip()) {
            None => self.server.call(call),
            // Without a result the connection is muted, so the refusal is never sent.
            Some(door) => door
                .pass(&call.connection, |term| self.server.call_in(term, &call))
                .unwrap_or(Err(Refusal::SystemError)),
        }
    }

    /// If the address came back, what was left would answer for the client's newer connection from the same port.
    fn leaves_no_trace(&self, local: std::net::IpAddr) -> bool {
        self.doors.at(local).is_some()
    }

    fn may_admit(&self, peer: std::net::IpAddr) -> bool {
        self.server.may_admit(peer)
    }

    fn disconnected(&self, connection: ConnectionId) {
        self.doors.disconnected(connection);
        self.server.disconnected(connection);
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
        assert_eq!(load.requests_per_second(start + HALF_LIFE), 400);
        assert_eq!(load.requests_per_second(start + HALF_LIFE * 2), 200);
    }
}
