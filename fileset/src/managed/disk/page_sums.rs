//! A checksum for each page of a family's database.
//!
//! The checksums are in a file of their own. One inside its page would pass a page that the disk
//! has failed to update, since the old page agrees with its old checksum.
//!
//! SQLite writes to the database only when it copies pages from its write-ahead log, and it reads
//! those pages from that log until the database has been synced. So a crash does no harm as long
//! as the checksums are written and synced together with the database, which `hooks` sees to.

use std::collections::HashMap;
use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::damage::{Damage, damaged};
use super::uncached::UncachedFile;
use super::{Health, OrFailed, create_file, if_found, remove_file, step, sync_dir};
use crate::{Error, Result};

pub(super) const FILE: &str = "meta.sums";
const DRAFT: &str = "meta.sums.new";
pub(crate) const PAGE_BYTES: usize = 4096;
const SUM_BYTES: usize = 4;
/// How many pages are read at once by what reads them all.
pub(crate) const BATCH_PAGES: u64 = 256;

/// Pages are numbered from 0 here, and from 1 in messages, as SQLite's tools do.
pub(crate) struct PageSums {
    pub damage: Arc<Damage>,
    pub health: Arc<Health>,
    database_path: PathBuf,
    /// Closing it would drop SQLite's locks, so it stays open for as long as any connection does.
    database: UncachedFile,
    path: PathBuf,
    /// `None` for a database that could not be given checksums.
    file: Option<File>,
    /// Of the pages in the write-ahead log, by offset. SQLite verifies those only after a crash.
    logged: Mutex<HashMap<u64, u32>>,
}

/// A page that was never written is zeros, and so is its checksum.
fn sum_of(page: &[u8]) -> u32 {
    static OF_ZEROS: LazyLock<u32> = LazyLock::new(|| crc32fast::hash(&[0; PAGE_BYTES]));
    crc32fast::hash(page) ^ *OF_ZEROS
}

impl PageSums {
    /// It verifies nothing until it has been loaded or built.
    pub(super) fn new(database: &Path, damage: Arc<Damage>, health: Arc<Health>) -> Result<Self> {
        Ok(Self {
            damage,
            health,
            database_path: database.into(),
            database: UncachedFile::open(database)?,
            path: database.with_file_name(FILE),
            file: None,
            logged: Mutex::default(),
        })
    }

    pub(crate) fn exist(&self) -> bool {
        self.file.is_some()
    }

    /// Opens the file of checksums, if there is one.
    pub(super) fn load(&mut self) -> Result<()> {
        let file = if_found(OpenOptions::new().read(true).write(true).open(&self.path));
        self.file = file.or_failed("open", &self.path)?;
        Ok(())
    }

    /// Takes the database to be right as it is. Nothing may write to it meanwhile.
    pub(super) fn build(&mut self) -> Result<()> {
        let draft = self.path.with_file_name(DRAFT);
        let file = self.write_draft(&draft).inspect_err(|_| drop(remove_file(&draft)))?;
        fs::rename(&draft, &self.path).or_failed("replace", &self.path)?;
        self.file = Some(file);
        self.path.parent().map_or(Ok(()), sync_dir).map_err(|error| self.health.fail(error))?;
        step("page checksums built");
        Ok(())
    }

    fn write_draft(&self, path: &Path) -> Result<File> {
        const BATCH_BYTES: usize = BATCH_PAGES as usize * PAGE_BYTES;
        let mut file = create_file(path)?;
        file.set_len(0).or_failed("write", path)?;
        for offset in (0..).step_by(BATCH_BYTES) {
            let pages = self.database.read(offset, BATCH_BYTES)?;
            let sums = pages.chunks(PAGE_BYTES).flat_map(|page| sum_of(page).to_le_bytes());
            file.write_all(&Vec::from_iter(sums)).or_failed("write", path)?;
            if pages.len() < BATCH_BYTES {
                break;
            }
        }
        file.sync_all().or_failed("sync", path)?;
        step("page checksums drafted");
        Ok(file)
    }

    pub(crate) fn mismatch(&self, number: u64) -> Error {
        let path = self.database_path.display();
        damaged(format!("page {} of {path} does not match its checksum", number + 1))
    }

    pub(super) fn verify(&self, number: u64, page: &[u8]) -> Result<()> {
        let Some(file) = &self.file else { return Ok(()) };
        let mut sum = [0; SUM_BYTES];
        file.read_at(&mut sum, number * SUM_BYTES as u64).or_failed("read", &self.path)?;
        if sum == sum_of(page).to_le_bytes() { Ok(()) } else { Err(self.mismatch(number)) }
    }

    pub(super) fn record(&self, number: u64, page: &[u8]) -> Result<()> {
        let (sum, offset) = (sum_of(page).to_le_bytes(), number * SUM_BYTES as u64);
        self.change("write", |file| file.write_all_at(&sum, offset))
    }

    pub(super) fn truncate(&self, pages: u64) -> Result<()> {
        self.change("truncate", |file| file.set_len(pages * SUM_BYTES as u64))
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.change("sync", File::sync_data)
    }

    fn change(&self, action: &str, work: impl FnOnce(&File) -> std::io::Result<()>) -> Result<()> {
        self.file.as_ref().map_or(Ok(()), work).or_failed(action, &self.path)
    }

    /// Notes a write to the write-ahead log. Its header is written when it starts over.
    pub(super) fn record_logged(&self, offset: u64, bytes: &[u8]) {
        if offset == 0 {
            self.logged.lock().clear();
        } else if bytes.len() == PAGE_BYTES {
            self.logged.lock().insert(offset, sum_of(bytes));
        }
    }

    pub(super) fn verify_logged(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let sum = self.logged.lock().get(&offset).copied();
        if bytes.len() == PAGE_BYTES && sum.is_some_and(|sum| sum != sum_of(bytes)) {
            let path = self.database_path.display();
            return Err(damaged(format!("{path}-wal has changed at offset {offset}")));
        }
        Ok(())
    }

    /// The first of the pages that the disk does not hold as its checksum says. A page that is
    /// just being written may seem so too.
    pub(crate) fn first_wrong_on_disk(&self, pages: Range<u64>) -> Result<Option<u64>> {
        if !self.exist() {
            return Ok(None);
        }
        let count = (pages.end - pages.start) as usize;
        let mut sums = UncachedFile::open(&self.path)?
            .read(pages.start * SUM_BYTES as u64, count * SUM_BYTES)?;
        let mut data = match self.database.read(pages.start * PAGE_BYTES as u64, count * PAGE_BYTES)
        {
            Ok(data) => data,
            // A disk that still reads other sectors has lost these, and has not failed as a whole.
            Err(error) => return Err(self.database.read(0, 1).map(|_| damaged(error))?),
        };
        sums.resize(count * SUM_BYTES, 0);
        data.resize(count * PAGE_BYTES, 0);
        let mut pairs = data.chunks(PAGE_BYTES).zip(sums.chunks(SUM_BYTES));
        let wrong = pairs.position(|(page, sum)| sum != sum_of(page).to_le_bytes());
        Ok(wrong.map(|index| pages.start + index as u64))
    }
}
