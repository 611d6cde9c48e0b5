//! Opening, closing and removing a family's files.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use hashlink::LruCache;
use parking_lot::{Mutex, RwLock};
use rusqlite::Connection;

use super::slot::Slot;
use super::tables::{Backlog, Progress, Shape, Tables};
use super::{Family, Keeper, Writer, owner};
use crate::managed::disk::batch::Batch;
use crate::managed::disk::damage::damaged;
use crate::managed::disk::database::{self, Opened, Readers};
use crate::managed::disk::lock::Lock;
use crate::managed::disk::log::Log;
use crate::managed::disk::pool::{FamilyId, Pool};
use crate::managed::disk::segments::Segments;
use crate::managed::disk::{self, Health, OrFailed, step};
use crate::managed::format::catalog::{Catalog, Roster};
use crate::managed::format::history::Chore;
use crate::managed::format::update::{Counters, Sequence};
use crate::managed::format::wire::Wire;
use crate::{Change, ObjectId, Result, WriteVerifier};

const ROSTER: &str = "roster";
/// Says that the family has orphans or chores, which someone must come back for.
const NOTICE: &str = "unfinished";
const HEIR_HINTS_MAX: usize = 4096;

/// `None` if the family must be opened to find out.
pub(crate) fn read_roster(dir: &Path) -> Option<Roster> {
    Roster::unseal(&fs::read(dir.join(ROSTER)).ok()?)
}

pub(crate) fn needs_visit(dir: &Path) -> bool {
    Log::exists(dir) || dir.join(NOTICE).exists()
}

/// Whether anything shows that the family has had a database.
pub(super) fn was_used(home: &Pool, id: FamilyId) -> bool {
    let dir = home.family_dir(id);
    Log::exists(&dir) || dir.join(ROSTER).exists() || home.blocks_dir(id).exists()
}

impl Family {
    pub(super) fn open(slot: &Slot, verifier: WriteVerifier) -> Result<Self> {
        let dir = slot.home.family_dir(slot.id);
        // Reading needs no room, so the ballast is kept for when something does.
        if Log::exists(&dir) || !database::is_at_rest(&dir) {
            slot.home.dig_deep()?;
        }
        let lock = owner::lock_as(slot.server.config.owner, &slot.home, slot.id)?;
        let family = Self::load(slot, &dir, lock, verifier)?;
        let mut keeper = family.keeper.lock();
        if keeper.is_recovering {
            family.replay()?;
            if let Err(error) = family.finish_recovery(&mut keeper) {
                tracing::error!("{} is read-only until it can be written: {error}", dir.display());
            }
        }
        drop(keeper);
        Ok(family)
    }

    fn load(slot: &Slot, dir: &Path, lock: Lock, verifier: WriteVerifier) -> Result<Self> {
        let (Slot { id, home, server, retained, journals, .. }, health) =
            (slot, Arc::<Health>::default());
        let Opened { connection, sums, .. } = connect(slot, dir, &health)?;
        let catalog: Catalog = database::load(&connection, "catalog")?;
        // A roster follows its commit. SQLite takes a damaged write-ahead log for a short one.
        let mut lost = Vec::new();
        if let Some(roster) = read_roster(dir).filter(|roster| *roster != catalog.roster()) {
            lost.extend(
                roster
                    .members
                    .iter()
                    .map(|it| it.id)
                    .filter(|id| !catalog.members.contains_key(id)),
            );
            slot.damage
                .note(&damaged(format!("the database in {} has lost changes", dir.display())));
        }
        let Progress { applied, counters } = database::load(&connection, "progress")?;
        let chores = database::load(&connection, "chores")?;
        let deeds = database::load_or_default(&connection, "deeds")?;
        let log = Log::new(dir, catalog.salt, home.clone(), health.clone());
        log.resume_after(applied);
        let segments = Segments::new(*id, home.clone(), server.pools.clone(), health.clone());
        segments.pool_names.write().clone_from(&catalog.pools);
        let (shape, pending) =
            (Arc::new(Shape::new(catalog, |_| None)), Backlog::new(server, home));
        Ok(Self {
            id: *id,
            dir: dir.into(),
            home: home.clone(),
            server: server.clone(),
            retained: retained.clone(),
            journals: journals.clone(),
            verifier,
            health,
            log,
            segments,
            allocator: Mutex::default(),
            frees: AtomicU64::new(0),
            has_orphans: AtomicBool::new(needs_visit(dir)),
            heirs: Mutex::new(LruCache::new(HEIR_HINTS_MAX)),
            readers: Readers::new(dir, sums.clone()),
            page_sums: sums,
            lost,
            keeper: Mutex::new(Keeper { connection, chores, is_recovering: Log::exists(dir) }),
            writer: Mutex::new(Writer { counters, deeds, unlogged: Default::default() }),
            gate: RwLock::default(),
            tables: RwLock::new(Tables { shape, pending, frozen: None, commits: 0 }),
            _lock: lock,
        })
    }

