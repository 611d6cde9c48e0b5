//! Tells a kernel's connection from an ordinary user's, where the port cannot.
//!
//! A mount that Linux has migrated connects from a port above 1023 for ever after, while its client
//! id and sessions are still made from one below. Those are secrets, so a request that shows one,
//! from the same address, is as `secure` as the request that made it.

use std::net::IpAddr;

use nfs4_proto::{SessionId, Status};
use onc_rpc::ConnectionId;

use super::{ClientId, State};

/// From the high ports of one address, between two ticks. Guessing an id then takes years.
const WRONG_IDS_MAX: u32 = 16;

impl State {
    /// Whether a 4.0 client id from a high port may be looked at. It has only 32 random bits, so a
    /// user of the client's machine must not be able to try them all.
    pub(crate) fn admit_guess(&mut self, address: IpAddr, id: ClientId) -> bool {
        if self.wrong_ids.get(&address).is_some_and(|&count| count >= WRONG_IDS_MAX) {
            return false;
        }
        if !self.clients.contains_key(&id) {
            *self.wrong_ids.entry(address).or_default() += 1;
        }
        true
    }

    /// `privileged` is the address that has just been told the id, if that was on a port below 1024.
    pub(crate) fn client_id_told(&mut self, id: ClientId, privileged: Option<IpAddr>) {
        self.clients.get_mut(&id).into_iter().for_each(|client| client.told_to = privileged);
    }

    pub(crate) fn session_id_told(&mut self, id: &SessionId, privileged: Option<IpAddr>) {
        self.sessions.get_mut(id).into_iter().for_each(|session| session.told_to = privileged);
    }

    /// A session that we do not have gets no further than BADSESSION, which its client must hear.
    pub(crate) fn session_vouches(&self, id: &SessionId, address: IpAddr) -> bool {
        self.sessions.get(id).is_none_or(|session| session.told_to == Some(address))
    }

    /// On 4.0 few requests name their client, so one vouches for its whole connection.
    pub(crate) fn line_vouches(
        &mut self,
        connection: ConnectionId,
        named: Option<ClientId>,
    ) -> bool {
        let Some(line) = self.lines.get_mut(&connection) else { return false };
        let client = named.and_then(|id| self.clients.get(&id));
        line.is_vouched |=
            client.is_some_and(|it| it.confirmed && it.told_to == Some(line.address));
        line.is_vouched
    }

    /// The error that makes a 4.0 client name itself on a connection: after LEASE_MOVED it probes
    /// each mount over the mount's own. `None` if no kernel at that address could.
    pub(crate) fn challenge(&self, address: IpAddr, named: Option<ClientId>) -> Option<Status> {
        let direct = self.clients.values().filter(|it| it.confirmed && !it.is_visitor);
        let mut there = direct.filter(|it| !it.name.uses_sessions && it.origin.address == address);
        match named {
            Some(id) => (!self.clients.contains_key(&id)).then_some(Status::StaleClientid),
            None if there.clone().next().is_none() => Some(Status::StaleClientid),
            None => there.any(|it| it.told_to == Some(address)).then_some(Status::LeaseMoved),
        }
    }
}
