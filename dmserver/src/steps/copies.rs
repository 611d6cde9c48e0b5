//! The steps by which locations come, go and are compared.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use celldb::{Fileset, Join, Outcome, Problem, ServerId};
use fileset::managed::Cause;
use fileset::{FilesetId, ObjectSpace};
use nfs4d::Holder;
use replication::Proposal;

use super::Worker;
use crate::messages::Contents;
use crate::replicated::{Finding, Group};

const RECHECK: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_millis(500);

impl Worker {
    /// The fileset's group does the work, as it would for any location that is behind.
    pub(super) fn join(&self, join: &Join) -> Result<Outcome, String> {
        let me = self.member.id;
        loop {
            let record = self.record(join.fileset).filter(|it| it.location_on(me).is_some());
            let record = record.ok_or("the location has been removed")?;
            let group = self.node.group(&self.member, record.id);
            let (traffic, trouble) = group.as_ref().map(|it| it.fetched()).unwrap_or_default();
            if has_joined(&record, me, join.replaces)
                && group.as_ref().is_none_or(|it| it.is_serving())
            {
                return Ok(Outcome::Copied { reached: vec![me], traffic });
            }
            let (name, here) = (&record.name, self.node.identity().name);
            self.gauge.say(match group.and_then(|it| it.failure()).or(trouble) {
                Some(cause) => format!("trying again to copy {name} to {here}: {cause}"),
                None if record.offered().any(|at| !self.answers(at.server)) => format!(
                    "waiting for locations of {name} that do not answer, to bring {here} into its view"
                ),
                None => format!("copying {name} to {here}"),
            });
            self.gauge.activity.lock().traffic = Some(traffic);
            self.pause(RECHECK)?;
        }
    }

    pub(super) fn compare(&self, id: FilesetId, snapshot: FilesetId) -> Result<Outcome, String> {
        let Some(record) = self.record(id).filter(|_| self.current_group(id).is_ok()) else {
            return Ok(Outcome::Done);
        };
        self.snapshot(id, snapshot)?;
        let findings =
            self.patiently(|| Ok(self.current_group(id)?.compare(snapshot, false)?))?;
        self.destroy_snapshot(snapshot)?;
        let database = self.member.database();
        let problem = |(server, finding): &(ServerId, Finding)| Problem {
            fileset: record.name.to_string(),
            paths: Vec::new(),
            message: finding.describe(*server, &database),
        };
        Ok(Outcome::Problems(findings.iter().map(problem).collect()))
    }

    /// A group that stops is replaced, so one must not be kept across a wait.
    fn current_group(&self, id: FilesetId) -> Result<Arc<Group>, Cause> {
        let left = || Cause::Refused("the fileset has left; try again".into());
        self.node.group(&self.member, id).ok_or_else(left)
    }

    pub(super) fn withdraw(&self, id: FilesetId) -> Result<(), String> {
        let is_leaving = |it: &Fileset| it.leaving.iter().any(|at| at.server == self.member.id);
        while let Some(record) = self.record(id).filter(is_leaving) {
            let heir = record.offered().map(|at| at.server).find(|&to| self.answers(to));
            if heir.is_some_and(|to| self.bequeath(&record, to)) {
                break;
            }
            self.gauge.say(format!(
                "waiting for another location of {} to take its clients",
                record.name
            ));
            self.pause(RETRY)?;
        }
        Ok(())
    }

    /// Returns whether the other server has taken the clients.
    fn bequeath(&self, record: &Fileset, to: ServerId) -> bool {
        let (nfs, id) = (self.node.await_nfs(), record.id);
        let (courier, _closed) = (self.courier(to, id, None), self.node.gate(record).close());
        courier.is_hurried.store(true, Relaxed);
        let own =
            self.node.store(&self.member, id).map_or(ObjectSpace(id.0), |store| store.space());
        let snapshots = record.managed.snapshots.iter().map(|it| ObjectSpace(it.id.0));
        let mut departure = nfs.pack(id, &Vec::from_iter(snapshots.chain([own])), &|_, _| true);
        let receipt = courier.send(Contents::Clients, departure.parcel.clone());
        let is_taken =
            receipt.is_ok_and(|it| nfs.accept_receipt(&mut departure, Holder(to.0), it).is_ok());
        if is_taken {
            self.conclude_and_apply(&Outcome::Done);
            self.see_off(&departure, id);
        }
        is_taken
    }
}

/// Whether the location is current, and the one that it replaces can be done without.
fn has_joined(record: &Fileset, server: ServerId, replaces: Option<ServerId>) -> bool {
    let view = record.copies.as_ref().map(|it| &it.view);
    let is_needed = |old| {
        view.is_some_and(|it| {
            it.locations.contains(&old) && it.decide(&Proposal::Unplace(old)).is_err()
        })
    };
    record.offered().any(|at| at.server == server) && !replaces.is_some_and(is_needed)
}
