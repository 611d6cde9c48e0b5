//! The table of clients and their leases.
//!
//! A client whose lease has run out keeps its state until another client needs it, or for
//! [`limits::COURTESY`]. So a laptop that slept still has the locks that nobody asked for.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fileset::FilesetId;
use nfs4_proto::{ClientOwner, SessionId, Status, Verifier};

use super::channel::Channel;
use super::escort::Escort;
use super::exchange::LastCreation;
use super::ids::StateKey;
use super::lease_moved::Notice;
use super::linux::cell_wide_name;
use super::owner::OwnerName;
use super::revocation::RevocationNotice;
use super::setclientid::Callback;
use super::{ClientId, FileKey, OwnerId, State};
use crate::status::{Result, require};
use crate::wire::Enrolment;
use crate::{ServiceId, Term, limits};

/// What a client is known by across its own restarts and ours.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ClientName {
    /// The owner of the service identity that the client speaks to.
    pub service: Arc<[u8]>,
    /// 4.0 clients and later ones are apart even when they give one name (RFC 8881, 2.4.1).
    pub uses_sessions: bool,
    pub owner: Box<[u8]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Principal {
    Anonymous,
    User(u32),
    /// A digest of its name.
    Kerberos(u64),
}

impl Principal {
    pub(super) fn is_proved(self) -> bool {
        matches!(self, Self::Kerberos(_))
    }
}

/// Where a request for a client id came from.
#[derive(Clone, Debug)]
pub(crate) struct Origin {
    pub service: Arc<[u8]>,
    /// Set at a service address.
    pub term: Option<Term>,
    pub principal: Principal,
    pub address: IpAddr,
    pub minor_version: u32,
}

/// A client, for an operator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClientSummary {
    /// The client's own choice of bytes.
    pub name: Vec<u8>,
    pub address: IpAddr,
    pub minor_version: u32,
    pub silent_for: Duration,
    pub opens: usize,
    pub locks: usize,
    pub delegations: usize,
    /// Its requests come through another server.
    pub is_forwarded: bool,
    /// The service address that it talks to.
    pub service: Option<ServiceId>,
}

/// The clients with one name.
#[derive(Clone, Copy, Default)]
pub(super) struct Records {
    pub confirmed: Option<ClientId>,
    pub unconfirmed: Option<ClientId>,
}

pub(super) struct Client {
    pub name: Arc<ClientName>,
    /// As the client spells it.
    pub given_name: Box<[u8]>,
    /// Changes when the client restarts.
    pub verifier: Verifier,
    pub origin: Origin,
    /// From which it may speak, the newest last.
    pub addresses: Vec<IpAddr>,
    pub charged_to: IpAddr,
    pub confirmed: bool,
    pub made: Instant,
    pub renewed: Instant,
    /// Ours, or a longer one that it was told by another server.
    pub lease: Duration,
    pub may_reclaim_until: Option<Instant>,
    pub reclaim_complete: bool,
    /// When it last reclaimed anything, or got its id.
    pub reclaimed: Instant,
    pub owners: HashMap<OwnerName, OwnerId>,
    pub delegations: HashSet<StateKey>,
    /// The delegations that it has lost and has not said so, and when it was first told.
    pub revoked: HashMap<StateKey, FileKey>,
    pub told_of_revocation: Option<Instant>,
    pub revocation_notice: RevocationNotice,
    pub channel: Channel,
    pub stateids_issued: u32,
    /// How much it counts against its host and [`limits::STATE`].
    pub weight: usize,
    /// 4.0: what is in force, and what SETCLIENTID_CONFIRM would put in force.
    pub callback: Option<Callback>,
    pub proposed_callback: Option<Callback>,
    /// 4.1 and later.
    pub sessions: Vec<SessionId>,
    pub last_creation: LastCreation,
    /// 4.0: the address whose kernel alone knows its id.
    pub told_to: Option<IpAddr>,
    /// It has spoken to us only through other servers.
    pub is_visitor: bool,
    /// Some of its state here came from, or was used through, another server.
    pub is_relayed: bool,
    /// 4.0: some of its requests were answered without their owner taking a turn here.
    pub skips_turns: bool,
    /// The filesets for which its requests have been forwarded, and when that last was.
    pub elsewhere: HashMap<FilesetId, Instant>,
    /// It was last told that its id is confirmed, and so sends no RECLAIM_COMPLETE.
    pub will_not_reclaim: bool,
    pub notice: Notice,
    pub escort: Escort,
    /// Set for a client of a service address, here or at the server that it talks to.
    pub enrolment: Option<Enrolment>,
    /// The files whose holds have come from their arbiters, for it to reclaim.
    pub adopted: HashSet<FileKey>,
    /// Those whose arbiters have been asked, and may have agreed without our knowing.
    pub adopting: HashSet<FileKey>,
}

