//! From which addresses a client may speak, and how much the clients of one address hold together.
//!
//! Client ids, sessions and stateids can be overheard, and a refused lock names its holder's id. So they
//! count only from an address that has shown the client's name and verifier, or its Kerberos principal.

use std::net::IpAddr;
use std::time::Instant;

use nfs4_proto::{SessionId, Stateid, Status};

use super::ids::StateKey;
use super::{ClientId, Principal, State};
use crate::limits;
use crate::status::{Result, require};

pub(crate) type Speaker = (IpAddr, Principal);

/// What a request names that belongs to a client.
#[derive(Clone, Copy)]
pub(crate) enum Belonging {
    Id(ClientId),
    Session(SessionId),
    Stateid(Stateid),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Holdings {
    pub clients: usize,
    pub slots: usize,
    pub weight: usize,
}

impl State {
    /// To anybody else it is as if it did not exist, in a way that makes a client introduce itself again.
    pub(crate) fn check_speaker(
        &mut self,
        what: Belonging,
        (address, principal): Speaker,
    ) -> Result<()> {
        let (id, refusal) = match what {
            Belonging::Id(id) => (Some(id), Status::StaleClientid),
            Belonging::Session(id) => {
                (self.sessions.get(&id).map(|it| it.client), Status::Badsession)
            }
            Belonging::Stateid(it) => {
                (self.client_of(it).or(Some(StateKey(it.other).issued_to())), Status::StaleStateid)
            }
        };
        let Some((id, client)) = id.and_then(|id| Some((id, self.clients.get(&id)?))) else {
            return Ok(());
        };
        if !client.addresses.contains(&address) {
            require(principal.is_proved() && principal == client.origin.principal, refusal)?;
            self.add_address(id, address);
        }
        Ok(())
    }

    pub(super) fn add_address(&mut self, id: ClientId, address: IpAddr) {
        let addresses = &mut self.client_mut(id).addresses;
        addresses.retain(|&it| it != address);
        if addresses.len() == limits::ADDRESSES_PER_CLIENT {
            addresses.remove(0);
        }
        addresses.push(address);
    }

    /// Those of the address at which the client began.
    pub(super) fn holdings(&self, id: ClientId) -> Holdings {
        self.hosts[&self.clients[&id].charged_to]
    }

    pub(super) fn holdings_mut(&mut self, id: ClientId) -> &mut Holdings {
        self.hosts.entry(self.clients[&id].charged_to).or_default()
    }

    /// Counts a new client in. If need be, one goes that is unconfirmed or has lapsed.
    pub(super) fn make_room_for_client(&mut self, host: IpAddr, now: Instant) -> Result<()> {
        let is_host_full =
            self.hosts.get(&host).is_some_and(|it| it.clients >= self.host_limits.clients);
        if is_host_full || self.clients.len() >= limits::CLIENTS {
            let rivals =
                self.clients.iter().filter(|(_, it)| !is_host_full || it.charged_to == host);
            let expendable = rivals.filter(|(id, it)| !it.confirmed || self.has_lapsed(**id, now));
            let oldest = expendable.min_by_key(|(_, client)| client.renewed).map(|(&id, _)| id);
            self.remove_client(oldest.ok_or(Status::Delay)?);
        }
        self.hosts.entry(host).or_default().clients += 1;
        Ok(())
    }

    pub(super) fn count_client_out(&mut self, id: ClientId) {
        self.holdings_mut(id).clients -= 1;
        if self.holdings(id).clients == 0 {
            self.hosts.remove(&self.clients[&id].charged_to);
        }
    }
}
