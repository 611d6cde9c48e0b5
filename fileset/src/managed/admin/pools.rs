//! Adding, listing and removing pools.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::error::{Doing, Outcome};
use super::{Storage, StorageError, refuse, registry};
use crate::managed::disk::names_in;
use crate::managed::disk::pool::{FamilyId, Pool};
use crate::managed::family::owner::{self, Ownership};
use crate::managed::family::slot::Slot;
use crate::managed::family::{needs_visit, read_roster};
use crate::managed::format::catalog::{Listed, Roster};
use crate::{FilesetId, Usage};

impl Storage {
    /// The directory is made if it is missing. This server's filesets in it become available, and
    /// so do those that have never had an owner.
    pub fn add_pool(&self, name: &str, dir: &Path) -> Result<(), StorageError> {
        self.add_pools([(name.into(), dir.into())])
    }

    /// All are attached before any is searched, since a family's recovery may need the others.
    pub(super) fn add_pools(
        &self,
        pools: impl IntoIterator<Item = (String, PathBuf)>,
    ) -> Result<(), StorageError> {
        let _changing = self.registry.pool_use.write();
        let action = |name: &str| format!("add pool {name:?}");
        let mut attached = Vec::new();
        for (name, dir) in pools {
            attached.extend(self.attach(&name, &dir).doing(|| action(&name))?);
        }
        attached.iter().try_for_each(|pool| {
            let detach = |_: &_| drop(self.registry.server.pools.0.write().remove(&pool.name));
            self.search(pool).inspect_err(detach).doing(|| action(&pool.name))
        })
    }

    fn attach(&self, name: &str, dir: &Path) -> Outcome<Option<Arc<Pool>>> {
        let pools = &self.registry.server.pools.0;
        let resolved = dir.canonicalize().unwrap_or_default();
        match pools.read().values().find(|pool| pool.name == name || pool.dir == resolved) {
            Some(same) if same.name == name && same.dir == resolved => return Ok(None),
            Some(it) => return refuse(format!("{} is pool {:?}", it.dir.display(), it.name)),
            None => {}
        }
        let pool = Arc::new(Pool::open(name, dir)?);
        pools.write().insert(name.into(), pool.clone());
        Ok(Some(pool))
    }

    fn search(&self, pool: &Arc<Pool>) -> Outcome {
        let mut found = Vec::new();
        for id in self.own_families(pool)? {
            let dir = pool.family_dir(id);
            if self.registry.slot(id).is_some() {
                return refuse(format!("{} is in another pool too", dir.display()));
            }
            match self.adopt(pool, id).and_then(|()| self.identify(pool, id)) {
                Ok(family) => found.push(family),
                Err(error) => tracing::error!("{} is not served: {error}", dir.display()),
            }
        }
        self.check_not_held(found.iter().flat_map(|(_, roster)| &roster.members).map(|it| it.id))?;
        found.into_iter().for_each(|(slot, roster)| self.registry.record(&slot, roster));
        Ok(())
    }

    /// Leaves out other servers' families, and those that are between two owners.
    fn own_families(&self, pool: &Pool) -> crate::Result<Vec<FamilyId>> {
        let complain = |error: &_| tracing::error!("a family is not served: {error}");
        let is_own = |id: &FamilyId| {
            owner::is_for(self.owner(), pool, *id).inspect_err(complain).unwrap_or(false)
        };
        Ok(pool.families()?.into_iter().filter(is_own).collect())
    }

    /// Gives the family a record if it has none, before another server adds the pool.
    fn adopt(&self, pool: &Pool, id: FamilyId) -> crate::Result<()> {
        if Ownership::read(&pool.family_dir(id))?.is_some_and(|it| it.owner == Some(self.owner())) {
            return Ok(());
        }
        owner::lock_as(self.owner(), pool, id).map(drop)
    }

    pub(super) fn check_not_held(&self, mut ids: impl Iterator<Item = FilesetId>) -> Outcome {
        let mut met = HashSet::new();
        let twice = ids.find(|id| !met.insert(*id) || self.registry.find(*id).is_ok());
        twice.map_or(Ok(()), |id| refuse(format!("this server would hold {id} twice")))
    }

