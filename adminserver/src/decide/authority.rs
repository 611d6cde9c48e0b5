//! What a read-only or confined administrator may do.

use celldb::{Admin, Authority, Change, Database, Fileset, Key, Place, Record};
use names::{CellPath, Label};

use super::{Plan, Result, refuse};

pub(crate) fn covers_path(authority: &Authority, path: &CellPath) -> bool {
    authority.subtree.as_ref().is_none_or(|subtree| path.starts_with(subtree))
}

/// A fileset that can also be seen outside the subtree is not the subtree's alone.
pub(crate) fn covers_fileset(
    authority: &Authority,
    database: &Database,
    fileset: &Fileset,
) -> bool {
    authority.subtree.is_none()
        || database.paths_of(fileset.id).is_some_and(|paths| match paths.is_empty() {
            true => fileset.keeper.as_ref().is_some_and(|keeper| covers_path(authority, keeper)),
            false => paths.iter().all(|path| covers_path(authority, path)),
        })
}

impl Plan<'_> {
    pub(super) fn check_kind_of_change(&self) -> Result<()> {
        let Authority { read_only, subtree } = &self.job.authority;
        // The others reach the servers themselves: their directories, files and keys.
        let stays_in_the_namespace = match &self.job.change {
            Change::Destroy { .. }
            | Change::Set { .. }
            | Change::Mount { .. }
            | Change::Unmount { .. }
            | Change::Create { .. }
            | Change::PromotePath { .. }
            | Change::Demote { .. }
            | Change::Snapshot(_)
            | Change::DestroySnapshot(_)
            | Change::Restore(_)
            | Change::Fork { .. }
            | Change::Replica { .. }
            | Change::Release { .. }
            | Change::AddSchedule { .. }
            | Change::RemoveSchedule { .. }
            | Change::Check(Some(_))
            | Change::Cancel(_) => true,
            Change::MountExternal { reference, .. } => !reference.reads_local_files(),
            _ => false,
        };
        match subtree {
            _ if *read_only && !matches!(self.job.change, Change::Check(_)) => {
                refuse!("your credential is read-only")
            }
            Some(subtree) if !stays_in_the_namespace => {
                refuse!(
                    "your credential is confined to {subtree}, and that needs an administrator of the whole cell"
                )
            }
            _ => Ok(()),
        }
    }

    pub(super) fn check_fileset_authority(&self, fileset: &Fileset) -> Result<()> {
        match &self.job.authority.subtree {
            Some(subtree) if !covers_fileset(&self.job.authority, &self.db, fileset) => {
                refuse!(
                    "your credential is confined to {subtree}, and {} does not lie wholly within it",
                    fileset.name
                )
            }
            _ => Ok(()),
        }
    }

    /// A junction shows at every path that leads to its place, not only at the one that was given.
    pub(super) fn check_place_authority(&self, place: &Place, given: &CellPath) -> Result<()> {
        let Some(subtree) = &self.job.authority.subtree else { return Ok(()) };
        let paths = self.db.paths_to(place).filter(|paths| !paths.is_empty());
        if !paths.is_some_and(|paths| paths.iter().all(|path| path.starts_with(subtree))) {
            refuse!(
                "your credential is confined to {subtree}, and a change at {given} would show outside it"
            );
        }
        Ok(())
    }

    pub(super) fn add_admin(&mut self, admin: &Admin) -> Result<()> {
        if self.db.admins.contains_key(&admin.name) {
            refuse!(
                "there is an administrator {} already; remove that one first, or choose another name",
                admin.name
            );
        }
        if self.db.admins.values().any(|other| other.key == admin.key)
            || self.db.servers.values().any(|s| s.key == admin.key)
        {
            refuse!("that key is in use");
        }
        self.db.put(Record::Admin(admin.clone()));
        Ok(())
    }

    pub(super) fn remove_admin(&mut self, name: &Label) -> Result<()> {
        if !self.db.admins.contains_key(name) {
            refuse!("there is no administrator {name}; `glamour-admin admin list` shows them");
        }
        self.db.delete(Key::Admin(name.clone()));
        self.enforce_everywhere();
        Ok(())
    }
}
