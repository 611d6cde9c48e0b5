//! A location's entries on disk: numbered files, each of which begins with all that came before it.
//!
//! Appending only fills a queue. `docs/storage-format.md` has the format.

mod file;

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use celldb::JobId;
use parking_lot::Mutex;
use replication::{Epoch, Position};
use serde::{Deserialize, Serialize};

use self::file::{OpenFile, Parsed};
use super::ledger::{Entry, Ledger, Payload, payload_of};
use crate::state_dir::make_private_dir;

const FILE_BYTES: u64 = 8 << 20;
/// So that a location which returns soon after this one's restart can still follow the streams.
const FILES_KEPT: usize = 2;

/// A location's state between two entries, its files apart.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Summary {
    /// The job that gave the fileset its first view.
    pub founded: JobId,
    pub epoch: Epoch,
    /// `None` while the copy is incomplete.
    pub position: Option<Position>,
    /// Counts from the last copy by delta.
    pub deeds: u64,
    pub ledger: Ledger,
}

/// What a location must know of its copy's past when that copy is to be replaced.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct History {
    /// How far the copy's entries are known to have been agreed.
    pub agreed: Option<Position>,
    /// While the copy has no position, how far its last consistent state had come at least.
    pub last_position: Option<Position>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Record {
    /// Begins a file, and makes the earlier ones void.
    Fresh(Summary),
    /// Begins a file.
    Continued(Summary),
    Epoch(Epoch),
    Entry(Entry),
    History(History),
}

/// What a journal holds when it is opened.
pub(super) struct Contents {
    /// The first is a summary. There are none if the journal is missing.
    pub records: Vec<Record>,
    /// Where records that had been synced cannot be read. Such a journal takes no more.
    pub damage: Option<String>,
}

