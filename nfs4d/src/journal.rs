//! The record on disk of which clients hold locks, deny-opens or delegations on which files.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use fileset::{ObjectGeneration, ObjectId, ObjectRef, ObjectSpace};
use rusqlite::{Connection, ErrorCode, OptionalExtension, Row, Transaction, params};
use rusqlite_migration::{M, MigrationDefinitionError, Migrations};

use crate::state::{
    ClientName, FileKey, Hold, HoldBatch, HoldKey, PreviousRun, Range, RangeSet, cell_wide_name,
};

/// `ranges` is pairs of first and last byte, as big-endian 64-bit numbers. Other 64-bit numbers
/// are stored as the signed ones with the same bits.
const SCHEMA: [M<'static>; 3] = [M::up(
    "CREATE TABLE run (only INTEGER PRIMARY KEY CHECK (only = 1), lease_seconds INTEGER NOT NULL) STRICT;
     CREATE TABLE holds (
         space INTEGER NOT NULL, object INTEGER NOT NULL, generation INTEGER NOT NULL,
         service BLOB NOT NULL, sessions INTEGER NOT NULL, client BLOB NOT NULL,
         verifier BLOB NOT NULL, deny INTEGER NOT NULL, ranges BLOB NOT NULL,
         PRIMARY KEY (space, object, generation, service, sessions, client)
     ) STRICT, WITHOUT ROWID;",
), M::up("ALTER TABLE holds ADD COLUMN relayed INTEGER NOT NULL DEFAULT 0;"),
   M::up("ALTER TABLE holds ADD COLUMN delegated INTEGER NOT NULL DEFAULT 0;")];

#[derive(Debug, thiserror::Error)]
#[error("cannot use the lock journal {}: {cause}", path.display())]
pub struct JournalError {
    path: PathBuf,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("a newer glamourd wrote it")]
    Newer,
    #[error(transparent)]
    Migration(rusqlite_migration::Error),
}

impl From<rusqlite_migration::Error> for Cause {
    fn from(error: rusqlite_migration::Error) -> Self {
        use rusqlite_migration::Error;
        match error {
            Error::MigrationDefinition(MigrationDefinitionError::DatabaseTooFarAhead) => {
                Self::Newer
            }
            Error::RusqliteError { err, .. } => Self::Sqlite(err),
            other => Self::Migration(other),
        }
    }
}

impl JournalError {
    pub(crate) fn is_disk_full(&self) -> bool {
        matches!(&self.cause, Cause::Sqlite(e) if e.sqlite_error_code() == Some(ErrorCode::DiskFull))
    }
}

impl Cause {
    /// Whether the file's contents are at fault, as opposed to its disk or its permissions.
    fn is_damage(&self) -> bool {
        use ErrorCode::{DatabaseCorrupt, NotADatabase, Unknown};
        match self {
            // `Unknown` is what a missing table or column gives. An error without a code is a wrong value.
            Self::Sqlite(error) => error
                .sqlite_error_code()
                .is_none_or(|code| matches!(code, DatabaseCorrupt | NotADatabase | Unknown)),
            Self::Migration(_) => true,
            Self::Newer | Self::Io(_) => false,
        }
    }
}

/// Losing the journal is safe, since a lock that is not on record cannot be reclaimed.
pub(crate) struct Journal {
    path: PathBuf,
    /// The lease that the next run must wait out.
    lease: Duration,
    /// `None` after a write has failed, when nobody knows what the disk has.
    connection: Option<Connection>,
    failing: bool,
}

impl Journal {
    /// Also returns what the last run left, if there was one. A damaged journal is emptied.
    pub(crate) fn open(
        path: &Path,
        lease: Duration,
    ) -> Result<(Self, Option<PreviousRun>), JournalError> {
        let opened = Self::load(path, lease).or_else(|cause| {
            if !cause.is_damage() {
                return Err(cause);
            }
            tracing::error!(
                "the lock journal {} is damaged ({cause}), and is begun anew; clients cannot reclaim the locks that it had",
                path.display()
            );
            empty(path)?;
            Ok((Self::load(path, lease)?.0, Some(PreviousRun { lease, holds: Vec::new() })))
        });
        opened.map_err(|cause| JournalError { path: path.into(), cause })
    }

