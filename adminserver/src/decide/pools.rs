//! The directories in which servers keep data.

use std::path::Path;

use celldb::{
    Action, Directory, Fileset, Location, Outcome, Record, Server, ServerId, default_pool,
};
use names::Label;

use super::{Plan, Result, refuse};

impl Plan<'_> {
    pub(super) fn add_pool(&mut self, name: &Label, path: &Path, on: &Label) -> Result<()> {
        let mut server = self.server(on)?;
        if *name == default_pool() || server.pools.contains_key(name) {
            refuse!("{on} has a pool {name} already; choose another name");
        }
        let directory = self.directory(server.id, path, Action::PreparePool(path.into()))?;
        server.pools.insert(name.clone(), directory);
        self.db.put(Record::Server(server));
        Ok(())
    }

    /// Has a server look at a directory, and checks that nothing else uses it.
    pub(super) fn directory(
        &self,
        server: ServerId,
        path: &Path,
        action: Action,
    ) -> Result<Directory> {
        if !path.is_absolute() {
            refuse!(
                "{path:?} is a directory on {}, so it must begin with a slash",
                self.db.server_name(server)
            );
        }
        let Outcome::Directory(directory) = self.step(server, action)? else {
            refuse!("the server did not find {path:?}")
        };
        self.db.check_unused(server, &directory)?;
        Ok(directory)
    }

    pub(super) fn remove_pool(&mut self, name: &Label, on: &Label) -> Result<()> {
        let mut server = self.server(on)?;
        if *name == default_pool() {
            refuse!("the pool {name} is part of the state directory, and cannot be removed");
        }
        check_pool(&server, name)?;
        let uses_it = |f: &&Fileset| {
            f.location_on(server.id).and_then(Location::pool) == Some(name)
                || f.managed.placement.iter().any(|rule| rule.pool == *name)
        };
        if let Some(user) = self.db.filesets_on(server.id).find(uses_it) {
            refuse!(
                "the fileset {} uses the pool {name}; destroy it, or change its placement, first",
                user.name
            );
        }
        self.step(server.id, Action::ReleasePool(name.clone()))?;
        server.pools.remove(name);
        self.db.put(Record::Server(server));
        Ok(())
    }
}

pub(super) fn check_pool(server: &Server, pool: &Label) -> Result<()> {
    if *pool != default_pool() && !server.pools.contains_key(pool) {
        refuse!("{} has no pool {pool}; `glamour-admin pool list` shows them", server.name);
    }
    Ok(())
}

pub(super) fn check_placement(fileset: &Fileset, server: &Server) -> Result<()> {
    fileset.managed.placement.iter().try_for_each(|rule| check_pool(server, &rule.pool))
}
