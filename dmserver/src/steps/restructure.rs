//! The steps that restore, promote or demote a replicated fileset, which the job has paused.

use celldb::{Outcome, Place};
use fileset::managed::{Cause, Restructuring};
use fileset::{Error, FilesetId, ObjectRef};

use super::Worker;
use super::boundaries::{check_closed, clear_place};
use crate::replicated::{Group, MemberState, Restructure};

impl Worker {
    pub(super) fn is_replicated(&self, id: FilesetId) -> bool {
        self.record(id).is_some_and(|record| record.copies.is_some())
    }

    /// Runs `work` until it is no longer busy, each time with the fileset's present group.
    pub(super) fn with_group<T>(
        &self,
        id: FilesetId,
        work: impl Fn(&Group) -> Result<T, Cause>,
    ) -> Result<T, String> {
        self.patiently(|| match self.node.group(&self.member, id) {
            Some(group) => work(&group),
            None if self.is_replicated(id) => Err(Error::Busy.into()),
            None => {
                Err(Cause::Refused("the fileset has lost its other locations; try again".into()))
            }
        })
    }

    /// Returns when every member has made the change, and says which they are.
    fn restructure(
        &self,
        id: FilesetId,
        request: impl Fn(&Group) -> Result<Restructure, Cause>,
    ) -> Result<Outcome, String> {
        let has_it = |member: &MemberState| member.restructured_by == Some(self.job);
        let made = self.with_group(id, |group| {
            if !group.poll_members()?.iter().any(has_it) {
                group.restructure(request(group)?)?;
            }
            let members = Some(group.poll_members()?).filter(|all| all.iter().all(has_it));
            Ok(Outcome::Members(members.ok_or(Error::Busy)?.iter().map(|it| it.server).collect()))
        });
        // The other servers may have been removed meanwhile, before or after the change was made.
        if made.is_err() && !self.is_replicated(id) && self.is_still_wanted() {
            self.perform()
        } else {
            made
        }
    }

    fn request(&self, change: Restructuring) -> Restructure {
        Restructure { job: self.job, change, child_state: None, moved_tenures: Vec::new() }
    }

    pub(super) fn restore_copies(
        &self,
        id: FilesetId,
        snapshot: FilesetId,
    ) -> Result<Outcome, String> {
        let change = Restructuring::Restore { snapshot, request: self.job.0 };
        self.restructure(id, |_| Ok(self.request(change.clone())))
    }

    pub(super) fn split_copies(
        &self,
        parent: FilesetId,
        dir: ObjectRef,
        child: FilesetId,
    ) -> Result<Outcome, String> {
        let change = Restructuring::Promote { dir, child, records: Vec::new() };
        self.restructure(parent, |_| Ok(self.request(change.clone())))
    }

    pub(super) fn merge_copies(
        &self,
        child: FilesetId,
        place: &Place,
        force: bool,
    ) -> Result<Outcome, String> {
        let parent = place.within.ok_or("it is not mounted inside a fileset")?;
        self.restructure(parent, |parent| {
            let group = self.node.group(&self.member, child).ok_or(Error::Busy)?;
            // After the first poll the child takes no more updates. The second gives them all to each member.
            group.poll_members()?;
            let position = group.catch_up().and_then(|()| group.applied())?;
            let members = group.poll_members()?;
            check_closed(members.iter().map(|it| it.open_files).sum(), force)
                .map_err(Cause::Refused)?;
            let store = parent.store_for_job().ok_or(Error::Busy)?;
            let (dir, name) = clear_place(&*store, place, true).map_err(Cause::Refused)?;
            let child_state = Some((members.iter().map(|it| it.server).collect(), position));
            Ok(Restructure {
                child_state,
                ..self.request(Restructuring::Demote { child, dir, name })
            })
        })
    }
}
