//! At the holder of a fileset: the clients whose requests come through other servers.
//!
//! Such a client has the same record that it would get by asking us itself. So when it does, its
//! opens and locks are there already, and both ways lead to them.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use nfs4_proto::{ClientOwner, Status};

use super::owner::OwnerName;
use super::{ClientId, ClientName, Hold, Origin, Principal, State};
use crate::status::{Result, require};
use crate::wire::{Introduction, Standing};
use crate::{Term, limits};

fn parts(service: &Arc<[u8]>, who: &Introduction) -> (Origin, ClientOwner) {
    let term = who.enrolment.map(|it| Term::from(it.term));
    let origin = Origin {
        service: term.map_or_else(|| service.clone(), |it| it.service.identity().owner),
        term,
        principal: who
            .kerberos
            .map(Principal::Kerberos)
            .or(who.uid.map(Principal::User))
            .unwrap_or(Principal::Anonymous),
        address: who.address.parse().unwrap_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED)),
        minor_version: who.minor_version,
    };
    (origin, ClientOwner { verifier: who.verifier, name: who.name.clone() })
}

fn name_of(service: &Arc<[u8]>, who: &Introduction) -> ClientName {
    let (origin, owner) = parts(service, who);
    origin.name(&owner)
}

impl State {
    /// What another server needs to know of a confirmed client.
    pub(crate) fn introduction(&self, id: ClientId, now: Instant) -> Option<Introduction> {
        let client = self.clients.get(&id).filter(|client| client.confirmed)?;
        Some(Introduction {
            name: Bytes::copy_from_slice(&client.name.owner),
            verifier: client.verifier,
            minor_version: client.origin.minor_version,
            uid: match client.origin.principal {
                Principal::User(uid) => Some(uid),
                _ => None,
            },
            kerberos: match client.origin.principal {
                Principal::Kerberos(digest) => Some(digest),
                _ => None,
            },
            addresses: client.addresses.iter().map(ToString::to_string).collect(),
            address: client.origin.address.to_string(),
            id: id.0,
            age_ms: now.saturating_duration_since(client.made).as_millis() as u64,
            silent_ms: match self.is_waiting_for_reply(client) {
                true => 0,
                false => now.saturating_duration_since(client.renewed).as_millis() as u64,
            },
            lease_ms: client.lease.as_millis() as u64,
            may_reclaim: client.may_reclaim(now) || self.is_owed(id),
            enrolment: client.enrolment,
        })
    }

    /// Finds or makes the record of a client that another server vouches for, and renews its lease.
    pub(crate) fn receive_visitor(
        &mut self,
        service: &Arc<[u8]>,
        who: &Introduction,
        now: Instant,
    ) -> Result<ClientId> {
        let (origin, owner) = parts(service, who);
        let resident = self.records(&origin.name(&owner)).confirmed;
        let is_anothers = |id| {
            let principal = self.clients[&id].origin.principal;
            principal.is_proved() && principal != origin.principal && self.is_in_use(id, now)
        };
        require(!resident.is_some_and(is_anothers), Status::Access)?;
        if let Some(enrolment) = who.enrolment {
            self.follow_enrolment(enrolment, |state| state.find_visitor(service, who), now)?;
        }
        let id = match self.find_visitor(service, who) {
            Some(id) => id,
            None => self.add_visitor(service, who, now)?,
        };
        who.addresses
            .iter()
            .filter_map(|it| it.parse().ok())
            .for_each(|it| self.add_address(id, it));
        self.renew_visitor(id, who, now);
        let (period, client) = (self.lease, self.client_mut(id));
        client.is_relayed = true;
        if who.may_reclaim {
            client.may_reclaim_until = Some(now + period);
        }
        Ok(id)
    }

    fn find_visitor(&self, service: &Arc<[u8]>, who: &Introduction) -> Option<ClientId> {
        let id = self.records(&name_of(service, who)).confirmed;
        id.filter(|id| self.clients[id].verifier == who.verifier)
    }

    /// Whether we know a later run of the client (RFC 7931, 6.1.1.1). A run gets no id once it is over.
    pub(super) fn is_outlived(
        &self,
        service: &Arc<[u8]>,
        who: &Introduction,
        now: Instant,
    ) -> bool {
        let resident = self.records(&name_of(service, who)).confirmed.map(|id| &self.clients[&id]);
        resident.is_some_and(|it| it.verifier != who.verifier && it.made > ago(who.age_ms, now))
    }