    pub(super) fn progress(&self, writer: &Writer) -> Progress {
        Progress { applied: self.log.last(), counters: writer.counters }
    }

    /// Leaves the family with everything in its database and no log. Nobody else is using it.
    pub(super) fn close(&self) -> Result<()> {
        let mut keeper = self.keeper.lock();
        self.health.check()?;
        self.finish_recovery(&mut keeper)?;
        if self.log.is_started() {
            self.flush(&keeper)?;
        }
        self.leave_notice(&keeper)?;
        self.log.remove().map_err(|error| self.health.fail(error))?;
        // The last connection to close folds the write-ahead log in, if it may write.
        self.readers.close();
        Ok(())
    }

    pub(super) fn leave_notice(&self, keeper: &Keeper) -> Result<()> {
        let path = self.dir.join(NOTICE);
        if !self.has_orphans.load(Relaxed) && keeper.chores.is_empty() {
            return disk::remove_file(&path);
        }
        if !path.exists() {
            self.home.dig_deep()?;
        }
        disk::create_file(&path)?;
        self.health.sync_dir(&self.dir)
    }

    /// Comes before a change to the catalog, so that a roster is never out of date.
    pub(super) fn withdraw_roster(&self) -> Result<()> {
        disk::remove_file(&self.dir.join(ROSTER))?;
        self.health.sync_dir(&self.dir)?;
        step("roster withdrawn");
        Ok(())
    }

    /// It needs no sync: one that is missing or torn is made again from the catalog.
    pub(crate) fn write_roster(&self, roster: &Roster) {
        let (path, sealed) = (self.dir.join(ROSTER), roster.seal());
        let written = disk::create_file(&path).and_then(|mut file| {
            file.set_len(0).and_then(|()| file.write_all(&sealed)).or_failed("write", &path)
        });
        if let Err(error) = written {
            tracing::warn!("the next start must open {}: {error}", self.dir.display());
        }
    }

    /// Removes a family that has no members. The blocks go first, since only the database can say
    /// that they are garbage.
    pub(super) fn remove_files(&self) -> Result<()> {
        let _keeper = self.keeper.lock();
        assert!(self.shape().catalog.members.is_empty());
        for (_, pool) in self.segments.attached_pools() {
            pool.remove_blocks(self.id)?;
        }
        self.log.remove()?;
        self.withdraw_roster()?;
        // In this order, no crash leaves the database without the write-ahead log that empties it.
        disk::remove_file(&self.dir.join(database::FILE))?;
        disk::sync_dir(&self.dir)?;
        step("database removed");
        fs::remove_dir_all(&self.dir).or_failed("remove", &self.dir)?;
        disk::sync_dir(&self.home.dir)
    }
}

/// Makes the database of a new family, but never in place of one that has been lost.
fn connect(slot: &Slot, dir: &Path, health: &Arc<Health>) -> Result<Opened> {
    let was_used = || was_used(&slot.home, slot.id);
    let lost = || damaged(format!("{} is missing or empty", dir.join(database::FILE).display()));
    // SQLite throws away the write-ahead log of an empty database.
    let path = dir.join(database::FILE);
    let file = disk::if_found(fs::metadata(&path)).or_failed("examine", &path)?;
    if file.is_none_or(|file| file.len() == 0) && was_used() {
        return Err(lost());
    }
    match database::open_writer(dir, slot.damage.clone(), health.clone())? {
        opened if opened.has_tables => Ok(opened),
        _ if was_used() => Err(lost()),
        opened => initialise(&opened.connection, dir).map(|()| opened),
    }
}

fn initialise(connection: &Connection, dir: &Path) -> Result<()> {
    let counters = Counters { change: Change(0), object: ObjectId(0) };
    let catalog = Catalog { salt: super::slot::random()? as u32, ..Catalog::default() };
    let batch = Batch::begin(connection)?;
    database::create_tables(connection)?;
    database::save(connection, "catalog", &catalog)?;
    database::save(connection, "progress", &Progress { applied: Sequence(0), counters })?;
    database::save(connection, "chores", &Vec::<Chore>::new())?;
    batch.commit(&[], &Health::default())?;
    dir.ancestors().take(2).try_for_each(disk::sync_dir)
}
