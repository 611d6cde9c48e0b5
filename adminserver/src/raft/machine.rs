//! Applies agreed transactions, on disk and in memory, and makes and installs snapshots.

use std::collections::BTreeSet;
use std::io;

use celldb::{Database, Record, Write};
use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{
    EntryOf, LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf, VoteOf,
};
use openraft::{
    EntryPayload, LogId, Membership, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StoredMembership,
};
use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::history::History;
use super::rows::{Error, Mark, Result, checksum, decode, encode, mark, select_text, set_mark};
use super::storage::Storage;
use super::{Types, log};

/// How far past its own term and log a server jumps when it seizes the cell. That is beyond
/// whatever the other survivors have, so they take its snapshot in place of their own.
const LEAP: u64 = 1_000_000;
const TERMS_KEPT: usize = 16;

/// The whole database.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Image {
    revision: u64,
    records: Vec<Record>,
}

/// All that another server needs in order to go on from this one's copy.
#[derive(Serialize, Deserialize)]
pub(super) struct Export {
    vote: Option<VoteOf<Types>>,
    meta: SnapshotMetaOf<Types>,
    image: Image,
    unapplied: Vec<EntryOf<Types>>,
}

/// How far the records have got.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Applied {
    last: Option<LogIdOf<Types>>,
    membership: StoredMembershipOf<Types>,
    revision: u64,
    /// The exclusive or of the checksums of the records' rows. It shows a missing or outdated row.
    #[serde(default)]
    checksum: u64,
    /// See [`History::terms`].
    #[serde(default)]
    terms: Vec<LogIdOf<Types>>,
}

impl Applied {
    fn advance(&mut self, to: LogIdOf<Types>) {
        self.last = Some(to);
        if self.terms.last().is_none_or(|start| start.leader_id != to.leader_id) {
            self.terms.push(to);
            self.terms.drain(..self.terms.len().saturating_sub(TERMS_KEPT));
        }
    }

    fn next_index(&self) -> u64 {
        self.last.map_or(0, |last| last.index + 1)
    }

    fn meta(self) -> SnapshotMetaOf<Types> {
        SnapshotMeta { last_log_id: self.last, last_membership: self.membership }
    }
}

#[derive(Clone, Default)]
pub(super) struct Contents {
    applied: Applied,
    pub database: Database,
    /// See [`History::digest`].
    digest: u64,
}

/// A record is hashed as this version writes it, whichever version wrote its row.
fn digest_of(record: &Record) -> Result<u64> {
    Ok(checksum(&serde_json::to_string(record)?))
}

impl Contents {
    /// Verifies the records, and the snapshot too.
    pub(super) fn load(connection: &Connection) -> Result<Self> {
        mark::<serde::de::IgnoredAny>(connection, Mark::Snapshot)?;
        let (mut applied, image) = read(connection)?;
        applied.last.inspect(|&last| applied.advance(last));
        let mut contents = Self { applied, ..Self::default() };
        contents.database.revision = image.revision;
        for record in image.records {
            contents.digest ^= digest_of(&record)?;
            contents.database.apply(Write::Put(record));
        }
        Ok(contents)
    }

    pub(super) fn history(&self) -> History {
        let Applied { last, membership, revision, terms, .. } = &self.applied;
        History {
            applied: *last,
            terms: terms.clone(),
            revision: *revision,
            digest: self.digest,
            voters: membership.membership().get_joint_config().clone(),
        }
    }

    /// Returns whether the entry was a transaction that applied.
    fn apply(&mut self, connection: &Connection, entry: EntryOf<Types>) -> Result<bool> {
        self.applied.advance(entry.log_id);
        match entry.payload {
            EntryPayload::Membership(membership) => {
                self.applied.membership = StoredMembership::new(self.applied.last, membership)
            }
            EntryPayload::Normal(transaction) if transaction.base == self.database.revision => {
                return self
                    .write(connection, transaction.writes, entry.log_id.index)
                    .map(|()| true);
            }
            EntryPayload::Normal(_) | EntryPayload::Blank => {}
        }
        Ok(false)
    }

    fn write(&mut self, connection: &Connection, writes: Vec<Write>, revision: u64) -> Result<()> {
        for write in writes {
            self.store(connection, &write)?;
            self.database.apply(write);
        }
        (self.database.revision, self.applied.revision) = (revision, revision);
        Ok(())
    }

    fn store(&mut self, connection: &Connection, write: &Write) -> Result<()> {
        let key = match write {
            Write::Put(record) => serde_json::to_string(&record.key())?,
            Write::Delete(key) => serde_json::to_string(key)?,
        };
        let delete = "DELETE FROM records WHERE key = ?1 RETURNING record";
        for old in select_text(connection, delete, [&key])? {
            self.applied.checksum ^= checksum(&old);
            self.digest ^= digest_of(&decode(&old)?)?;
        }
        if let Write::Put(record) = write {
            let row = encode(record)?;
            self.applied.checksum ^= checksum(&row);
            self.digest ^= digest_of(record)?;
            connection
                .prepare_cached("INSERT INTO records VALUES (?1, ?2)")?
                .execute([key, row])?;
        }
        Ok(())
    }
}

/// The records' rows, and what [`Applied::checksum`] should be.
fn rows(connection: &Connection) -> Result<(Vec<String>, u64)> {
    let rows = select_text(connection, "SELECT record FROM records", [])?;
    let sum = rows.iter().fold(0, |sum, row| sum ^ checksum(row));
    Ok((rows, sum))
}

