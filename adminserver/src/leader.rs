//! Both ends of a request to the cell's leader, and the wait for its result to reach the servers.

use std::net::IpAddr;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use celldb::{
    Authority, Change, Database, JobId, Outcome, Reassignment, RequestId, ServerId, Step, UnixTime,
    Write,
};
use dmserver::AwaitServed;
use fileset::FilesetId;
use peer::{CallError, Message, Refusal};
use serde::{Deserialize, Serialize};

use crate::Cell;
use crate::decide::{self, Proposal};
use crate::raft::{Unconfirmed, View};

/// Long enough for two elections.
const PATIENCE: Duration = Duration::from_secs(10);
/// Long enough to notice a server that has just come back.
const PATIENCE_WITHOUT_MAJORITY: Duration = Duration::from_millis(1200);
const RETRY: Duration = Duration::from_millis(50);
const LEADER_TIMEOUT: Duration = Duration::from_secs(3);
const NOT_LEADING: &str = "that server does not lead a majority";
const UNCERTAIN: &str =
    "The change may still take effect; `glamour-admin job list` will show it if it does";

/// What only the leader can do. Each may be sent twice.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Lead {
    Read,
    Submit(Box<Proposal>),
    Report { job: JobId, step: Box<Step>, outcome: Outcome },
    Reform { about: (FilesetId, JobId), proposal: replication::Proposal },
    Reassign { about: (IpAddr, u64), proposal: Reassignment },
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Led {
    /// Has the request's writes, and all that came before.
    revision: u64,
    job: Option<JobId>,
}

impl Message for Lead {
    const PROCEDURE: u32 = 120;
    type Reply = Led;
}

impl Cell {
    pub(crate) fn lead(&self, request: Lead) -> Result<Led, Refusal> {
        let not_leading = || Refusal::Unavailable(NOT_LEADING.into());
        let alone = match request {
            Lead::Read if !decide::needs_upgrade(&self.member.database()) => None,
            _ => Some(self.deciding.try_lock_for(LEADER_TIMEOUT).ok_or_else(not_leading)?),
        };
        let latest = || self.consensus.latest().map_err(|Unconfirmed| not_leading());
        let mut database = latest()?;
        if alone.is_some() && decide::needs_upgrade(&database) {
            let upgraded = self.consensus.commit(database.revision, decide::upgrade(&database));
            database = upgraded.map_err(|Unconfirmed| not_leading()).and_then(|_| latest())?;
        }
        let (job, writes): (_, Vec<Write>) = match request {
            Lead::Read => (None, Vec::new()),
            Lead::Report { job, step, outcome } => {
                (None, decide::report(&database, job, *step, outcome, UnixTime::now()))
            }
            Lead::Reform { about, proposal } => (None, decide::reform(&database, about, &proposal)),
            Lead::Reassign { about, proposal } => {
                (None, decide::reassign(&database, about, proposal))
            }
            Lead::Submit(proposal) => decide::submit(&database, *proposal, UnixTime::now())
                .map(|(job, writes)| (Some(job), writes))
                .map_err(Refusal::Refused)?,
        };
        let revision = if writes.is_empty() {
            Ok(database.revision)
        } else {
            self.consensus.commit(database.revision, writes)
        };
        Ok(Led {
            revision: revision.map_err(|Unconfirmed| Refusal::Unavailable(UNCERTAIN.into()))?,
            job,
        })
    }

    /// Finds the leader, through an election if need be.
    fn ask_leader(&self, request: &Lead) -> Result<Led, Refusal> {
        let (started, mut is_uncertain) = (Instant::now(), false);
        let (mut attempts, mut guesses) =
            (0_u64, self.member.peers().into_iter().map(|peer| peer.id).cycle());
        loop {
            let view = self.consensus.view();
            // A server that the leader cannot reach does not hear who leads, and has to ask around.
            attempts += 1;
            let guess = (attempts % 2 == 0)
                .then(|| guesses.next())
                .flatten()
                .filter(|&id| !self.member.health(id).is_silent());
            let result = match guess.or(view.leader) {
                None => Err(Refusal::Unavailable(NOT_LEADING.into()).into()),
                Some(leader) if leader == self.member.id => {
                    self.lead(request.clone()).map_err(CallError::from)
                }
                Some(leader) => self.call_leader(leader, view.leader, request),
            };
            match result {
                Ok(led) => return Ok(led),
                Err(CallError::Refused(Refusal::Unavailable(cause))) => {
                    is_uncertain |= cause == UNCERTAIN
                }
                Err(CallError::Refused(refusal)) => return Err(refusal),
                Err(CallError::Lost(..)) => is_uncertain |= matches!(request, Lead::Submit(_)),
                Err(CallError::Unreachable(..)) => {}
            }
            if started.elapsed()
                > if self.lacks_majority(&view) { PATIENCE_WITHOUT_MAJORITY } else { PATIENCE }
            {
                let postscript =
                    if is_uncertain { format!(". {UNCERTAIN}") } else { String::new() };
                return Err(Refusal::Unavailable(self.why_leaderless(&view) + &postscript));
            }
            thread::sleep(RETRY);
        }
    }

