//! The one module that knows openraft. What it offers blocks, and speaks only of the cell's types.

mod history;
mod local;
mod log;
mod machine;
mod network;
mod progress;
mod repair;
mod rows;
mod storage;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use celldb::{Database, ServerId, Write};
use dmserver::Member;
use openraft::async_runtime::WatchReceiver;
use openraft::{
    ChangeMembers, Config, EmptyNode, RaftMetrics, ReadPolicy, ServerState, SnapshotPolicy,
};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use crate::Failure;
use local::Local;
use machine::{Contents, Machine};
#[cfg(any(fuzzing, clippy))]
pub(crate) use network::list_messages;
use progress::Doubt;
use storage::Storage;

const HEARTBEAT_MS: u64 = 200;
/// A follower stands for election after the larger of these and a random time between them.
const ELECTION_MS: (u64, u64) = (450, 700);
const ENTRIES_BETWEEN_SNAPSHOTS: u64 = 500;
const ENTRIES_KEPT_BEHIND_SNAPSHOT: u64 = 100;
const CONFIRM_TIMEOUT: Duration = Duration::from_millis(1500);
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);

openraft::declare_raft_types!(
    /// A node's id is its `ServerId`, and its address is in the roster. The response says whether
    /// the transaction was applied.
    Types: D = Transaction, R = bool, Node = EmptyNode
);

type Raft = openraft::Raft<Types, Machine>;

/// Writes that apply only to the revision that they were decided on.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Transaction {
    base: u64,
    writes: Vec<Write>,
}

impl fmt::Display for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} writes on revision {}", self.writes.len(), self.base)
    }
}

/// Raft as this server sees it.
#[derive(Clone, Debug, Default)]
pub(crate) struct View {
    pub leader: Option<ServerId>,
    pub voters: BTreeSet<ServerId>,
    /// Voters and learners.
    pub nodes: BTreeSet<ServerId>,
    /// A change of voters is half done.
    pub is_joint: bool,
    /// On the leader, how many entries each node lacks.
    pub lag: BTreeMap<ServerId, u64>,
    /// Why this server cannot write its copy.
    pub failure: Option<String>,
    /// The servers, this one included, that may have lost what they agreed to and have yet to catch up.
    pub doubtful: BTreeSet<ServerId>,
}

/// It did not happen, or did not happen in time.
#[derive(Debug)]
pub(crate) struct Unconfirmed;

pub(crate) struct Consensus {
    raft: RwLock<Raft>,
    local: Arc<Local>,
    path: PathBuf,
    runtime: Handle,
    /// Held while the file is opened again, or written by anything but Raft.
    restarting: Mutex<()>,
    /// The result of the last comparison, until it is acted on.
    overruled_by: Mutex<Option<u64>>,
}

impl Consensus {
    /// Publishes the stored database to `member` before it returns, and each later version as it
    /// comes. A copy that is known to have lost something is published only once it has caught up.
    pub(crate) fn start(
        path: &Path,
        member: Arc<Member>,
        runtime: Handle,
    ) -> Result<Arc<Self>, Failure> {
        let has_peers = !member.peers().is_empty();
        let unusable = |cause: &dyn fmt::Display| {
            format!("cannot use the cell's database {}: {cause}", path.display())
        };
        let only_copy = |cause: &dyn fmt::Display| {
            unusable(cause)
                + ", and no other server has a copy; restore the state directory from a backup"
        };
        if !has_peers && !path.exists() {
            return Err(only_copy(&"it is missing").into());
        }
        let open = || {
            repair::open(path, has_peers).map_err(|cause| match cause {
                rows::Error::Damaged(_) => only_copy(&cause),
                rows::Error::Unusable(_) => unusable(&cause),
            })
        };
        let mut state = open()?;
        if !has_peers && state.doubt == Some(Doubt::Lost) {
            return Err(only_copy(&"it is empty or out of date").into());
        }
        if let Err(cause) = state.storage.checkpoint() {
            // The server starts all the same, and takes part once the file has been written anew.
            state.storage.close();
            state = local::State { failure: Some(cause.to_string()), ..open()? };
        }
        state.doubt = state.doubt.filter(|_| has_peers);
        let local = Arc::new(Local { member, state: Mutex::new(state) });
        if let Some(by) = local.compare() {
            local.state.lock().storage.close();
            repair::keep_overruled(path, &local.name_of(by)).map_err(|cause| unusable(&cause))?;
            *local.state.lock() = open()?;
        }
        let raft = runtime.block_on(launch(&local));
        let (raft, restarting, overruled_by) =
            (RwLock::new(raft?), Mutex::default(), Mutex::default());
        let this =
            Arc::new(Self { raft, local, path: path.into(), runtime, restarting, overruled_by });
        this.start_repair()?;
        Ok(this)
    }

