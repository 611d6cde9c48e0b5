//! Moving the updates that are in memory, and in the log, into the database.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::cache::{Answer, Question};
use super::tables::{Backlog, Frozen, Progress};
use super::{Family, Keeper, Writer};
use crate::Result;
use crate::managed::disk::batch::Batch;
use crate::managed::disk::database;

/// A checkpoint is due at any of these. At twice as much, writers wait for one.
const MEMORY_BYTES: usize = 8 << 20;
const LOG_BYTES: usize = 16 << 20;
const PLACED_BYTES: u64 = 128 << 20;
const AGE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    None,
    Due,
    Overdue,
}

impl Family {
    pub(super) fn urgency(&self) -> Urgency {
        let pending = &self.tables.read().pending;
        let shared = self.server.pending_bytes.load(Relaxed) * 2;
        let shared = if pending.since.is_some() { shared } else { 0 };
        let load = (pending.memory_bytes / MEMORY_BYTES)
            .max(pending.log_bytes / LOG_BYTES)
            .max((pending.placed_bytes / PLACED_BYTES) as usize)
            .max(shared / self.server.pending_max_bytes().max(1));
        match load {
            _ if self.segments.holds_too_many_open() => Urgency::Overdue,
            0 => Urgency::None,
            1 => Urgency::Due,
            _ => Urgency::Overdue,
        }
    }

    pub(crate) fn is_checkpoint_due(&self) -> bool {
        let tables = self.tables.read();
        let is_old = tables.pending.since.is_some_and(|since| since.elapsed() >= AGE);
        let has_failed = tables.frozen.is_some();
        drop(tables);
        is_old || has_failed || self.urgency() >= Urgency::Due
    }

    /// Puts every update so far into the database. Writers wait only for the freeze.
    pub(crate) fn checkpoint(&self, keeper: &Keeper) -> Result<()> {
        self.write_frozen(keeper)?;
        self.freeze(&mut self.writer.lock());
        self.write_frozen(keeper)?;
        self.trim_if_wasteful(keeper)
    }

    pub(super) fn freeze(&self, writer: &mut Writer) {
        let mut tables = self.tables.write();
        assert!(tables.frozen.is_none(), "the other log file is still needed");
        if tables.pending.since.is_some() {
            let backlog = Backlog::new(&self.server, &self.home);
            let backlog = std::mem::replace(&mut tables.pending, backlog);
            let progress = Progress { applied: self.log.turn(), counters: writer.counters };
            tables.frozen =
                Some(Arc::new(Frozen { backlog, progress, deeds: writer.deeds.clone() }));
            drop(tables);
            let synced = self.log.blocks_synced();
            writer.unlogged.retain(|_, sequence| *sequence > synced);
        }
    }

    /// If this fails, the updates stay frozen for the next attempt.
    pub(super) fn write_frozen(&self, keeper: &Keeper) -> Result<()> {
        let Some(frozen) = self.tables.read().frozen.clone() else { return Ok(()) };
        let (shape, backlog) = (self.shape(), &frozen.backlog);
        self.sync_journals(backlog.rows.keys())?;
        self.segments.sync()?;
        let mut batch = Batch::begin(&keeper.connection)?;
        for (id, changes) in &backlog.rows {
            let lineage = &shape.lenses[id].lineage;
            changes.iter().try_for_each(|(key, row)| batch.put(lineage, key, row.as_ref()))?;
        }
        database::save(batch.connection, "progress", &frozen.progress)?;
        if !frozen.deeds.is_empty() {
            database::save(batch.connection, "deeds", &frozen.deeds)?;
        }
        let freed = batch.commit(&backlog.placed, &self.health)?;
        self.log.note_applied(frozen.progress.applied);
        self.thaw(backlog);
        self.settle_blocks(&backlog.placed, &freed);
        keeper.connection.release_memory().ok();
        Ok(())
    }

    /// Brings the cache up to date while the frozen rows still hide it.
    fn thaw(&self, backlog: &Backlog) {
        self.tables.write().commits += 1;
        let shape = self.shape();
        for (id, changes) in &backlog.rows {
            let (cache, lens) = (&self.server.cache, &shape.lenses[id]);
            for (key, row) in changes {
                let question = Question::Row(lens.token, key.clone());
                // An import's rows would push out what clients are using.
                match lens.member.importing {
                    true => cache.remove(&question),
                    false => cache.insert(question, Answer::Row(row.clone())),
                }
            }
        }
        self.tables.write().frozen = None;
    }

    /// Writes everything out, and gives all that is free back to the pools.
    pub(crate) fn flush(&self, keeper: &Keeper) -> Result<()> {
        self.checkpoint(keeper)?;
        self.trim(keeper)?;
        database::shrink(&keeper.connection)
    }
}
