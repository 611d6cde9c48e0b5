//! Converts the journal in which format set 1 kept a location's entries.
//!
//! The store had the journal's first so many updates. One transaction gives it the records that go
//! with that state, and the remaining entries are then applied as if a peer had sent them. The journal
//! is removed last, so after a crash the conversion goes on from whatever position the store has.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;

use bytes::Bytes;
use celldb::{JobId, ServerId};
use fileset::managed::{RedoRecord, Storage};
use fileset::{FilesetId, ObjectRef};
use replication::{Body, Epoch, Position, Stamp};
use serde::Deserialize;

use super::ledger::{Entry, Ledger, Payload, RecentRequests, RequestId, Snapshots, Tenures};
use super::records::{History, Record, Recorded, Summary};
use super::recovery::{Failure, Local};

const MAGIC: &[u8] = b"GLJ\x01";

#[derive(Deserialize)]
enum OldRecord {
    /// Begins a file, and makes the earlier ones void.
    Fresh(OldSummary),
    /// Begins a file.
    Continued(OldSummary),
    Epoch(Epoch),
    Entry {
        origin: ServerId,
        stamp: Stamp,
        after: Position,
        body: Body<OldPayload>,
    },
}

#[derive(Deserialize)]
struct OldSummary {
    founded: JobId,
    epoch: Epoch,
    position: Option<Position>,
    updates: u64,
    tenures: BTreeMap<ObjectRef, Tenures>,
    snapshots: Snapshots,
    update_epoch: Epoch,
    done: BTreeMap<ServerId, RecentRequests>,
}

#[derive(Deserialize)]
enum OldPayload {
    /// Its edits have all their data.
    Update {
        edits: Bytes,
        request: Option<RequestId>,
        born: Option<ObjectRef>,
    },
    Snapshot(FilesetId),
    ForgetSnapshot(FilesetId),
    Tenures(ObjectRef, Tenures),
}

/// The newest files of a journal that follow each other without a gap.
struct Journal {
    first: Summary,
    /// How many updates come before `first`.
    first_updates: u64,
    records: Vec<Record>,
    last: Summary,
}

/// Does nothing if the fileset has no such journal.
pub(super) fn convert(storage: &Storage, id: FilesetId) -> Result<(), Failure> {
    let Some(dir) = storage.old_journal(id) else { return Ok(()) };
    let (local, journal) = (Local::open(storage, id)?, read(&dir)?);
    if local.shared.records()?.records.is_empty() {
        let count = local.shared.old_update_count()?;
        let records = journal.as_ref().map_or(Vec::new(), |it| it.records_at(count));
        local.shared.replace_records(Some(records))?;
    }
    let summary = Recorded::read(&local.shared.records()?.records)?.map(|it| it.summary);
    if let (Some(Summary { position: Some(position), epoch, .. }), Some(journal)) =
        (summary, journal)
    {
        for record in journal.records {
            match record {
                Record::Entry(entry) if entry.stamp > position.get(entry.origin) => {
                    local.apply(entry, &Vec::new)?;
                }
                Record::Epoch(later) if later > epoch => {
                    local.shared.log(|| vec![record.encode()])?
                }
                _ => {}
            }
        }
    }
    local.shared.write_out()?;
    fs::remove_dir_all(&dir)?;
    Ok(dir.parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all())?)
}

impl Journal {
    /// The records of a store that has `count` updates. They give no position unless the journal
    /// leads on from there.
    fn records_at(&self, count: Option<u64>) -> Vec<Bytes> {
        let (mut summary, mut updates, mut tail) =
            (self.first.clone(), self.first_updates, Vec::new());
        for record in &self.records {
            if count.is_some_and(|count| updates >= count) {
                break;
            }
            summary.follow(record);
            if let Record::Entry(entry) = record {
                updates += u64::from(matches!(entry.payload(), Some(Payload::Update { .. })));
                tail.push(record.encode());
            }
        }
        if count == Some(updates) && summary.position.is_some() {
            return [tail, Record::encode_state(summary, History::default())].concat();
        }
        let mut summary = self.last.clone();
        let history = History { last_position: summary.position.take(), ..History::default() };
        Record::encode_state(summary, history)
    }
}

fn read(dir: &Path) -> Result<Option<Journal>, Failure> {
    let names = fs::read_dir(dir)?.collect::<Result<Vec<_>, _>>()?;
    let mut numbers: Vec<u64> =
        names.iter().filter_map(|it| it.file_name().to_str()?.parse().ok()).collect();
    numbers.sort_unstable();
    let mut journal = None::<Journal>;
    for number in numbers {
        let mut records = parse(&fs::read(dir.join(number.to_string()))?)?.into_iter();
        let (start, continues) = match records.next() {
            Some(OldRecord::Fresh(start)) => (start, false),
            Some(OldRecord::Continued(start)) => (start, true),
            // A crash came while it was being begun.
            _ => continue,
        };
        let OldSummary {
            founded,
            epoch,
            position,
            updates,
            tenures,
            snapshots,
            update_epoch,
            done,
        } = start;
        let ledger = Ledger { tenures, snapshots, update_epoch, done, restructured_by: None };
        let first = Summary { founded, epoch, position, ledger };
        journal.take_if(|it| !continues || it.last.position != first.position);
        let last = first.clone();
        let journal = journal.get_or_insert(Journal {
            first,
            first_updates: updates,
            records: Vec::new(),
            last,
        });
        for record in records.filter_map(OldRecord::into_new) {
            journal.last.follow(&record);
            journal.records.push(record);
        }
    }
    Ok(journal)
}

/// The records up to the first that is not whole. Each follows its length and its checksum.
fn parse(bytes: &[u8]) -> postcard::Result<Vec<OldRecord>> {
    let mut rest = bytes.strip_prefix(MAGIC).unwrap_or_default();
    let bodies = std::iter::from_fn(|| {
        let mut word = || Some(u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?));
        let (length, sum) = (word()?, word()?);
        rest.split_off(..length as usize).filter(|it| !it.is_empty() && crc32fast::hash(it) == sum)
    });
    bodies.map(postcard::from_bytes).collect()
}

impl OldRecord {
    fn into_new(self) -> Option<Record> {
        match self {
            Self::Fresh(_) | Self::Continued(_) => None,
            Self::Epoch(epoch) => Some(Record::Epoch(epoch)),
            Self::Entry { origin, stamp, after, body } => Some(Record::Entry(Entry {
                origin,
                stamp,
                after,
                body: body.map(OldPayload::into_new),
            })),
        }
    }
}

impl OldPayload {
    fn into_new(self) -> Payload {
        match self {
            Self::Update { edits, request, born } => Payload::Update {
                redo: RedoRecord { edits, ..RedoRecord::default() },
                request,
                born,
            },
            Self::Snapshot(id) => Payload::Snapshot(id),
            Self::ForgetSnapshot(id) => Payload::ForgetSnapshot(id),
            Self::Tenures(file, tenures) => Payload::Tenures(file, tenures),
        }
    }
}
