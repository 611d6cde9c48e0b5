//! Makes the policy's observation from the database and the servers' reports.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::Duration;

use celldb::{
    Change, Database, Fileset, Job, ServerId, ServiceAddress, Standing, UnixTime, Verdict,
    default_pool,
};
use dmserver::{Details, FilesetUse, GetDetails, GetUse};
use fileset::FilesetId;
use names::Label;
use policy::{Address, Location, Observation, Pool};

use crate::Cell;

const TIMEOUT: Duration = Duration::from_secs(5);
/// After a failed job, a fileset has no other of the policy's for so long.
const RETRY_SECONDS: u64 = 60;

/// The observation, and what its indices stand for.
pub(super) struct Observed {
    pub cell: Observation,
    pub servers: Vec<ServerId>,
    pub addresses: Vec<IpAddr>,
}

/// From the servers that answered.
pub(super) struct Reports {
    details: BTreeMap<ServerId, Details>,
    uses: HashMap<FilesetId, Vec<(ServerId, FilesetUse)>>,
}

impl Cell {
    /// Only a plan needs sizes, which take time to measure.
    pub(super) fn gather(&self, with_sizes: bool) -> Reports {
        let (mut heard, mut uses) = (Vec::new(), HashMap::<_, Vec<_>>::new());
        let own = || self.node.fileset_use(&self.member, with_sizes);
        for (server, all) in self.ask_all(&GetUse { with_sizes }, TIMEOUT, own) {
            heard.push(server);
            all.into_iter().for_each(|it| uses.entry(it.id).or_default().push((server, it)));
        }
        let mut details = self.details(GetDetails::default(), TIMEOUT);
        details.retain(|server, _| heard.contains(server));
        Reports { details, uses }
    }
}

pub(super) fn observe(database: &Database, reports: &Reports, now: UnixTime) -> Observed {
    let mut members = Vec::from_iter(database.members());
    members.sort_by_key(|it| &it.name);
    let mut sites = Vec::from_iter(members.iter().filter_map(|it| it.site.clone()));
    sites.sort();
    sites.dedup();
    let servers =
        members.iter().map(|it| server(database, it, reports.details.get(&it.id), &sites));
    let cell = Observation { servers: servers.collect(), sites, ..Observation::default() };
    let index = members.iter().enumerate().map(|(index, it)| (it.id, index)).collect();
    let mut observer = Observer { database, reports, now, cell, index, jobs: last_jobs(database) };
    database.filesets_by_name().for_each(|it| observer.add_fileset(it));
    let addresses = database.addresses.values().filter_map(|it| observer.add_address(it)).collect();
    observer.add_unborn();
    Observed { cell: observer.cell, servers: members.iter().map(|it| it.id).collect(), addresses }
}

fn server(
    database: &Database,
    server: &celldb::Server,
    details: Option<&Details>,
    sites: &[Label],
) -> policy::Server {
    let usable = details.iter().flat_map(|it| &it.pools).filter_map(|pool| {
        let (total_bytes, available_bytes) = pool.total_bytes.zip(pool.available_bytes)?;
        Some(Pool { name: pool.name.clone(), total_bytes, available_bytes })
    });
    let mut pools = Vec::from_iter(usable);
    pools.sort_by_key(|it| it.name != default_pool());
    policy::Server {
        name: server.name.clone(),
        site: sites.iter().position(|it| Some(it) == server.site.as_ref()),
        tier: server.tier,
        is_open: pools.first().is_some_and(|it| it.name == default_pool())
            && server.standing == Standing::Member
            && !server.is_closed
            && !database.is_draining(server.id),
        pools,
    }
}

/// For each fileset, the running or else the last job that was to change its servers.
fn last_jobs(database: &Database) -> HashMap<&Label, &Job> {
    let mut jobs = HashMap::<_, &Job>::new();
    for job in database.jobs.values() {
        let name = match &job.change {
            Change::Migrate(migration) => &migration.name,
            Change::Place { name, .. }
            | Change::PlaceWitness { name, .. }
            | Change::Unplace { name, .. } => name,
            _ => continue,
        };
        if jobs.get(name).is_none_or(|known| known.is_finished()) {
            jobs.insert(name, job);
        }
    }
    jobs
}

struct Observer<'a> {
    database: &'a Database,
    reports: &'a Reports,
    now: UnixTime,
    cell: Observation,
    index: HashMap<ServerId, usize>,
    jobs: HashMap<&'a Label, &'a Job>,
}

