//! Opens and their share reservations (RFC 7530, 9.9).

use std::collections::HashSet;
use std::time::Instant;

use nfs4_proto::{SHARE_BOTH, SHARE_READ, SHARE_WRITE, Stateid, Status};

use super::ids::StateKey;
use super::owner::OwnerName;
use super::stateid::Holder;
use super::{ClientId, FileKey, Grant, Hold, Intrusion, OwnerId, Retainer, State, Use};
use crate::status::{Result, require};

/// Each field is a sum of `SHARE_READ` and `SHARE_WRITE`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Share {
    pub access: u32,
    pub deny: u32,
}

impl Share {
    pub(crate) fn new(access: u32, deny: u32) -> Result<Self> {
        require((1..=SHARE_BOTH).contains(&access) && deny <= SHARE_BOTH, Status::Inval)?;
        Ok(Self { access, deny })
    }

    fn union(self, other: Self) -> Self {
        Self { access: self.access | other.access, deny: self.deny | other.deny }
    }

    fn conflicts_with(self, other: Self) -> bool {
        self.access & other.deny != 0 || self.deny & other.access != 0
    }
}

pub(super) struct Open {
    pub holder: Holder,
    /// The union of `asked`.
    pub share: Share,
    /// The distinct OPENs that this one stands for.
    pub asked: Vec<Share>,
    /// The users whose permission to read, and to write, was checked.
    pub reader: Option<u32>,
    pub writer: Option<u32>,
    pub lock_sets: HashSet<StateKey>,
    pub retainer: Retainer,
}

impl Open {
    /// One that has come from another server. Nothing keeps its file alive yet.
    pub(super) fn carried(
        holder: Holder,
        asked: Vec<Share>,
        (reader, writer): (Option<u32>, Option<u32>),
    ) -> Self {
        let share = asked.iter().copied().fold(Share::default(), Share::union);
        Self {
            holder,
            share,
            asked,
            reader,
            writer,
            lock_sets: HashSet::new(),
            retainer: Box::new(()),
        }
    }

