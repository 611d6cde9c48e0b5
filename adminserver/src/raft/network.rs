//! Raft's messages, both ends. Procedures 100 to 119.

use std::sync::Arc;
use std::time::Duration;

use celldb::ServerId;
use dmserver::Member;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf, VoteOf};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2, Snapshot};
use peer::{Incoming, Message, Refusal, Reply};
use serde::{Deserialize, Serialize};

use super::machine::Image;
use super::{Consensus, Types};

const TIMEOUT: Duration = Duration::from_secs(3);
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
    100: Append(AppendEntriesRequest<Types>) -> AppendEntriesResponse<Types>;
    101: Vote(VoteRequest<Types>) -> VoteResponse<Types>;
    102: PreVote(VoteRequest<Types>) -> VoteResponse<Types>;
    103: Install(VoteOf<Types>, SnapshotMetaOf<Types>, Image) -> SnapshotResponse<Types>;
    104: Transfer(TransferLeaderRequest<Types>) -> TransferLeaderResponse<Types>;
}

impl Consensus {
    /// For a call from a server of the cell. `None` if it is not Raft's.
    pub(crate) fn answer(&self, call: &Incoming) -> Option<Reply> {
        let raft = || self.raft();
        Some(match call.procedure {
            Append::PROCEDURE => {
                call.answer(|Append(request)| self.wait(raft().append_entries(request)))
            }
            Vote::PROCEDURE => call.answer(|Vote(request)| self.wait(raft().vote(request))),
            PreVote::PROCEDURE => {
                call.answer(|PreVote(request)| self.wait(raft().pre_vote(request)))
            }
            Transfer::PROCEDURE => {
                call.answer(|Transfer(request)| self.wait(raft().handle_transfer_leader(request)))
            }
            Install::PROCEDURE => call.answer(|Install(vote, meta, snapshot)| {
                self.wait(raft().install_full_snapshot(vote, Snapshot { meta, snapshot }))
            }),
            _ => return None,
        })
    }

    fn wait<T, E: ToString>(&self, work: impl Future<Output = Result<T, E>>) -> Result<T, Refusal> {
        self.runtime.block_on(work).map_err(|cause| Refusal::Unavailable(cause.to_string()))
    }
}

pub(super) struct Network(pub Arc<Member>);

impl RaftNetworkFactory<Types> for Network {
    type Network = Target;

    async fn new_client(&mut self, target: u64, _: &EmptyNode) -> Target {
        Target { member: self.0.clone(), server: ServerId(target) }
    }
}

pub(super) struct Target {
    member: Arc<Member>,
    server: ServerId,
}

impl Target {
    async fn call<M>(&self, message: M, timeout: Duration) -> Result<M::Reply, Unreachable<Types>>
    where
        M: Message<Reply: Send> + Send + 'static,
    {
        let (member, server) = (self.member.clone(), self.server);
        let call = tokio::task::spawn_blocking(move || member.call(server, &message, timeout));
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
        Ok(self.call(Append(request), TIMEOUT).await?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Sent<VoteResponse<Types>> {
        Ok(self.call(Vote(request), TIMEOUT).await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Sent<VoteResponse<Types>> {
        Ok(self.call(PreVote(request), TIMEOUT).await?)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Sent<TransferLeaderResponse<Types>> {
        Ok(self.call(Transfer(request), TIMEOUT).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Image>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            closed = cancel => Err(closed.into()),
            response = self.call(Install(vote, snapshot.meta, snapshot.snapshot), SNAPSHOT_TIMEOUT) => Ok(response?),
        }
    }
}
