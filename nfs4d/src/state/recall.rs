//! Taking delegations back: by asking, and after a lease by force (RFC 8881, 10.4.4 to 10.4.6).

use std::time::{Duration, Instant};

use fileset::{FilesetId, ObjectSpace};
use nfs4_proto::{
    CallbackOp, RecallArgs, SEQUENCE_CB_PATH_DOWN, SEQUENCE_RECALLABLE_STATE_REVOKED, SHARE_BOTH,
    SHARE_READ, SHARE_WRITE, Status,
};

use super::channel::Errand;
use super::delegation::{DelegationKind, Offer, stateid_of};
use super::ids::StateKey;
use super::linux::is_linux;
use super::{ClientId, FileKey, Grant, Retainer, Share, State};
use crate::status::{Result, require};

/// How long a file gets no delegation after one was in the way. It is longer than Linux ever waits to
/// try again, so that readers cannot starve a writer.
const CONTENTION: Duration = Duration::from_secs(30);
/// How long a file gets no delegation after it has been renamed, or one on it has been returned.
const AFTER_RETURN_OR_RENAME: Duration = Duration::from_secs(5);
/// For the change that a fileset's delegations were recalled for to begin.
const EMBARGO: Duration = Duration::from_secs(60);
/// Linux takes up to a few seconds to find out which of its delegations is revoked.
const TIME_TO_NOTICE: Duration = Duration::from_secs(10);
/// How long a file stays readable after a recall that was made to take its name.
const TIME_TO_FINISH_READING: Duration = Duration::from_secs(10);

pub(super) struct Recall {
    began: Instant,
    must_resend: bool,
}

/// What a request is about to do to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Intrusion {
    /// Opens it, or does I/O without an open.
    Use(Share),
    /// Asks what a holder may know better, such as whether there are locks against that access.
    Question(u32),
    /// Changes its attributes or its names, and it keeps at least one.
    Alteration,
    Unlinking,
}

impl Intrusion {
    /// The access that it amounts to. A denial of reading is against every holder, as writing is.
    fn access(self) -> u32 {
        match self {
            Self::Use(share) if share.deny & SHARE_READ == 0 => share.access,
            Self::Question(access) => access | SHARE_READ,
            _ => SHARE_BOTH,
        }
    }

    /// Linux returns a delegation before it goes against it, and opens a delegated file without us.
    /// So if it does otherwise, that is through a second mount, whose cache is apart from the first's.
    fn spares_own(self, kind: DelegationKind, is_linux: bool) -> bool {
        match self {
            Self::Question(_) => true,
            Self::Alteration => !is_linux || kind == DelegationKind::Write,
            Self::Use(_) => !is_linux,
            Self::Unlinking => false,
        }
    }
}

impl State {
    /// Recalls what is in the way. `by` is the client, if the request shows that.
    pub(crate) fn clear_way(
        &mut self,
        file: FileKey,
        (by, intrusion): (Option<ClientId>, Intrusion),
        now: Instant,
    ) -> Result<Grant<()>> {
        self.check_awaited_delegations(file, by, intrusion.access(), now)?;
        Ok(self.recall_for(file, (by, intrusion), now))
    }

    pub(super) fn recall_for(
        &mut self,
        file: FileKey,
        (by, intrusion): (Option<ClientId>, Intrusion),
        now: Instant,
    ) -> Grant<()> {
        let may_conflict =
            intrusion.access() & SHARE_WRITE != 0 || self.writing_delegate(file).is_some();
        let holders = self.delegations.by_file.get(&file).filter(|_| may_conflict);
        let is_spared = |key: &StateKey| {
            let Offer { client, kind, .. } = self.delegations.all[key];
            let name = &self.clients[&client].given_name;
            Some(client) == by && intrusion.spares_own(kind, is_linux(name))
        };
        let keys = holders.into_iter().flat_map(|holders| holders.values().copied());
        let in_the_way = Vec::from_iter(keys.filter(|key| !is_spared(key)));
        if !in_the_way.is_empty() {
            self.delegations.contended.insert(file, now + CONTENTION);
        }
        if self.recall_each(in_the_way, now) {
            self.once_lifted(file, ())
        } else {
            Grant::Recalling
        }
    }

