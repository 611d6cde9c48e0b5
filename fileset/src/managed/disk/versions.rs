//! Reading the table of rows, which holds every version of every key.
//!
//! Each page has a checksum, and so has each row, over its key, epoch and value. The latter names
//! the object that is damaged, and guards a database that could not be given the former. A damaged
//! key could hide a row, or mislead the search for another. But a search that is misled ends next
//! to the damaged row, so the rows on both sides of a miss are checked as well.

use std::ops::{ControlFlow, Range};

use rusqlite::{Connection, Params};

use super::damage::damaged;
use super::database::OrDatabaseError;
use crate::managed::format::history::{Epoch, Lineage, Span};
use crate::managed::format::row::{Key, Row};
use crate::managed::format::wire::Wire;
use crate::{Error, Result};

macro_rules! select {
    ($rest:literal) => {
        concat!("SELECT rowid, key, epoch, sum, value FROM rows ", $rest)
    };
}

const AT_OR_BEFORE: &str =
    select!("WHERE (key, epoch) <= (?, ?) ORDER BY key DESC, epoch DESC LIMIT 1");
const AFTER: &str = select!("WHERE (key, epoch) > (?, ?) ORDER BY key, epoch LIMIT 1");
const ALL_AFTER: &str = select!("WHERE (key, epoch) > (?, ?) ORDER BY key, epoch");
const OF_KEY: &str = select!("WHERE key = ? AND epoch <= ? ORDER BY epoch DESC LIMIT 1");
const FROM_KEY: &str = select!("WHERE key >= ? ORDER BY key, epoch");

/// A row of the table, not yet believed.
pub(crate) struct Version {
    pub id: i64,
    pub key: Vec<u8>,
    pub epoch: Epoch,
    sum: i64,
    /// `None` says that the key was deleted in this epoch.
    value: Option<Vec<u8>>,
}

/// The rows at the start of a range. There may be none although the range goes on.
#[derive(Default)]
pub(crate) struct Page {
    pub rows: Vec<(Key, Row)>,
    pub next: Option<Key>,
}

pub(super) fn checksum(key: &[u8], epoch: Epoch, value: Option<&[u8]>) -> i64 {
    let mut hasher = crc32fast::Hasher::new();
    for part in [key, &epoch.0.to_be_bytes(), value.unwrap_or_default()] {
        hasher.update(part);
    }
    hasher.finalize().into()
}

impl Version {
    fn from_sql(row: &rusqlite::Row) -> rusqlite::Result<Self> {
        let epoch = Epoch(row.get::<_, i64>(2)? as u64);
        Ok(Self { id: row.get(0)?, key: row.get(1)?, epoch, sum: row.get(3)?, value: row.get(4)? })
    }

    fn damaged(&self) -> Error {
        damaged(match Key::from_bytes(&self.key) {
            Some(key) => {
                format!("the {:?} record of object {} is not as written", key.part, key.object.0)
            }
            None => format!("record {} of the database is not as written", self.id),
        })
    }

    pub(crate) fn bytes(&self) -> u64 {
        (self.key.len() + self.value.as_ref().map_or(0, Vec::len)) as u64
    }

    pub(crate) fn verify(&self) -> Result<()> {
        let is_sound = self.sum == checksum(&self.key, self.epoch, self.value.as_deref());
        if is_sound { Ok(()) } else { Err(self.damaged()) }
    }

    pub(crate) fn is_deletion(&self) -> bool {
        self.value.is_none() && self.verify().is_ok()
    }

    pub(crate) fn key(&self) -> Result<Key> {
        Key::from_bytes(&self.key).ok_or_else(|| self.damaged())
    }

    pub(crate) fn row(&self) -> Result<Option<Row>> {
        self.verify()?;
        let decode = |value| Row::decode(value).ok_or_else(|| self.damaged());
        self.value.as_deref().map(decode).transpose()
    }
}

/// Visits the versions that the query selects, until the visitor breaks.
fn each(
    connection: &Connection,
    sql: &str,
    parameters: impl Params,
    mut visit: impl FnMut(Version) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let mut statement = connection.prepare_cached(sql).db()?;
    for version in statement.query_map(parameters, Version::from_sql).db()? {
        if visit(version.db()?)?.is_break() {
            break;
        }
    }
    Ok(())
}

fn one(connection: &Connection, sql: &str, key: &[u8], epoch: Epoch) -> Result<Option<Version>> {
    let mut found = None;
    each(connection, sql, (key, epoch.0 as i64), |version| {
        found = Some(version);
        Ok(ControlFlow::Break(()))
    })?;
    Ok(found)
}

