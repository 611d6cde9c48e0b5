//! Times and limits.

/// `lease_ms` and `drift_percent` must be the same at all servers. The rest affect only speed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Config {
    /// The longest that a link stays silent.
    pub beat_ms: u64,
    /// Must exceed a round trip and two beats, or reads stall between leases.
    pub lease_ms: u64,
    /// How much faster one server's clock may run than another's.
    pub drift_percent: u64,
    /// A member that is silent for so long leaves the view.
    pub silence_ms: u64,
    /// A member that takes so long to put an entry on disk leaves the view.
    pub slow_ms: u64,
    /// Between repeats of a pull or a proposal.
    pub retry_ms: u64,
    /// A primary gives up what it has not written for so long, once another location sends it a read.
    pub idle_ms: u64,
    /// And otherwise after so long, since becoming primary again would cost its writer a round trip.
    pub linger_ms: u64,
    /// A location takes the role after forwarding so many writes with none by the primary's clients.
    pub forwards_max: u32,
    /// Writers wait while so much of this server's stream is not on every member's disk.
    pub window_bytes: u64,
    /// So much more of each stream is kept for locations that return.
    pub tail_bytes: u64,
    /// A message takes no further entry once it holds so much.
    pub batch_bytes: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            beat_ms: 100,
            lease_ms: 1000,
            drift_percent: 10,
            silence_ms: 1200,
            slow_ms: 5000,
            retry_ms: 300,
            idle_ms: 5000,
            linger_ms: 60_000,
            forwards_max: 2,
            window_bytes: 32 << 20,
            tail_bytes: 16 << 20,
            batch_bytes: 1 << 20,
        }
    }
}

impl Config {
    /// How long a lease may last, on the clock of the server that granted it.
    pub(crate) fn promise_ms(&self) -> u64 {
        self.lease_ms + (self.lease_ms * self.drift_percent).div_ceil(100) + 1
    }
}