    /// As [`State::clear_way`]. Once it is decided, none is granted until [`State::end_intrusion`].
    pub(crate) fn begin_intrusion(
        &mut self,
        file: FileKey,
        what: (Option<ClientId>, Intrusion),
        now: Instant,
    ) -> Result<Grant<()>> {
        let cleared = self.clear_way(file, what, now)?;
        if cleared == Grant::Decided(()) {
            *self.delegations.intrusions.entry(file).or_default() += 1;
        }
        Ok(cleared)
    }

    pub(crate) fn end_intrusion(&mut self, file: FileKey) {
        if let Some(count @ 2..) = self.delegations.intrusions.remove(&file) {
            self.delegations.intrusions.insert(file, count - 1);
        }
    }

    /// Keeps a file alive whose delegations are being recalled so that it can lose its name.
    ///
    /// Linux does not report an open that it has made under a delegation if its CLOSE of an earlier
    /// open is still under way (`nfs4_open_delegation_recall`). It then reads without a stateid.
    pub(crate) fn keep_for_delegates(&mut self, file: Retainer, now: Instant) {
        self.parked.push((now + TIME_TO_FINISH_READING, file));
    }

    /// Grants no delegation for a short while on a file that is likely to be changed soon.
    ///
    /// Linux returns a delegation just before it changes the file. If another of its programs got a
    /// new one first, the change would wait for a recall that Linux does not answer until the change
    /// is over. And a file that has just been renamed is often replaced by the next save.
    pub(crate) fn expect_change(&mut self, file: FileKey, now: Instant) {
        let end = self.delegations.contended.entry(file).or_insert(now);
        *end = (*end).max(now + AFTER_RETURN_OR_RENAME);
    }

    /// Recalls all in a space, or without one all, and grants no more there for a while.
    pub(crate) fn embargo(
        &mut self,
        space: Option<ObjectSpace>,
        now: Instant,
    ) -> Result<Grant<()>> {
        self.delegations.embargoes.insert(space, now + EMBARGO);
        let is_within = |file: &FileKey| space.is_none_or(|space| file.space == space);
        let are_back = self.recall_each(self.delegations_where(|it| is_within(&it.file)), now);
        for file in Vec::from_iter(self.reclaims.files().filter(|it| Some(it.space) == space)) {
            self.check_awaited_delegations(file, None, SHARE_BOTH, now)?;
        }
        Ok(match self.has_lifted_holds(is_within) {
            _ if !are_back => Grant::Recalling,
            true => Grant::Unrecorded,
            false => Grant::Decided(()),
        })
    }

    pub(crate) fn recall_fileset(&mut self, id: FilesetId, now: Instant) {
        self.recall_each(self.delegations_where(|it| it.fileset == id), now);
    }

    fn delegations_where(&self, is_chosen: impl Fn(&Offer) -> bool) -> Vec<StateKey> {
        self.delegations.all.iter().filter(|(_, it)| is_chosen(it)).map(|(&key, _)| key).collect()
    }

    /// Returns whether they have all ended.
    fn recall_each(&mut self, mut keys: Vec<StateKey>, now: Instant) -> bool {
        keys.retain(|&key| self.recall(key, now));
        keys.is_empty()
    }

    /// Returns whether the client still has it.
    fn recall(&mut self, key: StateKey, now: Instant) -> bool {
        let client = self.delegations.all[&key].client;
        let began = self.delegations.recalls.get(&key).map(|recall| recall.began);
        if self.has_lapsed(client, now) || began.is_some_and(|began| now > began + self.lease) {
            self.revoke_delegation(key, now);
            return false;
        }
        if began.is_none() {
            self.send_recall(key, now);
        }
        true
    }

