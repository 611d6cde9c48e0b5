use std::time::Duration;

/// What peers may cost a server.
#[derive(Clone, Debug)]
pub struct Limits {
    /// The largest call or reply. A larger call closes its connection.
    pub record_bytes: usize,
    /// A connection is not read while this many of its calls are running or have a reply to send.
    pub calls_per_connection: usize,
    /// Further connections are closed at once.
    pub connections: usize,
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
    /// How long a shutdown waits for calls in flight to be answered.
    pub shutdown_wait: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            record_bytes: (1 << 20) + (64 << 10),
            calls_per_connection: 32,
            connections: 1024,
            record_timeout: Duration::from_secs(60),
            write_timeout: Duration::from_secs(60),
            buffered_bytes: 512 << 20,
            shutdown_wait: Duration::from_secs(10),
        }
    }
}
