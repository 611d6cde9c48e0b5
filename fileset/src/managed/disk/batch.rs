//! One transaction on the table of rows. Every row is written or removed here, so the counts of
//! blocks cannot disagree with the rows.

use rusqlite::{Connection, Params};

use super::counts::{self, Tally};
use super::database::{self, OrDatabaseError};
use super::versions::{self, Version};
use super::{Health, step};
use crate::managed::format::blocks::Run;
use crate::managed::format::history::{Epoch, Lineage};
use crate::managed::format::row::{Key, Row};
use crate::managed::format::wire::Wire;
use crate::{Error, Result};

/// Is rolled back unless it is committed.
pub(crate) struct Batch<'a> {
    pub connection: &'a Connection,
    pub has_put_rows: bool,
    tally: Tally,
}

impl<'a> Batch<'a> {
    pub(crate) fn begin(connection: &'a Connection) -> Result<Self> {
        database::execute(connection, "BEGIN IMMEDIATE")?;
        Ok(Self { connection, has_put_rows: false, tally: Tally::default() })
    }

    /// Makes the lineage see `row` under the key, and removes the versions that only it saw.
    pub(crate) fn put(&mut self, lineage: &Lineage, key: &Key, row: Option<&Row>) -> Result<()> {
        self.has_put_rows = true;
        let (key, epoch) = (key.to_bytes(), lineage.tip());
        let value = row.map(Row::encode);
        let sum = versions::checksum(&key, epoch, value.as_deref());
        let newest = versions::newest(self.connection, lineage, &key, epoch)?;
        if let Some(old) = newest.as_ref().filter(|old| old.epoch == epoch && row.is_some()) {
            self.uncount(old, row);
            return self
                .run("UPDATE rows SET sum = ?, value = ? WHERE rowid = ?", (sum, value, old.id));
        }
        let hides_a_row = self.remove_own(lineage, &key, newest)?;
        if row.is_none() && !hides_a_row {
            return Ok(());
        }
        self.tally.exchange(None, row.and_then(Row::blocks));
        self.run("INSERT INTO rows VALUES (?, ?, ?, ?)", (key, epoch.0 as i64, sum, value))
    }

    /// Leaves the key with no more versions in the lineage's own epochs than it needs.
    pub(crate) fn settle(&mut self, lineage: &Lineage, key: &[u8]) -> Result<()> {
        let newest = versions::newest(self.connection, lineage, key, lineage.tip())?;
        let Some(newest) = newest.filter(|newest| newest.epoch >= lineage.own) else {
            return Ok(());
        };
        let older = versions::newest(self.connection, lineage, key, newest.epoch.previous())?;
        let hides_a_row = self.remove_own(lineage, key, older)?;
        if newest.is_deletion() && !hides_a_row { self.remove(&newest) } else { Ok(()) }
    }

    /// Removes a version that is in nobody's lineage.
    pub(crate) fn erase(&mut self, key: &[u8], epoch: Epoch) -> Result<()> {
        versions::exactly(self.connection, key, epoch)?.map_or(Ok(()), |it| self.remove(&it))
    }

    /// Removes the lineage's own versions from `version` down. Returns whether an older layer has
    /// a row for the key.
    fn remove_own(
        &mut self,
        lineage: &Lineage,
        key: &[u8],
        mut version: Option<Version>,
    ) -> Result<bool> {
        while let Some(own) = version.take_if(|version| version.epoch >= lineage.own) {
            self.remove(&own)?;
            version = versions::newest(self.connection, lineage, key, own.epoch.previous())?;
        }
        Ok(version.is_some_and(|shared| !shared.is_deletion()))
    }

    fn remove(&mut self, version: &Version) -> Result<()> {
        self.uncount(version, None);
        self.run("DELETE FROM rows WHERE rowid = ?", [version.id])
    }

    /// The blocks of a damaged row are not known, so they stay.
    fn uncount(&mut self, old: &Version, new: Option<&Row>) {
        let old = old.row().inspect_err(|error| tracing::error!("{error}")).unwrap_or(None);
        self.tally.exchange(old.as_ref().and_then(Row::blocks), new.and_then(Row::blocks));
    }

    fn run(&self, sql: &str, parameters: impl Params) -> Result<()> {
        self.connection.prepare_cached(sql).and_then(|mut it| it.execute(parameters)).map(drop).db()
    }

    /// Returns the blocks that are free now. `placed` were allocated since the last commit.
    pub(crate) fn commit(self, placed: &[Run], health: &Health) -> Result<Vec<Run>> {
        let freed = counts::apply(self.connection, &self.tally, placed)?;
        step("transaction ready");
        match database::execute(self.connection, "COMMIT") {
            Ok(()) => step("transaction committed"),
            Err(Error::NoSpace) => return Err(Error::NoSpace),
            // It may have been committed all the same.
            Err(error) => return Err(health.fail(error)),
        }
        Ok(freed)
    }
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        if !self.connection.is_autocommit()
            && let Err(error) = database::execute(self.connection, "ROLLBACK")
        {
            tracing::error!("cannot roll a transaction back: {error}");
        }
    }
}
