//! This server's copy of the database: whether it can be trusted, and so which messages may pass.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use dmserver::Member;
use parking_lot::Mutex;

use super::machine::Contents;
use super::progress::{Ballot, Doubt, Floor, LastLog, Progress, Report};
use super::rows::{Mark, Result, mark};
use super::storage::{Origin, Storage, birth_time};

/// A transaction that takes longer than this counts as a hang.
const HANG: Duration = Duration::from_millis(1500);

pub(super) struct Local {
    pub member: Arc<Member>,
    pub state: Mutex<State>,
}

/// Nobody holds it while waiting for the disk or the network.
pub(super) struct State {
    pub storage: Storage,
    pub contents: Contents,
    pub generation: u64,
    pub doubt: Option<Doubt>,
    pub floor: Option<Floor>,
    /// How far each peer had got.
    pub peers: BTreeMap<u64, Progress>,
    /// On a leader, what each peer has acknowledged.
    pub acknowledged: BTreeMap<u64, LastLog>,
    /// The peers that were in doubt when they last reported.
    pub doubtful: BTreeSet<u64>,
    /// The peers whose copies differed from this one at the last comparison.
    pub differing: BTreeSet<u64>,
    /// Why the file could not be opened again.
    pub failure: Option<String>,
}

/// What one of Raft's messages asks of its receiver.
#[derive(Clone, Copy)]
pub(super) enum Ask {
    Follow(Ballot),
    Vote(Ballot, LastLog),
    TakeOver,
}

impl State {
    pub(super) fn load(storage: Storage) -> Result<Self> {
        let (contents, origin, born, peers) = storage.transact(|connection| {
            let origin = mark::<Option<Origin>>(connection, Mark::Origin)?.flatten();
            let peers = mark(connection, Mark::Peers)?.unwrap_or_default();
            Ok((Contents::load(connection)?, origin, birth_time(connection), peers))
        })?;
        let is_copy = |it: Origin| it.born.zip(born).is_some_and(|(then, now)| then != now);
        Ok(Self {
            storage,
            contents,
            generation: origin.map_or(0, |it| it.generation),
            doubt: origin.map_or(Some(Doubt::Lost), |it| is_copy(it).then_some(Doubt::Copied)),
            floor: None,
            peers,
            acknowledged: BTreeMap::new(),
            doubtful: BTreeSet::new(),
            differing: BTreeSet::new(),
            failure: None,
        })
    }

    pub(super) fn report(&self, to: u64) -> Report {
        let (tail, history) = (self.storage.tail(), self.contents.history());
        Report {
            generation: self.generation,
            vote: tail.vote.map(|vote| vote.leader_id),
            last_log: tail.last.max(history.applied),
            history,
            doubt: self.doubt,
            yours: self.peers.get(&to).copied().unwrap_or_default(),
            acknowledged: self.acknowledged.get(&to).copied().flatten(),
        }
    }

    /// Why the file cannot be written now. A sole voter waits for its disk, as nobody can replace it.
    pub(super) fn disk_fault(&self) -> Option<String> {
        let hangs =
            self.storage.busy_for() > HANG && self.contents.history().all_voters().len() > 1;
        let failure = self.failure.clone().or(self.storage.failure().map(|it| it.to_string()));
        failure.or(hangs.then(|| "its disk does not answer".into()))
    }

    /// Whether this server may lead, or ask for votes.
    pub(super) fn may_lead(&self, me: u64) -> bool {
        let has_log = |floor: Floor| self.report(me).last_log >= floor.last_log;
        self.disk_fault().is_none() && (self.doubt.is_none() || self.floor.is_some_and(has_log))
    }
}

impl Local {
    pub(super) fn report(&self, to: u64) -> Report {
        self.state.lock().report(to)
    }

    /// Gives the server the database to act on, unless that is known to be older than one it had.
    pub(super) fn publish(&self, state: &State) {
        if state.doubt != Some(Doubt::Lost) {
            self.member.digest.set(Some(format!("{:016x}", state.contents.history().digest)));
            self.member.publish(state.contents.database.clone());
        }
    }

    pub(super) fn hear(&self, from: u64, report: &Report) {
        let mut state = self.state.lock();
        if state.doubt != Some(Doubt::Lost) && report.shows_loss_in(&state.report(from)) {
            (state.doubt, state.floor) = (Some(Doubt::Lost), None);
            tracing::error!(
                "this server's copy of the cell's database is older than {} remembers it; it is not used until it has caught up",
                self.name_of(from)
            );
        }
        let known = state.peers.entry(from).or_default();
        if report.doubt.is_none() && !report.progress().is_behind(known) {
            *known = report.progress();
        }
        match report.doubt {
            Some(_) => state.doubtful.insert(from),
            None => state.doubtful.remove(&from),
        };
    }

    /// Says why Raft must not see a message, if so.
    pub(super) fn objection(&self, from: u64, report: &Report, ask: Ask) -> Option<&'static str> {
        self.hear(from, report);
        let state = self.state.lock();
        let own = state.report(from);
        if state.disk_fault().is_some() {
            return Some("that server cannot update its copy of the cell's database");
        }
        if own.history.has_forked_from(&report.history) {
            return Some("the two copies of the cell's database differ");
        }
        let is_unaware = report.doubt.is_none() && report.progress().is_behind(&own.yours);
        if is_unaware && matches!(ask, Ask::Vote(..)) {
            return Some("the candidate has lost a part of the cell's database");
        }
        // Once the vote on disk is as high as the floor's, Raft itself refuses lower ones.
        let is_safe = |floor: Floor| match ask {
            Ask::Follow(vote) => vote.max(own.vote) >= floor.vote,
            Ask::Vote(vote, last_log) => {
                vote.max(own.vote) >= floor.vote && last_log >= floor.last_log
            }
            Ask::TakeOver => false,
        };
        (state.doubt.is_some() && !state.floor.is_some_and(is_safe))
            .then_some("that server's copy of the cell's database has yet to catch up")
    }
}