impl Observer<'_> {
    fn add_fileset(&mut self, record: &Fileset) {
        let uses = self.reports.uses.get(&record.id).map_or(&[][..], Vec::as_slice);
        let own = || uses.iter().filter(|it| record.location_on(it.0).is_some()).map(|it| &it.1);
        // A time in the future comes from a clock that was ahead, and must not count as recent.
        let (job, ago) =
            (self.jobs.get(&record.name).copied(), |it: UnixTime| self.now.0.abs_diff(it.0));
        let failed = job.filter(|it| it.verdict.as_ref().is_some_and(|it| *it != Verdict::Done));
        let mut fileset = policy::Fileset {
            name: record.name.clone(),
            locations: self.locations(record, uses),
            witness: record.witness().and_then(|it| self.index.get(&it).copied()),
            further_pools: record.managed.placement.iter().map(|it| it.pool.clone()).collect(),
            bytes: own().filter_map(|it| it.bytes).max(),
            demand: self.demand(uses),
            // Its layout is no older than itself.
            idle_seconds: uses
                .iter()
                .map(|it| it.1.idle_seconds)
                .fold(ago(record.layout_changed), u64::min),
            moved_seconds: record.wishes.moved.max(failed.map(|it| it.advanced)).map(ago),
            is_busy: record.paused
                || job.is_some_and(|it| !it.is_finished())
                || failed.is_some_and(|it| ago(it.advanced) < RETRY_SECONDS),
            is_pinned: record.wishes.is_pinned || record.offered().count() < record.locations.len(),
            wanted_locations: record.wishes.locations.unwrap_or(0).into(),
            lacks_witness: record.wishes.lacks_witness && record.witness().is_none(),
        };
        if let Some(job) = job.filter(|it| it.verdict.is_none() || it.is_joining()) {
            self.anticipate(&mut fileset, &job.change);
        }
        self.cell.filesets.push(fileset);
    }

    /// The load that former locations remember is shared among the present ones.
    fn locations(&self, record: &Fileset, uses: &[(ServerId, FilesetUse)]) -> Vec<Location> {
        let load_where = |is_meant: &dyn Fn(ServerId) -> bool| -> f64 {
            uses.iter().filter(|it| is_meant(it.0)).flat_map(|it| &it.1.load).map(|it| it.1).sum()
        };
        let share =
            load_where(&|it| record.location_on(it).is_none()) / record.locations.len() as f64;
        let location = |at: &celldb::Location| {
            let server = *self.index.get(&at.server)?;
            let pools = &self.cell.servers[server].pools;
            let pool = pools.iter().position(|it| Some(&it.name) == at.pool()).unwrap_or(0);
            Some(Location { server, pool, load: share + load_where(&|it| it == at.server) })
        };
        record.locations.iter().filter_map(location).collect()
    }

    fn demand(&self, uses: &[(ServerId, FilesetUse)]) -> Vec<(policy::Site, f64)> {
        let mut demand = BTreeMap::new();
        for (name, load) in uses.iter().flat_map(|it| &it.1.load) {
            if let Some(site) = self.cell.sites.iter().position(|it| Some(it) == name.as_ref()) {
                *demand.entry(site).or_default() += load;
            }
        }
        demand.into_iter().collect()
    }

    fn named(&self, name: &Label) -> Option<usize> {
        self.cell.servers.binary_search_by_key(&name, |it| &it.name).ok()
    }

    /// Counts a copy that is under way as made.
    fn anticipate(&mut self, fileset: &mut policy::Fileset, change: &Change) -> Option<()> {
        let (to, from) = match change {
            Change::Migrate(it) => {
                let from = it.from.as_ref().and_then(|it| self.named(it));
                (self.named(&it.to)?, from.or(fileset.locations.first().map(|it| it.server)))
            }
            Change::Place { on, .. } => (self.named(on)?, None),
            _ => return None,
        };
        let (bytes, source) = (fileset.bytes.unwrap_or(0), fileset.locations.first()?);
        let name =
            self.cell.servers[source.server].pools.get(source.pool).map(|it| it.name.clone());
        let pools = &mut self.cell.servers[to].pools;
        let pool = pools.iter().position(|it| Some(&it.name) == name.as_ref()).unwrap_or(0);
        pools
            .get_mut(pool)
            .map(|it| it.available_bytes = it.available_bytes.saturating_sub(bytes))?;
        let is_replaced = |at: &mut Location| Some(at.server) == from || at.server == to;
        let mut load = 0.0;
        for old in fileset.locations.extract_if(.., is_replaced) {
            load += old.load;
            let pool = self.cell.servers[old.server].pools.get_mut(old.pool);
            pool.filter(|_| old.server != to)
                .into_iter()
                .for_each(|it| it.available_bytes += bytes);
        }
        fileset.locations.push(Location { server: to, pool, load });
        Some(())
    }

    /// So that filesets which are made at the same time do not all go to one server.
    fn add_unborn(&mut self) {
        for job in self.database.jobs.values().filter(|it| it.verdict.is_none()) {
            let Change::Create { name, on, .. } = &job.change else { continue };
            let location = self.named(on).map(|server| Location { server, pool: 0, load: 0.0 });
            self.cell.filesets.push(policy::Fileset::new(name.clone(), Vec::from_iter(location)));
        }
    }

    fn add_address(&mut self, address: &ServiceAddress) -> Option<IpAddr> {
        let (database, ip, home) = (self.database, address.ip(), *self.index.get(&address.home)?);
        let is_able = |server: &&ServerId| {
            let reports = self.reports.details.get(server).map(|it| &it.addresses);
            reports.into_iter().flatten().any(|it| it.address == ip && it.obstacle.is_none())
                && database.data_at(address, **server) >= database.data_at(address, address.home)
        };
        let is_recent = |job: &Job| {
            matches!(job.change, Change::MoveAddress { address, .. } if address == ip)
                && self.now.0.saturating_sub(job.started.0) < database.cell.policy.rest_seconds
        };
        let candidates = address.guardians.iter().filter(is_able);
        self.cell.addresses.push(Address {
            home,
            is_settled: address.holder == address.home && !database.jobs.values().any(is_recent),
            candidates: candidates.filter_map(|it| self.index.get(it).copied()).collect(),
        });
        Some(ip)
    }
}