    /// Gives up when another has been elected, so that a failover does not wait for a dead leader.
    fn call_leader(
        &self,
        to: ServerId,
        known: Option<ServerId>,
        request: &Lead,
    ) -> Result<Led, CallError> {
        let ((done, outcome), member, request) =
            (mpsc::channel(), self.member.clone(), request.clone());
        let lost =
            |cause: &str| CallError::Lost(self.member.database().server_name(to), cause.into());
        let call = move || drop(done.send(member.call(to, &request, LEADER_TIMEOUT)));
        thread::Builder::new()
            .name("lead".into())
            .spawn(call)
            .map_err(|cause| Refusal::Unavailable(cause.to_string()))?;
        loop {
            let is_new = |leader| leader != to && Some(leader) != known;
            match outcome.recv_timeout(RETRY / 2) {
                Ok(result) => return result,
                Err(mpsc::RecvTimeoutError::Timeout)
                    if !self.consensus.view().leader.is_some_and(is_new) => {}
                Err(_) => return Err(lost("another server has been elected")),
            }
        }
    }

    fn silent_voters(&self, view: &View) -> Vec<String> {
        let database = self.member.database();
        let silent = view.voters.iter().filter(|&&id| self.member.health(id).is_silent());
        let mut names = Vec::from_iter(silent.map(|&id| database.server_name(id)));
        names.sort();
        names
    }

    fn lacks_majority(&self, view: &View) -> bool {
        !view.voters.is_empty() && self.silent_voters(view).len() * 2 >= view.voters.len()
    }

    fn why_leaderless(&self, view: &View) -> String {
        let (silent, voters) = (self.silent_voters(view), view.voters.len());
        let database = self.member.database();
        let doubtful = view.doubtful.intersection(&view.voters);
        let doubtful = Vec::from_iter(doubtful.map(|&id| database.server_name(id)));
        match &view.failure {
            Some(failure) => format!("this server cannot update its copy of the cell's database: {failure}"),
            None if self.lacks_majority(view) => format!(
                "the cell has no quorum: no answer from {} ({} of {voters} voters). What needs no other server is still served, but nothing can be \
                 changed until a majority is back. If they are lost for good, run `glamour-admin cell recover`",
                silent.join(", "),
                silent.len(),
            ),
            None if !doubtful.is_empty() => format!(
                "the cell has no quorum: {} may have lost a part of the cell's database, and cannot vote before hearing from the other voters. \
                 Start them, or run `glamour-admin cell recover` if they are lost for good",
                doubtful.join(", "),
            ),
            None => "the cell has no quorum: its voters have not agreed on a leader. What needs no other server is still served. Check that the servers can reach each other's peer ports".into(),
        }
    }

    /// Waits for this server to have a revision that the leader has.
    fn catch_up(&self, revision: u64) -> Result<Database, Refusal> {
        let behind = || {
            Refusal::Unavailable("this server is behind the cell and has not caught up yet; try again, or ask another".into())
        };
        self.member
            .wait_for_database(PATIENCE, |database| database.revision >= revision)
            .ok_or_else(behind)
    }

    /// The database with every change that has been acknowledged.
    pub(crate) fn read(&self) -> Result<Database, Refusal> {
        self.catch_up(self.ask_leader(&Lead::Read)?.revision)
    }

    /// Returns when the job is recorded and, if all is well, in this server's copy.
    pub(crate) fn submit(&self, proposal: Proposal) -> Result<JobId, Refusal> {
        let led = self.ask_leader(&Lead::Submit(proposal.into()))?;
        // The job is recorded whether or not this server can keep up.
        let _ = self.catch_up(led.revision);
        led.job.ok_or_else(|| Refusal::Refused("the leader named no job".into()))
    }

    pub(crate) fn own_proposal(&self, change: Change) -> Proposal {
        let by = format!("server {}", self.node.identity().name);
        Proposal {
            request: RequestId(peer::random()),
            change,
            by,
            authority: Authority::default(),
            reason: None,
        }
    }

    pub(crate) fn report(&self, job: JobId, step: &Step, outcome: &Outcome) -> Result<(), Refusal> {
        self.ask_leader(&Lead::Report {
            job,
            step: Box::new(step.clone()),
            outcome: outcome.clone(),
        })
        .map(drop)
    }

    pub(crate) fn reform(
        &self,
        about: (FilesetId, JobId),
        proposal: replication::Proposal,
    ) -> Result<(), Refusal> {
        self.ask_leader(&Lead::Reform { about, proposal }).map(drop)
    }

    pub(crate) fn reassign(
        &self,
        about: (IpAddr, u64),
        proposal: Reassignment,
    ) -> Result<(), Refusal> {
        self.ask_leader(&Lead::Reassign { about, proposal }).map(drop)
    }

    /// Waits a little for the clients of every server that answers to see what this one knows.
    pub(crate) fn spread(&self) {
        let revision = self.spread_to_peers();
        self.member.await_served(revision, PATIENCE);
    }

    pub(crate) fn spread_to_peers(&self) -> u64 {
        let revision = self.member.database().revision;
        self.member.call_peers(&AwaitServed { revision }, LEADER_TIMEOUT);
        revision
    }
}
