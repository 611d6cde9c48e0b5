//! Changes to a managed fileset, whether or not it is replicated.

use celldb::{Files, Placement};
use fileset::FilesetId;
use fileset::managed::{Cause, PlacementRule};

use super::Node;
use crate::Member;

impl Node {
    pub(crate) fn snapshot(
        &self,
        member: &Member,
        fileset: FilesetId,
        id: FilesetId,
    ) -> Result<(), Cause> {
        match self.group(member, fileset) {
            Some(group) => Ok(group.snapshot(id)?),
            None => self.storage.snapshot(fileset, id).map_err(|error| error.cause),
        }
    }

    pub(crate) fn destroy_snapshot(&self, member: &Member, id: FilesetId) -> Result<(), Cause> {
        match self.storage.origin_of(id).and_then(|fileset| self.group(member, fileset)) {
            Some(group) => Ok(group.forget_snapshot(id)?),
            None => self.storage.destroy_snapshot(id).map_err(|error| error.cause),
        }
    }

    /// Applies what the database says now, so the order in which jobs do this does not matter.
    pub(crate) fn configure(&self, member: &Member, id: FilesetId) -> Result<(), Cause> {
        let (_alone, database) = (self.configuring.lock(), member.database());
        let Some(managed) = database.filesets.get(&id).map(|it| &it.managed) else { return Ok(()) };
        let rule = |Placement { files, pool }: &Placement| {
            let pool = self.use_pool(member, pool).map_err(Cause::Refused)?;
            Ok(match files {
                Files::LargerThan(size) => PlacementRule::LargerThan { size_bytes: size.0, pool },
                Files::Named(pattern) => PlacementRule::Named { pattern: pattern.clone(), pool },
            })
        };
        let rules = managed.placement.iter().map(rule).collect::<Result<Vec<_>, Cause>>()?;
        let given = self.storage.set_quota(id, managed.quota_bytes);
        given.and_then(|()| self.storage.set_placement(id, &rules)).map_err(|error| error.cause)
    }
}
