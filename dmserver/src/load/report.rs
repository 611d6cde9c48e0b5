//! Keeps the accounts of each cell, and reports them to its other servers.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use celldb::{Database, nearest_to};
use fileset::{FilesetGeneration, FilesetId};
use names::{CellPath, Label};
use peer::Message;
use serde::{Deserialize, Serialize};

use super::accounts::{Accounts, Entry};
use super::{Counters, Rate};
use crate::{Member, Node};

pub(crate) const POSTING_INTERVAL: Duration = Duration::from_secs(1);
const BUSIEST: usize = 100;
/// Measuring a fileset opens it, so a server with many takes several reports to know them all.
const MEASURING_TIME: Duration = Duration::from_millis(500);
const SEARCH_TIME: Duration = Duration::from_secs(2);

/// Of all cells.
pub(super) struct Books {
    posted: Instant,
    cells: HashMap<FilesetId, Accounts>,
    started: Instant,
    /// When each fileset was last used here.
    used: HashMap<FilesetId, Instant>,
    /// Of the filesets that are here.
    sizes: HashMap<FilesetId, Measurement>,
}

struct Measurement {
    bytes: u64,
    at: Instant,
    /// A restore or a release changes this, and the size too.
    edition: Edition,
}

type Edition = (FilesetGeneration, Option<FilesetId>);

/// Asks what the server's load has been in the last seconds.
#[derive(Serialize, Deserialize)]
pub struct GetRecentLoad {}

/// The filesets and clients are the busiest.
#[derive(Default, Serialize, Deserialize)]
pub struct RecentLoad {
    pub filesets: Vec<(FilesetId, Rate)>,
    /// With what each calls itself. The unspecified address stands for those past a limit.
    pub clients: Vec<(IpAddr, String, Rate)>,
    pub sites: Vec<(Option<Label>, Rate)>,
}

impl Message for GetRecentLoad {
    const PROCEDURE: u32 = 30;
    type Reply = RecentLoad;
}

/// Asks for what the policy decides on.
#[derive(Serialize, Deserialize)]
pub struct GetUse {
    pub with_sizes: bool,
}

/// Of a fileset that is on the server, or has lately been.
#[derive(Serialize, Deserialize)]
pub struct FilesetUse {
    pub id: FilesetId,
    /// By the clients' site.
    pub load: Vec<(Option<Label>, f64)>,
    /// At most since the server's start.
    pub idle_seconds: u64,
    /// `None` unless it is managed and has been measured.
    pub bytes: Option<u64>,
}

impl Message for GetUse {
    const PROCEDURE: u32 = 31;
    type Reply = Vec<FilesetUse>;
}

/// Asks which directory would best divide a fileset's load.
#[derive(Serialize, Deserialize)]
pub struct GetHotSpot {
    pub fileset: FilesetId,
}

impl Message for GetHotSpot {
    const PROCEDURE: u32 = 32;
    /// From the fileset's root, with its share of the requests.
    type Reply = Option<(CellPath, f64)>;
}

impl Books {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            posted: now,
            cells: HashMap::new(),
            started: now,
            used: HashMap::new(),
            sizes: HashMap::new(),
        }
    }
}

fn busiest<K: Copy>(rates: impl Iterator<Item = (K, Rate)>) -> Vec<(K, Rate)> {
    let mut all = Vec::from_iter(rates);
    all.sort_by(|a, b| b.1.load().total_cmp(&a.1.load()));
    all.truncate(BUSIEST);
    all
}

impl Node {
    pub fn counters(&self) -> Counters {
        self.load().meters.read()
    }

    pub(crate) fn post_accounts(&self) {
        let (now, mut counts) = (Instant::now(), self.load().tally.collect());
        let mut entries = Vec::new();
        for member in self.members() {
            let (database, mut sites) = (member.database(), HashMap::new());
            let sited = Vec::from_iter(database.members().filter(|it| !it.subnets.is_empty()));
            let site_of = |client| {
                nearest_to(client, sited.iter().copied()).iter().find_map(|it| it.site.clone())
            };
            let own = counts.extract_if(.., |((id, _), _)| self.namespace.is_in_cell(*id, &member));
            let own = own.filter_map(|((id, client), count)| {
                let site = sites.entry(client).or_insert_with(|| site_of(client)).clone();
                Some(Entry {
                    fileset: self.namespace.whole_of(id, &database)?,
                    client,
                    site,
                    count,
                })
            });
            let half_life = Duration::from_secs(database.cell.policy.half_life_seconds);
            entries.push((member.cell.id, Vec::from_iter(own), half_life));
        }
        let Books { posted, cells, used, .. } = &mut *self.load().books.lock();
        let elapsed = now - std::mem::replace(posted, now);
        if used.len() == used.capacity() {
            used.retain(|&id, _| self.namespace.has(id));
        }
        for (cell, own, half_life) in entries {
            used.extend(own.iter().map(|it| (it.fileset, now)));
            cells.entry(cell).or_default().post(own, elapsed, half_life);
        }
    }