/// Visits every version of every key from `start` on, in order.
pub(crate) fn each_from(
    connection: &Connection,
    start: &[u8],
    visit: impl FnMut(Version) -> Result<ControlFlow<()>>,
) -> Result<()> {
    each(connection, FROM_KEY, [start], visit)
}

/// Up to `limit` of the versions that follow one, and no more once they have a MiB.
pub(crate) fn after(
    connection: &Connection,
    key: &[u8],
    epoch: Epoch,
    limit: usize,
) -> Result<Vec<Version>> {
    let (mut versions, mut bytes) = (Vec::new(), 0);
    each(connection, ALL_AFTER, (key, epoch.0 as i64), |version| {
        bytes += version.bytes();
        versions.push(version);
        let is_enough = versions.len() == limit || bytes >= 1 << 20;
        Ok(if is_enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    Ok(versions)
}

/// The newest version that the lineage sees, up to `top`, whether damaged or not.
pub(crate) fn newest(
    connection: &Connection,
    lineage: &Lineage,
    key: &[u8],
    top: Epoch,
) -> Result<Option<Version>> {
    search(lineage, top, |top| one(connection, OF_KEY, key, top))
}

/// Other lineages' versions are skipped a line at a time, so many forks cost little.
fn search(
    lineage: &Lineage,
    mut top: Epoch,
    mut at_or_before: impl FnMut(Epoch) -> Result<Option<Version>>,
) -> Result<Option<Version>> {
    while let Some(epoch) = lineage.at_most(top) {
        match at_or_before(epoch)? {
            Some(version) if version.epoch > epoch => return Err(version.damaged()),
            Some(version) if !lineage.sees(version.epoch) => top = version.epoch,
            found => return Ok(found),
        }
    }
    Ok(None)
}

pub(crate) fn get(connection: &Connection, lineage: &Lineage, key: &Key) -> Result<Option<Row>> {
    let key = key.to_bytes();
    let found = search(lineage, lineage.tip(), |epoch| {
        let before = one(connection, AT_OR_BEFORE, &key, epoch)?;
        before.iter().try_for_each(Version::verify)?;
        let before = before.filter(|version| version.key == key);
        if before.as_ref().is_none_or(|version| version.epoch != epoch) {
            one(connection, AFTER, &key, epoch)?.iter().try_for_each(Version::verify)?;
        }
        Ok(before)
    })?;
    found.map_or(Ok(None), |version| version.row())
}

/// Looks at no more than `limit` keys.
pub(crate) fn page(
    connection: &Connection,
    lineage: &Lineage,
    range: &Range<Key>,
    limit: usize,
) -> Result<Page> {
    let (start, end) = (range.start.to_bytes(), range.end.to_bytes());
    one(connection, AT_OR_BEFORE, &start, Epoch(0))?.iter().try_for_each(Version::verify)?;
    let (mut seen, mut next): (Vec<Version>, _) = (Vec::new(), None);
    let (mut keys, mut current) = (0, Vec::new());
    each_from(connection, &start, |version| {
        version.verify()?;
        if version.key != current {
            if version.key >= end || keys == limit {
                next = (version.key < end).then(|| version.key()).transpose()?;
                return Ok(ControlFlow::Break(()));
            }
            keys += 1;
            current.clone_from(&version.key);
        }
        if lineage.sees(version.epoch) {
            seen.pop_if(|older| older.key == version.key);
            seen.push(version);
        }
        Ok(ControlFlow::Continue(()))
    })?;
    let mut rows = Vec::with_capacity(seen.len());
    for version in seen {
        rows.extend(Some(version.key()?).zip(version.row()?));
    }
    Ok(Page { rows, next })
}

/// Up to `limit` of the keys that were written in the span, from after `key` in its first epoch.
pub(crate) fn written_in(
    connection: &Connection,
    span: Span,
    key: &[u8],
    limit: usize,
) -> Result<Vec<(Epoch, Vec<u8>)>> {
    let sql = "SELECT epoch, key FROM rows WHERE (epoch, key) > (?, ?) AND epoch <= ?
               ORDER BY epoch, key LIMIT ?";
    let mut statement = connection.prepare_cached(sql).db()?;
    let parameters = (span.first.0 as i64, key, span.last.0 as i64, limit as i64);
    let read = |row: &rusqlite::Row| Ok((Epoch(row.get::<_, i64>(0)? as u64), row.get(1)?));
    statement.query_map(parameters, read).and_then(Iterator::collect).db()
}

pub(super) fn exactly(connection: &Connection, key: &[u8], at: Epoch) -> Result<Option<Version>> {
    Ok(one(connection, OF_KEY, key, at)?.filter(|version| version.epoch == at))
}