    fn load(path: &Path, lease: Duration) -> Result<(Self, Option<PreviousRun>), Cause> {
        let mut connection = Connection::open(path)?;
        // With a client's name and verifier, anybody could pass for it. SQLite's other files follow suit.
        let _ = fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o600));
        connection.execute_batch(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;",
        )?;
        Migrations::from_slice(&SCHEMA).to_latest(&mut connection)?;
        let mut previous = read_previous(&connection)?;
        previous.iter_mut().try_for_each(|run| rename_clients(&mut connection, run))?;
        // Holders that have not come back yet still go by the longer lease.
        let awaited = previous.as_ref().filter(|run| !run.holds.is_empty());
        let lease = awaited.map_or(lease, |run| run.lease.max(lease));
        if previous.as_ref().is_none_or(|run| run.lease != lease) {
            connection.execute("REPLACE INTO run VALUES (1, ?1)", [lease.as_secs() as i64])?;
        }
        let journal =
            Self { path: path.into(), lease, connection: Some(connection), failing: false };
        Ok((journal, previous))
    }

    /// Whether the next batch must have every hold, and not only the changes.
    pub(crate) fn must_be_rewritten(&self) -> bool {
        self.connection.is_none()
    }

    /// The whole batch is on disk when this returns. Logs the first of a series of failures.
    pub(crate) fn write(&mut self, batch: &HoldBatch) -> Result<(), JournalError> {
        if batch.changes.is_empty() && !self.must_be_rewritten() {
            return Ok(());
        }
        let result =
            self.commit(batch).map_err(|cause| JournalError { path: self.path.clone(), cause });
        if let (Err(error), false) = (&result, self.failing) {
            tracing::error!("{error}; new locks are refused until it can be written");
        }
        self.failing = result.is_err();
        result
    }

    fn commit(&mut self, batch: &HoldBatch) -> Result<(), Cause> {
        let is_rewrite = self.must_be_rewritten();
        if is_rewrite {
            empty(&self.path)?;
            self.connection = Self::load(&self.path, self.lease)?.0.connection;
        }
        let connection = self.connection.as_mut().expect("it was opened above");
        let committed = connection.transaction().and_then(|transaction| {
            let mut changes = batch.changes.iter();
            changes.try_for_each(|(key, hold)| put(&transaction, key, hold.as_ref()))?;
            transaction.commit()
        });
        // A write that finds no room leaves what was committed before as it was.
        let is_full =
            |error: &rusqlite::Error| error.sqlite_error_code() == Some(ErrorCode::DiskFull);
        if committed.as_ref().is_err_and(|error| is_rewrite || !is_full(error)) {
            self.connection = None;
        }
        Ok(committed?)
    }
}

/// Fails if the file is missing, so that none is made on a bare mount point. SQLite discards the
/// write-ahead log of an empty database.
fn empty(path: &Path) -> io::Result<()> {
    fs::OpenOptions::new().write(true).truncate(true).open(path)?.sync_all()
}

fn put(transaction: &Transaction, key: &HoldKey, hold: Option<&Hold>) -> rusqlite::Result<()> {
    let HoldKey { file: FileKey { space, object }, client } = key;
    let [space, id, generation] = [space.0, object.id.0, object.generation.0].map(u64::cast_signed);
    let (service, sessions, name) = (&*client.service, client.uses_sessions, &*client.owner);
    let Some(hold) = hold else {
        let delete = "DELETE FROM holds
             WHERE (space, object, generation, service, sessions, client) = (?1, ?2, ?3, ?4, ?5, ?6)";
        let key = params![space, id, generation, service, sessions, name];
        return transaction.prepare_cached(delete)?.execute(key).map(drop);
    };
    let bounds = hold.ranges.iter().flat_map(|(range, ())| [range.first, range.last]);
    let ranges: Vec<u8> = bounds.flat_map(u64::to_be_bytes).collect();
    let row = params![
        space,
        id,
        generation,
        service,
        sessions,
        name,
        hold.verifier,
        hold.deny,
        ranges,
        hold.is_relayed,
        hold.delegated
    ];
    let replace = "REPLACE INTO holds VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11)";
    transaction.prepare_cached(replace)?.execute(row).map(drop)
}

fn read_previous(connection: &Connection) -> rusqlite::Result<Option<PreviousRun>> {
    let lease =
        connection.query_row("SELECT lease_seconds FROM run", [], |row| row.get::<_, u32>(0));
    let Some(lease_seconds) = lease.optional()? else { return Ok(None) };
    let mut select = connection.prepare("SELECT * FROM holds")?;
    let holds = select.query_map([], read_hold)?.collect::<Result<_, _>>()?;
    // A damaged number must not keep files back for years.
    let lease = Duration::from_secs(lease_seconds.into()).min(crate::limits::COURTESY);
    Ok(Some(PreviousRun { lease, holds }))
}

/// Format 1 has the names of 4.0 clients with the server's address in them.
fn rename_clients(connection: &mut Connection, run: &mut PreviousRun) -> rusqlite::Result<()> {
    let transaction = connection.transaction()?;
    for (key, hold) in &mut run.holds {
        let owner = cell_wide_name(&key.client.owner, key.client.uses_sessions);
        if *owner != *key.client.owner {
            let client = Arc::new(ClientName { owner: owner.into(), ..(*key.client).clone() });
            put(&transaction, key, None)?;
            key.client = client;
            put(&transaction, key, Some(hold))?;
        }
    }
    transaction.commit()
}

