//! Byte-range locks. They are advisory, and split and merge as POSIX's do.

use std::collections::HashSet;
use std::time::Instant;

use bytes::Bytes;
use fileset::Lock;
use nfs4_proto::{LockDenied, LockType, SHARE_READ, SHARE_WRITE, StateOwner, Stateid, Status};

use super::ids::StateKey;
use super::owner::{OwnerName, advances_seqid};
use super::ranges::RangeMap;
use super::stateid::Holder;
use super::{ClientId, FileKey, Grant, Hold, OwnerId, Range, State, Use};
use crate::status::{Result, require};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LockKind {
    Shared,
    Exclusive,
}

impl From<LockType> for LockKind {
    fn from(kind: LockType) -> Self {
        match kind {
            LockType::Read | LockType::ReadWait => Self::Shared,
            LockType::Write | LockType::WriteWait => Self::Exclusive,
        }
    }
}

impl LockKind {
    pub(crate) fn on(self, Range { first, last }: Range) -> Lock {
        Lock { first, last, is_exclusive: self == Self::Exclusive }
    }
}

pub(super) fn parts_of(lock: &Lock) -> (Range, LockKind) {
    let kind = if lock.is_exclusive { LockKind::Exclusive } else { LockKind::Shared };
    (Range { first: lock.first, last: lock.last }, kind)
}

/// In order and apart. What any of them has exclusively stays so.
pub(super) fn union(mut held: Vec<(Range, LockKind)>) -> Vec<Lock> {
    held.sort_by_key(|(_, kind)| *kind == LockKind::Exclusive);
    let mut map = RangeMap::default();
    held.into_iter().for_each(|(range, kind)| map.insert(range, kind));
    map.iter().map(|(range, kind)| kind.on(range)).collect()
}

/// One lock owner's locks on one file.
pub(super) struct LockSet {
    pub holder: Holder,
    pub open: StateKey,
    pub ranges: RangeMap<LockKind>,
}

#[derive(Clone, Copy)]
pub(crate) struct LockRequest<'a> {
    /// An open's stateid with `new_owner`, and otherwise a lock's.
    pub used: Use,
    pub new_owner: Option<&'a [u8]>,
    pub kind: LockKind,
    pub range: Range,
    pub is_reclaim: bool,
    /// A reclaim is granted only if the lock is on record.
    pub needs_record: bool,
}

impl State {
    pub(crate) fn lock(
        &mut self,
        request: LockRequest,
        now: Instant,
    ) -> Result<Grant<std::result::Result<Stateid, LockDenied>>> {
        let LockRequest { kind, range, is_reclaim, .. } = request;
        let presented = self.validate(request.used, now)?;
        let Holder { client, file, .. } = presented;
        let (open, name) = self.locker(presented, request.new_owner)?;
        let needed = if kind == LockKind::Shared { SHARE_READ } else { SHARE_WRITE };
        require(self.open_mut(open)?.share.access & needed != 0, Status::Openmode)?;
        self.check_reclaim_phase(client, is_reclaim, now)?;
        self.check_room(client)?;
        if let Some(denied) =
            self.lock_conflict(file, (client, self.find_owner(client, &name)), kind, range, now)
        {
            require(!is_reclaim, Status::ReclaimConflict)?;
            return Ok(Grant::Decided(Err(denied)));
        }
        if !is_reclaim {
            self.check_awaited_range(file, client, range, now)?;
        } else if request.needs_record {
            self.check_lock_reclaim(client, file, range)?;
        }
        if !self.record_hold(client, file, &Hold::default(), Some(range), now) {
            return Ok(Grant::Unrecorded);
        }
        let owner = self.find_or_add_owner(client, name, now);
        let existing = self.owners[&owner].held.get(&file).copied();
        let key = existing.unwrap_or_else(|| self.add_lock_set(owner, open, file));
        let stateid = self.change_locks(key, |ranges| ranges.insert(range, kind))?;
        if kind == LockKind::Shared && existing.is_some() {
            self.wake_waiters(file);
        }
        if is_reclaim {
            self.reclaimed(client, file, (0, Some(range)), now);
        } else {
            self.hold_may_shrink(client, file, now);
        }
        Ok(Grant::Decided(Ok(stateid)))
    }

    /// The open under which a lock is taken, and who takes it.
    fn locker(&self, presented: Holder, new_owner: Option<&[u8]>) -> Result<(StateKey, OwnerName)> {
        match (new_owner, self.locks.get(&presented.key)) {
            (Some(name), None) => Ok((presented.key, OwnerName::Lock(name.into()))),
            (None, Some(set)) => Ok((set.open, self.owners[&presented.owner].name.clone())),
            _ => Err(Status::BadStateid),
        }
    }

    /// On 4.0, a LOCK that presents an open's stateid also carries the lock owner's number.
    pub(crate) fn check_lock_seqid(
        &self,
        open: Stateid,
        owner: &StateOwner,
        seqid: u32,
    ) -> Result<()> {
        let client = self.holder(None, StateKey(open.other))?.client;
        let named = ClientId(owner.client_id);
        require(named == client || self.ids.issued(named), Status::StaleClientid)?;
        require(named == client, Status::BadStateid)?;
        let known = self.find_owner(client, &OwnerName::Lock(owner.name[..].into()));
        require(known.is_none_or(|id| self.is_next_turn(id, seqid)), Status::BadSeqid)
    }

    pub(crate) fn advance_lock_seqid(&mut self, owner: &StateOwner, seqid: u32, status: Status) {
        let known =
            self.find_owner(ClientId(owner.client_id), &OwnerName::Lock(owner.name[..].into()));
        if let Some(id) = known.filter(|_| advances_seqid(status)) {
            let owner = self.owner_mut(id);
            (owner.seqid, owner.last) = (seqid, None);
        }
    }

