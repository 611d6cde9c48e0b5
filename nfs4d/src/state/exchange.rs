//! How a client of 4.1 or later gets its id and its sessions (RFC 8881, 18.35.4 and 18.36.4).

use std::time::Instant;

use nfs4_proto::{ClientOwner, CreateSessionArgs, CreateSessionOk, Status};
use onc_rpc::ConnectionId;

use super::{ClientId, Origin, Principal, State};
use crate::status::{Result, require};

/// The one slot that makes CREATE_SESSION happen exactly once.
#[derive(Default)]
pub(super) struct LastCreation {
    sequence: u32,
    reply: Option<CreateSessionOk>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Exchanged {
    pub client: ClientId,
    pub confirmed: bool,
    /// What the next CREATE_SESSION must carry.
    pub sequence: u32,
}

impl State {
    pub(crate) fn exchange_id(
        &mut self,
        origin: Origin,
        owner: &ClientOwner,
        is_update: bool,
        now: Instant,
    ) -> Result<Exchanged> {
        let (confirmed, from) = (self.records(&origin.name(owner)).confirmed, origin.address);
        let known = confirmed.map(|id| {
            let client = &self.clients[&id];
            (id, client.origin.principal == origin.principal, client.verifier == owner.verifier)
        });
        let id = match known {
            Some((id, true, true)) => id,
            None if is_update => return Err(Status::Noent),
            Some((_, false, _)) if is_update => return Err(Status::Perm),
            Some((_, true, false)) if is_update => return Err(Status::NotSame),
            Some((id, false, _)) => {
                require(!self.keeps_name(id, origin.principal, now), Status::ClidInuse)?;
                self.remove_client(id);
                self.add_client(origin, owner, now)?
            }
            // A restarted client's old state lasts until the new id is confirmed.
            Some((_, true, false)) | None => self.add_client(origin, owner, now)?,
        };
        self.add_address(id, from);
        let client = &self.clients[&id];
        let sequence = client.last_creation.sequence.wrapping_add(1);
        // Linux, unless it is following a fileset here, answers a confirmed id by purging its state.
        let confirmed = client.confirmed && !client.is_visitor;
        self.client_mut(id).will_not_reclaim = confirmed;
        Ok(Exchanged { client: id, confirmed, sequence })
    }

    pub(crate) fn create_session(
        &mut self,
        principal: Principal,
        connection: ConnectionId,
        args: &CreateSessionArgs,
        now: Instant,
    ) -> Result<CreateSessionOk> {
        let id = ClientId(args.client_id);
        let client = self.clients.get_mut(&id).filter(|client| client.name.uses_sessions);
        let client = client.ok_or(Status::StaleClientid)?;
        let is_open_to_all = client.confirmed && !client.origin.principal.is_proved();
        require(is_open_to_all || client.origin.principal == principal, Status::ClidInuse)?;
        let last = &client.last_creation;
        if args.sequence == last.sequence {
            return last.reply.clone().ok_or(Status::SeqMisordered);
        }
        require(args.sequence == last.sequence.wrapping_add(1), Status::SeqMisordered)?;
        client.renewed = now;
        let reply = self.add_session(id, connection, args, now)?;
        let client = self.client_mut(id);
        client.notice.resume();
        client.last_creation = LastCreation { sequence: args.sequence, reply: Some(reply.clone()) };
        if !client.confirmed {
            self.confirm_client(id, now);
        }
        self.settle_visitor(id, now);
        Ok(reply)
    }

    pub(crate) fn destroy_client(&mut self, id: ClientId) -> Result<()> {
        let client = self.clients.get(&id).filter(|client| client.name.uses_sessions);
        let client = client.ok_or(Status::StaleClientid)?;
        require(client.sessions.is_empty(), Status::ClientidBusy)?;
        match (self.holds_state(id), client.is_relayed) {
            (false, _) => self.remove_client(id),
            (true, false) => return Err(Status::ClientidBusy),
            // It has left, but for what it holds through other servers.
            (true, true) => {
                let client = self.client_mut(id);
                (client.is_visitor, client.reclaim_complete) = (true, true);
            }
        }
        Ok(())
    }
}