    fn send_recall(&mut self, key: StateKey, began: Instant) {
        let Offer { client, ref handle, .. } = self.delegations.all[&key];
        let args = RecallArgs { stateid: stateid_of(key), truncate: false, handle: handle.clone() };
        let must_resend = !self.send(client, Errand::to_tell(CallbackOp::Recall(args)));
        self.delegations.recalls.insert(key, Recall { began, must_resend });
    }

    /// The client may not have had the reply to its OPEN yet, so even a refusal is not final.
    pub(super) fn recall_failed(&mut self, key: StateKey) {
        self.delegations.recalls.get_mut(&key).into_iter().for_each(|it| it.must_resend = true);
    }

    fn revoke_delegation(&mut self, key: StateKey, now: Instant) {
        let Some(Offer { client: id, file, .. }) = self.remove_delegation(key) else { return };
        let client = self.client_mut(id);
        if client.revoked.is_empty() {
            let (address, silent) = (client.origin.address, (now - client.renewed).as_secs());
            tracing::info!(
                "the client at {address} loses a delegation that it has not returned; it was last heard {silent} s ago"
            );
        }
        client.revoked.insert(key, file);
        client.told_of_revocation = None;
        let name = client.name.clone();
        self.delegations.bereft.insert(id);
        self.settle_hold(file, &name);
    }

    pub(super) fn is_revoked(&self, id: ClientId, key: StateKey) -> bool {
        self.clients.get(&id).is_some_and(|client| client.revoked.contains_key(&key))
    }

    /// Whether the client may still believe in a delegation of the file that it has lost.
    pub(crate) fn is_unaware(&self, (id, file): (ClientId, FileKey), now: Instant) -> bool {
        self.clients.get(&id).is_some_and(|client| {
            client.told_of_revocation.is_none_or(|told| now < told + TIME_TO_NOTICE)
                && client.revoked.values().any(|&it| it == file)
        })
    }

    pub(super) fn acknowledge_revocation(&mut self, key: StateKey) {
        self.clients.get_mut(&key.issued_to()).map(|client| client.revoked.remove(&key));
    }

    fn tell_of_revocation(&mut self, id: ClientId, now: Instant) -> bool {
        let client = self.clients.get_mut(&id).filter(|client| !client.revoked.is_empty());
        client.map(|client| client.told_of_revocation.get_or_insert(now)).is_some()
    }

    /// What SEQUENCE is to say of the client's delegations.
    pub(crate) fn delegation_flags(&mut self, id: ClientId, now: Instant) -> u32 {
        let path = if self.lacks_back_channel(id) { SEQUENCE_CB_PATH_DOWN } else { 0 };
        path | if self.tell_of_revocation(id, now) { SEQUENCE_RECALLABLE_STATE_REVOKED } else { 0 }
    }

    /// The answer to a RENEW. On the error a 4.0 client returns all that it has.
    pub(crate) fn check_callback_path(&mut self, id: ClientId, now: Instant) -> Result<()> {
        let has_any = self.clients.get(&id).is_some_and(|it| !it.delegations.is_empty());
        let is_cut_off = has_any && !self.can_call_back(id);
        require(!self.tell_of_revocation(id, now) && !is_cut_off, Status::CbPathDown)
    }

    pub(super) fn tend_recalls(&mut self, now: Instant) {
        self.delegations.contended.retain(|_, end| now < *end);
        self.delegations.embargoes.retain(|_, end| now < *end);
        for key in Vec::from_iter(self.delegations.recalls.keys().copied()) {
            if self.recall(key, now)
                && let Recall { began, must_resend: true } = self.delegations.recalls[&key]
            {
                self.send_recall(key, began);
            }
        }
        // A client cannot free what it has dropped already, and must not be told for ever.
        self.delegations.bereft.retain(|id| {
            let Some(client) = self.clients.get_mut(id) else { return false };
            if client.told_of_revocation.is_some_and(|told| now > told + self.lease) {
                client.revoked.clear();
            }
            !client.revoked.is_empty()
        });
    }

    /// Goes up whenever one ends.
    pub(crate) fn ended_delegations(&self) -> u64 {
        self.delegations.ended
    }
}
