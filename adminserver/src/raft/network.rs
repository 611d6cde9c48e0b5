//! Raft's messages, both ends. Procedures 100 to 119.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use celldb::ServerId;
use dmserver::{Member, Roster};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf, VoteOf};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2, Snapshot};
use peer::{CallError, Incoming, Message, Refusal, Reply};
use serde::{Deserialize, Serialize};

use super::local::{Ask, Local};
use super::machine::{self, Export, Image};
use super::progress::{LastLog, Report};
use super::{Consensus, Types};

const TIMEOUT: Duration = Duration::from_secs(3);
/// A server that starts waits this long for a peer that does not answer.
const REPORT_TIMEOUT: Duration = Duration::from_millis(600);
pub(super) const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(60);

macro_rules! messages {
    ($($procedure:literal: $name:ident($($field:ty),+) -> $reply:ty;)*) => {$(
        #[derive(Serialize, Deserialize)]
        struct $name($($field),+);

        impl Message for $name {
            const PROCEDURE: u32 = $procedure;
            type Reply = $reply;
        }
    )*
        #[cfg(any(fuzzing, clippy))]
        pub(crate) fn list_messages(catalog: &mut impl dmserver::fuzzing::Catalog) {
            $(catalog.json::<$name>();)*
        }
    };
}

messages! {
    100: Append(Report, AppendEntriesRequest<Types>) -> AppendEntriesResponse<Types>;
    101: Vote(Report, VoteRequest<Types>) -> VoteResponse<Types>;
    102: PreVote(Report, VoteRequest<Types>) -> VoteResponse<Types>;
    103: Install(Report, VoteOf<Types>, SnapshotMetaOf<Types>, Image) -> SnapshotResponse<Types>;
    104: Transfer(Report, TransferLeaderRequest<Types>) -> TransferLeaderResponse<Types>;
    105: Compare(Report, u64) -> (Report, Option<Roster>);
    106: Fetch(()) -> Export;
}

impl Consensus {
    /// For a call from a server of the cell. `None` if it is not Raft's.
    pub(crate) fn answer(&self, ServerId(from): ServerId, call: &Incoming) -> Option<Reply> {
        let admit = |report: Report, ask| match self.local.objection(from, &report, ask) {
            Some(objection) => Err(Refusal::Unavailable(objection.into())),
            None => Ok(self.raft()),
        };
        let follow = |vote: &VoteOf<Types>| Ask::Follow(Some(vote.leader_id));
        let vote = |it: &VoteRequest<Types>| Ask::Vote(Some(it.vote.leader_id), it.last_log_id);
        Some(match call.procedure {
            Append::PROCEDURE => call.answer(|Append(report, request)| {
                self.wait(TIMEOUT, admit(report, follow(&request.vote))?.append_entries(request))
            }),
            Vote::PROCEDURE => call.answer(|Vote(report, request)| {
                self.wait(TIMEOUT, admit(report, vote(&request))?.vote(request))
            }),
            PreVote::PROCEDURE => call.answer(|PreVote(report, request)| {
                self.wait(TIMEOUT, admit(report, vote(&request))?.pre_vote(request))
            }),
            Transfer::PROCEDURE => call.answer(|Transfer(report, request)| {
                self.wait(TIMEOUT, admit(report, Ask::TakeOver)?.handle_transfer_leader(request))
            }),
            Install::PROCEDURE => call.answer(|Install(report, vote, meta, snapshot)| {
                let raft = admit(report, follow(&vote))?;
                let install = raft.install_full_snapshot(vote, Snapshot { meta, snapshot });
                self.wait(SNAPSHOT_TIMEOUT, install)
            }),
            Compare::PROCEDURE => call.answer(|Compare(report, roster_revision)| {
                self.local.hear(from, &report);
                let roster = self.local.member.roster();
                let news = (roster.revision > roster_revision).then(|| (*roster).clone());
                Ok((self.local.report(from), news))
            }),
            Fetch::PROCEDURE => call.answer(|Fetch(())| {
                let storage = self.local.state.lock().storage.clone();
                self.wait(SNAPSHOT_TIMEOUT, storage.run(machine::export))
            }),
            _ => return None,
        })
    }

