//! The SQLite file in which hints outlast the process.
//!
//! It is not synced, and its failures are only logged: a damaged file is replaced by an empty one.

use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Row, params};
use rusqlite_migration::{M, MigrationDefinitionError, Migrations};

use super::backing::FsType;
use super::generation::Method;
use super::hints::Hint;
use super::sys::KernelHandle;
use crate::{Name, ObjectId};

/// Between calls, in the whole process.
const CONNECTIONS_MAX: usize = 16;
const IDLE_MAX: Duration = Duration::from_secs(10);
/// A sweep is due when as many rows have been written as the last one left, and at least this many.
const SWEEP_AFTER_ROWS_MIN: i64 = 10_000;

const SCHEMA: &[M<'_>] = &[M::up(
    "CREATE TABLE directory (
        only_row INTEGER PRIMARY KEY CHECK (only_row = 1),
        fs_type INTEGER NOT NULL,
        root INTEGER NOT NULL,
        generation_method TEXT NOT NULL,
        rows_after_sweep INTEGER NOT NULL DEFAULT 0,
        writes_since_sweep INTEGER NOT NULL DEFAULT 0
    ) STRICT;
    CREATE TABLE hints (
        id INTEGER PRIMARY KEY,
        parent INTEGER NOT NULL,
        name BLOB NOT NULL,
        kernel_handle BLOB
    ) STRICT;",
)];

static CONNECTIONS: AtomicUsize = AtomicUsize::new(0);

/// Which directory an index is for, and how its generations are made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Identity {
    pub(super) fs_type: FsType,
    pub(super) root: ObjectId,
    pub(super) method: Method,
}

/// The index was written by a later version of this code.
pub(super) struct TooNew;

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Sql(#[from] rusqlite::Error),
    #[error(transparent)]
    Schema(rusqlite_migration::Error),
    #[error("a newer version wrote it")]
    TooNew,
}

pub(super) struct Index {
    path: PathBuf,
    /// What a new file is given. `None` until the store has settled it.
    identity: Option<Identity>,
    connection: Option<Connection>,
    used: Instant,
    failing: bool,
    sweep_due: bool,
}

impl Index {
    pub(super) fn new(path: PathBuf) -> Self {
        let used = Instant::now();
        Self { path, identity: None, connection: None, used, failing: false, sweep_due: false }
    }

    pub(super) fn stored_identity(&mut self) -> Result<Option<Identity>, TooNew> {
        match self.attempt(|db| read_identity(db)) {
            Err(Failure::TooNew) => Err(TooNew),
            result => Ok(self.settle(result).flatten()),
        }
    }

    /// Records the identity, and leaves the file closed until it is needed.
    pub(super) fn adopt(&mut self, identity: Identity) {
        self.close();
        self.identity = Some(identity);
        self.run(|_| Ok(()));
        self.close();
    }

    pub(super) fn get(&mut self, id: ObjectId) -> Option<Hint> {
        let sql = "SELECT parent, name, kernel_handle FROM hints WHERE id = ?";
        self.run(|db| db.prepare_cached(sql)?.query_row([id.0 as i64], hint).optional())??
    }

    /// Applies all of the changes or none. `None` deletes.
    pub(super) fn write(&mut self, changes: &[(ObjectId, Option<Arc<Hint>>)]) {
        self.sweep_due |= self.run(|db| write(db, changes)).unwrap_or(false);
    }

    /// Up to `count` rows in the order of their keys, from `first` on. `None` marks a damaged row.
    pub(super) fn rows(&mut self, first: i64, count: u32) -> Vec<(ObjectId, Option<Hint>)> {
        let sql = "SELECT parent, name, kernel_handle, id FROM hints \
                   WHERE id >= ? ORDER BY id LIMIT ?";
        let row = |row: &Row<'_>| Ok((ObjectId(row.get::<_, i64>(3)? as u64), hint(row)?));
        self.run(|db| db.prepare_cached(sql)?.query_map(params![first, count], row)?.collect())
            .unwrap_or_default()
    }

    pub(super) fn sweep_due(&self) -> bool {
        self.sweep_due
    }

    pub(super) fn swept(&mut self, rows_kept: i64) {
        let sql = "UPDATE directory SET rows_after_sweep = ?, writes_since_sweep = 0";
        self.run(|db| db.execute(sql, [rows_kept]));
        self.sweep_due = false;
    }

    pub(super) fn close_if_idle(&mut self) {
        if self.used.elapsed() > IDLE_MAX {
            self.close();
        }
    }

    fn run<T>(&mut self, work: impl Fn(&mut Connection) -> rusqlite::Result<T>) -> Option<T> {
        // The second try has a new connection, and a new file if the old one was damaged or deleted.
        let result = self.attempt(&work).or_else(|_| self.attempt(&work));
        self.settle(result)
    }

    fn attempt<T>(
        &mut self,
        work: impl Fn(&mut Connection) -> rusqlite::Result<T>,
    ) -> Result<T, Failure> {
        self.used = Instant::now();
        let result = self.connection().and_then(|db| Ok(work(db)?));
        if result.is_err() || CONNECTIONS.load(Ordering::Relaxed) > CONNECTIONS_MAX {
            self.close();
        }
        if let Err(failure) = &result
            && failure.is_damage()
        {
            tracing::warn!("starting the damaged index {:?} afresh: {failure}", self.path);
            let _ = std::fs::remove_file(&self.path);
        }
        result
    }

