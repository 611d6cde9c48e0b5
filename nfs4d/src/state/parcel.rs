//! Packs the opens and locks on a fileset's files, and unpacks them at its new server with the same
//! stateids (RFC 7931, 6.1.1).

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use fileset::{FilesetId, ObjectSpace};

use super::ids::StateKey;
use super::lock::{LockKind, LockSet};
use super::open::Open;
use super::owner::OwnerName;
use super::ranges::RangeMap;
use super::stateid::Holder;
use super::{ClientId, ClientName, FileKey, Hold, OwnerId, Range, Retainer, Share, State};
use crate::ServiceId;
use crate::status::Result;
use crate::wire::{self, PackedClient, PackedHold, PackedLocks, PackedOpen, PackedOwner, Span};

fn span(range: Range, is_exclusive: bool) -> Span {
    Span { first: range.first, last: range.last, is_exclusive }
}

fn range(span: &Span) -> Range {
    Range { first: span.first, last: span.last.max(span.first) }
}

impl State {
    /// The files of these spaces that are open, or are kept back for a reclaim.
    pub(crate) fn files_in(&self, spaces: &[ObjectSpace]) -> HashSet<FileKey> {
        let all = self.files.keys().copied().chain(self.reclaims.files());
        all.filter(|file| spaces.contains(&file.space)).collect()
    }

    fn opens_of<'a>(&'a self, files: &'a HashSet<FileKey>) -> impl Iterator<Item = &'a Open> {
        let keys = files.iter().filter_map(|file| self.files.get(file)).flat_map(|it| &it.opens);
        keys.map(|key| &self.opens[key])
    }

    pub(crate) fn pack_opens(&self, files: &HashSet<FileKey>, now: Instant) -> Vec<PackedClient> {
        let mut by_client: HashMap<ClientId, Vec<PackedOpen>> = HashMap::new();
        for open in self.opens_of(files) {
            by_client.entry(open.holder.client).or_default().push(self.pack_open(open));
        }
        let pack = |(id, opens)| Some(PackedClient { who: self.introduction(id, now)?, opens });
        by_client.into_iter().filter_map(pack).collect()
    }

    fn pack_open(&self, open: &Open) -> PackedOpen {
        let pack_locks = |set: &LockSet| PackedLocks {
            owner: self.pack_owner(set.holder.owner),
            key: set.holder.key.0,
            seqid: set.holder.seqid,
            spans: set
                .ranges
                .iter()
                .map(|(it, kind)| span(it, kind == LockKind::Exclusive))
                .collect(),
        };
        PackedOpen {
            owner: self.pack_owner(open.holder.owner),
            key: open.holder.key.0,
            seqid: open.holder.seqid,
            file: open.holder.file.into(),
            asked: open
                .asked
                .iter()
                .map(|it| wire::Share { access: it.access, deny: it.deny })
                .collect(),
            reader: open.reader,
            writer: open.writer,
            locks: open.lock_sets.iter().map(|key| pack_locks(&self.locks[key])).collect(),
        }
    }

    fn pack_owner(&self, id: OwnerId) -> PackedOwner {
        let owner = &self.owners[&id];
        let name = Bytes::copy_from_slice(owner.name.bytes());
        PackedOwner { name, confirmed: owner.confirmed, seqid: owner.seqid }
    }

    pub(crate) fn pack_awaited(&self, files: &HashSet<FileKey>) -> Vec<PackedHold> {
        let of_file = |&file: &FileKey| {
            self.reclaims.of_file(file).map(move |(name, hold)| PackedHold {
                service: ServiceId::of(&name.service).map(|it| it.0),
                client: Bytes::copy_from_slice(&name.owner),
                uses_sessions: name.uses_sessions,
                verifier: hold.verifier,
                file: file.into(),
                deny: hold.deny,
                spans: hold.ranges.iter().map(|(range, ())| span(range, true)).collect(),
            })
        };
        files.iter().flat_map(of_file).collect()
    }

    /// Until [`State::welcome`], [`State::turn_back`] undoes this.
    pub(crate) fn unpack_opens(
        &mut self,
        (fileset, service): (FilesetId, &Arc<[u8]>),
        packed: &PackedClient,
        now: Instant,
    ) -> Result<()> {
        if self.is_outlived(service, &packed.who, now) {
            return Ok(());
        }
        let client = match self.receive_visitor(service, &packed.who, now) {
            // It has a newer id, and reclaims under that.
            Err(nfs4_proto::Status::Delay) if packed.who.enrolment.is_some() => return Ok(()),
            client => client?,
        };
        for open in &packed.opens {
            self.check_room(client)?;
            if self.unpack_open(client, open, now) {
                self.arrivals.entry(fileset).or_default().push(StateKey(open.key));
            }
        }
        Ok(())
    }

    fn unpack_open(&mut self, client: ClientId, packed: &PackedOpen, now: Instant) -> bool {
        let (file, name) = (packed.file.into(), OwnerName::Open(packed.owner.name[..].into()));
        let stateid = (StateKey(packed.key), packed.seqid);
        let Some(holder) = self.unpack_holder(client, (name, &packed.owner), file, stateid, now)
        else {
            return false;
        };
        let asked = packed.asked.iter().map(|it| Share { access: it.access, deny: it.deny });
        let open = Open::carried(holder, asked.collect(), (packed.reader, packed.writer));
        let state = self.files.entry(file).or_default();
        state.opens.insert(holder.key);
        state.denying.extend((open.share.deny != 0).then_some(holder.key));
        self.opens.insert(holder.key, open);
        packed.locks.iter().for_each(|locks| self.unpack_locks(holder, locks, now));
        self.settle_hold(file, &self.clients[&client].name.clone());
        true
    }

