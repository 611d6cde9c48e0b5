//! Which servers vote: one alone, three from three servers on, and five from five.

use std::collections::BTreeSet;
use std::time::Duration;

use celldb::{Action, Database, Outcome, ServerId, Standing};

use crate::Cell;
use crate::raft::{Unconfirmed, View};

/// A voter that has been silent for this long gives its place to a server that is well.
const REPLACE_AFTER: Duration = Duration::from_secs(600);
/// A learner that lacks fewer entries than this would not hold up a vote.
const LAG_MAX: u64 = 100;

/// A server's claim to a vote, strongest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    Leader,
    Voter,
    SilentVoter,
    ReadyLearner,
    LongSilentVoter,
    /// Behind or silent.
    None,
}

pub(crate) fn wanted_count(servers: usize) -> usize {
    match servers {
        ..3 => 1,
        3..5 => 3,
        5.. => 5,
    }
}

/// An even number of voters survives no more failures than one fewer, so the result is odd.
fn choose(mut servers: Vec<(Claim, ServerId)>) -> BTreeSet<ServerId> {
    servers.sort();
    let able = servers.iter().filter(|&&(claim, _)| claim != Claim::None).count();
    let count = wanted_count(servers.len().min(able)).min(able);
    servers.iter().take(count).map(|&(_, id)| id).collect()
}

impl Cell {
    /// One step toward the membership that the database calls for. Returns whether it took one.
    pub(crate) fn tend_membership(&self, view: &View) -> Result<bool, Unconfirmed> {
        let database = self.member.database();
        let members = BTreeSet::from_iter(
            database.members().filter(|s| s.standing == Standing::Member).map(|s| s.id),
        );
        let voters = choose(members.iter().map(|&id| (self.claim(id, view), id)).collect());
        let Some(&successor) = voters.first() else { return Ok(false) };
        if let Some(&new) = members.difference(&view.nodes).next() {
            self.consensus.add_learner(new)?;
        } else if voters != view.voters || view.is_joint {
            self.consensus.set_voters(&voters)?;
            let names = Vec::from_iter(voters.iter().map(|&id| database.server_name(id)));
            tracing::info!("the voters of {} are now {}", self.member.cell.name, names.join(", "));
        } else if !voters.contains(&self.member.id) {
            return self.consensus.hand_over_to(successor).map(|()| false);
        } else if let Some(&gone) = view.nodes.difference(&members).next() {
            self.consensus.remove_learner(gone)?;
        } else {
            return self.finish_removal(&database);
        }
        Ok(true)
    }

    fn claim(&self, id: ServerId, view: &View) -> Claim {
        let silence = self.member.health(id).silent.map(|(since, _)| since.elapsed());
        match (view.voters.contains(&id), silence) {
            (true, _) if id == self.member.id => Claim::Leader,
            (true, None) => Claim::Voter,
            (true, Some(silence)) if silence < REPLACE_AFTER => Claim::SilentVoter,
            (true, Some(_)) => Claim::LongSilentVoter,
            (false, _) if view.doubtful.contains(&id) => Claim::None,
            (false, None) if view.lag.get(&id).is_some_and(|&lag| lag < LAG_MAX) => {
                Claim::ReadyLearner
            }
            (false, _) => Claim::None,
        }
    }

    /// By now, no server that is leaving is in Raft.
    fn finish_removal(&self, database: &Database) -> Result<bool, Unconfirmed> {
        let mut steps =
            database.jobs.values().filter_map(|job| Some((job.id, job.pending.first()?)));
        let Some((job, step)) = steps.find(|(_, step)| step.action == Action::Leave) else {
            return Ok(false);
        };
        self.report(job, step, &Outcome::Done).map(|()| true).map_err(|_| Unconfirmed)
    }
}

#[cfg(test)]
mod tests {
    use super::Claim::{Leader, LongSilentVoter, None, ReadyLearner, SilentVoter, Voter};
    use super::*;

    #[test]
    fn voters_are_an_odd_number_of_the_best() {
        for (case, claims, expected) in [
            ("two servers have one voter", &[ReadyLearner, Leader][..], &[1][..]),
            ("the third makes three", &[Leader, ReadyLearner, ReadyLearner], &[0, 1, 2]),
            ("but only once it has caught up", &[Leader, ReadyLearner, None], &[0]),
            (
                "a short silence changes nothing",
                &[ReadyLearner, SilentVoter, Voter, Leader],
                &[1, 2, 3],
            ),
            ("a long one does", &[ReadyLearner, LongSilentVoter, Voter, Leader], &[0, 2, 3]),
            ("unless nobody can step in", &[LongSilentVoter, Voter, Leader], &[0, 1, 2]),
            (
                "five is the most",
                &[Leader, Voter, Voter, ReadyLearner, ReadyLearner, ReadyLearner],
                &[0, 1, 2, 3, 4],
            ),
            ("nobody is ready to follow a leaving leader", &[None], &[]),
        ] {
            let voters = choose(claims.iter().copied().zip((0..).map(ServerId)).collect());
            assert_eq!(Vec::from_iter(voters.iter().map(|id| id.0)), expected, "{case}");
        }
    }
}
