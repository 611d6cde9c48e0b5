//! After a restart: keeps back what clients held, until they reclaim it.
//!
//! There is no grace period for the server as a whole. A request waits (GRACE) only if it conflicts
//! with a recorded hold that has not been reclaimed, and for one lease at most. After that a hold
//! gives way to whoever asks, but can still be reclaimed if nobody has. A lock is granted back only
//! if it is on record, which rules out both edge conditions of RFC 7530, 9.6.3.4.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nfs4_proto::Status;

use super::{ClientId, ClientName, FileKey, Hold, HoldKey, OwnerId, Range, Share, State};
use crate::limits;
use crate::status::{Result, require};

/// 4.0 has no RECLAIM_COMPLETE. A client that is back and has reclaimed nothing for so long has
/// dropped the delegations that it did not ask for.
const RECLAIM_PAUSE: Duration = Duration::from_secs(5);

/// What the journal held at the start.
pub(crate) struct PreviousRun {
    pub lease: Duration,
    pub holds: Vec<(HoldKey, Hold)>,
}

#[derive(Default)]
pub(super) struct Reclaims {
    /// The longer of the last run's lease and this one's.
    period: Duration,
    /// `None` on the first run.
    period_end: Option<Instant>,
    by_file: HashMap<FileKey, HashMap<Arc<ClientName>, Hold>>,
    by_client: HashMap<Arc<ClientName>, HashSet<FileKey>>,
}

impl Reclaims {
    pub(super) fn new(previous: Option<PreviousRun>, lease: Duration, now: Instant) -> Self {
        let Some(previous) = previous else { return Self::default() };
        let period = previous.lease.max(lease);
        let mut reclaims = Self { period, period_end: Some(now + period), ..Self::default() };
        for (HoldKey { file, client }, hold) in previous.holds {
            reclaims.insert(file, client, hold);
        }
        reclaims
    }

    fn insert(&mut self, file: FileKey, client: Arc<ClientName>, hold: Hold) {
        self.by_client.entry(client.clone()).or_default().insert(file);
        self.by_file.entry(file).or_default().insert(client, hold);
    }

    pub(super) fn files(&self) -> impl Iterator<Item = FileKey> {
        self.by_file.keys().copied()
    }

    pub(super) fn of_client(&self, name: &ClientName) -> impl Iterator<Item = &Hold> {
        let files = self.by_client.get_key_value(name).into_iter();
        files.flat_map(|(name, files)| files.iter().filter_map(|&file| self.awaited(file, name)))
    }

    pub(super) fn of_file(&self, file: FileKey) -> impl Iterator<Item = (&Arc<ClientName>, &Hold)> {
        self.by_file.get(&file).into_iter().flatten()
    }

    pub(super) fn awaited(&self, file: FileKey, client: &Arc<ClientName>) -> Option<&Hold> {
        self.by_file.get(&file)?.get(client)
    }

    pub(super) fn remove(&mut self, file: FileKey, client: &Arc<ClientName>) {
        if self
            .by_file
            .get_mut(&file)
            .is_some_and(|holds| holds.remove(client).is_some() && holds.is_empty())
        {
            self.by_file.remove(&file);
        }
        if self
            .by_client
            .get_mut(client)
            .is_some_and(|files| files.remove(&file) && files.is_empty())
        {
            self.by_client.remove(client);
        }
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.by_file.is_empty() && self.by_client.is_empty()
    }

    fn in_period(&self, now: Instant) -> bool {
        self.period_end.is_some_and(|end| now < end)
    }
}

impl State {
    /// Decides whether a newly confirmed client may reclaim.
    pub(super) fn welcome_back(&mut self, id: ClientId, now: Instant) {
        let (name, verifier) = (self.clients[&id].name.clone(), self.clients[&id].verifier);
        // A client that has restarted too has forgotten its locks.
        self.stop_awaiting(&name, |hold| hold.verifier != verifier);
        // What a service address's client held may be on record at another server.
        let may_have_moved = self.clients[&id].enrolment.is_some();
        if may_have_moved
            || self.reclaims.in_period(now)
            || self.reclaims.by_client.contains_key(&name)
        {
            self.client_mut(id).may_reclaim_until =
                Some(now + self.reclaims.period.max(self.lease));
        }
    }

    pub(crate) fn reclaim_complete(&mut self, id: ClientId) -> Result<()> {
        let client = self.clients.get_mut(&id).ok_or(Status::Badsession)?;
        require(!client.reclaim_complete, Status::CompleteAlready)?;
        (client.reclaim_complete, client.may_reclaim_until) = (true, None);
        if !self.is_owed(id) {
            self.end_reclaims(id);
        }
        Ok(())
    }

