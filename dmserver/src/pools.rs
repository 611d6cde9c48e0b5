//! Keeps the managed storage's pools in step with the cells' databases.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use celldb::{Database, default_pool};
use names::Label;

use crate::{Member, Node};

/// Tells a pool from the empty directory on which its disk is not mounted.
const MARKER: &str = "glamour-pool";

/// One storage serves all of a server's cells, which share only the default pool.
pub(crate) fn storage_name(member: &Member, pool: &Label) -> String {
    if *pool == default_pool() { pool.to_string() } else { format!("{pool}@{}", member.cell.name) }
}

impl Node {
    /// This server's pools in a cell, the default first.
    pub(crate) fn pools(&self, member: &Member, database: &Database) -> Vec<(Label, PathBuf)> {
        let added = database.servers.get(&member.id).into_iter().flat_map(|own| &own.pools);
        let added = added.map(|(name, directory)| (name.clone(), directory.path.clone()));
        std::iter::once((default_pool(), self.state.default_pool())).chain(added).collect()
    }

    /// Opens the pools that are wanted and closes those that no longer are. Returns why some cannot be used.
    pub(crate) fn update_pools(
        &self,
        member: &Member,
        database: &Database,
    ) -> BTreeMap<Label, String> {
        let (wanted, open) = (self.pools(member, database), self.storage.pools());
        let suffix = format!("@{}", member.cell.name);
        let is_wanted =
            |name: &String| wanted.iter().any(|(pool, _)| storage_name(member, pool) == *name);
        for (name, dir) in
            open.iter().filter(|(name, _)| name.ends_with(&suffix) && !is_wanted(name))
        {
            // It was empty when its removal was agreed. If it is no longer, its data stays readable.
            if self.disks.fault(dir).is_none() {
                let _ = self.storage.remove_pool(name);
            }
        }
        let cells = Vec::from_iter(self.members().iter().map(|it| self.pools(it, &it.database())));
        self.disks.retain(|dir| {
            dir == self.state.path() || cells.iter().flatten().chain(&wanted).any(|it| it.1 == dir)
        });
        // An open pool takes room for its reserve, which a server that only serves in place has no use for.
        let is_unused = |pool: &Label, dir: &PathBuf| {
            *pool == default_pool()
                && !self.is_open(member, pool)
                && (self.state_disk_fault().is_some()
                    || dir.read_dir().is_ok_and(|mut all| all.next().is_none()))
        };
        let used = wanted.iter().filter(|(pool, dir)| !is_unused(pool, dir));
        let add = |pool, dir: &PathBuf| self.open_pool(member, pool, dir);
        used.filter_map(|(pool, dir)| Some((pool.clone(), add(pool, dir).err()?))).collect()
    }

    fn is_open(&self, member: &Member, pool: &Label) -> bool {
        self.storage.pools().iter().any(|(name, _)| *name == storage_name(member, pool))
    }

    /// What the last probe of the pool, which is in `dir`, has found wrong. Does no I/O.
    pub(crate) fn pool_fault(&self, member: &Member, pool: &Label, dir: &Path) -> Option<String> {
        let cause = self.disks.fault(dir)?.cause;
        Some(match self.is_open(member, pool) {
            true => format!("the pool {pool} has failed: {cause}"),
            false => format!("cannot open the pool {pool}: {cause}"),
        })
    }

    /// Fails for a pool whose disk has failed, even if it is open.
    fn open_pool(&self, member: &Member, pool: &Label, dir: &Path) -> Result<(), String> {
        let marker = (*pool != default_pool()).then(|| dir.join(MARKER));
        let watched = self.disks.watch(dir, marker);
        watched.map_err(|cause| format!("cannot start to probe the pool {pool}: {cause}"))?;
        match self.pool_fault(member, pool, dir) {
            Some(fault) => Err(fault),
            None if self.is_open(member, pool) => Ok(()),
            None => {
                self.storage.add_pool(&storage_name(member, pool), dir).map_err(|it| it.to_string())
            }
        }
    }

    /// Opens a pool that is about to get data, and returns the storage's name for it.
    pub(crate) fn use_pool(&self, member: &Member, pool: &Label) -> Result<String, String> {
        let pools = self.pools(member, &member.database());
        let (_, dir) = pools
            .iter()
            .find(|(name, _)| name == pool)
            .ok_or_else(|| format!("there is no pool {pool}"))?;
        self.open_pool(member, pool, dir).map(|()| storage_name(member, pool))
    }
}

/// Makes an empty directory a pool. One that is a pool already stays as it is.
pub(crate) fn mark(dir: &Path) -> io::Result<()> {
    if dir.join(MARKER).exists() {
        return Ok(());
    }
    if dir.read_dir()?.any(|entry| !entry.is_ok_and(|entry| entry.file_name() == "lost+found")) {
        return Err(io::Error::other("it is not empty; name a new directory inside it"));
    }
    OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(dir.join(MARKER))?
        .sync_all()?;
    File::open(dir)?.sync_all()
}
