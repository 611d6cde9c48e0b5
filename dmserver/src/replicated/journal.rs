//! A location's entries on disk: numbered files, each of which begins with all that came before it.
//!
//! Appending only fills a queue. `docs/storage-format.md` has the format.

use std::collections::VecDeque;
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use celldb::JobId;
use parking_lot::Mutex;
use replication::{Epoch, Position};
use serde::{Deserialize, Serialize};

use super::ledger::{Entry, Ledger, Payload, payload_of};
use crate::state_dir::make_private_dir;

const MAGIC: &[u8] = b"GLJ";
const VERSION: u8 = 1;
const FILE_BYTES: u64 = 8 << 20;
/// So that a location which returns soon after this one's restart can still follow the streams.
const FILES_KEPT: usize = 2;
/// Zeros are written this far ahead, so that most syncs change none of the file's metadata.
const GROWTH_BYTES: u64 = 256 << 10;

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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Record {
    /// Begins a file, and makes the earlier ones void.
    Fresh(Summary),
    /// Begins a file.
    Continued(Summary),
    Epoch(Epoch),
    Entry(Entry),
}

impl Summary {
    pub(super) fn follow(&mut self, record: &Record) {
        match record {
            Record::Fresh(summary) | Record::Continued(summary) => self.clone_from(summary),
            Record::Epoch(epoch) => self.epoch = *epoch,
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

struct OpenFile {
    file: File,
    offset: u64,
    length_bytes: u64,
}

impl Journal {
    /// Takes up the journal in `dir`, puts it on disk, and gives its records. The first is a summary.
    /// There are none if it is missing or damaged.
    pub(super) fn open(&self, dir: &Path) -> io::Result<Vec<Record>> {
        let (mut disk, mut all) = (self.disk.lock(), Vec::new());
        disk.dir = dir.into();
        let mut state: Option<Summary> = None;
        let numbers = numbers_in(dir)?;
        for &number in &numbers {
            let mut bytes = fs::read(disk.path(number))?;
            let (records, length) = parse(&bytes)?;
            let (summary, leads_on) = match records.first() {
                Some(Record::Fresh(summary)) => (summary, false),
                Some(Record::Continued(summary)) => (summary, state.as_ref() == Some(summary)),
                // The crash came while it was being begun.
                _ if Some(&number) == numbers.last() => break,
                _ => continue,
            };
            if !leads_on {
                (disk.files, all) = Default::default();
            }
            disk.note_beginning(number, summary);
            let state = state.insert(summary.clone());
            records.iter().for_each(|record| state.follow(record));
            all.extend(records);
            bytes.truncate(length);
            self.queue.lock().file_bytes = length as u64;
            disk.last = Some(OpenFile::resume(&disk.path(number), &bytes)?);
        }
        disk.remove_strays().map(|()| all)
    }

    /// Gives up all that it has, and is on disk when it returns.
    pub(super) fn restart(&self, dir: &Path, summary: Summary) -> io::Result<()> {
        let mut disk = self.disk.lock();
        *self.queue.lock() = Queue::default();
        disk.dir = dir.into();
        make_private_dir(dir)?;
        dir.parent().map_or(Ok(()), sync_dir)?;
        disk.write(vec![Record::Fresh(summary)])?;
        let earlier = disk.files.len() - 1;
        disk.files.drain(..earlier);
        disk.remove_strays()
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
                (bytes, is_new) = ([MAGIC, &[VERSION]].concat(), true);
            }
            bytes = frame(&record, bytes)?;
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

impl OpenFile {
    fn create(path: &Path) -> io::Result<Self> {
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        Ok(Self { file, offset: 0, length_bytes: 0 })
    }

    /// Writes the good part again: it may be only in the page cache, which keeps what failed to be written.
    fn resume(path: &Path, good: &[u8]) -> io::Result<Self> {
        let (file, length_bytes) = (OpenOptions::new().write(true).open(path)?, good.len() as u64);
        file.set_len(length_bytes)?;
        file.write_all_at(good, 0)?;
        file.sync_all().map(|()| Self { file, offset: length_bytes, length_bytes })
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        static ZEROS: [u8; 4096] = [0; _];
        self.file.write_all_at(bytes, self.offset)?;
        self.offset += bytes.len() as u64;
        if self.offset > self.length_bytes {
            self.length_bytes = self.offset;
            // A page at a time: one large folio would be written out again for each record in it.
            while bytes.len() < GROWTH_BYTES as usize
                && !self.length_bytes.is_multiple_of(GROWTH_BYTES)
            {
                let zeros = &ZEROS[self.length_bytes as usize % ZEROS.len()..];
                self.file.write_all_at(zeros, self.length_bytes)?;
                self.length_bytes += zeros.len() as u64;
            }
        }
        self.file.sync_data()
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

fn frame(record: &Record, mut out: Vec<u8>) -> io::Result<Vec<u8>> {
    let start = out.len();
    out.extend([0; 8]);
    postcard::to_io(record, &mut out).map_err(io::Error::other)?;
    let (head, body) = out[start..].split_at_mut(8);
    head[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
    head[4..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    Ok(out)
}

/// The records up to the first that is not whole, and how many bytes they end after.
fn parse(bytes: &[u8]) -> io::Result<(Vec<Record>, usize)> {
    let too_new = || io::Error::other("a newer version of Glamour has written its journal");
    let mut rest = match bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first) {
        Some((&VERSION, rest)) => rest,
        Some(_) => return Err(too_new()),
        None => return Ok((Vec::new(), 0)),
    };
    let mut records = Vec::new();
    while let Some((body, after)) = unframe(rest) {
        records.push(postcard::from_bytes(body).map_err(|_| too_new())?);
        rest = after;
    }
    Ok((records, bytes.len() - rest.len()))
}

fn unframe(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (sum, rest) = rest.split_first_chunk()?;
    let (body, after) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    (!body.is_empty() && crc32fast::hash(body) == u32::from_le_bytes(*sum)).then_some((body, after))
}

#[cfg(test)]
mod tests;
