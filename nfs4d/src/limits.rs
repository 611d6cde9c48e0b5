//! The bounds on what a client can ask for and hold. `docs/limits.md` lists them for users.

use std::time::Duration;

/// What the clients at one address may hold together, so that they leave room for the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostLimits {
    pub clients: usize,
    /// Owners, opens, delegations, lock stateids and locked ranges, added up.
    pub state: usize,
}

impl Default for HostLimits {
    fn default() -> Self {
        Self { clients: 2048, state: 500_000 }
    }
}

/// One READ or WRITE.
pub(crate) const IO_BYTES: u32 = 1 << 20;
/// One request or reply: a full READ or WRITE, and room for the operations around it.
pub(crate) const MESSAGE_BYTES: u32 = IO_BYTES + (16 << 10);
/// One COPY; the client asks again for the rest.
pub(crate) const COPY_BYTES: u64 = 64 << 20;
pub(crate) const OPERATIONS: u32 = 128;
pub(crate) const TAG_BYTES: usize = 1024;
pub(crate) const SYMLINK_BYTES: usize = 4095;
/// Linux allows 255 bytes, and the stored name starts with `user.`.
pub(crate) const XATTR_KEY_BYTES: usize = 250;
pub(crate) const XATTR_VALUE_BYTES: usize = 64 << 10;
/// Linux reads no more than this.
pub(crate) const LOCATIONS: usize = 10;

/// What each host was told at each junction.
pub(crate) const CROSSINGS: usize = 1 << 18;
/// Of those, how many go with a service address when it moves.
pub(crate) const INHERITED_CROSSINGS: usize = 1 << 15;

pub(crate) const CLIENTS: usize = 16_384;
/// Clients that were told to start over, and may not have heard yet.
pub(crate) const DISOWNED_CLIENTS: usize = 4 * CLIENTS;
pub(crate) const ADDRESSES_PER_CLIENT: usize = 8;
pub(crate) const SESSIONS_PER_CLIENT: usize = 16;
pub(crate) const CONNECTIONS_PER_SESSION: usize = 32;
pub(crate) const SLOTS_PER_SESSION: u32 = 64;
pub(crate) const SLOTS: usize = 1 << 18;
/// Past this, a host's sessions get one each.
pub(crate) const SLOTS_PER_HOST: usize = 1 << 14;
pub(crate) const CACHED_REPLY_BYTES: u32 = 4096;
/// Owners, opens, delegations, lock stateids and locked ranges, added up.
pub(crate) const STATE: usize = 2_000_000;
/// How long after its lease a silent client keeps what nobody else has asked for.
pub(crate) const COURTESY: Duration = Duration::from_secs(3600);

pub(crate) const DELEGATIONS_PER_CLIENT: usize = 16_384;
pub(crate) const DELEGATIONS: usize = 1 << 18;
pub(crate) const LOCK_WAITERS: usize = 16_384;
/// Callbacks that wait their turn. A recall that finds no room is sent later.
pub(crate) const ERRANDS_PER_CLIENT: usize = 4096;
/// Callbacks under way at once, each on a thread.
pub(crate) const COURIERS: usize = 64;

/// Replies kept for 4.0 clients' retransmissions.
pub(crate) const REPLAYS: usize = 8192;
pub(crate) const REPLAY_AGE: Duration = Duration::from_secs(120);

/// RENEWs that are kept waiting at once, each on a thread, while their clients change servers.
pub(crate) const HELD_RENEWALS: usize = 32;

/// Updates sent to service addresses, whose outcomes or tickets are kept for a retry.
pub(crate) const TICKETS: usize = 16_384;
/// Of those tickets, how many go with a service address that is handed over.
pub(crate) const BEQUESTS: usize = 4096;
