//! Keeps a server that has lost what it agreed to from breaking its word. It has no I/O.
//!
//! Each of Raft's messages comes with its sender's [`Report`], and servers also exchange reports
//! every second. So each remembers how far the others had got, and tells them. A server that is
//! behind that, or whose file is new or a copy, is in [`Doubt`]. It then takes no part in Raft until
//! so many voters have reported that one of them was in any majority that it was in. The most that
//! those have is its [`Floor`]. From then on it acts as if it had that much, until it does.

use std::collections::BTreeMap;

use openraft::type_config::alias::{LeaderIdOf, LogIdOf};
use serde::{Deserialize, Serialize};

use super::Types;
use super::history::History;

pub(super) type Ballot = Option<LeaderIdOf<Types>>;
pub(super) type LastLog = Option<LogIdOf<Types>>;

/// What never goes back on a sound disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Progress {
    pub generation: u64,
    pub vote: Ballot,
    pub applied: LastLog,
}

impl Progress {
    pub(super) fn is_behind(&self, known: &Self) -> bool {
        self.generation < known.generation
            || self.generation == known.generation
                && (self.vote < known.vote || self.applied < known.applied)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Doubt {
    /// The file is a copy, and so may be out of date. The server serves from it, but does not vote.
    Copied,
    /// The file is known to lack something. The server does not act on it either.
    Lost,
}

/// What one server tells another.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Report {
    pub generation: u64,
    pub vote: Ballot,
    pub last_log: LastLog,
    pub history: History,
    pub doubt: Option<Doubt>,
    /// How far the receiver is known to have got.
    pub yours: Progress,
    /// From a leader, the last entry that the receiver has acknowledged.
    pub acknowledged: LastLog,
}

impl Report {
    pub(super) fn progress(&self) -> Progress {
        Progress { generation: self.generation, vote: self.vote, applied: self.history.applied }
    }

    /// Whether this report shows that its receiver has lost something. `own` must be the later one.
    pub(super) fn shows_loss_in(&self, own: &Self) -> bool {
        // A later leader may have replaced entries that were acknowledged and never committed.
        let lacks_entries = own.vote <= self.vote && own.last_log < self.acknowledged;
        (lacks_entries || own.progress().is_behind(&self.yours))
            && !self.history.has_forked_from(&own.history)
    }
}

/// No less than all that a server in doubt can have agreed to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Floor {
    pub vote: Ballot,
    pub last_log: LastLog,
    pub applied: LastLog,
    /// One more than any that is remembered of this server.
    pub generation: u64,
    /// No other server votes, so no leader will bring this one up to date.
    pub is_sole_voter: bool,
}

impl Floor {
    /// `answers` must have been asked for after the doubt arose. `None` if they are too few.
    pub(super) fn find(me: u64, own: &Report, answers: &BTreeMap<u64, Report>) -> Option<Self> {
        let newest = answers.values().chain([own]).max_by_key(|it| it.history.applied)?;
        let voters = newest.history.all_voters();
        let is_covered = newest.history.voters.iter().all(|set| {
            let sound = set.iter().filter_map(|id| answers.get(id)).filter(|it| it.doubt.is_none());
            // When all have answered, there is no more to be learned by waiting.
            sound.count() >= set.len().div_ceil(2)
                || set.iter().all(|id| *id == me || answers.contains_key(id))
        });
        let is_sole_voter = voters.iter().eq([&me]);
        let lacks_source = own.doubt == Some(Doubt::Lost) && answers.is_empty();
        // A copy that is about to give way must not be followed.
        let histories = || answers.values().map(|it| &it.history);
        let is_disputed = histories().any(|a| histories().any(|b| a.supersedes(b)));
        if voters.is_empty() || !is_covered || lacks_source || is_disputed {
            return None;
        }
        let counted = answers.iter().filter(|(id, _)| is_sole_voter || voters.contains(id));
        let counted = Vec::from_iter(counted.map(|(_, report)| report));
        let generations = answers.values().map(|it| it.yours.generation);
        Some(Self {
            vote: counted.iter().filter_map(|it| it.vote).max(),
            last_log: counted.iter().filter_map(|it| it.last_log).max(),
            applied: counted.iter().filter_map(|it| it.history.applied).max(),
            generation: generations.fold(own.generation, u64::max).saturating_add(1),
            is_sole_voter,
        })
    }

    pub(super) fn is_reached_by(&self, own: &Report) -> bool {
        own.vote >= self.vote
            && own.last_log >= self.last_log
            && own.history.applied >= self.applied
    }
}
