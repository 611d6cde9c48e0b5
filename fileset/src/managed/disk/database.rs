//! A family's SQLite database: its schema, its connections and its few named values.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, ffi};

use super::damage::{Damage, damaged, is_damage};
use super::hooks::{self, OnDamage};
use super::page_sums::{self, PageSums};
use super::{Health, step, uncached};
use crate::managed::format::wire::Wire;
use crate::{Error, Result};

pub(crate) const FILE: &str = "meta.db";
const WAL_FILE: &str = "meta.db-wal";
/// In version 1 the pages had no checksums. Nothing else differs.
const VERSION: u32 = 2;
/// It keeps the index of the write-ahead log in memory and not in a file, which would need room in
/// the pool. It also keeps other programs out, whose writes would leave the checksums behind.
const VFS: &std::ffi::CStr = c"unix-excl";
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
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => damaged(error),
            _ if error
                .sqlite_error()
                .is_some_and(|it| it.extended_code == ffi::SQLITE_IOERR_DATA) =>
            {
                damaged("a page of the database does not match its checksum")
            }
            _ => Error::Io(format!("the database failed: {error}")),
        })
    }
}

fn connect(dir: &Path, flags: OpenFlags) -> Result<Connection> {
    let flags = flags | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags_and_vfs(dir.join(FILE), flags, VFS).db()?;
    // Otherwise SQLite parses and plans a query again for each new set of parameters.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true).db()?;
    Ok(connection)
}

fn version_of(connection: &Connection) -> Result<u32> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0)).db()
}

fn set_version(connection: &Connection) -> Result<()> {
    connection.pragma_update(None, "user_version", VERSION).db()
}

/// Whether opening the database will write nothing, and so needs no room.
pub(crate) fn is_at_rest(dir: &Path) -> bool {
    dir.join(WAL_FILE).metadata().is_ok_and(|it| it.len() == 0)
        && dir.join(page_sums::FILE).exists()
}

/// The connection that writes.
pub(crate) struct Opened {
    pub connection: Connection,
    pub sums: Arc<PageSums>,
    /// If not, its creation was never finished.
    pub has_tables: bool,
}

pub(crate) fn open_writer(dir: &Path, damage: Arc<Damage>, health: Arc<Health>) -> Result<Opened> {
    let has_crashed = dir.join(WAL_FILE).metadata().is_ok_and(|it| it.len() > 0);
    if has_crashed {
        // A commit whose sync has failed must not be built on.
        uncached::drop_cached(&dir.join(WAL_FILE))?;
    }
    let connection =
        connect(dir, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE)?;
    // Without the hooks, a checkpoint would leave the checksums behind.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).db()?;
    hooks::keep_log_file(&connection);
    let version = version_of(&connection)?;
    if version > VERSION {
        let dir = dir.display();
        return Err(Error::Io(format!("{dir} has format {version}, which needs a newer Glamour")));
    }
    if version == 0 {
        connection.execute_batch("PRAGMA auto_vacuum = INCREMENTAL").db()?;
    }
    connection.execute_batch(WRITER_SETTINGS).db()?;
    connection.set_prepared_statement_cache_capacity(32);
    let mut sums = PageSums::new(&dir.join(FILE), damage, health)?;
    if version == VERSION {
        sums.load()?;
    }
    if !sums.exist() {
        match check_structure(&connection).and_then(|()| sums.build()) {
            Err(error) if is_damage(&error) => sums.damage.note(&error),
            Err(Error::NoSpace) if version > 0 => {
                tracing::warn!("{} has no room for the checksums of its metadata", dir.display())
            }
            other => other?,
        }
    }
    let sums = Arc::new(sums);
    guard(&connection, &sums, OnDamage::Fail)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false).db()?;
    if version == 1 && sums.exist() {
        // Until this has worked, each opening builds the checksums again.
        unless_full(set_version(&connection))?;
        step("database converted");
    }
    if has_crashed {
        unless_full(write_back(&connection))?;
    }
    Ok(Opened { connection, sums, has_tables: version != 0 })
}

/// For work that can be left for later.
fn unless_full(result: Result<()>) -> Result<()> {
    result.or_else(|error| if error == Error::NoSpace { Ok(()) } else { Err(error) })
}

/// Has the connection verify each page that it reads from now on.
fn guard(connection: &Connection, sums: &Arc<PageSums>, on_damage: OnDamage) -> Result<()> {
    // This opens the write-ahead log. Until then SQLite reads pages that the log has replaced.
    version_of(connection)?;
    hooks::install(connection, sums, on_damage)?;
    connection.release_memory().db()?;
    version_of(connection).map(drop)
}

