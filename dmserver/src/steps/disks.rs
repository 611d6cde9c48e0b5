//! The steps that make this server's directories into exports and pools, and give pools up.

use std::path::Path;

use celldb::Outcome;
use names::Label;

use super::Worker;
use crate::directories;
use crate::pools::{self, storage_name};
use crate::state_dir::make_private_dir;

impl Worker {
    pub(super) fn inspect_export(&self, path: &Path) -> Result<Outcome, String> {
        let directory = directories::inspect_export(path, self.node.state.path())?;
        self.node
            .check_other_cells(&self.member, &directory)
            .map(|()| Outcome::Directory(directory))
    }

    pub(super) fn release_pool(&self, pool: &Label) -> Result<(), String> {
        let name = storage_name(&self.member, pool);
        let is_open = self.node.storage.pools().iter().any(|(open, _)| *open == name);
        if is_open {
            self.storage(|storage| storage.tidy().and_then(|()| storage.remove_pool(&name)))
        } else {
            Ok(())
        }
    }

    pub(super) fn prepare_pool(&self, path: &Path) -> Result<Outcome, String> {
        let refuse =
            |cause: std::io::Error| format!("cannot use {} as a pool: {cause}", path.display());
        let check = |directory: &celldb::Directory| {
            let database = self.member.database();
            database.check_unused(self.member.id, directory)?;
            self.node.check_other_cells(&self.member, directory)
        };
        // Before it is made, so that a refusal leaves nothing in someone's export.
        let existing = path.ancestors().find(|above| above.exists()).unwrap_or(path);
        let mut planned = directories::inspect(existing).map_err(refuse)?;
        planned.path.extend(path.strip_prefix(existing).into_iter().flatten());
        check(&planned)?;
        if planned.path.starts_with(self.node.state.path())
            || self.node.state.path().starts_with(&planned.path) && path.exists()
        {
            return Err(format!(
                "cannot use {} as a pool: it overlaps the state directory",
                path.display()
            ));
        }
        make_private_dir(path).map_err(refuse)?;
        pools::mark(path).map_err(refuse)?;
        directories::inspect(path).map(Outcome::Directory).map_err(refuse)
    }
}