    fn unpack_locks(&mut self, open: Holder, packed: &PackedLocks, now: Instant) {
        let owner = (OwnerName::Lock(packed.owner.name[..].into()), &packed.owner);
        let stateid = (StateKey(packed.key), packed.seqid);
        let Some(holder) = self.unpack_holder(open.client, owner, open.file, stateid, now) else {
            return;
        };
        let mut ranges = RangeMap::default();
        for span in &packed.spans {
            let kind = if span.is_exclusive { LockKind::Exclusive } else { LockKind::Shared };
            ranges.insert(range(span), kind);
        }
        self.reweigh(open.client, 0, ranges.len());
        self.insert_lock_set(LockSet { holder, open: open.key, ranges });
    }

    /// `None` if the stateid, or the owner's place on that file, is taken.
    fn unpack_holder(
        &mut self,
        client: ClientId,
        (name, packed): (OwnerName, &PackedOwner),
        file: FileKey,
        (key, seqid): (StateKey, u32),
        now: Instant,
    ) -> Option<Holder> {
        let known = self.find_owner(client, &name);
        let is_taken = known.is_some_and(|id| self.owners[&id].held.contains_key(&file));
        if is_taken || self.find_holder(key).is_some() {
            let address = self.clients[&client].origin.address;
            tracing::warn!(
                "the client at {address} loses an open or lock that came with a fileset: it has another in its place here"
            );
            return None;
        }
        let id = self.find_or_add_owner(client, name, now);
        let owner = self.owner_mut(id);
        if owner.held.is_empty() {
            (owner.confirmed, owner.seqid, owner.last) = (packed.confirmed, packed.seqid, None);
        }
        owner.held.insert(file, key);
        self.reweigh(client, 0, 1);
        Some(Holder { key, client, owner: id, file, seqid })
    }

    pub(crate) fn unpack_awaited(
        &mut self,
        service: &Arc<[u8]>,
        packed: &PackedHold,
        now: Instant,
    ) {
        let service =
            packed.service.map_or_else(|| service.clone(), |it| ServiceId(it).identity().owner);
        let owner = packed.client[..].into();
        let name = Arc::new(ClientName { service, uses_sessions: packed.uses_sessions, owner });
        let (verifier, deny) = (packed.verifier, packed.deny);
        let mut hold = Hold { verifier, deny, is_relayed: true, ..Hold::default() };
        hold.ranges.add_all(packed.spans.iter().map(|span| (range(span), ())));
        self.await_hold(packed.file.into(), &name, hold, now);
    }

    /// The fileset is ours now. Its clients could not renew their leases here before.
    pub(crate) fn welcome(&mut self, fileset: FilesetId, now: Instant) {
        for key in self.arrivals.remove(&fileset).unwrap_or_default() {
            if let Some(open) = self.opens.get(&key) {
                self.client_mut(open.holder.client).renewed = now;
            }
        }
    }

    /// The fileset is not coming after all.
    pub(crate) fn turn_back(&mut self, fileset: FilesetId) {
        let keys = self.arrivals.remove(&fileset).unwrap_or_default();
        keys.into_iter().for_each(|key| self.give_up_open(key));
    }

    pub(super) fn give_up_open(&mut self, key: StateKey) {
        let Some(Holder { client, owner, file, .. }) = self.opens.get(&key).map(|it| it.holder)
        else {
            return;
        };
        self.remove_open(key);
        // Its turns are counted elsewhere from now on, and what we know of them would be wrong.
        if self.owners.get(&owner).is_some_and(|owner| owner.held.is_empty()) {
            self.remove_owner(owner);
        }
        self.settle_hold(file, &self.clients[&client].name.clone());
    }

    /// Forgets what another server now has, and returns whose it was.
    pub(crate) fn give_up(&mut self, files: &HashSet<FileKey>) -> HashSet<ClientId> {
        let holders = Vec::from_iter(self.opens_of(files).map(|open| open.holder));
        holders.iter().for_each(|holder| self.give_up_open(holder.key));
        files.iter().for_each(|&file| self.stop_awaiting_file(file));
        holders.iter().map(|holder| holder.client).collect()
    }

    /// Gives LEASE_MOVED to these clients, and to all on these hosts.
    pub(crate) fn send_on(
        &mut self,
        ids: &HashSet<ClientId>,
        hosts: &HashSet<IpAddr>,
        now: Instant,
    ) {
        self.give_notice(|id, it| ids.contains(&id) || hosts.contains(&it.origin.address), now);
    }

    /// Has each open of the file kept alive by `retain`, in place of or beside what did so far.
    pub(crate) fn retain_anew(&mut self, file: FileKey, keep: bool, retain: impl Fn() -> Retainer) {
        for key in self.files.get(&file).into_iter().flat_map(|state| &state.opens) {
            let Some(open) = self.opens.get_mut(key) else { continue };
            let old = std::mem::replace(&mut open.retainer, retain());
            if keep {
                let new = std::mem::replace(&mut open.retainer, Box::new(()));
                open.retainer = Box::new((old, new));
            } else {
                self.released.push(old);
            }
        }
    }
}
