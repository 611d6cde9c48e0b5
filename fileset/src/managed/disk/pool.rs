//! A pool's directory, and how much room it has.
//!
//! Deleting needs room too, for the log and the database. So what adds data stops a margin short of
//! full, and a ballast file of the same size is given up if something else takes that margin.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use rustix::fs::statvfs;

use super::{OrFailed, ballast, create_dir, if_found, names_in, step, sync_dir};
use crate::{Error, FilesetId, Result, Usage};

const BLOCKS_SUFFIX: &str = ".blocks";
const MARGIN_MIN_BYTES: u64 = 2 << 20;
const MARGIN_MAX_BYTES: u64 = 32 << 20;
/// No disk fills so much in so little time.
const AMPLE: (u64, Duration) = (4 << 30, Duration::from_millis(20));

/// Names the directories of one fileset with its snapshots, forks and promoted subtrees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FamilyId(pub u64);

pub(crate) struct Pool {
    pub name: String,
    pub dir: PathBuf,
    pub margin_bytes: u64,
    /// Whether the file system can free part of a file.
    pub punches: bool,
    /// An estimate of the room that updates in memory will need when they are written.
    pub owed_bytes: AtomicU64,
    has_ballast: Mutex<bool>,
    /// Some of the ballast has been given up, and has not been taken back.
    is_dug: AtomicBool,
    /// Until when it is taken to have room, without a look.
    ample_until: Mutex<Option<Instant>>,
}

/// A server's pools, by name.
#[derive(Default)]
pub(crate) struct Pools(pub RwLock<BTreeMap<String, Arc<Pool>>>);

impl fmt::Display for FamilyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl Pools {
    pub(crate) fn get(&self, name: &str) -> Result<Arc<Pool>> {
        let missing = || Error::Io(format!("this server has no pool called {name:?}"));
        self.0.read().get(name).cloned().ok_or_else(missing)
    }
}

impl Pool {
    pub(crate) fn open(name: &str, dir: &Path) -> Result<Self> {
        create_dir(dir)?;
        let dir = dir.canonicalize().or_failed("resolve", dir)?;
        // Any of these may be new. One that cannot be read was not made by us.
        dir.ancestors().skip(1).try_for_each(sync_dir).ok();
        let volume = statvfs(&dir).or_failed("measure", &dir)?;
        let total_bytes = volume.f_blocks.saturating_mul(volume.f_frsize);
        let margin_bytes = (total_bytes / 16).clamp(MARGIN_MIN_BYTES, MARGIN_MAX_BYTES);
        let (punches, ballast_bytes) = match ballast::probe(&dir, MARGIN_MAX_BYTES) {
            Err(Error::NoSpace) => (true, 0),
            other => other?,
        };
        let has_ballast = Mutex::new(ballast_bytes >= margin_bytes);
        let (name, owed_bytes) = (name.into(), AtomicU64::new(0));
        let pool = Self {
            name,
            dir,
            margin_bytes,
            punches,
            owed_bytes,
            has_ballast,
            is_dug: AtomicBool::new(false),
            ample_until: None.into(),
        };
        if ballast_bytes > 0 {
            pool.hold_spare_inodes();
        }
        Ok(pool)
    }

    pub(crate) fn family_dir(&self, family: FamilyId) -> PathBuf {
        self.dir.join(family.to_string())
    }

    pub(crate) fn blocks_dir(&self, family: FamilyId) -> PathBuf {
        self.dir.join(format!("{family}{BLOCKS_SUFFIX}"))
    }

    pub(crate) fn remove_blocks(&self, family: FamilyId) -> Result<()> {
        let dir = self.blocks_dir(family);
        if if_found(std::fs::remove_dir_all(&dir)).or_failed("remove", &dir)?.is_some() {
            sync_dir(&self.dir)?;
        }
        step("blocks removed");
        Ok(())
    }

    /// What a family's directory is called once it has been set aside. Its blocks stay where they are.
    pub(crate) fn aside_dir(&self, family: FamilyId, fileset: FilesetId) -> PathBuf {
        self.dir.join(format!("{family}{}", aside_suffix(fileset)))
    }

    /// The families that were set aside with this fileset in them.
    pub(crate) fn set_aside(&self, fileset: FilesetId) -> Result<Vec<FamilyId>> {
        let (names, suffix) = (names_in(&self.dir)?, aside_suffix(fileset));
        Ok(names.iter().filter_map(|name| parse_family(name.strip_suffix(&suffix)?)).collect())
    }

    /// The families whose home this is.
    pub(crate) fn families(&self) -> Result<Vec<FamilyId>> {
        Ok(names_in(&self.dir)?.iter().filter_map(|name| parse_family(name)).collect())
    }

