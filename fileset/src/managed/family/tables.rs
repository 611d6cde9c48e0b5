//! What a family holds in memory above its database.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::cache::Token;
use super::server::Server;
use super::sharing::DeedCounts;
use crate::FilesetId;
use crate::managed::disk::pool::Pool;
use crate::managed::format::blocks::Run;
use crate::managed::format::catalog::{Catalog, Member};
use crate::managed::format::history::Lineage;
use crate::managed::format::row::{Key, Row, memory_bytes};
use crate::managed::format::update::{Counters, Sequence};
use crate::managed::format::wire::{Wire, wire};

/// A changed row may dirty a page of its own, in the database and in its write-ahead log.
const ROW_OWES_BYTES: u64 = 8192;

/// `None` is a row that was deleted.
pub(crate) type Changes = BTreeMap<Key, Option<Row>>;

pub(super) struct Tables {
    pub shape: Arc<Shape>,
    pub pending: Backlog,
    /// Older than `pending`, and on its way into the database.
    pub frozen: Option<Arc<Frozen>>,
    /// Changes whenever the database does, so that what was read before is not cached after.
    pub commits: u64,
}

/// The catalog, ready for use. Administration replaces it whole.
pub(crate) struct Shape {
    pub catalog: Catalog,
    pub lenses: HashMap<FilesetId, Arc<Lens>>,
    pub lineages: Vec<Arc<Lineage>>,
}

/// What is needed to see one fileset or snapshot in the family's rows.
pub(crate) struct Lens {
    pub id: FilesetId,
    pub member: Member,
    pub lineage: Arc<Lineage>,
    pub(super) token: Token,
}

/// Updates that are not yet in the database. While it lives, it is charged to the server's memory
/// and to the pool's room.
pub(super) struct Backlog {
    pub rows: BTreeMap<FilesetId, Changes>,
    pub placed: Vec<Run>,
    pub placed_bytes: u64,
    pub log_bytes: usize,
    pub memory_bytes: usize,
    pub since: Option<Instant>,
    owed_bytes: u64,
    server: Arc<Server>,
    pool: Arc<Pool>,
}

pub(super) struct Frozen {
    pub backlog: Backlog,
    pub progress: Progress,
    pub deeds: DeedCounts,
}

/// How far the database has come.
#[derive(Clone, Copy)]
pub(super) struct Progress {
    pub applied: Sequence,
    pub counters: Counters,
}

wire!(struct Progress { applied, counters });

impl Tables {
    /// Newest first.
    pub(super) fn overlays(&self, fileset: FilesetId) -> impl Iterator<Item = &Changes> {
        let frozen = self.frozen.as_ref().map(|frozen| &frozen.backlog);
        std::iter::once(&self.pending).chain(frozen).filter_map(move |it| it.rows.get(&fileset))
    }
}

impl Shape {
    /// `cached` gives the earlier lens of a member whose contents are the same as they were.
    pub(super) fn new<'a>(
        catalog: Catalog,
        cached: impl Fn(FilesetId) -> Option<&'a Arc<Lens>>,
    ) -> Self {
        let lineages = catalog.history.lineages();
        let lens = |(&id, member): (&FilesetId, &Member)| {
            let token = cached(id).map_or_else(Token::new, |lens| lens.token);
            let lineage = lineages[&member.layer].clone();
            (id, Arc::new(Lens { id, member: member.clone(), lineage, token }))
        };
        let lenses = catalog.members.iter().map(lens).collect();
        Self { catalog, lenses, lineages: lineages.into_values().collect() }
    }
}

impl Backlog {
    pub(super) fn new(server: &Arc<Server>, pool: &Arc<Pool>) -> Self {
        Self {
            rows: BTreeMap::new(),
            placed: Vec::new(),
            placed_bytes: 0,
            log_bytes: 0,
            memory_bytes: 0,
            since: None,
            owed_bytes: 0,
            server: server.clone(),
            pool: pool.clone(),
        }
    }

    pub(super) fn add(&mut self, id: FilesetId, changes: Changes, placed: &[Run], logged: usize) {
        let (rows, before) = (self.rows.entry(id).or_default(), self.memory_bytes);
        let mut owed_bytes = logged as u64 * 3;
        for (key, row) in changes {
            self.memory_bytes += memory_bytes(&key, row.as_ref());
            match rows.get_mut(&key) {
                Some(old) => {
                    self.memory_bytes -= memory_bytes(&key, std::mem::replace(old, row).as_ref());
                }
                None => {
                    owed_bytes += ROW_OWES_BYTES;
                    rows.insert(key, row);
                }
            }
        }
        self.server.pending_bytes.fetch_add(self.memory_bytes.wrapping_sub(before), Relaxed);
        self.pool.owed_bytes.fetch_add(owed_bytes, Relaxed);
        self.owed_bytes += owed_bytes;
        self.log_bytes += logged;
        self.placed_bytes += placed.iter().map(|run| run.bytes()).sum::<u64>();
        self.placed.extend(placed);
        self.since.get_or_insert_with(Instant::now);
    }
}

impl Drop for Backlog {
    fn drop(&mut self) {
        self.server.pending_bytes.fetch_sub(self.memory_bytes, Relaxed);
        self.pool.owed_bytes.fetch_sub(self.owed_bytes, Relaxed);
    }
}
