//! The Raft log and vote.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};
use rusqlite::Connection;

use super::Types;
use super::rows::{Error, Mark, Result, encode, mark, select, set_mark};
use super::storage::Storage;

type Entry = EntryOf<Types>;

/// The vote, and the end of the log.
#[derive(Clone, Copy)]
pub(super) struct Tail {
    pub vote: Option<VoteOf<Types>>,
    pub last: Option<LogIdOf<Types>>,
}

pub(super) fn tail(connection: &Connection) -> Result<Tail> {
    let last: Option<Entry> =
        select(connection, "SELECT entry FROM log ORDER BY position DESC LIMIT 1", [])?.pop();
    let last = last.map(|entry| entry.log_id).or(mark(connection, Mark::Purged)?);
    Ok(Tail { vote: mark(connection, Mark::Vote)?, last })
}

/// Reads the whole log, and checks that it has no gap.
pub(super) fn verify(connection: &Connection) -> Result<Tail> {
    let first = mark::<LogIdOf<Types>>(connection, Mark::Purged)?.map_or(0, |it| it.index + 1);
    let all = entries(connection, 0, u64::MAX)?;
    match (first..).zip(all).find(|(index, entry)| entry.log_id.index != *index) {
        Some((index, _)) => Err(Error::Damaged(format!("its log lacks entry {index}"))),
        None => tail(connection),
    }
}

pub(super) fn append(connection: &Connection, entries: &[Entry]) -> Result<()> {
    let mut insert = connection.prepare_cached("REPLACE INTO log VALUES (?1, ?2)")?;
    for entry in entries {
        insert.execute((position(entry.log_id.index), encode(entry)?))?;
    }
    Ok(())
}

fn position(index: u64) -> i64 {
    index.try_into().unwrap_or(i64::MAX)
}

pub(super) fn entries(connection: &Connection, first: u64, end: u64) -> Result<Vec<Entry>> {
    let query = "SELECT entry FROM log WHERE position >= ?1 AND position < ?2 ORDER BY position";
    select(connection, query, [position(first), position(end)])
}

pub(super) fn purge(connection: &Connection, last: &LogIdOf<Types>) -> Result<()> {
    connection.execute("DELETE FROM log WHERE position <= ?1", [position(last.index)])?;
    set_mark(connection, Mark::Purged, last)
}

impl RaftLogReader<Types> for Storage {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let first = match range.start_bound() {
            Bound::Included(&index) => index,
            Bound::Excluded(&index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&index) => index.saturating_add(1),
            Bound::Excluded(&index) => index,
            Bound::Unbounded => u64::MAX,
        };
        self.run(move |connection| entries(connection, first, end)).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        self.run(|connection| mark(connection, Mark::Vote)).await
    }
}

impl RaftLogStorage<Types> for Storage {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        self.run(|connection| {
            let last_purged_log_id = mark(connection, Mark::Purged)?;
            Ok(LogState { last_purged_log_id, last_log_id: tail(connection)?.last })
        })
        .await
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let vote = *vote;
        self.change_tail(move |connection| set_mark(connection, Mark::Vote, &vote)).await
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry, IntoIter: Send> + Send,
    {
        let entries = Vec::from_iter(entries);
        self.change_tail(move |connection| append(connection, &entries)).await?;
        flushed.io_completed(Ok(()));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        let last = last.map_or(-1, |last| position(last.index));
        self.change_tail(move |connection| {
            Ok(connection.execute("DELETE FROM log WHERE position > ?1", [last]).map(drop)?)
        })
        .await
    }

    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        self.change_tail(move |connection| purge(connection, &last)).await
    }
}
