//! Proposes to the cell another holder for a service address, or other guardians.
//!
//! Whatever holder is proposed, the leases keep two from answering at once.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use celldb::{Database, Reassignment, ServerId};

use super::post::Post;
use super::pulse::LAPSE;
use super::watch::Watch;
use crate::clock::now;

/// Each guardian leaves so much time to every better one.
const TURN_MS: u64 = 250;
const RETRY: Duration = Duration::from_millis(100);
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
/// A holder whose copy of the database is held up by a busy disk has so long to catch up.
const CATCH_UP_TIME: Duration = Duration::from_secs(3);
/// An address goes home once that server has been well for so long.
const PROBATION: Duration = Duration::from_secs(30);

impl Post {
    fn is_able(&self, server: ServerId) -> bool {
        self.able.get(&server).is_some_and(|(_, last)| last.elapsed() < LAPSE)
    }

    /// The best of the others that can hold it.
    fn heir(&self, database: &Database) -> Option<ServerId> {
        database
            .heirs(self.record(), self.able.keys().copied().filter(|&it| self.is_able(it)))
            .first()
            .copied()
    }
}

impl Watch {
    /// An unfit holder may be unable to hear of a new term, so it stops renewing its lease and is missed.
    /// It does so only while a majority is fit to take over, and otherwise serves what it still can.
    pub(super) fn consider_yielding(
        &self,
        post: &mut Post,
        unfitness: Option<&String>,
        database: &Database,
    ) {
        post.unfit_since = unfitness.map(|_| post.unfit_since.unwrap_or_else(Instant::now));
        let is_lasting = |since: Instant| {
            since.elapsed() > CATCH_UP_TIME || self.node().state_disk_fault().is_some()
        };
        let record = post.record();
        let is_yielding = post.unfit_since.is_some_and(is_lasting)
            && record.holder == self.member.id
            && record.is_majority(|it| post.is_able(it))
            && post.heir(database).is_some();
        if let Some(cause) = unfitness.filter(|_| is_yielding && !post.is_yielding) {
            tracing::warn!("leaving {} to another server: {cause}", record.ip());
        }
        (post.unfitness, post.is_yielding) = (unfitness.cloned(), is_yielding);
    }

    pub(super) fn consider_succession(self: &Arc<Self>, post: &mut Post, database: &Database) {
        if post.is_proposing || post.is_removed || Instant::now() < post.next_proposal {
            return;
        }
        let is_holding = post.claim(now()).is_some_and(|claim| claim.is_holding);
        let (proposal, rest) = match (is_holding, self.is_leaving.load(SeqCst)) {
            (true, true) => (post.heir(database).map(Reassignment::Holder), RETRY),
            (true, false) if post.spent == Some(post.record().term) => {
                (Some(Reassignment::Holder(self.member.id)), RETRY)
            }
            (true, false) => (
                self.return_home(post, database).or_else(|| self.better_guardians(post, database)),
                REVIEW_INTERVAL,
            ),
            (false, true) => (None, RETRY),
            (false, false) => (self.take_over(post, database), Duration::ZERO),
        };
        post.next_proposal = Instant::now() + if proposal.is_some() { RETRY } else { rest };
        let (address, term) = (post.record().ip(), post.record().term);
        let is_takeover = proposal.is_some() && !is_holding;
        let is_second_best = is_takeover && self.rank(post, database) != Some(0);
        let missed = is_takeover.then(|| database.server_name(post.record().holder));
        post.is_proposing = proposal.is_some_and(|it| {
            self.spawn(move |watch| {
                if is_second_best {
                    watch.give_way();
                }
                watch.propose((address, term), it, missed)
            })
        });
    }

    /// A better guardian may have spent its turn waiting for Raft to elect a leader.
    fn give_way(&self) {
        // Without a leader, the proposal fails too and is made again.
        let _ = self.reporter().catch_up(&self.member);
        std::thread::sleep(Duration::from_millis(2 * TURN_MS));
    }

