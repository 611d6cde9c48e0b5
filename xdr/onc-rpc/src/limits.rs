//! What peers may cost a server, its log included.

use std::fmt::Display;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// An address, and whether the port is one that only its root can use. So a machine's users cannot
/// take what its kernel needs. `None` for strangers.
pub(crate) type Host = Option<(IpAddr, bool)>;

/// What peers may cost a server.
#[derive(Clone, Debug)]
pub struct Limits {
    /// The largest call or reply. A larger call closes its connection.
    pub record_bytes: usize,
    /// A connection is not read while this many of its calls are running or have a reply to send.
    pub calls_per_connection: usize,
    /// Further connections are closed at once.
    pub connections: usize,
    pub connections_per_host: usize,
    /// From the first byte of a call to its last, less any time that the server made it wait.
    pub record_timeout: Duration,
    /// For writing one reply.
    pub write_timeout: Duration,
    /// Memory for calls and replies on all connections, taken as at least four records. Read
    /// buffers and calls of up to 16 KiB come on top.
    ///
    /// Half is for calls and half for replies. Of each, half is kept for one record a connection,
    /// so it takes `buffered_bytes / record_bytes / 4` stalled connections to hold up another.
    pub buffered_bytes: usize,
    /// Of that, taken as at least two records.
    pub buffered_bytes_per_host: usize,
    /// How long a shutdown waits for calls in flight to be answered.
    pub shutdown_wait: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            record_bytes: (1 << 20) + (64 << 10),
            calls_per_connection: 32,
            connections: 1024,
            connections_per_host: usize::MAX,
            record_timeout: Duration::from_secs(60),
            write_timeout: Duration::from_secs(60),
            buffered_bytes: 512 << 20,
            buffered_bytes_per_host: usize::MAX,
            shutdown_wait: Duration::from_secs(10),
        }
    }
}

/// For trouble that repeats as fast as peers like.
#[derive(Default)]
pub(crate) struct Seldom(Mutex<Option<Instant>>);

impl Seldom {
    pub(crate) fn warn(&self, trouble: impl Display) {
        let mut last = self.0.lock();
        if last.is_none_or(|then| then.elapsed() >= WARNING_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!("{trouble}");
        }
    }
}