fn read_hold(row: &Row) -> rusqlite::Result<(HoldKey, Hold)> {
    let number = |column: &str| row.get(column).map(i64::cast_unsigned);
    let bytes = |column: &str| row.get::<_, Vec<u8>>(column);
    let id = ObjectId(number("object")?);
    let object = ObjectRef { id, generation: ObjectGeneration(number("generation")?) };
    let client = Arc::new(ClientName {
        service: bytes("service")?.into(),
        uses_sessions: row.get("sessions")?,
        owner: bytes("client")?.into(),
    });
    let key = HoldKey { file: FileKey { space: ObjectSpace(number("space")?), object }, client };
    let mut ranges = RangeSet::default();
    for &[first, last] in bytes("ranges")?.as_chunks::<8>().0.as_chunks::<2>().0 {
        let (first, last) = (u64::from_be_bytes(first), u64::from_be_bytes(last));
        ranges.insert(Range { first, last: last.max(first) }, ());
    }
    Ok((
        key,
        Hold {
            verifier: row.get("verifier")?,
            deny: row.get("deny")?,
            ranges,
            delegated: row.get("delegated")?,
            is_relayed: row.get("relayed")?,
        },
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEASE: Duration = Duration::from_secs(90);

    #[test]
    fn the_next_run_reads_exactly_what_was_written() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("locks.db");
        let object = ObjectRef { id: ObjectId(u64::MAX), generation: ObjectGeneration(1 << 63) };
        let (service, owner) = (Arc::from(&b"s"[..]), Box::from(&b"'\0\xff"[..]));
        let client = Arc::new(ClientName { service, uses_sessions: true, owner });
        let key = HoldKey { file: FileKey { space: ObjectSpace(3), object }, client };
        let mut hold = Hold { verifier: [7; 8], deny: 2, delegated: 3, ..Hold::default() };
        hold.ranges.insert(Range { first: 1, last: 2 }, ());
        hold.ranges.insert(Range { first: 9, last: u64::MAX }, ());
        // Each run gives what it found, and leaves `hold`.
        let run = |lease, hold| {
            let (mut journal, previous) = Journal::open(&path, lease).unwrap();
            let transaction = journal.connection.as_mut().unwrap().transaction().unwrap();
            put(&transaction, &key, hold).and_then(|()| transaction.commit()).unwrap();
            previous.map(|run| (run.lease, run.holds))
        };
        let awaited = Some((LEASE, vec![(key.clone(), hold.clone())]));
        assert_eq!(run(LEASE, Some(&hold)), None);
        assert_eq!(run(LEASE / 2, Some(&hold)), awaited);
        assert_eq!(run(LEASE / 2, None), awaited);
        assert_eq!(run(LEASE / 2, None), Some((LEASE, Vec::new())));
    }

    #[test]
    fn a_journal_of_format_1_keeps_its_holds_under_cell_wide_names() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("locks.db");
        let mut old = Connection::open(&path).unwrap();
        Migrations::from_slice(&SCHEMA[..1]).to_latest(&mut old).unwrap();
        old.execute_batch(
            "INSERT INTO run VALUES (1, 90); INSERT INTO holds VALUES (1, 2, 3, x'73', 0,
             CAST('Linux NFSv4.0 host/192.0.2.1' AS BLOB), zeroblob(8), 2, x'')",
        )
        .unwrap();
        drop(old);
        for _ in 0..2 {
            let holds = Journal::open(&path, LEASE).unwrap().1.unwrap().holds;
            let found =
                Vec::from_iter(holds.iter().map(|(key, hold)| (&*key.client.owner, hold.deny)));
            assert_eq!(found, [(&b"Linux NFSv4.0 host"[..], 2)]);
        }
    }

    #[test]
    fn a_journal_that_a_write_has_failed_in_is_written_anew() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("locks.db");
        let run_with = |object| {
            let object = ObjectRef { id: ObjectId(object), generation: ObjectGeneration(0) };
            let (service, owner) = (Arc::from(&b"s"[..]), Box::from(&b"c"[..]));
            let client = Arc::new(ClientName { service, uses_sessions: true, owner });
            let key = HoldKey { file: FileKey { space: ObjectSpace(3), object }, client };
            PreviousRun { lease: LEASE, holds: vec![(key, Hold { deny: 2, ..Hold::default() })] }
        };
        let batch = |object| {
            let (run, now) = (Some(run_with(object)), std::time::Instant::now());
            crate::state::State::new(crate::Incarnation(1), LEASE, run, now).all_holds()
        };
        let (mut journal, _) = Journal::open(&path, LEASE).unwrap();
        journal.write(&batch(1)).unwrap();
        journal.connection.as_ref().unwrap().execute_batch("PRAGMA query_only = ON").unwrap();
        assert!(journal.write(&batch(2)).is_err() && journal.must_be_rewritten());
        journal.write(&batch(2)).unwrap();
        drop(journal);
        assert_eq!(Journal::open(&path, LEASE).unwrap().1.unwrap().holds, run_with(2).holds);
    }

    #[test]
    fn a_journal_from_a_newer_version_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("locks.db");
        Connection::open(&path).unwrap().execute_batch("PRAGMA user_version = 99").unwrap();
        let error = Journal::open(&path, LEASE).err().unwrap().to_string();
        assert!(error.ends_with("locks.db: a newer glamourd wrote it"), "{error}");
    }
}
