//! The one module that knows openraft. What it offers blocks, and speaks only of the cell's types.

mod log;
mod machine;
mod network;
mod storage;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use celldb::{Database, ServerId, Write};
use dmserver::Member;
use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, Config, EmptyNode, ReadPolicy, ServerState, SnapshotPolicy};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use crate::Failure;
use machine::Machine;
#[cfg(any(fuzzing, clippy))]
pub(crate) use network::list_messages;
pub(crate) use storage::Storage;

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
    /// Why Raft has stopped on this server.
    pub failure: Option<String>,
}

/// It did not happen, or did not happen in time.
#[derive(Debug)]
pub(crate) struct Unconfirmed;

pub(crate) struct Consensus {
    raft: RwLock<Raft>,
    storage: Storage,
    member: Arc<Member>,
    runtime: Handle,
}

impl Consensus {
    /// Publishes the stored database to `member` before it returns, and each later version as it comes.
    pub(crate) fn start(
        path: &Path,
        member: Arc<Member>,
        runtime: Handle,
    ) -> Result<Self, Failure> {
        let storage = Storage::open(path)?;
        let raft = RwLock::new(runtime.block_on(launch(&storage, &member))?);
        Ok(Self { raft, storage, member, runtime })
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
            self.runtime.block_on(raft.initialize(BTreeSet::from([self.member.id.0])))?;
        }
        Ok(())
    }

    pub(crate) fn view(&self) -> View {
        let metrics = self.raft().metrics().borrow_watched().clone();
        let membership = metrics.membership_config.membership();
        let length = metrics.last_log_index.map_or(0, |index| index + 1);
        let replication = metrics.replication.iter().flatten();
        let is_leading = metrics.state == ServerState::Leader;
        View {
            leader: metrics
                .current_leader
                .filter(|&id| id != metrics.id || is_leading)
                .map(ServerId),
            voters: membership.voter_ids().map(ServerId).collect(),
            nodes: membership.nodes().map(|(&id, _)| ServerId(id)).collect(),
            is_joint: membership.get_joint_config().len() > 1,
            lag: replication
                .filter_map(|(&id, has)| {
                    Some((ServerId(id), length.saturating_sub(has.as_ref()?.index + 1)))
                })
                .collect(),
            failure: metrics.running_state.err().map(|fatal| fatal.to_string()),
        }
    }

    /// The database with every write that was ever acknowledged, if this server leads a majority.
    pub(crate) fn latest(&self) -> Result<Database, Unconfirmed> {
        self.within(CONFIRM_TIMEOUT, self.raft().ensure_linearizable(ReadPolicy::ReadIndex))?;
        Ok(self.member.database())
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

    /// After a failure of the disk, which stops openraft for good.
    pub(crate) fn restart(&self) -> Result<(), Failure> {
        self.restart_after(|| Ok(()))
    }

    /// Makes this server the only voter by decree, with all that is in its log and then `amend`.
    pub(crate) fn seize(&self, amend: impl FnOnce(&Database) -> Vec<Write>) -> Result<(), Failure> {
        self.restart_after(|| Ok(machine::seize(&self.storage, self.member.id.0, amend)?))
    }

    fn restart_after(&self, work: impl FnOnce() -> Result<(), Failure>) -> Result<(), Failure> {
        let mut raft = self.raft.write();
        let _ = self.runtime.block_on(raft.shutdown());
        let result = work();
        *raft = self.runtime.block_on(launch(&self.storage, &self.member))?;
        result
    }
}

/// The database in a file that no running cell has open, if there is one and it can be read.
pub fn stored_database(path: &Path) -> Option<Database> {
    let storage = path.exists().then(|| Storage::open(path).ok())??;
    machine::stored_database(&storage).ok()
}

async fn launch(storage: &Storage, member: &Arc<Member>) -> Result<Raft, Failure> {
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
        // A server whose state directory was put back from a backup must not stop the leader.
        allow_log_reversion: Some(true),
        ..Config::default()
    };
    let publisher = member.clone();
    let machine =
        Machine::load(storage.clone(), Box::new(move |database| publisher.publish(database)))?;
    let network = network::Network(member.clone());
    Ok(Raft::new(member.id.0, Arc::new(config.validate()?), network, storage.clone(), machine)
        .await?)
}