impl Summary {
    pub(super) fn follow(&mut self, record: &Record) {
        match record {
            Record::Fresh(summary) | Record::Continued(summary) => self.clone_from(summary),
            Record::Epoch(epoch) => self.epoch = *epoch,
            Record::History(_) => {}
            Record::Entry(entry) => {
                self.position.iter_mut().for_each(|it| it.advance(entry.origin, entry.stamp));
                self.deeds += u64::from(matches!(payload_of(entry), Some(Payload::Deed { .. })));
                self.ledger.enter(entry);
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Journal {
    /// Taken before `queue`.
    disk: Mutex<Disk>,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    records: Vec<Record>,
    /// About what the last file will have.
    file_bytes: u64,
}

#[derive(Default)]
struct Disk {
    dir: PathBuf,
    /// Oldest first.
    files: VecDeque<Beginning>,
    last: Option<OpenFile>,
    /// After a failed sync nobody knows what the disk has.
    failure: Option<String>,
}

struct Beginning {
    number: u64,
    position: Position,
    deeds: u64,
}

impl Journal {
    /// Takes up the journal in `dir`, and puts it on disk. A damaged one is left as it is, so that
    /// the damage is found again until [`Journal::restart`] has recorded what follows from it.
    pub(super) fn open(&self, dir: &Path) -> io::Result<Contents> {
        let (mut disk, mut all) = (self.disk.lock(), Vec::new());
        disk.dir = dir.into();
        let (mut state, mut damage, mut last) = (None::<Summary>, None, None);
        let numbers = numbers_in(dir)?;
        for &number in &numbers {
            let mut bytes = fs::read(disk.path(number))?;
            let Parsed { records, good_bytes, is_damaged } =
                file::parse(&disk.path(number), &bytes)?;
            let damaged = |number| Some(format!("{} is damaged", disk.path(number).display()));
            let (summary, leads_on) = match records.first() {
                Some(Record::Fresh(summary)) => {
                    damage = None;
                    (summary, false)
                }
                Some(Record::Continued(summary)) => {
                    let leads_on = state.as_ref() == Some(summary);
                    // A gap in the numbers is left by files that were being removed.
                    if !leads_on && last.as_ref().is_some_and(|(last, _)| last + 1 == number) {
                        damage = damaged(number - 1);
                    }
                    (summary, leads_on)
                }
                // The crash came while it was being begun.
                _ if Some(&number) == numbers.last() && !is_damaged => break,
                _ => {
                    damage = damaged(number);
                    continue;
                }
            };
            if is_damaged {
                damage = damaged(number);
            }
            if !leads_on {
                (disk.files, all) = Default::default();
            }
            disk.note_beginning(number, summary);
            let state = state.insert(summary.clone());
            records.iter().for_each(|record| state.follow(record));
            all.extend(records);
            bytes.truncate(good_bytes);
            last = Some((number, bytes));
        }
        if damage.is_none() {
            if let Some((number, good)) = last {
                self.queue.lock().file_bytes = good.len() as u64;
                disk.last = Some(OpenFile::resume(&disk.path(number), good)?);
            }
            disk.remove_strays()?;
        }
        Ok(Contents { records: all, damage })
    }

    /// Gives up all that it has, and is on disk when it returns.
    pub(super) fn restart(&self, dir: &Path, summary: Summary, history: History) -> io::Result<()> {
        let mut disk = self.disk.lock();
        *self.queue.lock() = Queue::default();
        disk.dir = dir.into();
        make_private_dir(dir)?;
        dir.parent().map_or(Ok(()), sync_dir)?;
        disk.write(vec![Record::Fresh(summary), Record::History(history)])?;
        let earlier = disk.files.len() - 1;
        disk.files.drain(..earlier);
        disk.remove_strays()
    }

    /// Closes its files and forgets any failure, for a copy that is about to be deleted.
    pub(super) fn close(&self) {
        let mut disk = self.disk.lock();
        (*disk, *self.queue.lock()) = Default::default();
    }

    /// Reads its files from the disk while it is in use. Returns where it is damaged, if it is.
    pub(super) fn verify(&self, pace: impl Fn(u64)) -> io::Result<Option<String>> {
        let disk = self.disk.lock();
        let mut files = Vec::from_iter(disk.files.iter().map(|it| (disk.path(it.number), !0)));
        if let Some(((_, length), last)) = files.last_mut().zip(disk.last.as_ref()) {
            *length = last.offset;
        }
        drop(disk);
        for (path, length) in files {
            let (file, mut bytes) = match File::open(&path) {
                Err(cause) if cause.kind() == ErrorKind::NotFound => continue,
                file => (file?, Vec::new()),
            };
            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
            file.take(length).read_to_end(&mut bytes)?;
            if file::parse::<Record>(&path, &bytes)?.is_damaged {
                return Ok(Some(format!("{} is damaged", path.display())));
            }
            pace(bytes.len() as u64);
        }
        Ok(None)
    }

    /// Also brings `summary` up to date.
    pub(super) fn append(&self, record: Record, summary: &mut Summary) {
        let mut queue = self.queue.lock();
        if queue.file_bytes >= FILE_BYTES {
            queue.records.push(Record::Continued(summary.clone()));
            queue.file_bytes = 0;
        }
        summary.follow(&record);
        if let Record::Entry(entry) = &record {
            queue.file_bytes += entry.size_bytes();
        }
        queue.records.push(record);
    }

    /// Returns when all that has been appended is on disk.
    pub(super) fn sync(&self) -> io::Result<()> {
        let mut disk = self.disk.lock();
        let records = std::mem::take(&mut self.queue.lock().records);
        disk.write(records)
    }

    /// Nothing can be written afterwards. An open file would keep a failed disk from being unmounted.
    pub(super) fn close_file(&self) {
        self.disk.lock().last = None;
    }

    pub(super) fn has_old_files(&self) -> bool {
        self.disk.try_lock().is_none_or(|disk| disk.files.len() > FILES_KEPT)
    }

    /// Gives up the files that have only what no holder lacks and the store's database has. The caller
    /// removes them, in order.
    pub(super) fn trim(&self, dispensable: &Position, saved_deeds: u64) -> Vec<PathBuf> {
        let (mut disk, mut spent) = (self.disk.lock(), Vec::new());
        let is_past =
            |next: &Beginning| next.deeds <= saved_deeds && dispensable.covers(&next.position);
        while disk.files.len() > FILES_KEPT && is_past(&disk.files[1]) {
            spent.push(disk.path(disk.files[0].number));
            disk.files.pop_front();
        }
        spent
    }
}

impl Disk {
    fn path(&self, number: u64) -> PathBuf {
        self.dir.join(number.to_string())
    }

    fn note_beginning(&mut self, number: u64, summary: &Summary) {
        let position = summary.position.clone().unwrap_or_default();
        self.files.push_back(Beginning { number, position, deeds: summary.deeds });
    }

    fn remove_strays(&self) -> io::Result<()> {
        let mut strays = numbers_in(&self.dir)?;
        strays.retain(|&number| self.files.iter().all(|it| it.number != number));
        strays.iter().try_for_each(|&number| fs::remove_file(self.path(number)))?;
        if self.files.is_empty() { Ok(()) } else { sync_dir(&self.dir) }
    }

    fn write(&mut self, records: Vec<Record>) -> io::Result<()> {
        if self.failure.is_none()
            && let Err(cause) = self.write_and_sync(records)
        {
            self.failure = Some(format!("cannot write to {}: {cause}", self.dir.display()));
        }
        self.failure.clone().map_or(Ok(()), |cause| Err(io::Error::other(cause)))
    }

    /// A file is on disk before the next is begun.
    fn write_and_sync(&mut self, records: Vec<Record>) -> io::Result<()> {
        let (mut bytes, mut is_new) = (Vec::new(), false);
        for record in records {
            if let Record::Fresh(summary) | Record::Continued(summary) = &record {
                self.flush(&std::mem::take(&mut bytes), is_new)?;
                let number = numbers_in(&self.dir)?.last().map_or(1, |last| last + 1);
                self.last = Some(OpenFile::create(&self.path(number))?);
                self.note_beginning(number, summary);
                (bytes, is_new) = (file::header(), true);
            }
            bytes = file::frame(&record, bytes)?;
        }
        self.flush(&bytes, is_new)
    }

    fn flush(&mut self, bytes: &[u8], is_new: bool) -> io::Result<()> {
        match &mut self.last {
            _ if bytes.is_empty() => return Ok(()),
            Some(last) => last.append(bytes)?,
            None => return Err(ErrorKind::NotFound.into()),
        }
        if is_new { sync_dir(&self.dir) } else { Ok(()) }
    }
}

fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

fn numbers_in(dir: &Path) -> io::Result<Vec<u64>> {
    let entries = match fs::read_dir(dir) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?.collect::<io::Result<Vec<_>>>()?,
    };
    let mut numbers =
        Vec::from_iter(entries.iter().filter_map(|it| it.file_name().to_str()?.parse().ok()));
    numbers.sort_unstable();
    Ok(numbers)
}

#[cfg(test)]
mod tests;
