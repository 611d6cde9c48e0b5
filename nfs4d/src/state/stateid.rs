//! Checks the stateids that requests present.

use std::cmp::Ordering;
use std::time::Instant;

use nfs4_proto::{SHARE_READ, Stateid, Status};

use super::ids::StateKey;
use super::{ClientId, FileKey, Grant, OwnerId, Share, State};
use crate::status::{Result, require};

const ANONYMOUS: Stateid = Stateid { seqid: 0, other: [0; 12] };
const READ_BYPASS: Stateid = Stateid { seqid: u32::MAX, other: [0xff; 12] };

/// What an open and a set of locks have in common.
#[derive(Clone, Copy)]
pub(super) struct Holder {
    pub key: StateKey,
    pub client: ClientId,
    pub owner: OwnerId,
    pub file: FileKey,
    pub seqid: u32,
}

/// A stateid as a request presents it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Use {
    /// The client whose session carried the request; `None` on 4.0.
    pub session_client: Option<ClientId>,
    pub stateid: Stateid,
    pub file: FileKey,
}

pub(crate) fn stands_for_no_state(stateid: Stateid) -> bool {
    stateid == ANONYMOUS || stateid == READ_BYPASS
}

/// Whether I/O with the stateid stands for no open, and may be denied as one would.
pub(crate) fn is_bound_by_shares(stateid: Stateid, access: u32) -> bool {
    stateid == ANONYMOUS || stateid == READ_BYPASS && access != SHARE_READ
}

impl Holder {
    /// Counts a change, and returns the new stateid. Zero means "the latest", so it is left out.
    pub(super) fn advance(&mut self) -> Stateid {
        self.seqid = self.seqid.checked_add(1).unwrap_or(1);
        Stateid { seqid: self.seqid, other: self.key.0 }
    }

    fn check_seqid(&self, presented: u32, has_session: bool) -> Result<()> {
        match presented.wrapping_sub(self.seqid).cast_signed().cmp(&0) {
            _ if has_session && presented == 0 => Ok(()),
            Ordering::Equal => Ok(()),
            Ordering::Less => Err(Status::OldStateid),
            Ordering::Greater => Err(Status::BadStateid),
        }
    }
}

impl State {
    pub(super) fn new_key(&mut self, client: ClientId) -> StateKey {
        loop {
            let issued = &mut self.client_mut(client).stateids_issued;
            *issued = issued.wrapping_add(1);
            let key = StateKey::new(client, *issued);
            if self.find_holder(key).is_none() && !self.delegations.all.contains_key(&key) {
                return key;
            }
        }
    }

    pub(super) fn add_holder(&mut self, owner: OwnerId, file: FileKey) -> Holder {
        let client = self.owners[&owner].client;
        let key = self.new_key(client);
        self.owner_mut(owner).held.insert(file, key);
        self.reweigh(client, 0, 1);
        Holder { key, client, owner, file, seqid: 0 }
    }

    pub(super) fn find_holder(&self, key: StateKey) -> Option<Holder> {
        let open = self.opens.get(&key).map(|open| open.holder);
        open.or_else(|| self.locks.get(&key).map(|set| set.holder))
    }

    pub(crate) fn file_of(&self, stateid: Stateid) -> Option<FileKey> {
        self.find_holder(StateKey(stateid.other)).map(|it| it.file)
    }

    pub(crate) fn client_of(&self, stateid: Stateid) -> Option<ClientId> {
        let key = StateKey(stateid.other);
        let delegate = || self.delegations.all.get(&key).map(|it| it.client);
        self.find_holder(key).map(|it| it.client).or_else(delegate)
    }

