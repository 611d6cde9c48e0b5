//! How a 4.0 client gets its id (RFC 7530, 16.33.5 and 16.34.5).

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use bytes::Bytes;
use nfs4_proto::{
    ClientConfirmation, NetAddress, SetclientidArgs, SetclientidRes, Status, Verifier,
};

use super::{ClientId, Origin, Principal, Route, State};
use crate::status::{Result, require};

/// More than any universal address needs.
const ADDRESS_BYTES: usize = 128;

/// What one SETCLIENTID proposed.
pub(super) struct Callback {
    confirmation: Verifier,
    address: NetAddress,
    program: u32,
    ident: u32,
}

impl Callback {
    /// With the program to call. We connect only to the host that asked, so that nobody can aim us at another.
    pub(super) fn route(&self, host: IpAddr) -> Option<(u32, Route)> {
        let (rest, low) = str::from_utf8(&self.address.address).ok()?.rsplit_once('.')?;
        let (named, high) = rest.rsplit_once('.')?;
        let port = u16::from_be_bytes([high.parse().ok()?, low.parse().ok()?]);
        let is_usable = named.parse::<IpAddr>().ok()?.to_canonical() == host
            && self.address.netid.starts_with(b"tcp")
            && port != 0;
        let to = SocketAddr::new(host, port);
        is_usable.then_some((self.program, Route::Address { to, ident: self.ident }))
    }
}

impl State {
    pub(crate) fn set_client_id(
        &mut self,
        origin: Origin,
        args: &SetclientidArgs,
        now: Instant,
    ) -> Result<SetclientidRes> {
        let NetAddress { netid, address } = &args.callback_address;
        require(netid.len().max(address.len()) <= ADDRESS_BYTES, Status::Inval)?;
        let address = NetAddress {
            netid: Bytes::copy_from_slice(netid),
            address: Bytes::copy_from_slice(address),
        };
        let (records, from) = (self.records(&origin.name(&args.owner)), origin.address);
        let id = match records.confirmed.map(|id| (id, &self.clients[&id])) {
            Some((id, client)) if client.origin.principal != origin.principal => {
                if self.is_in_use(id, now) {
                    // A visitor has no callback.
                    let nowhere = NetAddress { netid: Bytes::new(), address: Bytes::new() };
                    let address = client.callback.as_ref().map_or(nowhere, |it| it.address.clone());
                    return Ok(SetclientidRes::ClidInuse(address));
                }
                self.add_client(origin, &args.owner, now)?
            }
            // The same run of the same client, with a new callback.
            Some((id, client)) if client.verifier == args.owner.verifier => {
                records.unconfirmed.into_iter().for_each(|other| self.remove_client(other));
                id
            }
            confirmed => {
                if let Some((id, _)) = confirmed {
                    self.client_mut(id).proposed_callback = None;
                }
                self.add_client(origin, &args.owner, now)?
            }
        };
        self.add_address(id, from);
        // A visitor is known by the address from which it reached another server.
        if self.clients[&id].is_visitor {
            self.client_mut(id).origin.address = from;
        }
        let verifier = self.ids.token();
        let (program, ident) = (args.callback_program, args.callback_ident);
        self.client_mut(id).proposed_callback =
            Some(Callback { confirmation: verifier, address, program, ident });
        Ok(SetclientidRes::Ok(ClientConfirmation { client_id: id.0, verifier }))
    }

    pub(crate) fn confirm_client_id(
        &mut self,
        principal: Principal,
        args: ClientConfirmation,
        now: Instant,
    ) -> Result<()> {
        let id = ClientId(args.client_id);
        let client = self.clients.get_mut(&id).ok_or(Status::StaleClientid)?;
        let matches = |callback: &Option<Callback>| {
            callback.as_ref().is_some_and(|c| c.confirmation == args.verifier)
        };
        let (is_new, is_retry) = (matches(&client.proposed_callback), matches(&client.callback));
        require(is_new || is_retry, Status::StaleClientid)?;
        require(client.origin.principal == principal, Status::ClidInuse)?;
        if is_new {
            client.callback = client.proposed_callback.take();
        }
        if !client.confirmed {
            self.confirm_client(id, now);
        }
        self.settle_visitor(id, now);
        if is_new {
            self.probe(id, now);
        }
        Ok(())
    }
}