    fn add_visitor(
        &mut self,
        service: &Arc<[u8]>,
        who: &Introduction,
        now: Instant,
    ) -> Result<ClientId> {
        let (origin, owner) = parts(service, who);
        // The client may be half-way through asking for an id here, and must still get that one.
        let begun = self.records(&origin.name(&owner)).unconfirmed;
        let id = match begun.filter(|id| self.clients[id].verifier == who.verifier) {
            Some(id) => id,
            None => self.add_client(origin, &owner, now)?,
        };
        self.confirm_client(id, now);
        let client = self.client_mut(id);
        (client.is_visitor, client.reclaim_complete) = (true, true);
        client.enrolment = who.enrolment;
        client.may_reclaim_until.take_if(|_| who.enrolment.is_some());
        (client.made, client.renewed) = (ago(who.age_ms, now), ago(who.silent_ms, now));
        Ok(id)
    }

    fn renew_visitor(&mut self, id: ClientId, who: &Introduction, now: Instant) {
        let client = self.client_mut(id);
        client.renewed = client.renewed.max(ago(who.silent_ms, now));
        client.lease = client.lease.max(Duration::from_millis(who.lease_ms).min(limits::COURTESY));
        // All its locks are taken through one server, which has had its RECLAIM_COMPLETE.
        let is_done = who.enrolment.is_some()
            && who.enrolment == client.enrolment
            && who.minor_version > 0
            && !who.may_reclaim;
        if is_done && client.is_visitor && client.may_reclaim_until.take().is_some() {
            self.end_reclaims(id);
        }
    }

    /// Whether we have lost locks of the client's without its front having noticed.
    pub(crate) fn must_reclaim(
        &self,
        service: &Arc<[u8]>,
        who: &Introduction,
        now: Instant,
    ) -> bool {
        let is_its = |hold: &Hold| hold.is_relayed && hold.verifier == who.verifier;
        Duration::from_millis(who.age_ms) > now - self.started
            && self.reclaims.of_client(&name_of(service, who)).any(is_its)
    }

    /// The client has renewed its lease at another server.
    pub(crate) fn renew_from_afar(
        &mut self,
        service: &Arc<[u8]>,
        who: &Introduction,
        now: Instant,
    ) -> Standing {
        let id = self.find_visitor(service, who);
        id.inspect(|&id| self.renew_visitor(id, who, now));
        match id.is_some_and(|id| self.holds_state(id)) {
            _ if self.must_reclaim(service, who, now) => Standing::MustReclaim,
            true => Standing::HasState,
            false => Standing::HasNothing,
        }
    }

    /// A visitor has come in person. It goes through what any new client does, but loses nothing.
    pub(super) fn settle_visitor(&mut self, id: ClientId, now: Instant) {
        let (period, client) = (self.lease, self.client_mut(id));
        if std::mem::take(&mut client.is_visitor) && !client.will_not_reclaim {
            (client.reclaim_complete, client.may_reclaim_until) = (false, Some(now + period));
        }
    }

    /// A client whose front has restarted reclaims what we still have. It then counts stateids and
    /// turns from the start, so each owner's state becomes a hold for it to reclaim in the usual way.
    pub(crate) fn prepare_reclaim(
        &mut self,
        client: ClientId,
        owner: &[u8],
        under: ClientId,
        now: Instant,
    ) {
        let Some(id) = self.find_owner(client, &OwnerName::Open(owner.into())) else { return };
        let client = &self.clients[&client];
        let may_reclaim = client.may_reclaim(now);
        if client.is_relayed && may_reclaim && self.owners[&id].reclaimed_under != Some(under) {
            self.await_owner(id, now);
        }
    }

    /// `under` is the client's id at the server that it talks to.
    pub(crate) fn note_reclaim(&mut self, client: ClientId, owner: &[u8], under: ClientId) {
        if let Some(id) = self.find_owner(client, &OwnerName::Open(owner.into())) {
            self.owner_mut(id).reclaimed_under = Some(under);
        }
    }
}

fn ago(milliseconds: u64, now: Instant) -> Instant {
    now.checked_sub(Duration::from_millis(milliseconds)).unwrap_or(now)
}