    /// What came through another server is reclaimed through it, unless the address itself has moved.
    pub(super) fn end_reclaims(&mut self, id: ClientId) {
        let client = self.client_mut(id);
        (client.adopted, client.adopting) = Default::default();
        let (name, has_one_way) = (client.name.clone(), client.enrolment.is_some());
        self.stop_awaiting(&name, |hold| has_one_way || !hold.is_relayed);
    }

    /// Whether clients may still be on their way back after a restart.
    pub(crate) fn awaits_reclaims(&self, now: Instant) -> bool {
        self.reclaims.in_period(now)
    }

    fn begin_reclaim_period(&mut self, now: Instant) {
        self.reclaims.period = self.reclaims.period.max(self.lease);
        self.reclaims.period_end = Some(now + self.reclaims.period);
    }

    pub(super) fn await_hold(
        &mut self,
        file: FileKey,
        name: &Arc<ClientName>,
        hold: Hold,
        now: Instant,
    ) {
        self.begin_reclaim_period(now);
        if !hold.is_empty() {
            self.reclaims.insert(file, name.clone(), hold);
            self.settle_hold(file, name);
        }
    }

    /// Ends what an open owner has as a restart would, for its client to reclaim.
    pub(super) fn await_owner(&mut self, id: OwnerId, now: Instant) {
        let Some(owner) = self.owners.get(&id) else { return };
        let name = self.clients[&owner.client].name.clone();
        for file in Vec::from_iter(owner.held.keys().copied()) {
            self.await_hold(file, &name, self.exact_hold(file, &name), now);
        }
        let earlier = self.released.len();
        self.remove_owner(id);
        let end = now + 2 * self.lease;
        self.parked.extend(self.released.drain(earlier..).map(|retainer| (end, retainer)));
    }

    /// To this one client, it is as if we had restarted.
    pub(crate) fn start_over(&mut self, id: ClientId, now: Instant) {
        let Some(client) = self.clients.get(&id) else { return };
        let (name, owners) = (client.name.clone(), Vec::from_iter(client.owners.values().copied()));
        for file in
            Vec::from_iter(client.delegations.iter().map(|it| self.delegations.all[it].file))
        {
            self.await_hold(file, &name, self.exact_hold(file, &name), now);
        }
        for owner in owners {
            self.await_owner(owner, now);
        }
        self.begin_reclaim_period(now);
        self.remove_client(id);
        self.ids.disowned.insert(id, ());
    }

    pub(super) fn stop_awaiting_file(&mut self, file: FileKey) {
        for name in Vec::from_iter(self.reclaims.of_file(file).map(|(name, _)| name.clone())) {
            self.reclaims.remove(file, &name);
            self.settle_hold(file, &name);
        }
    }

    pub(super) fn give_up_on_absent_holders(&mut self, now: Instant) {
        if self.reclaims.period_end.is_some_and(|end| now > end + limits::COURTESY) {
            self.ids.disowned.clear();
            for name in Vec::from_iter(self.reclaims.by_client.keys().cloned()) {
                self.stop_awaiting(&name, |_| true);
            }
        }
    }

    fn stop_awaiting(&mut self, name: &Arc<ClientName>, which: impl Fn(&Hold) -> bool) {
        for file in self.reclaims.by_client.get(name).cloned().unwrap_or_default() {
            if self.reclaims.awaited(file, name).is_some_and(&which) {
                self.reclaims.remove(file, name);
                self.settle_hold(file, name);
            }
        }
    }

    /// A client with sessions does all its reclaiming first (RFC 8881, 18.51.3).
    pub(super) fn check_reclaim_phase(
        &self,
        id: ClientId,
        is_reclaim: bool,
        now: Instant,
    ) -> Result<()> {
        let client = &self.clients[&id];
        if is_reclaim {
            require(client.may_reclaim(now), Status::NoGrace)
        } else {
            require(client.reclaim_complete || !client.name.uses_sessions, Status::Grace)
        }
    }

    /// Plain opens are not on record. One that another's record denies was lost before the restart.
    pub(super) fn check_share_reclaim(
        &self,
        id: ClientId,
        file: FileKey,
        share: Share,
    ) -> Result<()> {
        let (own, Share { access, deny }) = (&self.clients[&id].name, share);
        let mut awaited = self.reclaims.of_file(file);
        let is_denied = awaited.any(|(name, hold)| name != own && hold.deny & access != 0);
        require(!is_denied, Status::ReclaimConflict)?;
        let on_record = deny == 0 || self.exact_hold(file, own).excludes() & deny == deny;
        require(on_record, Status::ReclaimBad)
    }