    /// The limit keeps calls from piling up behind a disk that hangs.
    fn wait<T, E: ToString>(
        &self,
        timeout: Duration,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Refusal> {
        let result = self.runtime.block_on(async { tokio::time::timeout(timeout, work).await });
        let result = result.map_err(|cause| Refusal::Unavailable(cause.to_string()))?;
        result.map_err(|cause| Refusal::Unavailable(cause.to_string()))
    }

    /// Asks the voter that has most to take over, which spares the cell the wait for an election.
    /// Unlike openraft's own way, it works when Raft has stopped or is waiting for the disk.
    pub(super) fn abdicate(&self, acknowledged: &BTreeMap<u64, LastLog>) {
        let (local, metrics) = (self.local.clone(), self.metrics());
        let is_other =
            |id: &u64| *id != metrics.id && !local.member.health(ServerId(*id)).is_silent();
        let voters = metrics.membership_config.membership().voter_ids().filter(is_other);
        let best = voters.filter_map(|id| Some((*acknowledged.get(&id)?, id))).max();
        let Some((last_log, to)) = best else { return };
        let request = TransferLeaderRequest::new(metrics.vote, to, last_log);
        self.runtime.spawn_blocking(move || {
            local.member.call(ServerId(to), &Transfer(local.report(to), request), TIMEOUT)
        });
    }
}

/// The reports of the peers that answer, each of which has been heard.
pub(super) fn exchange_reports(
    local: &Local,
    peers: impl Iterator<Item = u64>,
) -> BTreeMap<u64, Report> {
    let exchange = |id| {
        let message = Compare(local.report(id), local.member.roster_revision());
        let link = local.member.link(ServerId(id)).ok()?;
        let (report, roster) = link.call(&message, REPORT_TIMEOUT).ok()?;
        roster.into_iter().for_each(|roster| local.member.learn(roster));
        local.hear(id, &report);
        Some((id, report))
    };
    thread::scope(|scope| {
        let calls = Vec::from_iter(peers.map(|id| scope.spawn(move || exchange(id))));
        calls.into_iter().filter_map(|call| call.join().ok()?).collect()
    })
}

pub(super) fn fetch(member: &Member, from: u64) -> Result<Export, CallError> {
    member.call(ServerId(from), &Fetch(()), SNAPSHOT_TIMEOUT)
}

pub(super) struct Network(pub Arc<Local>);

impl RaftNetworkFactory<Types> for Network {
    type Network = Target;

    async fn new_client(&mut self, target: u64, _: &EmptyNode) -> Target {
        Target { local: self.0.clone(), server: ServerId(target) }
    }
}

pub(super) struct Target {
    local: Arc<Local>,
    server: ServerId,
}

impl Target {
    /// Only a leader or a candidate calls, so a server that may not lead sends nothing.
    async fn call<M>(
        &self,
        message: impl FnOnce(Report) -> M + Send + 'static,
        timeout: Duration,
    ) -> Result<M::Reply, Unreachable<Types>>
    where
        M: Message<Reply: Send> + Send + 'static,
    {
        let (local, server) = (self.local.clone(), self.server);
        let call = tokio::task::spawn_blocking(move || {
            if !local.state.lock().may_lead(local.member.id.0) {
                return Err(Refusal::Unavailable("this server may not lead".into()).into());
            }
            local.member.call(server, &message(local.report(server.0)), timeout)
        });
        call.await
            .map_err(|cause| Unreachable::new(&cause))?
            .map_err(|cause| Unreachable::new(&cause))
    }
}

type Sent<T> = Result<T, RPCError<Types>>;

impl RaftNetworkV2<Types> for Target {
    type SnapshotData = Image;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Sent<AppendEntriesResponse<Types>> {
        Ok(self.call(move |report| Append(report, request), TIMEOUT).await?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Sent<VoteResponse<Types>> {
        Ok(self.call(move |report| Vote(report, request), TIMEOUT).await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Sent<VoteResponse<Types>> {
        Ok(self.call(move |report| PreVote(report, request), TIMEOUT).await?)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Sent<TransferLeaderResponse<Types>> {
        Ok(self.call(move |report| Transfer(report, request), TIMEOUT).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Image>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let install = move |report| Install(report, vote, snapshot.meta, snapshot.snapshot);
        tokio::select! {
            closed = cancel => Err(closed.into()),
            response = self.call(install, SNAPSHOT_TIMEOUT) => Ok(response?),
        }
    }
}
