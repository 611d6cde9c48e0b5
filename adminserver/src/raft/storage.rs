//! `cell.db`: one SQLite file with the Raft log, the applied records and the latest snapshot.

use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension};
use rusqlite_migration::{M, MigrationDefinitionError, Migrations};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Failure;

/// Every value, and the key of a record, is JSON.
const SCHEMA: [M<'static>; 1] = [M::up(
    "CREATE TABLE log (position INTEGER PRIMARY KEY, entry TEXT NOT NULL) STRICT;
     CREATE TABLE records (key TEXT PRIMARY KEY, record TEXT NOT NULL) STRICT;
     CREATE TABLE marks (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT;",
)];

/// The single values in the table `marks`.
#[derive(Clone, Copy)]
pub(super) enum Mark {
    Vote,
    Purged,
    Applied,
    Snapshot,
}

impl Mark {
    fn name(self) -> &'static str {
        match self {
            Self::Vote => "vote",
            Self::Purged => "purged",
            Self::Applied => "applied",
            Self::Snapshot => "snapshot",
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error("a record cannot be read, and may be from a newer glamourd: {0}")]
    Json(#[from] serde_json::Error),
}

pub(super) type Result<T> = std::result::Result<T, Error>;

#[derive(Clone)]
pub(crate) struct Storage(Arc<Mutex<Connection>>);

impl Storage {
    pub(crate) fn open(path: &Path) -> std::result::Result<Self, Failure> {
        let open = || -> rusqlite_migration::Result<Connection> {
            let mut connection = Connection::open(path)?;
            connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")?;
            Migrations::from_slice(&SCHEMA).to_latest(&mut connection)?;
            Ok(connection)
        };
        let cause = match open() {
            Ok(connection) => return Ok(Self(Arc::new(Mutex::new(connection)))),
            Err(rusqlite_migration::Error::MigrationDefinition(
                MigrationDefinitionError::DatabaseTooFarAhead,
            )) => "a newer glamourd wrote it".into(),
            Err(rusqlite_migration::Error::RusqliteError { err, .. }) => err.to_string(),
            Err(other) => other.to_string(),
        };
        Err(format!("cannot use the cell's database {}: {cause}", path.display()).into())
    }

    /// All of `work` is on disk when this returns, or none of it.
    pub(super) fn transact<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> io::Result<T> {
        let transact = |connection: &mut Connection| {
            let transaction = connection.transaction()?;
            let result = work(&transaction)?;
            transaction.commit()?;
            Ok(result)
        };
        transact(&mut self.0.lock()).map_err(|error: Error| io::Error::other(error))
    }

    /// As [`Storage::transact`], off the runtime's own threads.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let storage = self.clone();
        tokio::task::spawn_blocking(move || storage.transact(work)).await?
    }
}

pub(super) fn mark<T: DeserializeOwned>(connection: &Connection, mark: Mark) -> Result<Option<T>> {
    let mut select = connection.prepare_cached("SELECT value FROM marks WHERE name = ?1")?;
    let text: Option<String> = select.query_row([mark.name()], |row| row.get(0)).optional()?;
    Ok(text.map(|text| serde_json::from_str(&text)).transpose()?)
}

pub(super) fn set_mark(connection: &Connection, mark: Mark, value: &impl Serialize) -> Result<()> {
    connection
        .prepare_cached("REPLACE INTO marks VALUES (?1, ?2)")?
        .execute((mark.name(), serde_json::to_string(value)?))?;
    Ok(())
}

/// The first column of each row, as JSON.
pub(super) fn select<T: DeserializeOwned>(
    connection: &Connection,
    query: &str,
    params: impl rusqlite::Params,
) -> Result<Vec<T>> {
    let mut select = connection.prepare_cached(query)?;
    select
        .query_map(params, |row| row.get::<_, String>(0))?
        .map(|text| Ok(serde_json::from_str(&text?)?))
        .collect()
}
