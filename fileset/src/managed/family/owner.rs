//! Which server a family belongs to. Several may have its pool.
//!
//! The record is changed only under the family's lock, and is replaced whole, so it can be read
//! without the lock.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use super::open::was_used;
use crate::managed::disk::lock::Lock;
use crate::managed::disk::pool::{FamilyId, Pool};
use crate::managed::disk::{self, OrFailed, database, if_found, step};
use crate::managed::format::wire::{Wire, wire};
use crate::{Error, Result};

const RECORD: &str = "owner";
const DRAFT: &str = "owner.new";
/// No server takes this long between making a directory and putting its record there.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ownership {
    /// `None` between two owners. Only a claim with the token then takes the family.
    pub owner: Option<u64>,
    /// That of the last offer.
    pub token: Option<u64>,
}

wire!(struct Ownership { owner, token });

impl Ownership {
    /// `None` if the family has no record, or is gone.
    pub(crate) fn read(dir: &Path) -> Result<Option<Self>> {
        // Opening the directory has a network file system check the names that it has cached.
        if_found(File::open(dir)).or_failed("open", dir)?;
        let path = dir.join(RECORD);
        let sealed = if_found(fs::read(&path)).or_failed("read", &path)?;
        let damaged = || Error::Io(format!("{} is damaged, or too new", path.display()));
        sealed.map(|sealed| Self::unseal(&sealed).ok_or_else(damaged)).transpose()
    }

    /// The caller has the family's lock.
    pub(crate) fn write(self, dir: &Path) -> Result<()> {
        let (draft, path) = (dir.join(DRAFT), dir.join(RECORD));
        let mut file = disk::create_file(&draft)?;
        let written = file.set_len(0).and_then(|()| file.write_all(&self.seal()));
        written.and_then(|()| file.sync_all()).or_failed("write", &draft)?;
        fs::rename(&draft, &path).or_failed("replace", &path)?;
        step("owner replaced");
        disk::sync_dir(dir)
    }
}

/// Whether the family is this server's, or would become so by [`lock_as`].
pub(crate) fn is_for(server: u64, pool: &Pool, id: FamilyId) -> Result<bool> {
    let dir = pool.family_dir(id);
    Ok(match Ownership::read(&dir)? {
        Some(record) => record.owner == Some(server),
        // A bare directory may be one that another server is just making or removing.
        None if is_bare(pool, id) => is_drafted_by(server, &dir) || is_abandoned(&dir),
        // Its maker may have written both the record and the database since the first look.
        None => Ownership::read(&dir)?.is_none_or(|record| record.owner == Some(server)),
    })
}

/// Locks a family that is this server's. One without a record becomes so.
pub(crate) fn lock_as(server: u64, pool: &Pool, id: FamilyId) -> Result<Lock> {
    let dir = pool.family_dir(id);
    // Asked without the lock too, since taking it even briefly could fail the owner's own opening.
    is_recorded(server, &dir)?;
    let lock = Lock::take(&dir)?;
    if !is_recorded(server, &dir)? {
        adopt(server, pool, id)?;
    }
    Ok(lock)
}

/// Fails if the record names anyone else, or nobody.
fn is_recorded(server: u64, dir: &Path) -> Result<bool> {
    match Ownership::read(dir)? {
        Some(record) if record.owner != Some(server) => {
            Err(Error::Io(format!("{} does not belong to this server", dir.display())))
        }
        record => Ok(record.is_some()),
    }
}

/// What exists already is served even if the record cannot be written: deleting from it may be the
/// only way to make room. The lock still keeps others out, and the next opening tries again.
fn adopt(server: u64, pool: &Pool, id: FamilyId) -> Result<()> {
    let (dir, record) = (pool.family_dir(id), Ownership { owner: Some(server), token: None });
    match pool.dig_deep().and_then(|()| record.write(&dir)) {
        Err(error) if !is_bare(pool, id) => {
            tracing::warn!("{} has no owner yet: {error}", dir.display());
            Ok(())
        }
        written => written,
    }
}

fn is_bare(pool: &Pool, id: FamilyId) -> bool {
    !pool.family_dir(id).join(database::FILE).exists() && !was_used(pool, id)
}

fn is_drafted_by(server: u64, dir: &Path) -> bool {
    let draft = fs::read(dir.join(DRAFT)).ok().and_then(|sealed| Ownership::unseal(&sealed));
    draft.is_some_and(|draft| draft.owner == Some(server))
}

fn is_abandoned(dir: &Path) -> bool {
    let modified = fs::metadata(dir).and_then(|dir| dir.modified());
    modified.is_ok_and(|at| at.elapsed().is_ok_and(|age| age > ABANDONED_AFTER))
}
