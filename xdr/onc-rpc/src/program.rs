//! What a server's program sees and supplies.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use tokio::sync::watch;
use xdr_codec::Encoder;

use crate::Credential;
use crate::limits::Host;
use crate::reverse::Reverse;

/// Only a machine's root can use a port below this.
pub const FIRST_UNPRIVILEGED_PORT: u16 = 1024;

/// One version of an RPC program.
pub trait Program: Send + Sync + 'static {
    fn number(&self) -> u32;

    fn version(&self) -> u32;

    /// Runs any procedure, number 0 included, and gives its encoded results. It may block.
    ///
    /// The caller gets SYSTEM_ERR if the results and
    /// [`REPLY_HEADER_BYTES`](crate::REPLY_HEADER_BYTES) exceed
    /// [`Limits::record_bytes`](crate::Limits::record_bytes).
    fn call(&self, call: Call) -> Result<Encoder, Refusal>;

    /// Called once for each connection, after its last call has returned. It may block.
    ///
    /// A connection that outlasts [`Limits::shutdown_wait`](crate::Limits::shutdown_wait) is
    /// dropped without it.
    fn disconnected(&self, _connection: ConnectionId) {}

    /// Whether it has any use for calls from there. All other peers together count as one host.
    fn may_admit(&self, _peer: IpAddr) -> bool {
        true
    }

    /// Whether the kernel must forget connections to this address as soon as they are closed, also by
    /// the death of the process.
    fn leaves_no_trace(&self, _local: IpAddr) -> bool {
        false
    }
}

#[derive(Clone, Debug)]
pub struct Call {
    pub connection: Arc<Connection>,
    pub xid: u32,
    pub procedure: u32,
    pub credential: Credential,
    pub args: Bytes,
    /// The size of the whole call, with its RPC header and without record marks.
    pub record_bytes: usize,
}

/// Why a program gives no results.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    NoSuchProcedure,
    GarbageArgs,
    SystemError,
}

/// Never used twice in a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

/// What protects a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    Plain,
    Tls,
    /// The client has shown a certificate that we trust.
    MutualTls,
}

/// The two ends of a connection. An IPv4 address is never in its IPv6-mapped form.
#[derive(Debug)]
#[non_exhaustive]
pub struct Connection {
    pub id: ConnectionId,
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub transport: Transport,
    pub(crate) is_stranger: bool,
    is_muted: AtomicBool,
    pub(crate) is_reset: watch::Sender<bool>,
    pub(crate) reverse: Reverse,
}

impl Connection {
    pub fn new(peer: SocketAddr, local: SocketAddr) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let id = ConnectionId(NEXT_ID.fetch_add(1, Ordering::Relaxed));
        let (is_muted, is_reset, reverse) = Default::default();
        let (peer, local, transport) = (canonical(peer), canonical(local), Transport::Plain);
        Self { id, peer, local, transport, is_stranger: false, is_muted, is_reset, reverse }
    }

    pub fn over(self, transport: Transport) -> Self {
        Self { transport, ..self }
    }

    pub(crate) fn host(&self) -> Host {
        (!self.is_stranger).then(|| (self.peer.ip(), self.peer.port() < FIRST_UNPRIVILEGED_PORT))
    }

    /// No call that returns from now on is answered. The peer is told nothing.
    pub fn mute(&self) {
        self.is_muted.store(true, Ordering::SeqCst);
    }

    pub fn is_muted(&self) -> bool {
        self.is_muted.load(Ordering::SeqCst)
    }

    /// Ends it without sending what is queued.
    pub fn reset(&self) {
        self.mute();
        self.is_reset.send_replace(true);
    }
}

fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mapped_addresses_become_ipv4_and_others_keep_their_scope() {
        let (mapped, scoped) = ("[::ffff:192.0.2.1]:700", "[fe80::1%3]:2049");
        let connection = Connection::new(mapped.parse().unwrap(), scoped.parse().unwrap());
        assert_eq!(connection.peer.to_string(), "192.0.2.1:700");
        assert_eq!(connection.local.to_string(), scoped);
    }
}