    pub(crate) fn test_lock(
        &mut self,
        client: ClientId,
        owner: &[u8],
        file: FileKey,
        (kind, range): (LockKind, Range),
        now: Instant,
    ) -> Result<Option<LockDenied>> {
        self.renew(client, now)?;
        let owner = self.find_owner(client, &OwnerName::Lock(owner.into()));
        let denied = self.lock_conflict(file, (client, owner), kind, range, now);
        if denied.is_none() {
            self.check_awaited_range(file, client, range, now)?;
        }
        Ok(denied)
    }

    pub(crate) fn unlock(&mut self, used: Use, range: Range, now: Instant) -> Result<Stateid> {
        let holder = self.validate(used, now)?;
        let set = self.locks.get(&holder.key).ok_or(Status::BadStateid)?;
        let splits =
            |(held, _): (Range, LockKind)| held.first < range.first && range.last < held.last;
        if set.ranges.overlapping(range).next().is_some_and(splits) {
            self.check_room(holder.client)?;
        }
        let stateid = self.change_locks(holder.key, |ranges| ranges.remove(range))?;
        self.hold_may_shrink(holder.client, holder.file, now);
        self.wake_waiters(holder.file);
        Ok(stateid)
    }

    fn lock_conflict(
        &mut self,
        file: FileKey,
        (asker, own): (ClientId, Option<OwnerId>),
        kind: LockKind,
        range: Range,
        now: Instant,
    ) -> Option<LockDenied> {
        let excludes = |held| held == LockKind::Exclusive || kind == LockKind::Exclusive;
        self.live_conflict(now, |state| {
            let sets = state.files.get(&file)?.locks.iter().map(|key| &state.locks[key]);
            sets.filter(|set| Some(set.holder.owner) != own).find_map(|set| {
                let (range, kind) =
                    set.ranges.overlapping(range).find(|&(_, held)| excludes(held))?;
                Some((set.holder.client, state.denial(set.holder, asker, range, kind)))
            })
        })
    }

    fn denial(&self, holder: Holder, asker: ClientId, range: Range, kind: LockKind) -> LockDenied {
        let name = self.owners[&holder.owner].name.bytes();
        // A 4.0 client's id is a secret: see `vouching`.
        let is_secret = holder.client != asker && !self.clients[&holder.client].name.uses_sessions;
        let client_id = if is_secret { 0 } else { holder.client.0 };
        LockDenied {
            offset: range.first,
            length: range.wire_length(),
            kind: if kind == LockKind::Shared { LockType::Read } else { LockType::Write },
            owner: StateOwner { client_id, name: Bytes::copy_from_slice(name) },
        }
    }

    fn change_locks(
        &mut self,
        key: StateKey,
        change: impl FnOnce(&mut RangeMap<LockKind>),
    ) -> Result<Stateid> {
        let set = self.locks.get_mut(&key).ok_or(Status::BadStateid)?;
        let before = set.ranges.len();
        change(&mut set.ranges);
        let (client, after, stateid) = (set.holder.client, set.ranges.len(), set.holder.advance());
        self.reweigh(client, before, after);
        Ok(stateid)
    }

    fn add_lock_set(&mut self, owner: OwnerId, open: StateKey, file: FileKey) -> StateKey {
        let holder = self.add_holder(owner, file);
        self.insert_lock_set(LockSet { holder, open, ranges: RangeMap::default() });
        holder.key
    }

    pub(super) fn insert_lock_set(&mut self, set: LockSet) {
        let Holder { key, file, .. } = set.holder;
        self.files.entry(file).or_default().locks.insert(key);
        self.opens.get_mut(&set.open).map(|open| open.lock_sets.insert(key));
        self.locks.insert(key, set);
    }

    pub(super) fn remove_lock_set(&mut self, key: StateKey) {
        let Some(set) = self.locks.remove(&key) else { return };
        let Holder { client, owner, file, .. } = set.holder;
        self.opens.get_mut(&set.open).map(|open| open.lock_sets.remove(&key));
        self.files.get_mut(&file).map(|file| file.locks.remove(&key));
        self.reweigh(client, 1 + set.ranges.len(), 0);
        self.drop_held(owner, file);
        if !set.ranges.is_empty() {
            self.wake_waiters(file);
            self.note_dropped_locks(file);
        }
    }

    fn lock_sets(&self, file: FileKey) -> impl Iterator<Item = &LockSet> {
        self.files.get(&file).into_iter().flat_map(|it| &it.locks).map(|key| &self.locks[key])
    }

    pub(crate) fn has_locks(&self, file: FileKey) -> bool {
        self.lock_sets(file).any(|set| !set.ranges.is_empty())
    }

    /// The union of all owners' locks and of `further`, cut to `range`.
    pub(crate) fn locks_within(
        &self,
        file: FileKey,
        range: Range,
        further: Option<Lock>,
    ) -> Vec<Lock> {
        let cut = |(Range { first, last }, kind)| {
            (Range { first: range.first.max(first), last: range.last.min(last) }, kind)
        };
        let held = self.lock_sets(file).flat_map(|set| set.ranges.overlapping(range));
        union(held.chain(further.as_ref().map(parts_of)).map(cut).collect())
    }

    pub(crate) fn note_dropped_locks(&mut self, file: FileKey) {
        self.dropped_locks.insert(file);
    }

    pub(crate) fn take_dropped_locks(&mut self) -> HashSet<FileKey> {
        std::mem::take(&mut self.dropped_locks)
    }
}
