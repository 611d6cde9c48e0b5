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

use super::storage::{Mark, Result, Storage, mark, select, set_mark};
use super::{Types, log};

/// How far past its own term and log a server jumps when it seizes the cell. That is beyond
/// whatever the other survivors have, so they take its snapshot in place of their own.
const LEAP: u64 = 1_000_000;

/// The whole database.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Image {
    revision: u64,
    records: Vec<Record>,
}

/// How far the records have got.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Applied {
    last: Option<LogIdOf<Types>>,
    membership: StoredMembershipOf<Types>,
    revision: u64,
}

#[derive(Clone)]
struct Contents {
    applied: Applied,
    database: Database,
}

impl Contents {
    fn load(connection: &Connection) -> Result<Self> {
        let (applied, image) = read(connection)?;
        let mut database = Database::default();
        database.revision = image.revision;
        image.records.into_iter().for_each(|record| database.apply(Write::Put(record)));
        Ok(Self { applied, database })
    }

    /// Returns whether the entry was a transaction that applied.
    fn apply(&mut self, connection: &Connection, entry: EntryOf<Types>) -> Result<bool> {
        self.applied.last = Some(entry.log_id);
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
            store(connection, &write)?;
            self.database.apply(write);
        }
        (self.database.revision, self.applied.revision) = (revision, revision);
        Ok(())
    }
}

fn read(connection: &Connection) -> Result<(Applied, Image)> {
    let applied: Applied = mark(connection, Mark::Applied)?.unwrap_or_default();
    let image = Image {
        revision: applied.revision,
        records: select(connection, "SELECT record FROM records", [])?,
    };
    Ok((applied, image))
}

fn store(connection: &Connection, write: &Write) -> Result<()> {
    use serde_json::to_string;
    match write {
        Write::Put(record) => connection
            .prepare_cached("REPLACE INTO records VALUES (?1, ?2)")?
            .execute([to_string(&record.key())?, to_string(record)?])?,
        Write::Delete(key) => connection
            .prepare_cached("DELETE FROM records WHERE key = ?1")?
            .execute([to_string(key)?])?,
    };
    Ok(())
}

fn take_snapshot(connection: &Connection) -> Result<SnapshotOf<Types, Image>> {
    let (applied, image) = read(connection)?;
    let meta = SnapshotMeta { last_log_id: applied.last, last_membership: applied.membership };
    set_mark(connection, Mark::Snapshot, &(&meta, &image))?;
    Ok(Snapshot { meta, snapshot: image })
}

pub(super) fn stored_database(storage: &Storage) -> io::Result<Database> {
    Ok(storage.transact(Contents::load)?.database)
}

pub(super) struct Machine {
    storage: Storage,
    contents: Contents,
    publish: Box<dyn Fn(Database) + Send + Sync>,
}

impl Machine {
    pub(super) fn load(
        storage: Storage,
        publish: Box<dyn Fn(Database) + Send + Sync>,
    ) -> io::Result<Self> {
        let contents = storage.transact(Contents::load)?;
        publish(contents.database.clone());
        Ok(Self { storage, contents, publish })
    }

    fn adopt(&mut self, contents: Contents) {
        (self.publish)(contents.database.clone());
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
        let install = move |connection: &Connection| {
            set_mark(connection, Mark::Snapshot, &(&meta, &image))?;
            let applied = Applied {
                last: meta.last_log_id,
                membership: meta.last_membership,
                revision: image.revision,
            };
            set_mark(connection, Mark::Applied, &applied)?;
            connection.execute("DELETE FROM records", [])?;
            let mut contents = Contents { applied, database: Database::default() };
            contents.write(
                connection,
                image.records.into_iter().map(Write::Put).collect(),
                image.revision,
            )?;
            Ok(contents)
        };
        let contents = self.storage.run(install).await?;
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
    storage: &Storage,
    node: u64,
    amend: impl FnOnce(&Database) -> Vec<Write>,
) -> io::Result<()> {
    storage.transact(|connection| {
        let mut contents = Contents::load(connection)?;
        let next_index =
            |contents: &Contents| contents.applied.last.map_or(0, |last| last.index + 1);
        for entry in log::entries(connection, next_index(&contents), u64::MAX)? {
            contents.apply(connection, entry)?;
        }
        let term =
            mark::<VoteOf<Types>>(connection, Mark::Vote)?.map_or(0, |vote| vote.leader_id.term);
        let vote = VoteOf::<Types>::new(term + LEAP, node);
        let last = LogId::new(vote.leader_id, next_index(&contents) + LEAP);
        contents.write(connection, amend(&contents.database), last.index)?;
        let alone = Membership::new_with_defaults(vec![BTreeSet::from([node])], []);
        (contents.applied.last, contents.applied.membership) =
            (Some(last), StoredMembership::new(Some(last), alone));
        set_mark(connection, Mark::Applied, &contents.applied)?;
        set_mark(connection, Mark::Vote, &vote)?;
        log::purge(connection, &last)?;
        take_snapshot(connection).map(drop)
    })
}