/// For a file of format 1.
pub(super) fn record_checksum(connection: &Connection) -> Result<()> {
    let applied: Applied = mark(connection, Mark::Applied)?.unwrap_or_default();
    set_mark(connection, Mark::Applied, &Applied { checksum: rows(connection)?.1, ..applied })
}

fn read(connection: &Connection) -> Result<(Applied, Image)> {
    let applied: Applied = mark(connection, Mark::Applied)?.unwrap_or_default();
    let (rows, sum) = rows(connection)?;
    if sum != applied.checksum {
        return Err(Error::Damaged("its records do not match their checksum".into()));
    }
    let records = rows.iter().map(|row| decode(row)).collect::<Result<_>>()?;
    let image = Image { revision: applied.revision, records };
    Ok((applied, image))
}

fn take_snapshot(connection: &Connection) -> Result<SnapshotOf<Types, Image>> {
    let (applied, image) = read(connection)?;
    let meta = applied.meta();
    set_mark(connection, Mark::Snapshot, &(&meta, &image))?;
    Ok(Snapshot { meta, snapshot: image })
}

fn install(connection: &Connection, meta: SnapshotMetaOf<Types>, image: Image) -> Result<Contents> {
    set_mark(connection, Mark::Snapshot, &(&meta, &image))?;
    connection.execute("DELETE FROM records", [])?;
    let mut contents = Contents::default();
    contents.applied.membership = meta.last_membership;
    meta.last_log_id.inspect(|&last| contents.applied.advance(last));
    let writes = image.records.into_iter().map(Write::Put).collect();
    contents.write(connection, writes, image.revision)?;
    set_mark(connection, Mark::Applied, &contents.applied)?;
    Ok(contents)
}

pub(super) fn export(connection: &Connection) -> Result<Export> {
    let (applied, image) = read(connection)?;
    let unapplied = log::entries(connection, applied.next_index(), u64::MAX)?;
    Ok(Export { vote: mark(connection, Mark::Vote)?, meta: applied.meta(), image, unapplied })
}

/// Replaces a stopped server's records and log. Only [`seize`] makes them fit for Raft again.
pub(super) fn import(connection: &Connection, export: Export) -> Result<()> {
    install(connection, export.meta, export.image)?;
    connection.execute("DELETE FROM log", [])?;
    log::append(connection, &export.unapplied)?;
    export.vote.map_or(Ok(()), |vote| set_mark(connection, Mark::Vote, &vote))
}

pub(super) struct Machine {
    storage: Storage,
    contents: Contents,
    publish: Publish,
}

type Publish = Box<dyn Fn(&Contents) + Send + Sync>;

impl Machine {
    pub(super) fn new(storage: Storage, contents: Contents, publish: Publish) -> Self {
        Self { storage, contents, publish }
    }

    fn adopt(&mut self, contents: Contents) {
        (self.publish)(&contents);
        self.contents = contents;
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Image;
    type SnapshotBuilder = Storage;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        Ok((self.contents.applied.last, self.contents.applied.membership.clone()))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let (entries, responders): (Vec<_>, Vec<_>) = entries.try_collect().await?;
        let mut contents = self.contents.clone();
        let apply = move |connection: &Connection| {
            let responses = entries
                .into_iter()
                .map(|entry| contents.apply(connection, entry))
                .collect::<Result<Vec<_>>>()?;
            set_mark(connection, Mark::Applied, &contents.applied)?;
            Ok((contents, responses))
        };
        let (contents, responses) = self.storage.run(apply).await?;
        // First, so that whoever is told of a write finds it in the database.
        self.adopt(contents);
        for (responder, response) in responders.into_iter().zip(responses) {
            responder.into_iter().for_each(|responder| responder.send(response));
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Storage {
        self.storage.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<Types>,
        image: Image,
    ) -> io::Result<()> {
        let meta = meta.clone();
        let contents = self.storage.run(|connection| install(connection, meta, image)).await?;
        self.adopt(contents);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Image>>> {
        let stored = self.storage.run(|connection| mark(connection, Mark::Snapshot)).await?;
        Ok(stored.map(|(meta, snapshot)| Snapshot { meta, snapshot }))
    }
}

impl RaftSnapshotBuilder<Types> for Storage {
    type SnapshotData = Image;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Image>> {
        self.run(take_snapshot).await
    }
}

/// Rewrites a stopped server's storage so that it is the only voter. The entries that it had not
/// yet applied are applied, since the lost majority may have acknowledged them.
pub(super) fn seize(
    connection: &Connection,
    node: u64,
    amend: impl FnOnce(&Database) -> Vec<Write>,
) -> Result<()> {
    let mut contents = Contents::load(connection)?;
    for entry in log::entries(connection, contents.applied.next_index(), u64::MAX)? {
        contents.apply(connection, entry)?;
    }
    let term = mark::<VoteOf<Types>>(connection, Mark::Vote)?.map_or(0, |vote| vote.leader_id.term);
    let vote = VoteOf::<Types>::new(term + LEAP, node);
    let last = LogId::new(vote.leader_id, contents.applied.next_index() + LEAP);
    contents.write(connection, amend(&contents.database), last.index)?;
    let alone = Membership::new_with_defaults(vec![BTreeSet::from([node])], []);
    // The other survivors may have applied entries in the gap, which must not look like a fork.
    contents.applied.terms.clear();
    contents.applied.advance(last);
    contents.applied.membership = StoredMembership::new(Some(last), alone);
    set_mark(connection, Mark::Applied, &contents.applied)?;
    set_mark(connection, Mark::Vote, &vote)?;
    log::purge(connection, &last)?;
    take_snapshot(connection).map(drop)
}
