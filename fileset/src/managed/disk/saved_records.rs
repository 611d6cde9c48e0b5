//! The replication records that a checkpoint takes from the log into the database.
//!
//! They count as references to the blocks that they name. So a peer that still lacks an update can be
//! sent its data, even after the file has been overwritten or deleted.

use rusqlite::Connection;

use super::batch::Batch;
use super::counts::Tally;
use super::database;
use crate::managed::format::update::ReplicationRecord;
use crate::managed::format::wire::{Wire, wire};
use crate::{FilesetId, Result};

/// What the database has of one fileset.
#[derive(Debug, Default)]
pub struct SavedRecords {
    /// In the order in which they were logged.
    pub records: Vec<ReplicationRecord>,
    /// The log was damaged, so later records are lost although they had been synced. The files have
    /// exactly the updates whose records are left.
    pub is_cut_short: bool,
}

wire!(struct SavedRecords { records, is_cut_short });

fn name(id: FilesetId) -> String {
    format!("replication.{id}")
}

impl SavedRecords {
    pub(crate) fn load(connection: &Connection, id: FilesetId) -> Result<Self> {
        database::load_or_default(connection, &name(id))
    }

    /// Changes the fileset's records as part of the transaction.
    pub(crate) fn alter(
        batch: &mut Batch,
        id: FilesetId,
        alter: impl FnOnce(&mut Self),
    ) -> Result<()> {
        let mut saved = Self::load(batch.connection, id)?;
        saved.count_blocks(&mut batch.tally, -1);
        alter(&mut saved);
        saved.count_blocks(&mut batch.tally, 1);
        match saved.records.is_empty() && !saved.is_cut_short {
            true => database::remove(batch.connection, &name(id)),
            false => database::save(batch.connection, &name(id), &saved),
        }
    }

    pub(crate) fn count_blocks(&self, tally: &mut Tally, amount: i64) {
        let lists = self.records.iter().flat_map(|record| &record.blocks);
        lists.flat_map(|list| list.runs()).for_each(|run| tally.add(run, amount));
    }
}