    pub(super) fn identify(
        &self,
        pool: &Arc<Pool>,
        id: FamilyId,
    ) -> crate::Result<(Arc<Slot>, Roster)> {
        let (slot, dir) = (Slot::new(&self.registry.server, pool, id)?, pool.family_dir(id));
        slot.needs_visit.store(needs_visit(&dir), Relaxed);
        let mut roster = read_roster(&dir);
        if roster.is_none() {
            registry::settle(&slot, slot.family()?, |found| roster = Some(found))?;
        }
        Ok((slot, roster.unwrap_or_default()))
    }

    /// Refused while the pool holds anything of this server's, or a placement rule names it.
    pub fn remove_pool(&self, name: &str) -> Result<(), StorageError> {
        let _changing = self.registry.pool_use.write();
        let Ok(pool) = self.registry.server.pools.get(name) else { return Ok(()) };
        self.detach(&pool).doing(|| format!("remove pool {name:?}"))
    }

    fn detach(&self, pool: &Arc<Pool>) -> Outcome {
        let server = &self.registry.server;
        let ruled = |_: &_, it: &Roster| it.pools.contains(&pool.name).then(|| it.members[0].id);
        if let Some(family) = self.own_families(pool)?.first() {
            return refuse(format!("it holds filesets, in {}", pool.family_dir(*family).display()));
        } else if let Some(id) = self.registry.each_family(ruled).first() {
            return refuse(format!(
                "a placement rule of {id}, or of a fileset kept with it, names it"
            ));
        }
        for family in server.open_families() {
            family.flush(&family.keeper.lock())?;
        }
        let pools = self.attached_pools();
        // A pool that cannot be listed still has the families that are being served from it.
        let mut own = self.registry.each_family(|slot, _| Some(slot.id));
        own.extend(pools.iter().flat_map(|home| self.own_families(home).unwrap_or_default()));
        // Under the lock, no write that still follows an old rule can find the pool.
        let mut pools = server.pools.0.write();
        if holds_blocks_of(pool, &own)? {
            return refuse("it holds data that placement rules sent there");
        }
        pools.remove(&pool.name);
        drop(pools);
        Ok(pool.leave()?)
    }

    /// For a pool whose disk has failed: its open families drop what they have in memory and close
    /// their files, and are opened from the disk when they are next used. This does no I/O.
    pub fn abandon_pool(&self, name: &str, cause: &str) {
        let slots = self.registry.server.open_slots();
        for family in slots.iter().filter(|it| it.home.name == name).filter_map(|it| it.if_open()) {
            family.health.fail(crate::Error::Io(cause.into()));
        }
    }

    /// The names and directories of the pools.
    pub fn pools(&self) -> Vec<(String, PathBuf)> {
        let pools = self.registry.server.pools.0.read();
        pools.values().map(|pool| (pool.name.clone(), pool.dir.clone())).collect()
    }

    /// The pool's file system. `available_bytes` is what filesets may still take.
    pub fn pool_usage(&self, name: &str) -> Result<Usage, StorageError> {
        let usage = self.pool(name).and_then(|pool| Ok(pool.usage()?));
        usage.doing(|| format!("measure pool {name:?}"))
    }

    /// The filesets and snapshots whose home is the pool, by id.
    pub fn list(&self, pool: &str) -> Result<Vec<Listed>, StorageError> {
        self.pool(pool).doing(|| format!("list pool {pool:?}"))?;
        let of_pool =
            |slot: &Arc<Slot>, it: &Roster| (slot.home.name == pool).then(|| it.members.clone());
        let mut listed = self.registry.each_family(of_pool).concat();
        listed.sort_by_key(|listed| listed.id);
        Ok(listed)
    }

    pub(super) fn attached_pools(&self) -> Vec<Arc<Pool>> {
        self.registry.server.pools.0.read().values().cloned().collect()
    }

    pub(super) fn pool(&self, name: &str) -> Outcome<Arc<Pool>> {
        self.registry.server.pools.get(name).or_else(|error| refuse(error.to_string()))
    }
}

fn holds_blocks_of(pool: &Pool, families: &[FamilyId]) -> crate::Result<bool> {
    for &id in families {
        if !names_in(&pool.blocks_dir(id))?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}
