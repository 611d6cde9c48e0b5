//! Taking a damaged copy of a fileset out of service, so that it can be filled anew.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use super::error::{Doing, Done, Outcome};
use super::{Storage, StorageError, refuse};
use crate::managed::disk::{OrFailed, if_found, step, sync_dir};
use crate::managed::family::owner::Ownership;
use crate::managed::family::server::Server;
use crate::managed::family::slot::Slot;
use crate::managed::format::catalog::Roster;
use crate::{FilesetId, Result};

impl Storage {
    /// Whether damage has been found in the metadata of the fileset's or snapshot's family, since
    /// the server started or a check last found none. This does no I/O.
    pub fn is_damaged(&self, id: FilesetId) -> bool {
        self.registry.find(id).is_ok_and(|store| store.slot.damage.check().is_err())
    }

    /// Makes this server hold the fileset and its snapshots no longer, even if they cannot be
    /// opened. Their files, with the journal, stay in the pool until the fileset is set aside again
    /// or its import needs the room. Returns their directory, unless the fileset was not held.
    pub fn set_aside(&self, id: FilesetId) -> std::result::Result<Option<PathBuf>, StorageError> {
        let _claim = self.registry.claim(id);
        let Ok(store) = self.registry.find(id) else { return Ok(None) };
        self.move_aside(&store.slot, id).map(Some).doing(|| format!("set fileset {id} aside"))
    }

    fn move_aside(&self, slot: &Arc<Slot>, id: FilesetId) -> Outcome<PathBuf> {
        let _admin = slot.admin.lock();
        let other = |held: &Arc<Slot>, roster: &Roster| {
            let mut filesets = roster.members.iter().map(|it| it.snapshot_of.unwrap_or(it.id));
            (held.id == slot.id).then(|| filesets.find(|it| *it != id))?
        };
        if let Some(other) = self.registry.each_family(other).first() {
            return refuse(format!(
                "fileset {other} shares its files on this server; copy that one out and destroy it"
            ));
        }
        discard(&slot.server, id)?;
        slot.withhold(true);
        if let Err(error) = slot.close() {
            tracing::warn!("fileset {id} is set aside without being written out: {error}");
        }
        let (dir, aside) = (slot.home.family_dir(slot.id), slot.home.aside_dir(slot.id, id));
        let renamed = if_found(fs::rename(&dir, &aside)).or_failed("rename", &dir);
        renamed.inspect_err(|_| slot.withhold(false))?;
        self.registry.forget(slot);
        sync_dir(&slot.home.dir)?;
        step("family set aside");
        Ok(aside)
    }

    /// Removes what [`Storage::set_aside`] has kept of the fileset, if anything.
    pub fn discard_set_aside(&self, id: FilesetId) -> Done {
        let discarded = discard(&self.registry.server, id).map(drop);
        discarded.doing(|| format!("remove the old copy of fileset {id}"))
    }
}

/// Returns whether there was anything to remove.
pub(super) fn discard(server: &Server, id: FilesetId) -> Result<bool> {
    let (pools, mut has_removed) = (Vec::from_iter(server.pools.0.read().values().cloned()), false);
    for home in &pools {
        // A pool that cannot be listed must not stop a fileset that is in another.
        for family in home.set_aside(id).unwrap_or_default() {
            let dir = home.aside_dir(family, id);
            let record = Ownership::read(&dir).unwrap_or(None);
            if record.is_none_or(|record| record.owner == Some(server.config.owner)) {
                // The blocks go first, since only the directory says that they are set aside.
                pools.iter().try_for_each(|pool| pool.remove_blocks(family))?;
                if_found(fs::remove_dir_all(&dir)).or_failed("remove", &dir)?;
                sync_dir(&home.dir)?;
                tracing::warn!("removed {}, the old copy of fileset {id}", dir.display());
                has_removed = true;
            }
        }
    }
    Ok(has_removed)
}