    /// Whether the server has no database to act on until it has caught up.
    pub(crate) fn is_lost(&self) -> bool {
        self.local.state.lock().doubt == Some(Doubt::Lost)
    }

    fn metrics(&self) -> RaftMetrics<Types> {
        self.raft().metrics().borrow_watched().clone()
    }

    fn raft(&self) -> Raft {
        self.raft.read().clone()
    }

    fn within<T, E>(
        &self,
        timeout: Duration,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Unconfirmed> {
        let result = self.runtime.block_on(async { tokio::time::timeout(timeout, work).await });
        result.ok().and_then(Result::ok).ok_or(Unconfirmed)
    }

    /// Makes this server a cell of one, unless it has a log already.
    pub(crate) fn initialize(&self) -> Result<(), Failure> {
        let raft = self.raft();
        if !self.runtime.block_on(raft.is_initialized())? {
            self.runtime.block_on(raft.initialize(BTreeSet::from([self.local.member.id.0])))?;
        }
        Ok(())
    }

    pub(crate) fn view(&self) -> View {
        let (metrics, state) = (self.metrics(), self.local.state.lock());
        let failure = state.disk_fault();
        let membership = metrics.membership_config.membership();
        let length = metrics.last_log_index.map_or(0, |index| index + 1);
        let replication = metrics.replication.iter().flatten();
        let is_leading = metrics.state == ServerState::Leader && state.may_lead(metrics.id);
        let doubtful = state.doubtful.iter().copied().chain(state.doubt.map(|_| metrics.id));
        View {
            leader: metrics
                .current_leader
                .filter(|&id| failure.is_none() && (id != metrics.id || is_leading))
                .map(ServerId),
            voters: membership.voter_ids().map(ServerId).collect(),
            nodes: membership.nodes().map(|(&id, _)| ServerId(id)).collect(),
            is_joint: membership.get_joint_config().len() > 1,
            lag: replication
                .filter_map(|(&id, has)| {
                    Some((ServerId(id), length.saturating_sub(has.as_ref()?.index + 1)))
                })
                .collect(),
            failure: failure.or(metrics.running_state.err().map(|fatal| fatal.to_string())),
            doubtful: doubtful.map(ServerId).collect(),
        }
    }

    /// The database with every write that was ever acknowledged, if this server leads a majority.
    pub(crate) fn latest(&self) -> Result<Database, Unconfirmed> {
        let may_decide =
            |state: &local::State| state.doubt.is_none() && state.disk_fault().is_none();
        if !may_decide(&self.local.state.lock()) {
            return Err(Unconfirmed);
        }
        self.within(CONFIRM_TIMEOUT, self.raft().ensure_linearizable(ReadPolicy::ReadIndex))?;
        Ok(self.local.member.database())
    }

    /// Returns the new revision. After an error, the writes may still take effect.
    pub(crate) fn commit(&self, base: u64, writes: Vec<Write>) -> Result<u64, Unconfirmed> {
        let response =
            self.within(COMMIT_TIMEOUT, self.raft().client_write(Transaction { base, writes }))?;
        if response.data { Ok(response.log_id.index) } else { Err(Unconfirmed) }
    }

    pub(crate) fn add_learner(&self, id: ServerId) -> Result<(), Unconfirmed> {
        self.change(ChangeMembers::AddNodes(BTreeMap::from([(id.0, EmptyNode {})])))
    }

    pub(crate) fn remove_learner(&self, id: ServerId) -> Result<(), Unconfirmed> {
        self.change(ChangeMembers::RemoveNodes(BTreeSet::from([id.0])))
    }

    /// Those that no longer vote stay as learners.
    pub(crate) fn set_voters(&self, voters: &BTreeSet<ServerId>) -> Result<(), Unconfirmed> {
        self.change(ChangeMembers::ReplaceAllVoters(voters.iter().map(|id| id.0).collect()))
    }

    fn change(&self, change: ChangeMembers<u64, EmptyNode>) -> Result<(), Unconfirmed> {
        self.within(COMMIT_TIMEOUT, self.raft().change_membership(change, true)).map(drop)
    }

    pub(crate) fn hand_over_to(&self, id: ServerId) -> Result<(), Unconfirmed> {
        self.within(CONFIRM_TIMEOUT, self.raft().trigger().transfer_leader(id.0))
    }

    pub(crate) fn stop(&self) {
        let _ = self.within(COMMIT_TIMEOUT, self.raft().shutdown());
    }

    /// Makes this server the only voter by decree, with all that is in its log and then `amend`.
    pub(crate) fn seize(&self, amend: impl FnOnce(&Database) -> Vec<Write>) -> Result<(), Failure> {
        let _alone = self.restarting.lock();
        let generation = self.local.state.lock().generation + 1;
        self.restart_after(|| {
            Storage::open(&self.path)?.transact(|connection| {
                machine::seize(connection, self.local.member.id.0, amend)?;
                storage::set_origin(connection, generation)
            })
        })
    }

    /// Stops Raft, does `work` on the closed file, and starts Raft on a file that has been verified
    /// and written anew. After an error Raft stays stopped. The caller holds `restarting`.
    fn restart_after(&self, work: impl FnOnce() -> rows::Result<()>) -> Result<(), Failure> {
        let _ = self.runtime.block_on(self.raft().shutdown());
        let storage = self.local.state.lock().storage.clone();
        let was_lost = self.is_lost();
        storage.close();
        let reopen = || {
            work()?;
            let has_peers = !self.local.member.peers().is_empty();
            if !has_peers && !self.path.exists() {
                return Err(rows::Error::Unusable("it is missing".into()));
            }
            let state = repair::open(&self.path, has_peers)?;
            state.storage.rewrite().map(|()| state)
        };
        let mut state = reopen()
            .inspect_err(|cause| self.local.state.lock().failure = Some(cause.to_string()))?;
        let mut current = self.local.state.lock();
        // The disk may have failed before it could record the loss, or may have come back older.
        let (before, after) = (current.report(0).progress(), state.report(0).progress());
        if self.local.member.peers().is_empty() {
            state.doubt = None;
        } else if after.is_behind(&before) || was_lost && after.generation == before.generation {
            state.doubt = Some(Doubt::Lost);
        }
        *current = state;
        drop(current);
        let raft = self.runtime.block_on(launch(&self.local))?;
        *self.raft.write() = raft;
        Ok(())
    }
}

/// Makes the file of a server that has agreed to nothing yet.
pub(crate) fn create_database(path: &Path) -> Result<(), Failure> {
    let create = || Storage::open(path)?.transact(|connection| storage::set_origin(connection, 0));
    Ok(create()
        .map_err(|cause| format!("cannot use the cell's database {}: {cause}", path.display()))?)
}

/// The database in a file that no running cell has open, if there is one and it can be read.
pub fn stored_database(path: &Path) -> Option<Database> {
    let storage = path.exists().then(|| Storage::open(path).ok())??;
    Some(storage.transact(Contents::load).ok()?.database).filter(|it| it.revision > 0)
}

async fn launch(local: &Arc<Local>) -> Result<Raft, Failure> {
    let member = &local.member;
    let (storage, contents, may_lead) = {
        let state = local.state.lock();
        local.publish(&state);
        (state.storage.clone(), state.contents.clone(), state.may_lead(member.id.0))
    };
    let config = Config {
        cluster_name: member.cell.name.to_string(),
        heartbeat_interval: HEARTBEAT_MS,
        election_timeout_min: ELECTION_MS.0,
        election_timeout_max: ELECTION_MS.1,
        install_snapshot_timeout: network::SNAPSHOT_TIMEOUT.as_millis() as u64,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(ENTRIES_BETWEEN_SNAPSHOTS),
        max_in_snapshot_log_to_keep: ENTRIES_KEPT_BEHIND_SNAPSHOT,
        // A server that comes back from behind a partition must not unseat a working leader.
        enable_pre_vote: Some(true),
        // The leader must refill a server that has lost its log. `progress` makes that safe.
        allow_log_reversion: Some(true),
        // A leader that came back on an older disk would give new entries the ids of forgotten ones.
        enable_leader_restore: Some(member.peers().is_empty()),
        enable_elect: may_lead,
        ..Config::default()
    };
    let (publisher, source) = (local.clone(), storage.clone());
    let publish = move |contents: &Contents| {
        let mut state = publisher.state.lock();
        if state.storage.is(&source) {
            state.contents = contents.clone();
            publisher.publish(&state);
        }
    };
    let machine = Machine::new(storage.clone(), contents, Box::new(publish));
    let network = network::Network(local.clone());
    Ok(Raft::new(member.id.0, Arc::new(config.validate()?), network, storage, machine).await?)
}
