//! Open owners and lock owners, and the turns that 4.0 makes them take (RFC 7530, 9.1.7).

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use fileset::Handle;
use nfs4_proto::{OpResult, Stateid, Status};

use super::ids::StateKey;
use super::{ClientId, FileKey, OwnerId, State};
use crate::status::{Result, require};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum OwnerName {
    Open(Arc<[u8]>),
    Lock(Arc<[u8]>),
}

impl OwnerName {
    pub(super) fn bytes(&self) -> &Arc<[u8]> {
        let (Self::Open(name) | Self::Lock(name)) = self;
        name
    }
}

pub(super) struct Owner {
    pub client: ClientId,
    pub name: OwnerName,
    /// Its opens, or its sets of locks.
    pub held: HashMap<FileKey, StateKey>,
    /// False for a 4.0 open owner until OPEN_CONFIRM.
    pub confirmed: bool,
    pub last_closed: Option<StateKey>,
    /// The id that its client had, at the server that it talks to, when it last reclaimed.
    pub reclaimed_under: Option<ClientId>,
    /// The rest serves 4.0 only.
    pub seqid: u32,
    pub last: Option<(TurnRequest, Replay)>,
    busy: bool,
    used: Instant,
}

/// A request that carries an owner's sequence number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TurnRequest {
    pub seqid: u32,
    /// Equal for a request and its retransmission.
    pub digest: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Replay {
    pub result: OpResult,
    /// The current filehandle that the operation left, if it changes it.
    pub handle: Option<Handle>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Turn {
    /// Run the operation, then call [`State::end_turn`].
    Run(OwnerId),
    Replay(Replay),
}

/// Whether a client counts an operation that ended so.
pub(super) fn advances_seqid(status: Status) -> bool {
    use Status::{
        BadSeqid, BadStateid, Badxdr, Moved, Nofilehandle, Resource, StaleClientid, StaleStateid,
    };
    !matches!(
        status,
        StaleClientid
            | StaleStateid
            | BadStateid
            | BadSeqid
            | Badxdr
            | Resource
            | Nofilehandle
            | Moved
    )
}

impl State {
    pub(super) fn owner_mut(&mut self, id: OwnerId) -> &mut Owner {
        self.owners.get_mut(&id).expect("state belongs to an owner")
    }

    pub(super) fn find_owner(&self, client: ClientId, name: &OwnerName) -> Option<OwnerId> {
        self.clients.get(&client)?.owners.get(name).copied()
    }

    pub(super) fn find_or_add_owner(
        &mut self,
        client: ClientId,
        name: OwnerName,
        now: Instant,
    ) -> OwnerId {
        if let Some(id) = self.find_owner(client, &name) {
            return id;
        }
        let id = self.ids.owner();
        let confirmed =
            self.clients[&client].name.uses_sessions || matches!(name, OwnerName::Lock(_));
        self.client_mut(client).owners.insert(name.clone(), id);
        let (held, last_closed) = (HashMap::new(), None);
        let owner = Owner {
            client,
            name,
            held,
            confirmed,
            last_closed,
            reclaimed_under: None,
            seqid: 0,
            last: None,
            busy: false,
            used: now,
        };
        self.owners.insert(id, owner);
        self.reweigh(client, 0, 1);
        id
    }

    /// Ends all that the owner holds.
    pub(super) fn remove_owner(&mut self, id: OwnerId) {
        let Some(owner) = self.owners.get(&id) else { return };
        for key in Vec::from_iter(owner.held.values().copied()) {
            self.remove_lock_set(key);
            self.remove_open(key);
        }
        // Losing its last state may have removed it already.
        let Some(owner) = self.owners.remove(&id) else { return };
        owner.last_closed.and_then(|key| self.closed.remove(&key));
        self.client_mut(owner.client).owners.remove(&owner.name);
        self.reweigh(owner.client, 1, 0);
    }

    /// Ends an open owner without its client's word, and the record of what it denied.
    fn void_owner(&mut self, id: OwnerId) {
        let Some(owner) = self.owners.get(&id) else { return };
        let name = self.clients[&owner.client].name.clone();
        let files = Vec::from_iter(owner.held.keys().copied());
        self.remove_owner(id);
        files.into_iter().for_each(|file| self.settle_hold(file, &name));
    }

    /// A 4.0 open owner stays for a while, to answer a repeated CLOSE and to spare an OPEN_CONFIRM.
    pub(super) fn drop_held(&mut self, id: OwnerId, file: FileKey) {
        let owner = self.owner_mut(id);
        owner.held.remove(&file);
        let (client, is_empty) = (owner.client, owner.held.is_empty());
        let is_lock_owner = matches!(owner.name, OwnerName::Lock(_));
        if is_empty && (is_lock_owner || self.clients[&client].name.uses_sessions) {
            self.remove_owner(id);
        }
    }

    pub(super) fn forget_idle_owners(&mut self, now: Instant) {
        let is_idle = |owner: &Owner| (owner.held.is_empty() || !owner.confirmed) && !owner.busy;
        let idle =
            self.owners.iter().filter(|(_, owner)| is_idle(owner) && now > owner.used + self.lease);
        for id in Vec::from_iter(idle.map(|(&id, _)| id)) {
            self.void_owner(id);
        }
    }

    pub(crate) fn begin_open_turn(
        &mut self,
        client: ClientId,
        name: &[u8],
        request: TurnRequest,
        now: Instant,
    ) -> Result<Turn> {
        self.renew_without_session(client, now)?;
        let name = OwnerName::Open(name.into());
        if let Some(id) = self.find_owner(client, &name) {
            let owner = &self.owners[&id];
            let is_retry = owner.last.as_ref().is_some_and(|(last, _)| *last == request);
            if owner.confirmed || owner.busy || is_retry {
                return self.begin_turn(id, request);
            }
            // The client never confirmed the earlier OPEN, which is void (RFC 7530, 16.18.5).
            self.void_owner(id);
        }
        self.check_room(client)?;
        let id = self.find_or_add_owner(client, name, now);
        self.owner_mut(id).busy = true;
        Ok(Turn::Run(id))
    }

    /// Checks a client id that a request names. One that has sessions must use them.
    pub(crate) fn renew_without_session(&mut self, client: ClientId, now: Instant) -> Result<()> {
        require(
            self.clients.get(&client).is_none_or(|c| !c.name.uses_sessions),
            Status::StaleClientid,
        )?;
        self.renew(client, now)
    }

    /// The turn of the owner of `stateid`.
    pub(crate) fn begin_stateid_turn(
        &mut self,
        stateid: Stateid,
        request: TurnRequest,
    ) -> Result<Turn> {
        let key = StateKey(stateid.other);
        let owner = match self.closed.get(&key) {
            Some(&owner) => owner,
            None => self.holder(None, key)?.owner,
        };
        self.begin_turn(owner, request)
    }

    fn begin_turn(&mut self, id: OwnerId, request: TurnRequest) -> Result<Turn> {
        let owner = self.owner_mut(id);
        require(!owner.busy, Status::Delay)?;
        if let Some((_, replay)) = owner.last.as_ref().filter(|(last, _)| *last == request) {
            return Ok(Turn::Replay(replay.clone()));
        }
        require(self.is_next_turn(id, request.seqid), Status::BadSeqid)?;
        self.owner_mut(id).busy = true;
        Ok(Turn::Run(id))
    }

    /// An owner whose requests go to several servers takes some of its turns at the others.
    pub(super) fn is_next_turn(&self, id: OwnerId, seqid: u32) -> bool {
        let owner = &self.owners[&id];
        let client = &self.clients[&owner.client];
        let may_skip = client.is_relayed || client.skips_turns;
        is_successor(owner.seqid, seqid)
            || may_skip && seqid.wrapping_sub(owner.seqid).cast_signed() > 0
    }

    /// `outcome` is `None` if the operation was abandoned.
    pub(crate) fn end_turn(
        &mut self,
        id: OwnerId,
        request: TurnRequest,
        outcome: Option<Replay>,
        now: Instant,
    ) {
        let Some(owner) = self.owners.get_mut(&id) else { return };
        (owner.busy, owner.used) = (false, now);
        if let Some(replay) = outcome.filter(|replay| advances_seqid(replay.result.status())) {
            (owner.seqid, owner.last) = (request.seqid, Some((request, replay)));
        }
        if !owner.confirmed && owner.held.is_empty() {
            self.remove_owner(id);
        }
    }

    pub(crate) fn release_lock_owner(
        &mut self,
        client: ClientId,
        name: &[u8],
        now: Instant,
    ) -> Result<()> {
        self.renew_without_session(client, now)?;
        let Some(id) = self.find_owner(client, &OwnerName::Lock(name.into())) else {
            return Ok(());
        };
        require(
            self.owners[&id].held.values().all(|key| self.locks[key].ranges.is_empty()),
            Status::LocksHeld,
        )?;
        self.remove_owner(id);
        Ok(())
    }
}

/// RFC 7530 (9.1.3) wraps to 1, and Linux to 0.
fn is_successor(last: u32, next: u32) -> bool {
    next == last.wrapping_add(1) || (last, next) == (u32::MAX, 1)
}
