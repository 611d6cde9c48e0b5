//! Frees the releases that a replica's source and locations no longer need.

use celldb::{Action, Fileset, Replica, Step};
use transfer::copy_of;

use super::Node;
use crate::Member;

impl Node {
    pub(super) fn free_old_releases(&self, member: &Member) {
        for replica in member.database().filesets.values() {
            let Some(Replica { previous, .. }) = replica.replica else { continue };
            let at_source = previous.map_or(Ok(()), |id| self.destroy_snapshot(member, id));
            let here = self.free_releases_of(member, replica).map_err(|error| error.cause);
            if let Err(cause) = at_source.and(here) {
                tracing::warn!("cannot free the old releases of {}: {cause}", replica.name);
            }
        }
    }

    /// A release is kept while any location has it, as the base from which that one catches up.
    fn free_releases_of(
        &self,
        member: &Member,
        replica: &Fileset,
    ) -> Result<(), fileset::managed::StorageError> {
        let Some(released) = self.held(member, replica.id).and_then(|held| held.released) else {
            return Ok(());
        };
        // First the list and then the database, which knows of every job that has made one of them.
        let (stored, database) = (self.storage.snapshots_of(replica.id), member.database());
        let is_copying = |step: &Step| {
            step.action.releases(replica.id)
                || matches!(&step.action, Action::Spread(it) if it.replica == replica.id)
        };
        let Some(replica) = database.filesets.get(&replica.id).filter(|_| stored.len() > 1) else {
            return Ok(());
        };
        if database.pending_steps().any(|(_, step)| is_copying(step)) {
            return Ok(());
        }
        let located = replica.locations.iter().filter_map(|location| location.release);
        let needed = located.chain(released.releases_in_use()).map(|it| copy_of(replica.id, it));
        let needed = Vec::from_iter(needed);
        let mut spent = stored.into_iter().filter(|id| !needed.contains(id));
        spent.try_for_each(|id| self.storage.destroy_snapshot(id))
    }
}