    pub(crate) fn holds_blocks(&self) -> Result<bool> {
        for name in names_in(&self.dir)? {
            let is_ours = name.strip_suffix(BLOCKS_SUFFIX).and_then(parse_family).is_some();
            if is_ours && !names_in(&self.dir.join(name))?.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(crate) fn usage(&self) -> Result<Usage> {
        let volume = statvfs(&self.dir).or_failed("measure", &self.dir)?;
        Ok(Usage {
            total_bytes: volume.f_blocks.saturating_mul(volume.f_frsize),
            free_bytes: volume.f_bfree.saturating_mul(volume.f_frsize),
            available_bytes: self.available_bytes()?,
            total_files: volume.f_files,
            free_files: volume.f_ffree,
        })
    }

    /// What is free and not owed.
    pub(crate) fn room_bytes(&self) -> Result<u64> {
        let volume = statvfs(&self.dir).or_failed("measure", &self.dir)?;
        let free_bytes = volume.f_bavail.saturating_mul(volume.f_frsize);
        Ok(free_bytes.saturating_sub(self.owed_bytes.load(Relaxed)))
    }

    /// What is left for new data.
    pub(crate) fn available_bytes(&self) -> Result<u64> {
        let margins = if *self.has_ballast.lock() { 1 } else { 2 };
        Ok(self.room_bytes()?.saturating_sub(margins * self.margin_bytes))
    }

    /// Whether it has its ballast and plenty to spare. Mostly this needs no system call.
    pub(crate) fn has_ample_room(&self, bytes: u64) -> bool {
        let (now, known) = (Instant::now(), *self.ample_until.lock());
        if known.is_none_or(|until| now >= until) {
            if !*self.has_ballast.lock() || !self.room_bytes().is_ok_and(|room| room > AMPLE.0) {
                return false;
            }
            *self.ample_until.lock() = Some(now + AMPLE.1);
        }
        bytes < AMPLE.0 / 64
    }

    /// Whether the pool can take this much more. The ballast is put back first.
    pub(crate) fn can_grow(&self, bytes: u64) -> Result<bool> {
        if self.available_bytes()? <= bytes {
            return Ok(false);
        }
        let mut has_ballast = self.has_ballast.lock();
        if !*has_ballast {
            ballast::hold_bytes(&self.dir, self.margin_bytes)?;
            self.hold_spare_inodes();
            *has_ballast = true;
        }
        Ok(true)
    }

    /// Some file systems have no limit, and report none in all.
    fn free_inodes(&self) -> Result<u64> {
        let volume = statvfs(&self.dir).or_failed("measure", &self.dir)?;
        Ok(if volume.f_files == 0 { u64::MAX } else { volume.f_favail })
    }

    /// The pool works without them, so a failure is none of the caller's.
    fn hold_spare_inodes(&self) {
        if self.free_inodes().is_ok_and(|free| (2 * ballast::INODES..u64::MAX).contains(&free)) {
            ballast::hold_inodes(&self.dir, ballast::INODES).ok();
        }
    }

    /// Gives up the ballast's bytes if less than half of the margin is left, and likewise its inodes.
    pub(crate) fn dig_deep(&self) -> Result<()> {
        let lacks_inodes = self.free_inodes()? < ballast::INODES / 2;
        let mut has_dug = lacks_inodes && ballast::release_inodes(&self.dir)?;
        if self.room_bytes()? < self.margin_bytes / 2 {
            let mut has_ballast = self.has_ballast.lock();
            *has_ballast = false;
            has_dug |= ballast::release_bytes(&self.dir)?;
        }
        if has_dug {
            self.is_dug.store(true, Relaxed);
            tracing::warn!("pool {} is full: its reserve is now in use", self.name);
        }
        Ok(())
    }

    /// Takes back most of what is left of the ballast, before whatever has filled the pool takes it.
    /// It is for when no family in the pool is open. A little is left for the state directory.
    pub(crate) fn take_ballast_back(&self) -> Result<()> {
        if !self.is_dug.swap(false, Relaxed) {
            return Ok(());
        }
        let bytes = self.room_bytes()?.saturating_sub(self.margin_bytes / 8).min(self.margin_bytes);
        if bytes > 0 {
            ballast::hold_bytes(&self.dir, bytes)?;
        }
        let inodes = self.free_inodes()?.saturating_sub(ballast::INODES / 8);
        ballast::hold_inodes(&self.dir, inodes.min(ballast::INODES))
    }

    /// For a server that has nothing left in the pool. What is still there is others', who need the ballast.
    pub(crate) fn leave(&self) -> Result<()> {
        if self.families()?.is_empty() && !self.holds_blocks()? {
            ballast::release_inodes(&self.dir)?;
            ballast::release_bytes(&self.dir)?;
        }
        Ok(())
    }
}

fn aside_suffix(fileset: FilesetId) -> String {
    format!(".aside.{fileset}")
}

fn parse_family(name: &str) -> Option<FamilyId> {
    u64::from_str_radix(name, 16).ok().map(FamilyId).filter(|id| id.to_string() == name)
}