    pub(super) fn user_with(&self, access: u32) -> Option<u32> {
        if access == SHARE_READ { self.reader } else { self.writer }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct OpenRequest<'a> {
    pub client: ClientId,
    pub owner: &'a [u8],
    pub share: Share,
    pub is_reclaim: bool,
    /// The client has made the open already, under a delegation.
    pub is_delegated: bool,
    pub uid: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Opened {
    pub stateid: Stateid,
    pub needs_confirming: bool,
    /// The client would be told when a lock that it waits for is free.
    pub can_wake: bool,
}

impl State {
    /// The checks that need no file, so that a refused OPEN creates none.
    pub(crate) fn check_opener(&mut self, request: OpenRequest, now: Instant) -> Result<()> {
        self.renew(request.client, now)?;
        self.check_reclaim_phase(request.client, request.is_reclaim, now)?;
        self.check_room(request.client)
    }

    /// Whether [`State::open`] would succeed, so that a refused OPEN truncates nothing.
    pub(crate) fn check_open(
        &mut self,
        request: OpenRequest,
        file: FileKey,
        now: Instant,
    ) -> Result<Grant<()>> {
        let OpenRequest { client, share, is_reclaim, .. } = request;
        self.check_opener(request, now)?;
        let owner = self.find_owner(client, &OwnerName::Open(request.owner.into()));
        let refusal = if is_reclaim { Status::ReclaimConflict } else { Status::ShareDenied };
        // An owner is bound by its own reservations too (RFC 7530, 9.9), but may reclaim them in parts.
        require(!self.share_conflicts(file, owner.filter(|_| is_reclaim), share, now), refusal)?;
        if is_reclaim {
            self.check_share_reclaim(client, file, share)?;
        } else {
            self.check_awaited_share(file, Some(client), share, now)?;
        }
        let opening = (Some(client), Intrusion::Use(share));
        let has_own = self.delegation_of(client, file).is_some();
        match (is_reclaim, request.is_delegated) {
            (true, _) | (_, true) if has_own => Ok(self.once_lifted(file, ())),
            (true, _) => Ok(self.recall_for(file, opening, now)),
            (false, _) => self.clear_way(file, opening, now),
        }
    }

    pub(crate) fn open(
        &mut self,
        request: OpenRequest,
        file: FileKey,
        retain: impl FnOnce() -> Retainer,
        now: Instant,
    ) -> Result<Grant<Opened>> {
        let OpenRequest { client, share, .. } = request;
        let checked = self.check_open(request, file, now)?;
        if checked == Grant::Recalling {
            return Ok(Grant::Recalling);
        }
        let hold = Hold { deny: share.deny, ..Hold::default() };
        let is_recorded = share.deny == 0 || self.record_hold(client, file, &hold, None, now);
        if checked == Grant::Unrecorded || !is_recorded {
            return Ok(Grant::Unrecorded);
        }
        let owner = self.find_or_add_owner(client, OwnerName::Open(request.owner.into()), now);
        if request.is_reclaim {
            self.owner_mut(owner).confirmed = true;
            self.reclaimed(client, file, (share.deny, None), now);
        }
        let existing = self.owners[&owner].held.get(&file).copied();
        let key = existing.unwrap_or_else(|| self.add_open(owner, file, retain()));
        let open = self.open_mut(key)?;
        if !open.asked.contains(&share) {
            open.asked.push(share);
        }
        open.reader = (share.access & SHARE_READ != 0).then_some(request.uid).or(open.reader);
        open.writer = (share.access & SHARE_WRITE != 0).then_some(request.uid).or(open.writer);
        let widened = open.share.union(share);
        let stateid = self.set_share(key, widened)?;
        let (needs_confirming, can_wake) = (!self.owners[&owner].confirmed, self.can_wake(client));
        Ok(Grant::Decided(Opened { stateid, needs_confirming, can_wake }))
    }

    fn add_open(&mut self, owner: OwnerId, file: FileKey, retainer: Retainer) -> StateKey {
        let holder = self.add_holder(owner, file);
        let (share, asked, lock_sets) = Default::default();
        self.opens.insert(
            holder.key,
            Open { holder, share, asked, reader: None, writer: None, lock_sets, retainer },
        );
        self.files.entry(file).or_default().opens.insert(holder.key);
        holder.key
    }

    /// Fails if the stateid is a lock's.
    pub(super) fn open_mut(&mut self, key: StateKey) -> Result<&mut Open> {
        self.opens.get_mut(&key).ok_or(Status::BadStateid)
    }

    fn set_share(&mut self, key: StateKey, share: Share) -> Result<Stateid> {
        let open = self.open_mut(key)?;
        open.share = share;
        let (stateid, file) = (open.holder.advance(), open.holder.file);
        let denying = &mut self.files.entry(file).or_default().denying;
        if share.deny == 0 {
            denying.remove(&key)
        } else {
            denying.insert(key)
        };
        Ok(stateid)
    }

    pub(super) fn share_conflicts(
        &mut self,
        file: FileKey,
        except: Option<OwnerId>,
        share: Share,
        now: Instant,
    ) -> bool {
        let find = |state: &Self| {
            let file = state.files.get(&file)?;
            let candidates = if share.deny == 0 { &file.denying } else { &file.opens };
            let mut others = candidates
                .iter()
                .map(|key| &state.opens[key])
                .filter(|o| Some(o.holder.owner) != except);
            others
                .find(|open| open.share.conflicts_with(share))
                .map(|open| (open.holder.client, ()))
        };
        self.live_conflict(now, find).is_some()
    }

    pub(crate) fn confirm_open(&mut self, used: Use, now: Instant) -> Result<Stateid> {
        let holder = self.validate_unconfirmed(used, now)?;
        require(!self.owners[&holder.owner].confirmed, Status::BadStateid)?;
        self.owner_mut(holder.owner).confirmed = true;
        Ok(self.open_mut(holder.key)?.holder.advance())
    }

    /// What is left must be the union of some of the OPENs (RFC 7530, 16.19.4).
    pub(crate) fn downgrade(&mut self, used: Use, share: Share, now: Instant) -> Result<Stateid> {
        let holder = self.validate(used, now)?;
        let open = self.open_mut(holder.key)?;
        let kept =
            Vec::from_iter(open.asked.iter().copied().filter(|asked| asked.union(share) == share));
        require(kept.iter().copied().fold(Share::default(), Share::union) == share, Status::Inval)?;
        open.asked = kept;
        let deny = open.share.deny;
        let stateid = self.set_share(holder.key, share)?;
        self.open_shrank(holder.client, holder.file, deny, now);
        Ok(stateid)
    }

    /// Also ends the locks that were taken under the open.
    pub(crate) fn close(&mut self, used: Use, now: Instant) -> Result<Stateid> {
        let holder = self.validate(used, now)?;
        let open = self.open_mut(holder.key)?;
        let (stateid, deny) = (open.holder.advance(), open.share.deny);
        self.remove_open(holder.key);
        self.open_shrank(holder.client, holder.file, deny, now);
        if used.session_client.is_none() {
            let earlier = self.owner_mut(holder.owner).last_closed.replace(holder.key);
            earlier.and_then(|key| self.closed.remove(&key));
            self.closed.insert(holder.key, holder.owner);
        }
        Ok(stateid)
    }

    pub(super) fn remove_open(&mut self, key: StateKey) {
        let Some(open) = self.opens.remove(&key) else { return };
        let Holder { client, owner, file, .. } = open.holder;
        open.lock_sets.into_iter().for_each(|set| self.remove_lock_set(set));
        let state = self.files.entry(file).or_default();
        state.opens.remove(&key);
        state.denying.remove(&key);
        if state.opens.is_empty() {
            self.files.remove(&file);
        }
        self.reweigh(client, 1, 0);
        self.drop_held(owner, file);
        self.released.push(open.retainer);
    }
}
