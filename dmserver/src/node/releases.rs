//! A replica's releases on this server: frees those that are no longer needed, and reports one that is lost.

use std::error::Error;

use celldb::{Action, Change, Fileset, Replica, Step};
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

    /// A location that has lost its release, or whose metadata is damaged, is copied again from another.
    pub(super) fn report_lost_releases(&self, member: &Member) {
        let database = member.database();
        for replica in database.filesets_on(member.id).filter(|it| it.replica.is_some()) {
            if let Err(cause) = self.report_if_lost(member, replica) {
                tracing::debug!("cannot have {} copied again yet: {cause}", replica.name);
            }
        }
    }

    fn report_if_lost(
        &self,
        member: &Member,
        replica: &Fileset,
    ) -> Result<(), Box<dyn Error + Send + Sync>> {
        let location = replica.location_on(member.id);
        let Some((location, release)) = location.and_then(|at| Some((at, at.release?))) else {
            return Ok(());
        };
        let is_damaged = self.storage.is_damaged(replica.id);
        let is_lost = || self.storage.store(copy_of(replica.id, release)).is_none();
        if !is_damaged && !is_lost() || replica.offered().all(|at| at.server == member.id) {
            return Ok(());
        }
        // A pool that is not open may yet show the release.
        location.pool().map(|pool| self.use_pool(member, pool)).transpose()?;
        if is_damaged || is_lost() {
            let name = replica.name.clone();
            self.running.wait().1.submit(
                member,
                None,
                Change::LoseRelease { name, on: member.id, release },
            )?;
            tracing::error!(
                "this location of {} is lost or damaged, and will be copied again",
                replica.name
            );
        }
        Ok(())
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
        let is_copying =
            |step: &Step| matches!(&step.action, Action::Spread(it) if it.replica == replica.id);
        let Some(replica) = database.filesets.get(&replica.id).filter(|_| stored.len() > 1) else {
            return Ok(());
        };
        if database.pending_steps().any(|(_, step)| is_copying(step))
            || database.jobs_releasing(replica.id).next().is_some()
        {
            return Ok(());
        }
        let located = replica.locations.iter().filter_map(|location| location.release);
        let needed = located.chain(released.releases_in_use()).map(|it| copy_of(replica.id, it));
        let needed = Vec::from_iter(needed);
        let mut spent = stored.into_iter().filter(|id| !needed.contains(id));
        spent.try_for_each(|id| self.storage.destroy_snapshot(id))
    }
}
