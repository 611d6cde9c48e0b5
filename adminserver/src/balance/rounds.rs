//! While the policy is on, the leader plans again and again, and starts what there is room for.

use std::time::{Duration, Instant};

use celldb::{Database, Policy};

use super::AUTHOR;
use super::observe::observe;
use crate::audit::Deed;
use crate::decide::Proposal;
use crate::{Cell, now};

const SHORTEST_ROUND: Duration = Duration::from_secs(1);
const LONGEST_ROUND: Duration = Duration::from_secs(60);

/// Load cannot change much in a part of its half-life.
fn round_time(policy: &Policy) -> Duration {
    Duration::from_secs(policy.half_life_seconds / 4).clamp(SHORTEST_ROUND, LONGEST_ROUND)
}

fn running(database: &Database) -> usize {
    database.jobs.values().filter(|it| it.by == AUTHOR && !it.is_finished()).count()
}

impl Cell {
    /// A round also begins when the policy or a server's record changes, or one of its jobs ends.
    pub(crate) fn keep_balancing(&self) {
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
                let jobs = running(&database) + self.balance();
                last = Some((Instant::now(), database, jobs));
            }
        }
    }

    /// Returns how many jobs it has started.
    fn balance(&self) -> usize {
        if running(&self.member.database()) >= self.member.database().cell.policy.moves as usize {
            return 0;
        }
        let reports = self.gather(true);
        let Ok(database) = self.read() else { return 0 };
        let (observed, policy) = (observe(&database, &reports, now()), &database.cell.policy);
        let room = (policy.moves as usize).saturating_sub(running(&database));
        let limit = policy.limit_bytes_per_second.map(|it| it / u64::from(policy.moves));
        // Some may be refused, and must not keep the others waiting for ever.
        let moves = policy::plan(&observed.cell, policy, 4 * room).moves.into_iter();
        let timely = moves.filter(|it| policy.balance && policy::may_begin(it.goal, policy, now()));
        let started =
            timely.filter(|it| self.start_move(observed.change(it.action, limit), &it.reason));
        started.take(room).count()
    }

    fn start_move(&self, change: celldb::Change, reason: &str) -> bool {
        let (command, own) = (change.to_string(), self.own_proposal(change));
        match self.submit(Proposal { by: AUTHOR.into(), reason: Some(reason.into()), ..own }) {
            Ok(job) => {
                tracing::info!("job {job}, by {AUTHOR}: {command}, since {reason}");
                let cell = self.member.cell.name.as_str();
                Deed { cell, by: AUTHOR, command: &command, job: Some(job), refused: None }
                    .record(&self.node.state.audit_log());
                true
            }
            Err(cause) => {
                tracing::debug!("the policy cannot {command}: {cause}");
                false
            }
        }
    }
}
