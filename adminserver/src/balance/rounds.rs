//! While the policy is on, the leader plans again and again, and starts what there is room for.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use celldb::{Database, Policy, UnixTime};
use names::Label;
use policy::Move;

use super::AUTHOR;
use super::observe::observe;
use crate::Cell;
use crate::decide::Proposal;

const SHORTEST_ROUND: Duration = Duration::from_secs(1);
const LONGEST_ROUND: Duration = Duration::from_secs(60);
/// So that a move which is always refused does not keep the others waiting.
const REST_AFTER_REFUSAL: Duration = Duration::from_secs(300);

/// Load cannot change much in a part of its half-life.
fn round_time(policy: &Policy) -> Duration {
    Duration::from_secs(policy.half_life_seconds / 4).clamp(SHORTEST_ROUND, LONGEST_ROUND)
}

fn running(database: &Database) -> usize {
    database.jobs.values().filter(|it| it.by == AUTHOR && !it.is_finished()).count()
}

/// How many more jobs the policy may start.
fn room(database: &Database) -> usize {
    (database.cell.policy.moves as usize).saturating_sub(running(database))
}

impl Cell {
    /// A round also begins when the policy or a server's record changes, or one of its jobs ends.
    pub(crate) fn keep_balancing(&self) {
        let mut refused = HashMap::new();
        let mut last: Option<(Instant, Database, usize)> = None;
        while !self.member.is_removed() {
            std::thread::sleep(SHORTEST_ROUND);
            let database = self.member.database();
            let policy = &database.cell.policy;
            if !policy.balance || self.consensus.view().leader != Some(self.member.id) {
                last = None;
                continue;
            }
            let is_due = last.as_ref().is_none_or(|(at, known, jobs)| {
                at.elapsed() >= round_time(policy)
                    || known.cell.policy != *policy
                    || !known.servers.ptr_eq(&database.servers)
                    || running(&database) < *jobs
            });
            if is_due {
                let jobs = running(&database) + self.balance(&mut refused);
                last = Some((Instant::now(), database, jobs));
            }
        }
    }

    /// Returns how many jobs it has started.
    fn balance(&self, refused: &mut HashMap<Label, Instant>) -> usize {
        // Spares the servers their reports. The plan goes by the confirmed database.
        if room(&self.member.database()) == 0 {
            return 0;
        }
        let reports = self.gather(true);
        let Ok(database) = self.read() else { return 0 };
        let (mut observed, policy) =
            (observe(&database, &reports, UnixTime::now()), &database.cell.policy);
        refused.retain(|_, at| at.elapsed() < REST_AFTER_REFUSAL);
        observed
            .cell
            .filesets
            .iter_mut()
            .for_each(|it| it.is_busy |= refused.contains_key(&it.name));
        let limit = policy.limit_bytes_per_second.map(|it| it / u64::from(policy.moves));
        let moves = policy::plan(&observed.cell, policy, room(&database)).moves.into_iter();
        let timely = moves
            .filter(|it| policy.balance && policy::may_begin(it.goal, policy, UnixTime::now()));
        let start = |step: &Move| {
            let has_started = self.start_move(observed.change(step.action, limit), &step.reason);
            let fileset = step.action.fileset().filter(|_| !has_started);
            refused.extend(
                fileset.map(|it| (observed.cell.filesets[it].name.clone(), Instant::now())),
            );
            has_started
        };
        timely.filter(start).count()
    }

    fn start_move(&self, change: celldb::Change, reason: &str) -> bool {
        let (command, own) = (change.to_string(), self.own_proposal(change));
        match self.submit(Proposal { by: AUTHOR.into(), reason: Some(reason.into()), ..own }) {
            Ok(job) => {
                tracing::info!("job {job}, by {AUTHOR}: {command}, since {reason}");
                self.audit(AUTHOR, &command, Some(job), None);
                true
            }
            Err(cause) => {
                tracing::warn!("the policy cannot {command}: {cause}");
                false
            }
        }
    }
}
