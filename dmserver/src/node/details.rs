//! What only this server knows of itself: its clients, pools, addresses and faults.

use std::path::PathBuf;

use fileset::managed::Description;
use names::Label;

use super::Node;
use crate::pools::storage_name;
use crate::{ClientInfo, Details, FilesetUsage, GetDetails, Member, PoolUsage};

impl Node {
    pub fn details(&self, member: &Member, wanted: GetDetails) -> Details {
        let clients = self.nfs.get().map(|nfs| nfs.clients()).unwrap_or_default();
        let applied = self.applied.read().get(&member.cell.id).cloned();
        let hub = self.hub(member);
        let pool = |(name, directory): (Label, PathBuf)| {
            let space = self.storage.pool_usage(&storage_name(member, &name)).ok();
            let problem = applied
                .as_ref()
                .and_then(|applied| applied.holdings.pool_faults.get(&name).cloned());
            let unopened = || {
                rustix::fs::statvfs(&directory)
                    .ok()
                    .filter(|_| problem.is_none())
                    .map(|disk| (disk.f_blocks * disk.f_frsize, disk.f_bavail * disk.f_frsize))
            };
            let (total_bytes, available_bytes) = space
                .map(|space| (space.total_bytes, space.available_bytes))
                .or_else(unopened)
                .unzip();
            PoolUsage { name, directory, problem, total_bytes, available_bytes }
        };
        let usage = |found: Description| FilesetUsage {
            used_bytes: found.used_bytes,
            objects: found.objects,
        };
        Details {
            revision: member.served.get(),
            requests_per_second: self.requests_per_second(),
            client_count: clients.len(),
            clients: clients
                .iter()
                .filter(|_| wanted.with_clients)
                .map(|it| describe(it, &member.database()))
                .collect(),
            addresses: self.watch(member).map(|watch| watch.reports()).unwrap_or_default(),
            lease_seconds: Some(self.lease.as_secs()),
            faults: applied
                .iter()
                .flat_map(|it| it.holdings.faults())
                .chain(hub.iter().flat_map(|it| it.faults()))
                .collect(),
            waiting: hub.iter().flat_map(|hub| hub.waiting()).collect(),
            position: wanted.usage_of.and_then(|id| self.group(member, id)?.position()),
            trouble: member.trouble.get(),
            pools: self.pools(member, &member.database()).into_iter().map(pool).collect(),
            usage: wanted.usage_of.and_then(|id| self.storage.describe(id).ok()).map(usage),
        }
    }
}

fn describe(client: &nfs4d::ClientSummary, database: &celldb::Database) -> ClientInfo {
    ClientInfo {
        through: database
            .addresses
            .values()
            .find(|it| Some(it.id) == client.service)
            .map(|it| it.ip()),
        name: client.name.escape_ascii().to_string(),
        address: client.address,
        minor_version: client.minor_version,
        silent_seconds: client.silent_for.as_secs(),
        opens: client.opens,
        locks: client.locks,
        delegations: client.delegations,
        is_forwarded: client.is_forwarded,
    }
}