    pub(super) fn check_lock_reclaim(
        &self,
        id: ClientId,
        file: FileKey,
        range: Range,
    ) -> Result<()> {
        let name = &self.clients[&id].name;
        let is_awaited =
            self.reclaims.awaited(file, name).is_some_and(|hold| hold.ranges.covers(range));
        // Several of a client's owners may have shared a range that one has already reclaimed.
        let allows = |hold: Hold| hold.delegated != 0 || hold.ranges.covers(range);
        require(is_awaited || allows(self.exact_hold(file, name)), Status::ReclaimBad)
    }

    /// What has been reclaimed protects itself, and need not be kept back any longer.
    pub(super) fn reclaimed(
        &mut self,
        id: ClientId,
        file: FileKey,
        (deny, range): (u32, Option<Range>),
        now: Instant,
    ) {
        self.client_mut(id).reclaimed = now;
        let name = &self.clients[&id].name;
        let Some(hold) = self.reclaims.by_file.get_mut(&file).and_then(|holds| holds.get_mut(name))
        else {
            return;
        };
        hold.deny &= !deny;
        range.into_iter().for_each(|range| hold.ranges.remove(range));
        if hold.is_empty() {
            self.reclaims.remove(file, name);
        }
    }

    pub(super) fn stop_awaiting_delegation(&mut self, file: FileKey, name: &Arc<ClientName>) {
        let Some(hold) = self.reclaims.awaited(file, name) else { return };
        let rest = Hold { delegated: 0, ..hold.clone() };
        self.reclaims.remove(file, name);
        if !rest.is_empty() {
            self.reclaims.insert(file, name.clone(), rest);
        }
        self.settle_hold(file, name);
    }

    /// Fails while another client may still trust a delegation from before the restart.
    pub(super) fn check_awaited_delegations(
        &mut self,
        file: FileKey,
        asker: Option<ClientId>,
        access: u32,
        now: Instant,
    ) -> Result<()> {
        let holds = self.reclaims.of_file(file).filter(|(_, hold)| hold.delegated & access != 0);
        for name in Vec::from_iter(holds.map(|(name, _)| name.clone())) {
            let id = self.records(&name).confirmed;
            let back = id.map(|id| &self.clients[&id]).filter(|client| !client.is_visitor);
            let is_done = back.is_some_and(|client| match name.uses_sessions {
                true => client.reclaim_complete,
                false => now >= client.reclaimed + RECLAIM_PAUSE,
            });
            if is_done || !self.reclaims.in_period(now) {
                self.stop_awaiting_delegation(file, &name);
            } else {
                require(id.is_some() && id == asker, Status::Grace)?;
            }
        }
        Ok(())
    }

    /// A holder has the file open, so a new deny mode may conflict with any hold.
    pub(super) fn check_awaited_share(
        &mut self,
        file: FileKey,
        asker: Option<ClientId>,
        share: Share,
        now: Instant,
    ) -> Result<()> {
        self.check_awaited(file, asker, now, |hold| {
            share.deny != 0 || hold.deny & share.access != 0
        })
    }

    pub(super) fn check_awaited_range(
        &mut self,
        file: FileKey,
        asker: ClientId,
        range: Range,
        now: Instant,
    ) -> Result<()> {
        self.check_awaited(file, Some(asker), now, |hold| {
            hold.ranges.overlapping(range).next().is_some()
        })
    }

    fn check_awaited(
        &mut self,
        file: FileKey,
        asker: Option<ClientId>,
        now: Instant,
        conflicts: impl Fn(&Hold) -> bool,
    ) -> Result<()> {
        let Some(holds) = self.reclaims.by_file.get(&file) else { return Ok(()) };
        let own = asker.map(|id| &self.clients[&id].name);
        let in_the_way = holds.iter().filter(|&(name, hold)| Some(name) != own && conflicts(hold));
        let in_the_way = Vec::from_iter(in_the_way.map(|(name, _)| name.clone()));
        require(in_the_way.is_empty() || !self.reclaims.in_period(now), Status::Grace)?;
        for name in in_the_way {
            self.reclaims.remove(file, &name);
            self.settle_hold(file, &name);
        }
        Ok(())
    }
}
