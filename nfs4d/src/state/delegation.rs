//! Granting delegations, and their use (RFC 7530, 10.4; RFC 8881, 10.4). [`super::recall`] takes them back.
//!
//! A holder opens and locks without telling us. So a delegation is on record as a lock is, and is kept
//! back after a restart.

use std::collections::{HashMap, HashSet};
use std::sync::mpsc::SyncSender;
use std::time::Instant;

use fileset::{FilesetId, ObjectSpace};
use nfs4_proto::{
    Attr, AttrSet, CallbackGetattrArgs, CallbackOp, Fattr, Filehandle, SHARE_BOTH, SHARE_WRITE,
    Stateid, Status,
};

use super::channel::Errand;
use super::ids::StateKey;
use super::recall::Recall;
use super::{ClientId, FileKey, Grant, Hold, State, Use};
use crate::limits;
use crate::status::{Result, require};

/// A file with more opens than this is not looked through.
const OPENS_COMPARED: usize = 1024;
pub(crate) const ASKED_OF_HOLDER: AttrSet = AttrSet::of(&[Attr::Change, Attr::Size]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DelegationKind {
    Read,
    Write,
}

/// A delegation that an OPEN would like to give.
#[derive(Clone, Debug)]
pub(crate) struct Offer {
    pub client: ClientId,
    pub file: FileKey,
    pub kind: DelegationKind,
    pub fileset: FilesetId,
    pub handle: Filehandle,
    /// The file's change attribute at the time.
    pub change: u64,
    /// Who opened it, and for what.
    pub uid: u32,
    pub access: u32,
}

#[derive(Default)]
pub(super) struct Delegations {
    pub all: HashMap<StateKey, Offer>,
    pub by_file: HashMap<FileKey, HashMap<ClientId, StateKey>>,
    pub recalls: HashMap<StateKey, Recall>,
    /// None is granted on these before the time.
    pub contended: HashMap<FileKey, Instant>,
    /// Likewise. `None` stands for every space.
    pub embargoes: HashMap<Option<ObjectSpace>, Instant>,
    /// How many requests are changing each file without having it open.
    pub intrusions: HashMap<FileKey, usize>,
    /// The clients that have not acknowledged a revocation.
    pub bereft: HashSet<ClientId>,
    pub for_writing: usize,
    pub ended: u64,
}

impl DelegationKind {
    /// The access that no other client can have meanwhile.
    pub(super) fn excludes(self) -> u32 {
        if self == Self::Write { SHARE_BOTH } else { SHARE_WRITE }
    }
}

pub(super) fn stateid_of(key: StateKey) -> Stateid {
    Stateid { seqid: 1, other: key.0 }
}

impl State {
    /// For a client that has just opened the file. A refusal leaves the open as it is.
    pub(crate) fn delegate(&mut self, offer: &Offer, now: Instant) -> Grant<Option<Stateid>> {
        if !self.may_have_more(offer.client, now) || !self.is_uncontended(offer, now) {
            return Grant::Decided(None);
        }
        if !self.can_call_back(offer.client) {
            self.mend_channel(offer.client, now);
            return Grant::Decided(None);
        }
        self.add_delegation(offer, now)
    }

    /// Linux would go on caching its locks if it were refused, so this never is for want of a channel.
    pub(crate) fn reclaim_delegation(
        &mut self,
        offer: &Offer,
        now: Instant,
    ) -> Grant<Option<Stateid>> {
        let Some(client) = self.clients.get(&offer.client) else { return Grant::Decided(None) };
        let (name, excludes) = (client.name.clone(), offer.kind.excludes());
        if let Some((key, held)) = self.delegation_of(offer.client, offer.file) {
            return Grant::Decided((held.kind == offer.kind).then(|| stateid_of(key)));
        }
        if self.exact_hold(offer.file, &name).delegated & excludes != excludes {
            return Grant::Decided(None);
        }
        let granted = self.add_delegation(offer, now);
        if granted != Grant::Unrecorded {
            self.stop_awaiting_delegation(offer.file, &name);
        }
        granted
    }

    fn may_have_more(&self, id: ClientId, now: Instant) -> bool {
        let has_room = self.delegations.all.len() < limits::DELEGATIONS;
        // Opens that are yet to be reclaimed are on no record.
        has_room
            && !self.awaits_reclaims(now)
            && self.clients.get(&id).is_some_and(|client| {
                client.delegations.len() < limits::DELEGATIONS_PER_CLIENT
                    && client.revoked.is_empty()
                    && !client.notice.is_pending()
            })
    }

    fn is_uncontended(&self, offer: &Offer, now: Instant) -> bool {
        let (Delegations { contended, embargoes, intrusions, by_file, .. }, file) =
            (&self.delegations, offer.file);
        let bans = [contended.get(&file), embargoes.get(&Some(file.space)), embargoes.get(&None)];
        let is_free = bans.into_iter().flatten().all(|&end| now >= end)
            && !intrusions.contains_key(&file)
            && self.reclaims.of_file(file).next().is_none();
        let Some(state) = self.files.get(&file).filter(|_| is_free) else { return false };
        let mut opens = state.opens.iter().map(|key| &self.opens[key]);
        match offer.kind {
            DelegationKind::Write => {
                state.opens.len() == 1
                    && opens.all(|open| open.holder.client == offer.client)
                    && !by_file.contains_key(&file)
            }
            DelegationKind::Read => {
                // An exclusive lock outlasts a downgrade of its open.
                state.locks.is_empty()
                    && state.opens.len() <= OPENS_COMPARED
                    && self.writing_delegate(file).is_none()
                    && self.delegation_of(offer.client, file).is_none()
                    && opens.all(|open| {
                        open.share.access & SHARE_WRITE == 0
                            && (open.share.deny == 0 || open.holder.client == offer.client)
                    })
            }
        }
    }

    fn add_delegation(&mut self, offer: &Offer, now: Instant) -> Grant<Option<Stateid>> {
        let Offer { client, file, kind, .. } = *offer;
        let hold = Hold { delegated: kind.excludes(), ..Hold::default() };
        if !self.record_hold(client, file, &hold, None, now) {
            return Grant::Unrecorded;
        }
        let key = self.new_key(client);
        self.client_mut(client).delegations.insert(key);
        self.reweigh(client, 0, 1);
        self.delegations.by_file.entry(file).or_default().insert(client, key);
        self.delegations.for_writing += usize::from(kind == DelegationKind::Write);
        self.delegations.all.insert(key, offer.clone());
        Grant::Decided(Some(stateid_of(key)))
    }

    /// The caller sees to the record.
    pub(super) fn remove_delegation(&mut self, key: StateKey) -> Option<Offer> {
        let delegations = &mut self.delegations;
        let offer = delegations.all.remove(&key)?;
        let holders = delegations.by_file.entry(offer.file).or_default();
        if holders.remove(&offer.client).is_some() && holders.is_empty() {
            delegations.by_file.remove(&offer.file);
        }
        delegations.recalls.remove(&key);
        delegations.for_writing -= usize::from(offer.kind == DelegationKind::Write);
        delegations.ended += 1;
        self.client_mut(offer.client).delegations.remove(&key);
        self.reweigh(offer.client, 1, 0);
        Some(offer)
    }

    pub(super) fn delegation_of(&self, id: ClientId, file: FileKey) -> Option<(StateKey, &Offer)> {
        let key = *self.delegations.by_file.get(&file)?.get(&id)?;
        Some((key, &self.delegations.all[&key]))
    }

    /// A write delegation is the only one on its file.
    pub(super) fn writing_delegate(&self, file: FileKey) -> Option<&Offer> {
        let key = self.delegations.by_file.get(&file)?.values().next()?;
        Some(&self.delegations.all[key]).filter(|it| it.kind == DelegationKind::Write)
    }

    /// `None` if the stateid is no delegation's.
    pub(super) fn find_delegation(
        &self,
        session_client: Option<ClientId>,
        stateid: Stateid,
    ) -> Option<Result<&Offer>> {
        let offer = self.delegations.all.get(&StateKey(stateid.other))?;
        let expected = self.clients[&offer.client].name.uses_sessions.then_some(offer.client);
        let is_right = stateid.seqid == 1 || stateid.seqid == 0 && expected.is_some();
        Some(require(session_client == expected && is_right, Status::BadStateid).map(|()| offer))
    }

    /// Renews the lease. Returns the user whose permission for the access has been checked, if any.
    pub(crate) fn use_delegation(
        &mut self,
        used: Use,
        access: u32,
        now: Instant,
    ) -> Result<Option<u32>> {
        let Some(offer) = self.find_delegation(used.session_client, used.stateid) else {
            self.holder(used.session_client, StateKey(used.stateid.other))?;
            return Err(Status::BadStateid);
        };
        let Offer { client, file, kind, uid, access: checked, .. } = *offer?;
        require(file == used.file, Status::BadStateid)?;
        require(kind == DelegationKind::Write || access & SHARE_WRITE == 0, Status::Openmode)?;
        self.client_mut(client).renewed = now;
        Ok((checked & access == access).then_some(uid))
    }

    pub(crate) fn return_delegation(&mut self, used: Use, now: Instant) -> Result<()> {
        let (key, checked) = (StateKey(used.stateid.other), self.use_delegation(used, 0, now));
        // A client with sessions says so with FREE_STATEID.
        if checked.is_err() && used.session_client.is_none() {
            self.acknowledge_revocation(key);
        }
        checked?;
        self.withdraw(used.stateid, now);
        self.expect_change(used.file, now);
        Ok(())
    }

    /// For one that the client does not have, or no longer.
    pub(crate) fn withdraw(&mut self, stateid: Stateid, now: Instant) {
        if let Some(offer) = self.remove_delegation(StateKey(stateid.other)) {
            self.hold_may_shrink(offer.client, offer.file, now);
        }
    }

    pub(crate) fn has_write_delegations(&self) -> bool {
        self.delegations.for_writing > 0
    }

    /// Asks another client that may be writing the file for its attributes (RFC 8881, 10.4.3).
    /// Returns the change attribute that it started from.
    pub(crate) fn consult_writer(
        &mut self,
        file: FileKey,
        by: Option<ClientId>,
        asker: SyncSender<Fattr>,
    ) -> Option<u64> {
        let offer = self.writing_delegate(file).filter(|it| Some(it.client) != by)?;
        let (client, change) = (offer.client, offer.change);
        let args =
            CallbackGetattrArgs { handle: offer.handle.clone(), attrs: ASKED_OF_HOLDER.to_words() };
        if self.can_call_back(client) {
            self.send(client, Errand { op: Some(CallbackOp::Getattr(args)), asker: Some(asker) });
        }
        Some(change)
    }
}
