//! A family's SQLite database: its schema, its connections and its few named values.

use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension};

use crate::managed::format::VERSION;
use crate::managed::format::wire::Wire;
use crate::{Error, Result};

pub(crate) const FILE: &str = "meta.db";
const READERS: usize = 3;

const SCHEMA: &str = "
    CREATE TABLE rows (key BLOB NOT NULL, epoch INTEGER NOT NULL, sum INTEGER NOT NULL, value BLOB);
    CREATE UNIQUE INDEX rows_by_key ON rows (key, epoch);
    CREATE INDEX rows_by_epoch ON rows (epoch, key);
    CREATE TABLE counts (page INTEGER PRIMARY KEY, value BLOB NOT NULL);
    CREATE TABLE state (name TEXT PRIMARY KEY, value BLOB NOT NULL);";

/// With a write-ahead log, readers do not wait for a commit.
const WRITER_SETTINGS: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA journal_size_limit = 1048576;
    PRAGMA temp_store = MEMORY;
    PRAGMA cache_size = -8192;";

pub(crate) trait OrDatabaseError<T> {
    fn db(self) -> Result<T>;
}

impl<T> OrDatabaseError<T> for rusqlite::Result<T> {
    fn db(self) -> Result<T> {
        self.map_err(|error| match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Error::NoSpace,
            _ => Error::Io(format!("the database failed: {error}")),
        })
    }
}

fn connect(dir: &Path, flags: OpenFlags) -> Result<Connection> {
    let flags = flags | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(dir.join(FILE), flags).db()?;
    // Otherwise SQLite parses and plans a query again for each new set of parameters.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true).db()?;
    Ok(connection)
}

/// Also says whether it has tables. If not, its creation was never finished.
pub(crate) fn open_writer(dir: &Path) -> Result<(Connection, bool)> {
    let connection =
        connect(dir, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE)?;
    let version: u32 =
        connection.pragma_query_value(None, "user_version", |row| row.get(0)).db()?;
    if version > VERSION.into() {
        let dir = dir.display();
        return Err(Error::Io(format!("{dir} has format {version}, which needs a newer Glamour")));
    }
    if version == 0 {
        connection.execute_batch("PRAGMA auto_vacuum = INCREMENTAL").db()?;
    }
    connection.execute_batch(WRITER_SETTINGS).db()?;
    connection.set_prepared_statement_cache_capacity(32);
    Ok((connection, version != 0))
}

pub(crate) fn create_tables(connection: &Connection) -> Result<()> {
    connection.execute_batch(SCHEMA).db()?;
    connection.pragma_update(None, "user_version", VERSION).db()
}

pub(crate) fn open_reader(dir: &Path) -> Result<Connection> {
    let connection = connect(dir, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    connection.execute_batch("PRAGMA cache_size = -256").db()?;
    Ok(connection)
}

pub(crate) fn execute(connection: &Connection, sql: &str) -> Result<()> {
    connection.prepare_cached(sql).and_then(|mut statement| statement.execute([])).map(drop).db()
}

pub(crate) fn load<T: Wire>(connection: &Connection, name: &str) -> Result<T> {
    let sql = "SELECT value FROM state WHERE name = ?";
    let sealed: Option<Vec<u8>> =
        connection.query_row(sql, [name], |row| row.get(0)).optional().db()?;
    let damaged = || Error::Io(format!("the database's {name} record is damaged"));
    sealed.as_deref().and_then(T::unseal).ok_or_else(damaged)
}

/// For a record that a database has only once it is needed.
pub(crate) fn load_or_default<T: Wire + Default>(connection: &Connection, name: &str) -> Result<T> {
    let sql = "SELECT count(*) FROM state WHERE name = ?";
    let exists: bool = connection.query_row(sql, [name], |row| row.get(0)).db()?;
    if exists { load(connection, name) } else { Ok(T::default()) }
}

pub(crate) fn save(connection: &Connection, name: &str, value: &impl Wire) -> Result<()> {
    let mut statement = connection.prepare_cached("REPLACE INTO state VALUES (?, ?)").db()?;
    statement.execute((name, value.seal())).map(drop).db()
}

/// Gives free pages back to the pool, in steps that each need little room themselves.
pub(crate) fn shrink(connection: &Connection) -> Result<()> {
    let free_pages = || connection.pragma_query_value(None, "freelist_count", |it| it.get(0)).db();
    let mut pages: u32 = free_pages()?;
    while pages >= 32 {
        let step = (pages / 16).clamp(32, 1024);
        connection.pragma(None, "incremental_vacuum", step, |_| Ok(())).db()?;
        connection.pragma(None, "wal_checkpoint", "PASSIVE", |_| Ok(())).db()?;
        pages = free_pages()?.min(pages - 1);
    }
    Ok(())
}

/// Connections for reading, opened as they are needed.
pub(crate) struct Readers {
    dir: PathBuf,
    connections: [Mutex<Option<Connection>>; READERS],
}

impl Readers {
    pub(crate) fn new(dir: &Path) -> Self {
        Self { dir: dir.into(), connections: Default::default() }
    }

    /// `work` sees the database as of one commit.
    pub(crate) fn with<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let free = self.connections.iter().find_map(Mutex::try_lock);
        let mut slot = free.unwrap_or_else(|| self.connections[0].lock());
        let connection = slot.take().map_or_else(|| open_reader(&self.dir), Ok)?;
        execute(&connection, "BEGIN")?;
        let result = work(&connection);
        *slot = execute(&connection, "COMMIT").ok().map(|()| connection);
        result
    }

    pub(crate) fn close(&self) {
        self.connections.iter().for_each(|connection| *connection.lock() = None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_format_is_refused_and_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        let (connection, _) = open_writer(dir.path()).unwrap();
        create_tables(&connection).unwrap();
        connection.pragma_update(None, "user_version", VERSION + 1).unwrap();
        drop(connection);

        let before = std::fs::read(dir.path().join(FILE)).unwrap();
        let error = open_writer(dir.path()).unwrap_err();
        assert!(error.to_string().contains("needs a newer Glamour"), "{error}");
        assert_eq!(std::fs::read(dir.path().join(FILE)).unwrap(), before);
    }
}
