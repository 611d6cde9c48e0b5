//! At the server that a client talks to: the filesets whose holders may have its opens and locks.
//!
//! A client reclaims only when its own server has restarted. So when a holder has, the client is
//! made to believe that of us.

use std::net::IpAddr;
use std::time::Instant;

use fileset::FilesetId;

use super::{ClientId, Incarnation, State};
use crate::Holder;
use crate::wire::{Introduction, Standing};

/// A lease to keep alive at the holder of a fileset.
pub(crate) struct Relay {
    pub fileset: FilesetId,
    pub who: Introduction,
}

impl State {
    /// Eight bytes that no other request to a holder has.
    pub(crate) fn token(&mut self) -> [u8; 8] {
        self.ids.token()
    }

    /// The run of the holder that has its clients' state, if we have heard from one.
    pub(crate) fn incarnation_of(&self, holder: Holder) -> Option<Incarnation> {
        self.holders.get(&holder).copied()
    }

    pub(crate) fn heard_from(
        &mut self,
        (holder, run): (Holder, Incarnation),
        holds: impl Fn(FilesetId) -> bool,
        now: Instant,
    ) {
        if self.holders.insert(holder, run).is_some_and(|last| last != run) {
            let affected =
                self.clients.iter().filter(|(_, it)| it.elsewhere.keys().any(|&id| holds(id)));
            for id in Vec::from_iter(affected.map(|(&id, _)| id)) {
                self.start_over(id, now);
            }
        }
    }

    pub(crate) fn note_elsewhere(&mut self, id: ClientId, fileset: FilesetId, now: Instant) {
        if let Some(client) = self.clients.get_mut(&id).filter(|client| !client.is_visitor) {
            client.elsewhere.insert(fileset, now);
            client.skips_turns = true;
        }
    }

    pub(crate) fn filesets_elsewhere(&self, id: ClientId) -> Vec<FilesetId> {
        self.clients.get(&id).into_iter().flat_map(|it| it.elsewhere.keys().copied()).collect()
    }

    /// The 4.0 clients at that address which may have state at other servers.
    pub(crate) fn forwarded_clients_at(&self, address: IpAddr) -> Vec<ClientId> {
        let forwarded = self.clients.iter().filter(|(_, it)| {
            !it.name.uses_sessions && !it.elsewhere.is_empty() && it.addresses.contains(&address)
        });
        forwarded.map(|(&id, _)| id).collect()
    }

    pub(crate) fn relays(&self, now: Instant) -> Vec<Relay> {
        let all = self.clients.iter().flat_map(|(&id, client)| {
            client.elsewhere.keys().filter_map(move |&fileset| {
                Some(Relay { fileset, who: self.introduction(id, now)? })
            })
        });
        all.collect()
    }

    /// Acts on what the holder said of a relay that was sent at `asked`.
    pub(crate) fn relayed(
        &mut self,
        relay: &Relay,
        standing: Standing,
        asked: Instant,
        now: Instant,
    ) {
        let id = ClientId(relay.who.id);
        let Some(client) = self.clients.get_mut(&id) else { return };
        let is_unused = client.elsewhere.get(&relay.fileset).is_some_and(|&used| used < asked);
        match standing {
            Standing::HasNothing if is_unused => drop(client.elsewhere.remove(&relay.fileset)),
            Standing::MustReclaim => self.start_over(id, now),
            _ => {}
        }
    }
}