    /// How many of the guardians that could take over are better than this one.
    fn rank(&self, post: &Post, database: &Database) -> Option<usize> {
        let (me, record) = (self.member.id, post.record());
        let able = record.guardians.iter().copied().filter(|&it| it == me || post.is_able(it));
        database.heirs(record, able).iter().position(|&it| it == me)
    }

    /// `missed` names the holder, if the proposal is to take over from it.
    fn propose(&self, about: (IpAddr, u64), proposal: Reassignment, missed: Option<String>) {
        let (address, _) = about;
        match (self.reporter().reassign(&self.member, about, proposal), missed) {
            (Err(cause), _) => tracing::debug!("{address} stays as it is: {cause}"),
            // Another guardian may have asked first.
            (Ok(()), Some(holder)) => tracing::warn!(
                "asked to take {address} over: its holder, {holder}, has not renewed its lease"
            ),
            (Ok(()), None) => {}
        }
        self.state.lock().posts.entry(address).and_modify(|post| post.is_proposing = false);
    }

    fn take_over(&self, post: &Post, database: &Database) -> Option<Reassignment> {
        if post.why_unable().is_some() || !post.lease.is_missed_by_majority(now()) {
            return None;
        }
        let (me, rank) = (self.member.id, self.rank(post, database)?);
        (post.lease.missed_ms(now())? >= rank as u64 * TURN_MS).then_some(Reassignment::Holder(me))
    }

    fn return_home(&self, post: &Post, database: &Database) -> Option<Reassignment> {
        let (record, home) = (post.record(), post.record().home);
        let is_well = post.is_able(home)
            && post.able[&home].0.elapsed() > PROBATION
            && !database.is_draining(home);
        let is_behind =
            |it: &celldb::Fileset| it.location_on(home).is_some_and(|at| !it.is_up_to_date(at));
        (is_well && record.holder != home && !database.filesets.values().any(is_behind))
            .then_some(Reassignment::Holder(home))
    }

    /// One step toward those that are wanted, if a majority of the new ones answers.
    fn better_guardians(&self, post: &Post, database: &Database) -> Option<Reassignment> {
        let record = post.record();
        let (from, wanted) = (&record.guardians, database.wanted_guardians(record));
        let answers = |server: &&ServerId| !self.member.health(**server).is_silent();
        let steps = wanted
            .difference(from)
            .chain(from.difference(&wanted))
            .map(|&server| from ^ &[server].into());
        let to = steps.into_iter().find(|to| to.iter().filter(answers).count() * 2 > to.len())?;
        Some(Reassignment::Guardians { from: from.clone(), to })
    }

    /// The server to which this one would give an address.
    pub(crate) fn heir_to(&self, address: IpAddr) -> Option<ServerId> {
        self.state.lock().posts.get(&address)?.heir(&self.member.database())
    }

    /// Returns when the addresses that another server can take have left, or at the deadline.
    pub(crate) fn hand_over(&self, deadline: Instant) {
        self.is_leaving.store(true, SeqCst);
        let mut state = self.state.lock();
        state.posts.values_mut().for_each(|post| post.next_proposal = Instant::now());
        self.announce(&mut state);
        // Its grant may be needed, and its estate is the newest, until the heir has a lease.
        let given = Vec::from_iter(
            state.posts.iter().filter(|(_, it)| it.kept_for.is_some()).map(|it| *it.0),
        );
        let is_unsettled = |post: &Post| match post.kept_for {
            Some(_) => post.heir(&self.member.database()).is_some() || !post.has_let_go(),
            None => post.record().holder != self.member.id && !post.lease.has_heard_holder(),
        };
        while Instant::now() < deadline
            && given.iter().filter_map(|it| state.posts.get(it)).any(is_unsettled)
        {
            self.changed.wait_for(&mut state, RETRY / 5);
        }
    }
}
