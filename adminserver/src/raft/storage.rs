//! `cell.db`: one SQLite file with the Raft log, the applied records and the latest snapshot.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rusqlite::Connection;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::log::{self, Tail};
use super::machine;
use super::rows::{Error, Mark, Result, select_text, set_mark, with_checksum};

/// Format 1 had the same tables, without checksums.
const FORMAT: i64 = 2;
/// The key of a record is JSON.
const TABLES: &str = "CREATE TABLE log (position INTEGER PRIMARY KEY, entry TEXT NOT NULL) STRICT;
     CREATE TABLE records (key TEXT PRIMARY KEY, record TEXT NOT NULL) STRICT;
     CREATE TABLE marks (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT;";

/// Says that the file had all that its server had agreed to. A file without it has to catch up.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Origin {
    /// Grows each time that the server has caught up after a loss.
    pub generation: u64,
    /// The birth time of the file, which a copy of it does not share. It is only tested for equality.
    pub born: Option<SystemTime>,
}

pub(super) fn birth_time(connection: &Connection) -> Option<SystemTime> {
    fs::metadata(connection.path()?).and_then(|file| file.created()).ok()
}

pub(super) fn set_origin(connection: &Connection, generation: u64) -> Result<()> {
    set_mark(connection, Mark::Origin, &Origin { generation, born: birth_time(connection) })
}

/// The open file. After one error it refuses all work, because a sync that follows a failed one can
/// succeed without having written anything.
#[derive(Clone)]
pub(super) struct Storage(Arc<Shared>);

struct Shared {
    connection: Mutex<Option<Connection>>,
    failure: Mutex<Option<Error>>,
    busy_since: Mutex<Option<Instant>>,
    tail: Mutex<Tail>,
}

impl Storage {
    /// Makes the file if there is none, and verifies its structure and its log.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let mut connection = Connection::open(path)?;
        connection.execute_batch(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
             PRAGMA temp_store = MEMORY; PRAGMA cell_size_check = ON;",
        )?;
        let transaction = connection.transaction()?;
        let verdict = select_text(&transaction, "PRAGMA integrity_check(1)", [])?.concat();
        if verdict != "ok" {
            return Err(Error::Damaged(verdict.replace('\n', " ")));
        }
        convert(&transaction)?;
        let tail = log::verify(&transaction)?;
        transaction.commit()?;
        Ok(Self(Arc::new(Shared {
            connection: Mutex::new(Some(connection)),
            failure: Mutex::default(),
            busy_since: Mutex::default(),
            tail: Mutex::new(tail),
        })))
    }

    fn use_connection<T>(&self, work: impl FnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        let mut connection = self.0.connection.lock();
        self.failure().map_or(Ok(()), Err)?;
        let connection = connection.as_mut().ok_or(Error::Unusable("it is closed".into()))?;
        *self.0.busy_since.lock() = Some(Instant::now());
        let result = work(connection);
        *self.0.failure.lock() = result.as_ref().err().cloned();
        *self.0.busy_since.lock() = None;
        result
    }

    /// All of `work` is on disk when this returns without an error. It is never there in part.
    pub(super) fn transact<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        self.use_connection(|connection| {
            let transaction = connection.transaction()?;
            let result = work(&transaction)?;
            transaction.commit()?;
            Ok(result)
        })
    }

    /// As [`Storage::transact`], off the runtime's own threads.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let storage = self.clone();
        tokio::task::spawn_blocking(move || storage.transact(work)).await?.map_err(io::Error::other)
    }

    /// Writes the write-ahead log's pages into the file. The process before this one may have failed
    /// to sync some of them, and a gap in that log would void all that is appended after it.
    pub(super) fn checkpoint(&self) -> Result<()> {
        self.use_connection(|it| Ok(it.execute_batch("PRAGMA wal_checkpoint(RESTART)")?))
    }

    /// Writes and syncs every page anew, so that nothing depends on a sync that has failed.
    pub(super) fn rewrite(&self) -> Result<()> {
        self.checkpoint()?;
        self.use_connection(|it| Ok(it.execute_batch("VACUUM")?))?;
        self.checkpoint()
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(super) fn close(&self) {
        self.0.connection.lock().take();
    }

    pub(super) fn failure(&self) -> Option<Error> {
        self.0.failure.lock().clone()
    }

    /// For how long the transaction under way has been waiting for the disk.
    pub(super) fn busy_for(&self) -> Duration {
        self.0.busy_since.lock().map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// What is on disk. It does not wait for the disk.
    pub(super) fn tail(&self) -> Tail {
        *self.0.tail.lock()
    }

    /// As [`Storage::run`], for work that changes the vote or the end of the log.
    pub(super) async fn change_tail(
        &self,
        work: impl FnOnce(&Connection) -> Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let tail = self.run(|connection| work(connection).and_then(|()| log::tail(connection)));
        let tail = tail.await?;
        *self.0.tail.lock() = tail;
        Ok(())
    }
}

fn convert(connection: &Connection) -> Result<()> {
    match connection.pragma_query_value(None, "user_version", |row| row.get(0))? {
        FORMAT => return Ok(()),
        0 => connection.execute_batch(TABLES)?,
        1 => {
            for (table, column) in [("log", "entry"), ("records", "record"), ("marks", "value")] {
                add_checksums(connection, table, column)?;
            }
            machine::record_checksum(connection)?;
            set_origin(connection, 0)?;
        }
        _ => return Err(Error::Unusable("a newer glamourd wrote it".into())),
    }
    Ok(connection.pragma_update(None, "user_version", FORMAT)?)
}

fn add_checksums(connection: &Connection, table: &str, column: &str) -> Result<()> {
    let mut select = connection.prepare(&format!("SELECT rowid, {column} FROM {table}"))?;
    let rows = select.query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?;
    let update = format!("UPDATE {table} SET {column} = ?2 WHERE rowid = ?1");
    for (id, json) in rows.collect::<rusqlite::Result<Vec<(i64, String)>>>()? {
        serde_json::from_str::<IgnoredAny>(&json).map_err(|it| Error::Damaged(it.to_string()))?;
        connection.execute(&update, (id, with_checksum(&json)))?;
    }
    Ok(())
}

/// Renames a closed database, and its write-ahead log if it has one.
pub(super) fn set_aside(path: &Path, to: &Path) -> io::Result<()> {
    let rename = |from: &Path, to: &Path| match fs::rename(from, to) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    };
    let _ = fs::remove_file(to.with_extension("db-wal"));
    rename(path, to)?;
    rename(&path.with_extension("db-wal"), &to.with_extension("db-wal"))?;
    File::open(path.parent().unwrap_or(path))?.sync_all()
}
