//! Answers other servers' questions about this one.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use names::Label;
use peer::{Incoming, Message, Reply};

use super::Node;
use crate::messages::{Ping, Pong};
use crate::{AwaitServed, ClientInfo, Details, GetDetails, Member, PoolUsage};

const AWAIT_SERVED: Duration = Duration::from_secs(2);

impl Node {
    /// For a call from a server of the cell. `None` if it is not one of ours.
    pub fn answer(&self, member: &Member, call: &Incoming) -> Option<Reply> {
        Some(match call.procedure {
            Ping::PROCEDURE => call.answer(|ping| Ok(self.pong(member, &ping))),
            AwaitServed::PROCEDURE => call
                .answer(|AwaitServed { revision }| Ok(member.await_served(revision, AWAIT_SERVED))),
            GetDetails::PROCEDURE => call.answer(|wanted| Ok(self.details(member, wanted))),
            _ => return None,
        })
    }

    fn pong(&self, member: &Member, ping: &Ping) -> Pong {
        let roster = Some(member.roster()).filter(|roster| roster.revision > ping.roster_revision);
        Pong {
            revision: member.served.get(),
            requests_per_second: self.namespace.load.requests_per_second(Instant::now()),
            roster: roster.map(|roster| (*roster).clone()),
        }
    }

    pub fn details(&self, member: &Member, wanted: GetDetails) -> Details {
        let clients = self.nfs.get().map(|nfs| nfs.clients()).unwrap_or_default();
        let applied = self.applied.read().get(&member.cell.id).cloned();
        Details {
            revision: member.served.get(),
            requests_per_second: self.namespace.load.requests_per_second(Instant::now()),
            client_count: clients.len(),
            clients: clients.iter().filter(|_| wanted.with_clients).map(describe).collect(),
            faults: applied.map(|applied| applied.holdings.faults()).unwrap_or_default(),
            pools: self.pools(member).into_iter().map(usage).collect(),
        }
    }

    fn pools(&self, member: &Member) -> Vec<(Label, PathBuf)> {
        let added = member
            .database()
            .servers
            .get(&member.id)
            .map(|own| own.pools.clone())
            .unwrap_or_default();
        let added = added.into_iter().map(|(name, directory)| (name, directory.path));
        std::iter::once((celldb::default_pool(), self.state.default_pool())).chain(added).collect()
    }
}

fn describe(client: &nfs4d::ClientSummary) -> ClientInfo {
    ClientInfo {
        name: client.name.escape_ascii().to_string(),
        address: client.address,
        minor_version: client.minor_version,
        silent_seconds: client.silent_for.as_secs(),
        opens: client.opens,
        locks: client.locks,
    }
}

fn usage((name, directory): (Label, PathBuf)) -> PoolUsage {
    let space = rustix::fs::statvfs(&directory).ok();
    let bytes = |blocks: fn(&rustix::fs::StatVfs) -> u64| {
        space.as_ref().map(|space| blocks(space).saturating_mul(space.f_frsize))
    };
    PoolUsage {
        name,
        total_bytes: bytes(|space| space.f_blocks),
        available_bytes: bytes(|space| space.f_bavail),
        directory,
    }
}