    /// Logs the first failure of a series.
    fn settle<T>(&mut self, result: Result<T, Failure>) -> Option<T> {
        let was_failing = std::mem::replace(&mut self.failing, result.is_err());
        if let (Err(failure), false) = (&result, was_failing) {
            tracing::warn!(
                "cannot use the index {:?}, so old handles may be slow: {failure}",
                self.path
            );
        }
        result.ok()
    }

    fn connection(&mut self) -> Result<&mut Connection, Failure> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => connect(&self.path, self.identity).inspect(|_| {
                CONNECTIONS.fetch_add(1, Ordering::Relaxed);
            })?,
        };
        Ok(self.connection.insert(connection))
    }

    fn close(&mut self) {
        if self.connection.take().is_some() {
            CONNECTIONS.fetch_sub(1, Ordering::Relaxed);
        }
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        self.close();
    }
}

impl Failure {
    fn is_damage(&self) -> bool {
        use rusqlite_migration::Error::{InvalidUserVersion, RusqliteError};
        match self {
            Self::Sql(error) | Self::Schema(RusqliteError { err: error, .. }) => matches!(
                error.sqlite_error_code(),
                // The last two are a row or a table that does not fit the schema.
                Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown)
                    | None
            ),
            other => matches!(other, Self::Schema(InvalidUserVersion)),
        }
    }
}

fn connect(path: &Path, identity: Option<Identity>) -> Result<Connection, Failure> {
    // Names may be secret. If this fails because the file cannot be made, SQLite says so next.
    let _ = std::fs::File::options().write(true).create_new(true).mode(0o600).open(path);
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let mut db = Connection::open_with_flags(path, flags)?;
    db.busy_timeout(Duration::from_millis(100))?;
    db.execute_batch("PRAGMA synchronous = OFF; PRAGMA cache_size = -1024")?;
    Migrations::from_slice(SCHEMA).to_latest(&mut db).map_err(|error| match error {
        rusqlite_migration::Error::MigrationDefinition(
            MigrationDefinitionError::DatabaseTooFarAhead,
        ) => Failure::TooNew,
        other => Failure::Schema(other),
    })?;
    if let Some(identity) = identity
        && read_identity(&db)? != Some(identity)
    {
        write_identity(&db, identity)?;
    }
    Ok(db)
}

fn read_identity(db: &Connection) -> rusqlite::Result<Option<Identity>> {
    let identity = |row: &Row<'_>| {
        let (fs_type, root) = (FsType(row.get(0)?), ObjectId(row.get::<_, i64>(1)? as u64));
        let method = Method::named(&row.get::<_, String>(2)?);
        Ok(method.map(|method| Identity { fs_type, root, method }))
    };
    let sql = "SELECT fs_type, root, generation_method FROM directory";
    Ok(db.query_row(sql, [], identity).optional()?.flatten())
}

/// Hints that were for another directory stay until a sweep: they do no harm.
fn write_identity(db: &Connection, identity: Identity) -> rusqlite::Result<()> {
    let sql = "REPLACE INTO directory (only_row, fs_type, root, generation_method) \
               VALUES (1, ?, ?, ?)";
    let values = params![identity.fs_type.0, identity.root.0 as i64, identity.method.name()];
    db.execute(sql, values).map(drop)
}

/// Returns whether a sweep is due.
fn write(db: &mut Connection, changes: &[(ObjectId, Option<Arc<Hint>>)]) -> rusqlite::Result<bool> {
    let transaction = db.transaction()?;
    let written = write_rows(&transaction, changes)?;
    let sql = "UPDATE directory SET writes_since_sweep = writes_since_sweep + ? \
               RETURNING writes_since_sweep >= max(rows_after_sweep, ?)";
    let due = transaction.query_row(sql, [written, SWEEP_AFTER_ROWS_MIN], |row| row.get(0))?;
    transaction.commit()?;
    Ok(due)
}

/// Returns how many rows were added or altered.
fn write_rows(db: &Connection, changes: &[(ObjectId, Option<Arc<Hint>>)]) -> rusqlite::Result<i64> {
    let mut delete = db.prepare_cached("DELETE FROM hints WHERE id = ?")?;
    let mut put = db.prepare_cached(
        "INSERT INTO hints VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE \
         SET parent = ?2, name = ?3, kernel_handle = coalesce(?4, kernel_handle) \
         WHERE parent != ?2 OR name != ?3 OR kernel_handle IS NOT coalesce(?4, kernel_handle)",
    )?;
    changes.iter().try_fold(0, |written, (id, hint)| {
        let Some(hint) = hint else { return delete.execute([id.0 as i64]).map(|_| written) };
        let handle = hint.handle.as_ref().map(|handle| &*handle.0);
        let values = params![id.0 as i64, hint.parent.0 as i64, hint.name.as_bytes(), handle];
        Ok(written + put.execute(values)? as i64)
    })
}

fn hint(row: &Row<'_>) -> rusqlite::Result<Option<Hint>> {
    let parent = ObjectId(row.get::<_, i64>(0)? as u64);
    let handle = row.get::<_, Option<Vec<u8>>>(2)?.map(|bytes| KernelHandle(bytes.into()));
    Ok(Name::new(row.get::<_, Vec<u8>>(1)?).ok().map(|name| Hint { parent, name, handle }))
}