    pub(super) fn holder(&self, session_client: Option<ClientId>, key: StateKey) -> Result<Holder> {
        let Some(holder) = self.find_holder(key) else {
            return Err(match session_client {
                // It has had to start over since its SEQUENCE, which will say so the next time. On
                // BAD_STATEID, Linux would give up the locks that it is about to reclaim.
                Some(id) if self.ids.disowned.contains_key(&id) => Status::Delay,
                Some(id) if self.is_revoked(id, key) => Status::DelegRevoked,
                Some(_) => Status::BadStateid,
                None => self.why_unknown(key),
            });
        };
        let expected = self.clients[&holder.client].name.uses_sessions.then_some(holder.client);
        require(session_client == expected, Status::BadStateid)?;
        Ok(holder)
    }

    /// A 4.0 client learns only from this whether to reclaim, to start afresh or to give up.
    fn why_unknown(&self, key: StateKey) -> Status {
        let client = key.issued_to();
        if key.0 == ANONYMOUS.other
            || key.0 == READ_BYPASS.other
            || self.clients.contains_key(&client)
        {
            Status::BadStateid
        } else if self.ids.issued(client) {
            Status::Expired
        } else {
            Status::StaleStateid
        }
    }

    /// Checks all but that the owner is confirmed, and renews the lease.
    pub(super) fn validate_unconfirmed(&mut self, used: Use, now: Instant) -> Result<Holder> {
        let holder = self.holder(used.session_client, StateKey(used.stateid.other))?;
        require(holder.file == used.file, Status::BadStateid)?;
        self.client_mut(holder.client).renewed = now;
        holder.check_seqid(used.stateid.seqid, used.session_client.is_some())?;
        Ok(holder)
    }

    pub(super) fn validate(&mut self, used: Use, now: Instant) -> Result<Holder> {
        let holder = self.validate_unconfirmed(used, now)?;
        require(self.owners[&holder.owner].confirmed, Status::BadStateid)?;
        Ok(holder)
    }

    /// Checks a stateid for reading or writing. If it stands for an open with that access, returns
    /// the user whose permission was checked then.
    pub(crate) fn check_io(
        &mut self,
        used: Use,
        access: u32,
        now: Instant,
    ) -> Result<Grant<Option<u32>>> {
        let share = Share { access, deny: 0 };
        if used.stateid == READ_BYPASS && access == SHARE_READ {
            return Ok(Grant::Decided(None));
        }
        if is_bound_by_shares(used.stateid, access) {
            require(!self.share_conflicts(used.file, None, share, now), Status::Locked)?;
            self.check_awaited_share(used.file, None, share, now)?;
            return Ok(self.once_lifted(used.file, None));
        }
        if self.delegations.all.contains_key(&StateKey(used.stateid.other)) {
            return self.use_delegation(used, access, now).map(Grant::Decided);
        }
        let holder = self.validate(used, now)?;
        let open = &self.opens[&self.locks.get(&holder.key).map_or(holder.key, |set| set.open)];
        if open.share.access & access != 0 {
            return Ok(Grant::Decided(open.user_with(access)));
        }
        // To write part of a page, a client may have to read it (RFC 7530, 9.1.6).
        require(access == SHARE_READ, Status::Openmode)?;
        let own = Some(open.holder.owner);
        require(!self.share_conflicts(used.file, own, share, now), Status::Locked)?;
        Ok(self.once_lifted(used.file, None))
    }

    pub(crate) fn test_stateid(&self, client: ClientId, stateid: Stateid) -> Result<()> {
        if let Some(found) = self.find_delegation(Some(client), stateid) {
            return found.map(drop);
        }
        self.holder(Some(client), StateKey(stateid.other))?.check_seqid(stateid.seqid, true)
    }

    pub(crate) fn free_stateid(&mut self, client: ClientId, stateid: Stateid) -> Result<()> {
        let key = StateKey(stateid.other);
        if self.is_revoked(client, key) {
            self.acknowledge_revocation(key);
            return Ok(());
        }
        self.test_stateid(client, stateid)?;
        require(self.locks.get(&key).is_some_and(|set| set.ranges.is_empty()), Status::LocksHeld)?;
        self.remove_lock_set(key);
        Ok(())
    }
}
