//! What this server can find out about the cell's servers, itself included.

use std::collections::BTreeMap;
use std::time::Duration;

use celldb::ServerId;
use dmserver::{Details, GetDetails};
use peer::Message;

use crate::Cell;

impl Cell {
    /// In requests a second, by its pings. `None` if the server does not answer them.
    pub(crate) fn load_of(&self, server: ServerId) -> Option<u64> {
        if server == self.member.id {
            return Some(self.node.requests_per_second());
        }
        let health = self.member.health(server);
        (!health.is_silent()).then_some(health.requests_per_second)
    }

    /// The replies of the peers that answer, and then this server's `own`.
    pub(crate) fn ask_all<M: Message<Reply: Send> + Sync>(
        &self,
        message: &M,
        timeout: Duration,
        own: impl FnOnce() -> M::Reply,
    ) -> Vec<(ServerId, M::Reply)> {
        let peers = self.member.call_peers(message, timeout).into_iter();
        let answered = peers.filter_map(|(id, reply)| Some((id, reply.ok()?)));
        answered.chain([(self.member.id, own())]).collect()
    }

    /// From the servers that answer.
    pub(crate) fn details(
        &self,
        wanted: GetDetails,
        timeout: Duration,
    ) -> BTreeMap<ServerId, Details> {
        self.ask_all(&wanted, timeout, || self.node.details(&self.member, wanted))
            .into_iter()
            .collect()
    }
}