/// Verifies that the tables and their indexes agree.
pub(crate) fn check_structure(connection: &Connection) -> Result<()> {
    let verdict: String =
        connection.query_row("PRAGMA integrity_check(1)", [], |it| it.get(0)).db()?;
    if verdict == "ok" { Ok(()) } else { Err(damaged(verdict.replace('\n', " "))) }
}

pub(crate) fn create_tables(connection: &Connection) -> Result<()> {
    connection.execute_batch(SCHEMA).db()?;
    set_version(connection)
}

pub(crate) fn open_reader(
    dir: &Path,
    sums: &Arc<PageSums>,
    on_damage: OnDamage,
) -> Result<Connection> {
    let connection = connect(dir, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    guard(&connection, sums, on_damage)?;
    connection.execute_batch("PRAGMA cache_size = -256").db()?;
    Ok(connection)
}

pub(crate) fn page_count(connection: &Connection) -> Result<u64> {
    connection.pragma_query_value(None, "page_count", |it| it.get::<_, u32>(0)).map(u64::from).db()
}

/// Copies the write-ahead log into the database, as far as readers allow.
pub(crate) fn write_back(connection: &Connection) -> Result<()> {
    connection.pragma(None, "wal_checkpoint", "PASSIVE", |_| Ok(())).db()
}

pub(crate) fn execute(connection: &Connection, sql: &str) -> Result<()> {
    connection.prepare_cached(sql).and_then(|mut statement| statement.execute([])).map(drop).db()
}

pub(crate) fn load<T: Wire>(connection: &Connection, name: &str) -> Result<T> {
    let sql = "SELECT value FROM state WHERE name = ?";
    let sealed: Option<Vec<u8>> =
        connection.query_row(sql, [name], |row| row.get(0)).optional().db()?;
    let unreadable = || damaged(format!("the database's {name} record cannot be read"));
    sealed.as_deref().and_then(T::unseal).ok_or_else(unreadable)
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
        write_back(connection)?;
        pages = free_pages()?.min(pages - 1);
    }
    Ok(())
}

/// Connections for reading, opened as they are needed.
pub(crate) struct Readers {
    dir: PathBuf,
    sums: Arc<PageSums>,
    connections: [Mutex<Option<Connection>>; READERS],
}

impl Readers {
    pub(crate) fn new(dir: &Path, sums: Arc<PageSums>) -> Self {
        Self { dir: dir.into(), sums, connections: Default::default() }
    }

    /// `work` sees the database as of one commit.
    pub(crate) fn with<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let free = self.connections.iter().find_map(Mutex::try_lock);
        let mut slot = free.unwrap_or_else(|| self.connections[0].lock());
        let connection =
            slot.take().map_or_else(|| open_reader(&self.dir, &self.sums, OnDamage::Fail), Ok)?;
        execute(&connection, "BEGIN")?;
        let result = work(&connection);
        *slot = execute(&connection, "COMMIT").ok().map(|()| connection);
        result.inspect_err(|error| self.sums.damage.note(error))
    }

    pub(crate) fn close(&self) {
        self.connections.iter().for_each(|connection| *connection.lock() = None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_failed_sync_the_write_ahead_log_is_kept_for_the_next_opening() {
        let (dir, health) = (tempfile::tempdir().unwrap(), Arc::<Health>::default());
        let open = |health| open_writer(dir.path(), Arc::default(), health).unwrap().connection;
        let connection = open(health.clone());
        create_tables(&connection).unwrap();
        save(&connection, "kept", &1_u64).unwrap();
        health.fail(Error::Io("a sync has failed".into()));
        assert!(write_back(&connection).is_err());
        drop(connection);
        assert!(!is_at_rest(dir.path()));
        assert_eq!(load(&open(Arc::default()), "kept"), Ok(1_u64));
        assert!(is_at_rest(dir.path()));
    }

    #[test]
    fn a_newer_format_is_refused_and_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        let open = || open_writer(dir.path(), Arc::default(), Arc::default());
        let Opened { connection, .. } = open().unwrap();
        create_tables(&connection).unwrap();
        connection.pragma_update(None, "user_version", VERSION + 1).unwrap();
        drop(connection);

        let before = std::fs::read(dir.path().join(FILE)).unwrap();
        let error = open().map(drop).unwrap_err();
        assert!(error.to_string().contains("needs a newer Glamour"), "{error}");
        assert_eq!(std::fs::read(dir.path().join(FILE)).unwrap(), before);
    }
}
