//! What a location keeps in its store's log, beside the updates themselves.
//!
//! The store holds each [`Record`] as `postcard` encodes it: add variants only at the end. At each
//! checkpoint, [`compact_records`] reduces them to a summary and the entries that a peer may yet pull.
//! `docs/storage-format.md` has the format.

use bytes::Bytes;
use celldb::JobId;
use fileset::managed::ReplicationRecord;
use replication::{Epoch, Position};
use serde::{Deserialize, Serialize};

use super::ledger::{Entry, Ledger};

/// A location's state between two entries, its files apart.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Summary {
    /// The job that gave the fileset its first view.
    pub founded: JobId,
    pub epoch: Epoch,
    /// `None` while the copy is incomplete.
    pub position: Option<Position>,
    pub ledger: Ledger,
}

/// What a location has learned about its entries from the others.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct History {
    /// How far the copy's entries are known to have been agreed.
    pub agreed: Option<Position>,
    /// While the copy has no position, how far its last consistent state had come at least.
    pub last_position: Option<Position>,
    /// No other location needs this one's entries up to here.
    pub dispensable: Position,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Record {
    /// It already includes the entries that come before it, which are only a tail.
    Summary(Summary),
    Epoch(Epoch),
    Entry(Entry),
    History(History),
}

/// What a list of records amounts to.
pub(super) struct Recorded<'a> {
    pub summary: Summary,
    pub history: History,
    /// The entries that a peer may yet pull. Their stored records say where their data is.
    pub tail: Vec<(Entry, &'a ReplicationRecord)>,
}

impl Summary {
    pub(super) fn without_copy(founded: JobId) -> Self {
        Self { founded, epoch: Epoch(0), position: None, ledger: Ledger::default() }
    }

    pub(super) fn follow(&mut self, record: &Record) {
        match record {
            Record::Summary(summary) => self.clone_from(summary),
            Record::Epoch(epoch) => self.epoch = *epoch,
            Record::History(_) => {}
            Record::Entry(entry) => {
                self.position.iter_mut().for_each(|it| it.advance(entry.origin, entry.stamp));
                self.ledger.enter(entry);
            }
        }
    }
}

impl Record {
    pub(super) fn encode(&self) -> Bytes {
        postcard::to_stdvec(self).expect("any record can be encoded").into()
    }

    /// The records that say all of a location's state.
    pub(super) fn encode_state(summary: Summary, history: History) -> Vec<Bytes> {
        [Self::Summary(summary), Self::History(history)].iter().map(Self::encode).collect()
    }
}

impl<'a> Recorded<'a> {
    /// `None` if there is no summary among them.
    pub(super) fn read(records: &'a [ReplicationRecord]) -> postcard::Result<Option<Self>> {
        let (mut summary, mut history, mut tail) =
            (None::<Summary>, History::default(), Vec::new());
        for stored in records {
            let record = postcard::from_bytes(&stored.bytes)?;
            summary.iter_mut().for_each(|summary| summary.follow(&record));
            match record {
                Record::Summary(newer) => summary = Some(newer),
                Record::History(newer) => history = newer,
                Record::Entry(entry) => tail.push((entry, stored)),
                Record::Epoch(_) => {}
            }
        }
        let is_whole = summary.as_ref().is_some_and(|it| it.position.is_some());
        tail.retain(|(entry, _)| is_whole && entry.stamp > history.dispensable.get(entry.origin));
        Ok(summary.map(|summary| Self { summary, history, tail }))
    }
}

/// Records that cannot be read are left as they are, for the location to find when it starts.
pub(crate) fn compact_records(records: Vec<ReplicationRecord>) -> Vec<ReplicationRecord> {
    let Ok(Some(Recorded { summary, history, tail })) = Recorded::read(&records) else {
        return records;
    };
    let state = Record::encode_state(summary, history).into_iter().map(ReplicationRecord::new);
    tail.into_iter().map(|(_, stored)| stored.clone()).chain(state).collect()
}

#[cfg(test)]
mod tests {
    use celldb::ServerId;
    use replication::{Body, Stamp};

    use super::*;

    const A: ServerId = ServerId(1);

    fn position(number: u64) -> Position {
        let mut position = Position::default();
        position.advance(A, Stamp { epoch: Epoch(1), number });
        position
    }

    fn entry(number: u64) -> Record {
        let (stamp, after) = (position(number).get(A), position(number - 1));
        Record::Entry(Entry { origin: A, stamp, after, body: Body::Ask })
    }

    fn after(earlier: Vec<ReplicationRecord>, later: &[Record]) -> Vec<ReplicationRecord> {
        let later = later.iter().map(|it| ReplicationRecord::new(it.encode()));
        compact_records(earlier.into_iter().chain(later).collect())
    }

    fn state(records: &[ReplicationRecord]) -> (Option<Position>, Vec<u64>) {
        let Recorded { summary, tail, .. } = Recorded::read(records).unwrap().unwrap();
        (summary.position, tail.iter().map(|(entry, _)| entry.stamp.number).collect())
    }

    #[test]
    fn compaction_keeps_the_position_and_only_the_entries_that_a_peer_may_lack() {
        let first = Summary { position: Some(position(0)), ..Summary::without_copy(JobId(1)) };
        let known = |number| {
            Record::History(History { dispensable: position(number), ..History::default() })
        };
        let records =
            after(Vec::new(), &[Record::Summary(first), entry(1), entry(2), entry(3), known(1)]);
        assert_eq!((records.len(), state(&records)), (4, (Some(position(3)), vec![2, 3])));
        let records = after(records, &[entry(4)]);
        assert_eq!(state(&records), (Some(position(4)), vec![2, 3, 4]));
        let records = after(records, &[known(4)]);
        assert_eq!((records.len(), state(&records)), (2, (Some(position(4)), vec![])));
    }
}
