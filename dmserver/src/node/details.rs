//! What only this server knows of itself: its clients, pools, addresses and faults.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use celldb::{Database, Fileset, Snapshot};
use fileset::FilesetId;
use names::Label;

use super::Node;
use crate::pools::storage_name;
use crate::{ClientInfo, Details, Fault, FilesetUsage, GetDetails, Member, PoolUsage};

/// What the disks have not told by then is left out, so that a server with one that hangs still answers.
const MEASURING_TIME: Duration = Duration::from_millis(1500);

impl Node {
    pub fn details(&self, member: &Member, wanted: GetDetails) -> Details {
        let clients = self.nfs.get().map(|nfs| nfs.clients()).unwrap_or_default();
        let applied = self.applied.read().get(&member.cell.id).cloned();
        let (hub, database) = (self.hub(member), member.database());
        let deadline = Instant::now() + MEASURING_TIME;
        let pool = |(name, directory): (Label, PathBuf)| {
            let problem = self
                .pool_fault(member, &name, &directory)
                .or_else(|| applied.as_ref()?.holdings.pool_faults.get(&name).cloned());
            let measure = || self.measure_pool(storage_name(member, &name), &directory, deadline);
            let (total_bytes, available_bytes) = problem.is_none().then(measure).flatten().unzip();
            PoolUsage { name, directory, problem, total_bytes, available_bytes }
        };
        let pools = Vec::from_iter(self.pools(member, &database).into_iter().map(pool));
        let mut faults = Vec::from_iter(applied.iter().flat_map(|it| it.holdings.faults()));
        faults.extend(hub.iter().flat_map(|it| it.faults()));
        faults.extend(self.scrubs.faults());
        faults.extend(database.filesets_on(member.id).flat_map(|it| self.losses_in(member, it)));
        add_pool_outages(&mut faults, member, &database, &pools);
        Details {
            revision: member.served.get(),
            requests_per_second: self.requests_per_second(),
            client_count: clients.len(),
            clients: clients
                .iter()
                .filter(|_| wanted.with_clients)
                .map(|it| describe(it, &database))
                .collect(),
            addresses: self.watch(member).map(|watch| watch.reports()).unwrap_or_default(),
            lease_seconds: Some(self.lease.as_secs()),
            faults,
            waiting: hub.iter().flat_map(|hub| hub.waiting()).collect(),
            position: wanted.usage_of.and_then(|id| self.group(member, id)?.position()),
            scrub: wanted.usage_of.and_then(|id| self.scrubs.of(id)),
            scrub_totals: self.scrubs.totals(),
            trouble: member.trouble.get(),
            state_disk_fault: self.state_disk_fault(),
            digest: member.digest.get(),
            usage: wanted.usage_of.and_then(|id| {
                let pool = database.filesets.get(&id)?.copy_on(member.id)?.pool()?;
                self.measure_fileset(id, pools.iter().find(|it| it.name == *pool)?, deadline)
            }),
            pools,
        }
    }

    /// What a managed fileset that is current here is known to have lost. This does no I/O.
    fn losses_in(&self, member: &Member, record: &Fileset) -> Vec<Fault> {
        let (name, is_current) = (&record.name, record.offered().any(|at| at.server == member.id));
        if !is_current || self.storage.store(record.id).is_none() {
            return Vec::new();
        }
        let damage = self
            .storage
            .is_damaged(record.id)
            .then(|| format!("its metadata is damaged; `glamour-admin check {name}` says where"));
        let lost = record.managed.snapshots.iter().filter(|it| self.storage.store(it.id).is_none());
        let lost = lost.map(|Snapshot { name: snapshot, .. }| {
            format!("it lacks the snapshot {snapshot}, as a copy does that was stale or older; if every location lacks it, `glamour-admin destroy {name}@{snapshot}` forgets it")
        });
        let fault = |cause| Fault { fileset: record.id, is_outage: false, cause };
        damage.into_iter().chain(lost).map(fault).collect()
    }

    /// Gives its size, and how much of that is available.
    fn measure_pool(&self, name: String, dir: &Path, deadline: Instant) -> Option<(u64, u64)> {
        let path = dir.to_owned();
        self.unless_hung(dir, Some(deadline), move |node| match node.storage.pool_usage(&name) {
            Ok(space) => Some((space.total_bytes, space.available_bytes)),
            // The default pool is not opened until it is used.
            Err(_) => rustix::fs::statvfs(&path)
                .ok()
                .map(|disk| (disk.f_blocks * disk.f_frsize, disk.f_bavail * disk.f_frsize)),
        })?
    }

    fn measure_fileset(
        &self,
        id: FilesetId,
        pool: &PoolUsage,
        deadline: Instant,
    ) -> Option<FilesetUsage> {
        let describe = move |node: &Self| node.storage.describe(id).ok();
        let found = pool
            .problem
            .is_none()
            .then(|| self.unless_hung(&pool.directory, Some(deadline), describe))???;
        Some(FilesetUsage { used_bytes: found.used_bytes, objects: found.objects })
    }
}

/// Adds a fault for each fileset in a failed pool that has no outage listed yet.
fn add_pool_outages(
    faults: &mut Vec<Fault>,
    member: &Member,
    database: &Database,
    pools: &[PoolUsage],
) {
    for (pool, cause) in pools.iter().filter_map(|it| Some((&it.name, it.problem.as_ref()?))) {
        let listed =
            HashSet::<_>::from_iter(faults.iter().filter(|it| it.is_outage).map(|it| it.fileset));
        let affected = database.filesets_on(member.id).filter(|it| {
            it.location_on(member.id).and_then(|at| at.pool()) == Some(pool)
                && !listed.contains(&it.id)
        });
        faults.extend(affected.map(|it| Fault {
            fileset: it.id,
            is_outage: true,
            cause: cause.clone(),
        }));
    }
}

fn describe(client: &nfs4d::ClientSummary, database: &Database) -> ClientInfo {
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
