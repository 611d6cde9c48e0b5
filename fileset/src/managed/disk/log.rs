//! The log of updates, with group commit.
//!
//! Appending only fills a buffer. Whoever first needs a record on disk writes and syncs the whole
//! buffer, and those who come meanwhile share the next sync. Two files take turns, so that updates
//! go on while the older one is applied to the database. They exist from a family's first change
//! until it is closed: finding them means that there was a crash.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::frame::{Record, log_paths, mark, mark_path};
use super::log_file::LogFile;
use super::pool::Pool;
use super::{Health, create_file, remove_file, step};
use crate::managed::format::update::{Sequence, Update};
use crate::{Error, Result};

pub(crate) struct Log {
    dir: PathBuf,
    salt: u32,
    pool: Arc<Pool>,
    health: Arc<Health>,
    files: OnceLock<[LogFile; 2]>,
    mark: OnceLock<File>,
    tail: Mutex<Tail>,
    synced: Condvar,
}

#[derive(Default)]
struct Tail {
    file: usize,
    offset: u64,
    unwritten: Vec<Piece>,
    last: Sequence,
    log_synced: Sequence,
    blocks_synced: Sequence,
    is_syncing: bool,
}

/// Consecutive records for one file.
struct Piece {
    file: usize,
    offset: u64,
    bytes: Vec<u8>,
    last: Sequence,
}

impl Log {
    pub(crate) fn new(dir: &Path, salt: u32, pool: Arc<Pool>, health: Arc<Health>) -> Self {
        let (files, mark, tail, synced) = Default::default();
        Self { dir: dir.into(), salt, pool, health, files, mark, tail, synced }
    }

    pub(crate) fn exists(dir: &Path) -> bool {
        log_paths(dir).iter().any(|path| path.exists())
    }

    pub(crate) fn remove(&self) -> Result<()> {
        remove_file(&mark_path(&self.dir))?;
        log_paths(&self.dir).iter().try_for_each(|path| remove_file(path))?;
        step("log removed");
        Ok(())
    }

    pub(crate) fn is_started(&self) -> bool {
        self.files.get().is_some()
    }

    /// Must come before the first append, and before anything that a crash could leave half done.
    pub(crate) fn start(&self) -> Result<()> {
        let [first, second] = log_paths(&self.dir).map(LogFile::create);
        let files = [first?, second?];
        let mark = create_file(&mark_path(&self.dir))?;
        // The family's own name may be new too, and its maker may have failed to sync it.
        [&self.dir, &self.pool.dir].into_iter().try_for_each(|dir| self.health.sync_dir(dir))?;
        self.mark.get_or_init(|| mark);
        self.files.get_or_init(|| files);
        step("log started");
        Ok(())
    }

    /// The next record will follow `last`.
    pub(crate) fn resume_after(&self, last: Sequence) {
        let mut tail = self.tail.lock();
        (tail.last, tail.log_synced, tail.blocks_synced) = (last, last, last);
    }

    /// Returns the record's place, and its size in bytes.
    pub(crate) fn append(&self, update: Option<Update>) -> (Sequence, usize) {
        assert!(self.is_started());
        let tail = &mut *self.tail.lock();
        tail.last = tail.last.next();
        let Tail { file, offset, last, log_synced, blocks_synced, .. } = *tail;
        let continues = |it: &Piece| it.file == file && it.offset + it.bytes.len() as u64 == offset;
        if !tail.unwritten.last().is_some_and(continues) {
            tail.unwritten.push(Piece { file, offset, bytes: Vec::new(), last });
        }
        let piece = tail.unwritten.last_mut().expect("there is a piece");
        let before = piece.bytes.len();
        Record { sequence: last, log_synced, blocks_synced, update }
            .frame(self.salt, &mut piece.bytes);
        piece.last = last;
        tail.offset += (piece.bytes.len() - before) as u64;
        (last, piece.bytes.len() - before)
    }

    pub(crate) fn last(&self) -> Sequence {
        self.tail.lock().last
    }

    pub(crate) fn blocks_synced(&self) -> Sequence {
        self.tail.lock().blocks_synced
    }

    /// Records that all blocks of the updates up to `sequence` are on disk.
    pub(crate) fn note_blocks_synced(&self, sequence: Sequence) {
        let mut tail = self.tail.lock();
        tail.blocks_synced = tail.blocks_synced.max(sequence);
        drop(tail);
        self.append(None);
    }

    /// Sends later records to the other file, all of whose records must be in the database.
    /// Returns the last record before the turn.
    pub(crate) fn turn(&self) -> Sequence {
        let mut tail = self.tail.lock();
        (tail.file, tail.offset) = (1 - tail.file, 0);
        tail.last
    }

    /// The database holds everything up to `sequence`, so that need not be written here.
    pub(crate) fn note_applied(&self, sequence: Sequence) {
        let mut tail = self.tail.lock();
        tail.unwritten.retain(|piece| piece.last > sequence);
        tail.log_synced = tail.log_synced.max(sequence);
        tail.blocks_synced = tail.blocks_synced.max(sequence);
    }

    /// Returns when the record, and all before it, are on disk.
    pub(crate) fn sync(&self, sequence: Sequence) -> Result<()> {
        let mut tail = self.tail.lock();
        while tail.log_synced < sequence {
            self.health.check()?;
            if tail.is_syncing {
                self.synced.wait(&mut tail);
                continue;
            }
            tail.is_syncing = true;
            let (pieces, last) = (std::mem::take(&mut tail.unwritten), tail.last);
            match MutexGuard::unlocked(&mut tail, || self.write_and_sync(&pieces)) {
                Ok(()) => tail.log_synced = tail.log_synced.max(last),
                Err(error) => drop(self.health.fail(error)),
            }
            tail.is_syncing = false;
            self.synced.notify_all();
        }
        Ok(())
    }

    fn write_and_sync(&self, pieces: &[Piece]) -> Result<()> {
        let files = self.files.get().expect("records are appended only to a started log");
        for piece in pieces {
            let log = &files[piece.file];
            let write = || log.write(&piece.bytes, piece.offset);
            match write() {
                Err(Error::NoSpace) => self.pool.dig_deep().and_then(|()| write())?,
                other => other?,
            }
            step("log written");
            log.sync()?;
            // Without the mark, damage to these records would pass for a write that was cut short.
            self.mark.get().map(|file| file.write_all_at(&mark(self.salt, piece.last), 0));
            step("log synced");
        }
        Ok(())
    }
}