    pub fn recent_load(&self, member: &Member) -> RecentLoad {
        let known = self.nfs().map(|nfs| nfs.clients()).unwrap_or_default();
        let names = HashMap::<_, _>::from_iter(known.iter().map(|it| (it.address, &it.name)));
        let name = |client| names.get(&client).map(|it| it.escape_ascii().to_string());
        let books = self.load().books.lock();
        let Some(accounts) = books.cells.get(&member.cell.id) else { return RecentLoad::default() };
        let clients = busiest(accounts.clients.iter().map(|(&client, &rate)| (client, rate)));
        RecentLoad {
            filesets: busiest(accounts.filesets.iter().map(|(&id, it)| (id, it.recent))),
            clients: clients
                .into_iter()
                .map(|(client, rate)| (client, name(client).unwrap_or_default(), rate))
                .collect(),
            sites: accounts.sites.clone().into_iter().collect(),
        }
    }

    pub fn fileset_use(&self, member: &Member, with_sizes: bool) -> Vec<FilesetUse> {
        let database = member.database();
        if with_sizes {
            self.measure(member, &database);
        }
        let books = self.load().books.lock();
        let accounts = books.cells.get(&member.cell.id).map(|it| &it.filesets);
        let report = |fileset: &celldb::Fileset| {
            let (id, used) = (fileset.id, books.used.get(&fileset.id));
            let load =
                accounts.and_then(|it| it.get(&id)).into_iter().flat_map(|it| it.sustained.clone());
            (used.is_some() || fileset.location_on(member.id).is_some()).then(|| FilesetUse {
                id,
                load: load.collect(),
                idle_seconds: used.unwrap_or(&books.started).elapsed().as_secs(),
                bytes: books.sizes.get(&id).map(|it| it.bytes),
            })
        };
        database.filesets.values().filter_map(report).collect()
    }

    /// For a change that does not come from a client.
    pub(crate) fn note_use(&self, id: FilesetId) {
        self.load().books.lock().used.insert(id, Instant::now());
    }

    /// Those that may have changed since they were last measured, the longest ago first.
    fn measure(&self, member: &Member, database: &Database) {
        let (now, mut books) = (Instant::now(), self.load().books.lock());
        books.sizes.retain(|&id, _| self.namespace.is_held(id));
        let mut pools = self.pools(member, database);
        pools.retain(|(_, dir)| self.disks.fault(dir).is_none());
        let due = database.filesets.values().filter_map(|fileset| {
            let here = fileset.location_on(member.id)?;
            pools.iter().find(|(pool, _)| here.pool() == Some(pool))?;
            let (edition, last) =
                ((fileset.generation, here.release), books.sizes.get(&fileset.id));
            let is_stale = |it: &Measurement| {
                it.edition != edition || books.used.get(&fileset.id) > Some(&it.at)
            };
            last.is_none_or(is_stale).then(|| (last.map(|it| it.at), fileset.id, edition))
        });
        let mut due = Vec::from_iter(due);
        drop(books);
        due.sort_by_key(|it| it.0);
        for (_, id, edition) in due.into_iter().take_while(|_| now.elapsed() < MEASURING_TIME) {
            if let Ok(found) = self.storage.describe(id) {
                let bytes = found.family_bytes.max(found.used_bytes);
                self.load().books.lock().sizes.insert(id, Measurement { bytes, at: now, edition });
            }
        }
    }

    pub fn hot_spot(&self, member: &Member, id: FilesetId) -> Option<(CellPath, f64)> {
        let books = self.load().books.lock();
        let samples = books.cells.get(&member.cell.id)?.filesets.get(&id)?.samples.clone();
        drop(books);
        let (store, deadline) = (self.store(member, id).ok()?, Instant::now() + SEARCH_TIME);
        let (path, share) = fileset::hot_spot(&*store, &Vec::from(samples), deadline)?;
        Some((format!("/{}", String::from_utf8(path).ok()?).parse().ok()?, share))
    }
}