impl Client {
    pub(super) fn service(&self) -> Option<ServiceId> {
        self.enrolment.map(|it| ServiceId(it.term.service))
    }

    pub(super) fn may_reclaim(&self, now: Instant) -> bool {
        self.may_reclaim_until.is_some_and(|end| now < end)
    }
}

impl Origin {
    pub(super) fn name(&self, owner: &ClientOwner) -> ClientName {
        let (service, uses_sessions) = (self.service.clone(), self.minor_version > 0);
        ClientName {
            service,
            uses_sessions,
            owner: cell_wide_name(&owner.name, uses_sessions).into(),
        }
    }
}

impl State {
    pub(super) fn records(&self, name: &ClientName) -> Records {
        self.names.get(name).copied().unwrap_or_default()
    }

    /// For ids taken from our own tables.
    pub(super) fn client_mut(&mut self, id: ClientId) -> &mut Client {
        self.clients.get_mut(&id).expect("state belongs to a client")
    }

    /// Adds an unconfirmed client, in place of any other such with its name.
    pub(super) fn add_client(
        &mut self,
        origin: Origin,
        owner: &ClientOwner,
        now: Instant,
    ) -> Result<ClientId> {
        let name = Arc::new(origin.name(owner));
        if let Some(replaced) = self.records(&name).unconfirmed {
            self.remove_client(replaced);
        }
        self.make_room_for_client(origin.address, now)?;
        let mut id = self.ids.client();
        while self.clients.contains_key(&id) {
            id = self.ids.client();
        }
        self.names.entry(name.clone()).or_default().unconfirmed = Some(id);
        let client = Client {
            name,
            enrolment: origin.term.map(|term| self.ids.enrolment(term)),
            adopted: HashSet::new(),
            adopting: HashSet::new(),
            given_name: owner.name[..].into(),
            verifier: owner.verifier,
            addresses: vec![origin.address],
            charged_to: origin.address,
            origin,
            confirmed: false,
            made: now,
            renewed: now,
            lease: self.lease,
            may_reclaim_until: None,
            reclaim_complete: false,
            owners: HashMap::new(),
            reclaimed: now,
            delegations: HashSet::new(),
            revoked: HashMap::new(),
            told_of_revocation: None,
            revocation_notice: RevocationNotice::default(),
            channel: Channel::default(),
            stateids_issued: 0,
            weight: 0,
            callback: None,
            proposed_callback: None,
            sessions: Vec::new(),
            last_creation: LastCreation::default(),
            told_to: None,
            is_visitor: false,
            is_relayed: false,
            skips_turns: false,
            elsewhere: HashMap::new(),
            notice: Notice::default(),
            escort: Escort::default(),
            will_not_reclaim: false,
        };
        self.clients.insert(id, client);
        Ok(id)
    }

    /// The client takes the place of its own earlier self, whose state ends.
    pub(super) fn confirm_client(&mut self, id: ClientId, now: Instant) {
        let name = self.clients[&id].name.clone();
        if let Some(earlier) = self.records(&name).confirmed {
            self.warn_of_twins(earlier, id, now);
            self.remove_client(earlier);
        }
        self.names.insert(name, Records { confirmed: Some(id), unconfirmed: None });
        let client = self.client_mut(id);
        (client.confirmed, client.renewed) = (true, now);
        self.welcome_back(id, now);
    }

    fn warn_of_twins(&self, earlier: ClientId, later: ClientId, now: Instant) {
        let (old, new) =
            (self.clients[&earlier].origin.address, self.clients[&later].origin.address);
        if old != new && !self.has_lapsed(earlier, now) {
            tracing::warn!(
                "{new} has evicted the client at {old}: both call themselves \"{}\". If they are two \
                 machines, give them different host names, or they will go on evicting each other",
                self.clients[&later].name.owner.escape_ascii(),
            );
        }
    }

    pub(super) fn remove_client(&mut self, id: ClientId) {
        let client = &self.clients[&id];
        let (owners, sessions) =
            (Vec::from_iter(client.owners.values().copied()), client.sessions.clone());
        let name = client.name.clone();
        let mut files =
            Vec::from_iter(owners.iter().flat_map(|owner| self.owners[owner].held.keys().copied()));
        for key in client.delegations.clone() {
            files.extend(self.remove_delegation(key).map(|it| it.file));
        }
        owners.into_iter().for_each(|owner| self.remove_owner(owner));
        sessions.iter().for_each(|session| self.remove_session(session));
        self.count_client_out(id);
        let client = self.clients.remove(&id).expect("looked up above");
        debug_assert_eq!(client.weight, 0);
        let mut records = self.records(&name);
        *(if client.confirmed { &mut records.confirmed } else { &mut records.unconfirmed }) = None;
        match records {
            Records { confirmed: None, unconfirmed: None } => self.names.remove(&name),
            records => self.names.insert(name.clone(), records),
        };
        // At once: a record that outlived the loss would let the client reclaim after a restart.
        files.into_iter().for_each(|file| self.settle_hold(file, &name));
    }

