//! What clients hold: client ids, sessions, opens, locks and delegations.
//!
//! This is a state machine. It does no I/O and reads no clock: `now` is an argument, and what must
//! happen outside comes back as data ([`State::unwritten_holds`], [`State::take_released`],
//! [`State::begin_trip`]).

mod channel;
mod client;
mod delegation;
mod elsewhere;
mod escort;
mod exchange;
mod holds;
mod hosts;
mod ids;
mod lease_moved;
mod linux;
mod lock;
mod open;
mod owner;
mod parcel;
mod ranges;
mod recall;
mod reclaim;
mod revocation;
mod services;
mod session;
mod setclientid;
mod stateid;
mod switching;
mod tenure;
#[cfg(test)]
mod tests;
mod visitors;
mod vouching;
mod waiters;

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use fileset::FilesetId;
use nfs4_proto::SessionId;
use onc_rpc::ConnectionId;

pub(crate) use channel::{Arrival, Route, Trip};
pub use client::ClientSummary;
pub(crate) use client::{ClientName, Origin, Principal};
pub(crate) use delegation::{ASKED_OF_HOLDER, DelegationKind, Offer};
pub(crate) use elsewhere::Relay;
pub(crate) use escort::{Clearance, RENEWAL_INTERVAL};
pub(crate) use holds::{Hold, HoldBatch, HoldKey};
pub(crate) use hosts::{Belonging, Speaker};
pub use ids::Incarnation;
pub(crate) use ids::{ClientId, FileKey, OwnerId};
pub(crate) use linux::cell_wide_name;
pub(crate) use lock::{LockKind, LockRequest};
pub(crate) use open::{OpenRequest, Share};
pub(crate) use owner::{Replay, Turn, TurnRequest};
pub(crate) use ranges::{Range, RangeSet};
pub(crate) use recall::Intrusion;
pub(crate) use reclaim::PreviousRun;
pub(crate) use services::Place;
pub(crate) use session::{SequenceRequest, Sequenced, SlotUse};
pub(crate) use stateid::{Use, is_bound_by_shares, stands_for_no_state};

use ids::{IdSource, StateKey};

/// Keeps an open file alive until it is dropped.
pub(crate) type Retainer = Box<dyn Send>;

/// The answer to a request for something that must survive a restart.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Grant<T> {
    Decided(T),
    /// Nothing was granted. Write the journal and ask again.
    Unrecorded,
    /// Nothing was granted. Ask again when a delegation has ended.
    Recalling,
}

pub(crate) struct State {
    lease: Duration,
    started: Instant,
    /// When every client of the last run has had a lease in which to come back.
    all_heard_by: Instant,
    ids: IdSource,
    clients: HashMap<ClientId, client::Client>,
    names: HashMap<std::sync::Arc<ClientName>, client::Records>,
    sessions: HashMap<SessionId, session::Session>,
    owners: HashMap<OwnerId, owner::Owner>,
    opens: HashMap<StateKey, open::Open>,
    /// The open that each 4.0 owner closed last, whose CLOSE may be sent again.
    closed: HashMap<StateKey, OwnerId>,
    locks: HashMap<StateKey, lock::LockSet>,
    files: HashMap<FileKey, FileState>,
    delegations: delegation::Delegations,
    couriers: channel::Couriers,
    waiters: waiters::Waiters,
    holds: holds::Holds,
    reclaims: reclaim::Reclaims,
    services: services::Services,
    /// The sum of all clients' weights.
    weight: usize,
    slot_count: usize,
    hosts: HashMap<std::net::IpAddr, hosts::Holdings>,
    /// How many unknown 4.0 client ids each address has shown from high ports since the last tick.
    wrong_ids: HashMap<std::net::IpAddr, u32>,
    pub(crate) host_limits: crate::HostLimits,
    released: Vec<Retainer>,
    /// The files on which locks have ended without LOCKU, for [`crate::local_locks`].
    dropped_locks: HashSet<FileKey>,
    /// Each keeps a file alive until its time, for a client whose open is not in `opens`.
    parked: Vec<(Instant, Retainer)>,
    /// The opens that have come with a fileset which is not ours yet.
    arrivals: HashMap<FilesetId, Vec<StateKey>>,
    /// The servers that we forward to.
    holders: HashMap<crate::Holder, Incarnation>,
    /// The servers that forward to us.
    fronts: HashMap<crate::Holder, Incarnation>,
    switches: HashMap<(std::net::IpAddr, FilesetId), switching::Switch>,
    lines: HashMap<ConnectionId, lease_moved::Line>,
    /// Whether any client had a notice at the last tick.
    has_notices: bool,
}

/// Exists while the file is open.
#[derive(Default)]
struct FileState {
    opens: HashSet<StateKey>,
    /// The few opens that deny anything: all that an ordinary open need be compared with.
    denying: HashSet<StateKey>,
    locks: HashSet<StateKey>,
}

impl State {
    pub(crate) fn new(
        incarnation: Incarnation,
        lease: Duration,
        previous: Option<PreviousRun>,
        now: Instant,
    ) -> Self {
        Self {
            lease,
            started: now,
            all_heard_by: now + previous.as_ref().map_or(Duration::ZERO, |run| run.lease),
            ids: IdSource::new(incarnation),
            clients: HashMap::new(),
            names: HashMap::new(),
            sessions: HashMap::new(),
            owners: HashMap::new(),
            opens: HashMap::new(),
            closed: HashMap::new(),
            locks: HashMap::new(),
            files: HashMap::new(),
            delegations: delegation::Delegations::default(),
            couriers: channel::Couriers::default(),
            waiters: waiters::Waiters::default(),
            holds: holds::Holds::new(previous.iter().flat_map(|run| run.holds.iter().cloned())),
            reclaims: reclaim::Reclaims::new(previous, lease, now),
            services: services::Services::default(),
            weight: 0,
            slot_count: 0,
            hosts: HashMap::new(),
            wrong_ids: HashMap::new(),
            host_limits: crate::HostLimits::default(),
            released: Vec::new(),
            dropped_locks: HashSet::new(),
            parked: Vec::new(),
            arrivals: HashMap::new(),
            holders: HashMap::new(),
            fronts: HashMap::new(),
            switches: HashMap::new(),
            lines: HashMap::new(),
            has_notices: false,
        }
    }

    pub(crate) fn tick(&mut self, now: Instant) {
        self.wrong_ids.clear();
        self.renew_by_lines();
        self.forget_silent_clients(now);
        self.forget_idle_owners(now);
        self.give_up_on_absent_holders(now);
        self.tend_recalls(now);
        self.wake_long_sleepers(now);
        self.settle_quiet_holds(now);
        self.tend_notices(now);
        self.released.extend(self.parked.extract_if(.., |(end, _)| now > *end).map(|(_, it)| it));
    }

    /// The retainers of the opens that have ended.
    pub(crate) fn take_released(&mut self) -> Vec<Retainer> {
        std::mem::take(&mut self.released)
    }
}