    /// Checks a client id that a request names, and renews its lease.
    pub(crate) fn renew(&mut self, id: ClientId, now: Instant) -> Result<()> {
        match self.clients.get_mut(&id) {
            Some(client) if client.confirmed => client.renewed = now,
            None if self.ids.issued(id) => return Err(Status::Expired),
            _ => return Err(Status::StaleClientid),
        }
        Ok(())
    }

    pub(super) fn has_lapsed(&self, id: ClientId, now: Instant) -> bool {
        let client = &self.clients[&id];
        now > client.renewed + client.lease && !self.is_waiting_for_reply(client)
    }

    /// A lease does not run out during a request, however long the server takes (RFC 8881, 8.3).
    pub(super) fn is_waiting_for_reply(&self, client: &Client) -> bool {
        client.sessions.iter().any(|session| self.sessions[session].is_busy())
    }

    /// Whether the client is still there and has something to lose.
    pub(super) fn is_in_use(&self, id: ClientId, now: Instant) -> bool {
        let client = &self.clients[&id];
        !self.has_lapsed(id, now) && (self.holds_state(id) || !client.sessions.is_empty())
    }

    /// Whether another principal must leave it its name. A mere session cannot shut out one with a ticket.
    pub(super) fn keeps_name(&self, id: ClientId, rival: Principal, now: Instant) -> bool {
        let is_outranked = rival.is_proved() && !self.clients[&id].origin.principal.is_proved();
        self.is_in_use(id, now) && (!is_outranked || self.holds_state(id))
    }

    pub(super) fn holds_state(&self, id: ClientId) -> bool {
        let client = &self.clients[&id];
        !client.delegations.is_empty()
            || client.owners.values().any(|owner| !self.owners[owner].held.is_empty())
    }

    /// Finds a conflict with a live client, revoking the lapsed ones that are in the way.
    pub(super) fn live_conflict<T>(
        &mut self,
        now: Instant,
        find: impl Fn(&Self) -> Option<(ClientId, T)>,
    ) -> Option<T> {
        loop {
            let (holder, conflict) = find(self)?;
            if !self.has_lapsed(holder, now) {
                return Some(conflict);
            }
            self.revoke(holder, "its lease ran out, and another client needs one");
        }
    }

    pub(super) fn revoke(&mut self, id: ClientId, cause: &str) {
        let address = self.clients[&id].origin.address;
        tracing::info!("the client at {address} loses its opens and locks: {cause}");
        self.remove_client(id);
    }

    pub(super) fn forget_silent_clients(&mut self, now: Instant) {
        // Room in the tables is also something that another client can need.
        let is_crowded = self.weight > limits::STATE / 2;
        let patience = |client: &Client| {
            let has_something_to_lose =
                client.confirmed && (!client.is_visitor || client.weight > 0);
            if has_something_to_lose && !is_crowded { limits::COURTESY } else { Duration::ZERO }
        };
        let silent = self.clients.iter().filter(|(_, c)| {
            now > c.renewed + c.lease + patience(c) && !self.is_waiting_for_reply(c)
        });
        for id in Vec::from_iter(silent.map(|(&id, _)| id)) {
            self.remove_client(id);
        }
    }

    pub(super) fn check_room(&self, id: ClientId) -> Result<()> {
        let has_room =
            self.holdings(id).weight < self.host_limits.state && self.weight < limits::STATE;
        require(has_room, Status::Resource)
    }

    pub(super) fn reweigh(&mut self, id: ClientId, before: usize, after: usize) {
        self.weight = self.weight + after - before;
        let holdings = self.holdings_mut(id);
        holdings.weight = holdings.weight + after - before;
        let client = self.client_mut(id);
        client.weight = client.weight + after - before;
    }

    pub(crate) fn clients(&self, now: Instant) -> Vec<ClientSummary> {
        let summarize = |client: &Client| {
            let held = || client.owners.values().flat_map(|owner| self.owners[owner].held.values());
            ClientSummary {
                name: client.given_name.to_vec(),
                is_forwarded: client.is_visitor,
                service: client.service(),
                address: client.origin.address,
                minor_version: client.origin.minor_version,
                delegations: client.delegations.len(),
                silent_for: now - client.renewed,
                opens: held().filter(|key| self.opens.contains_key(key)).count(),
                locks: held()
                    .filter_map(|key| self.locks.get(key))
                    .map(|set| set.ranges.len())
                    .sum(),
            }
        };
        self.clients.values().filter(|client| client.confirmed).map(summarize).collect()
    }
}
