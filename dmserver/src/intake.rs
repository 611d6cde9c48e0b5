//! Takes in the copies that other servers, or this one, send for a job.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use celldb::{Action, Database, Destination, JobId, ServerId, Spread, Step};
use fileset::{FilesetId, ObjectRef, ObjectSpace};
use names::Label;
use parking_lot::{Mutex, RwLock};
use peer::Refusal;

use crate::messages::{Appraisal, Appraise, Consignment, Contents};
use crate::pools::storage_name;
use crate::{Member, Node, replicated};

/// For this server's copy of the database to show a job that the sender's does.
const LAG: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Intake {
    receiver: transfer::Receiver,
    /// Read while something is taken in for a fileset.
    locks: Mutex<HashMap<FilesetId, Arc<RwLock<()>>>>,
}

impl Intake {
    fn lock(&self, id: FilesetId) -> Arc<RwLock<()>> {
        let mut locks = self.locks.lock();
        locks.retain(|_, lock| Arc::strong_count(lock) > 1);
        locks.entry(id).or_default().clone()
    }

    /// Runs `work` when all that was let in for the fileset under an older database has been dealt with.
    pub(crate) fn after_deliveries<T>(&self, id: FilesetId, work: impl FnOnce() -> T) -> T {
        let lock = self.lock(id);
        let _alone = lock.write();
        self.receiver.forget(id);
        work()
    }
}

/// The step under way of the job, and the pool into which it brings the fileset to that server.
fn delivery(database: &Database, job: JobId, id: FilesetId, to: ServerId) -> Option<(Step, Label)> {
    let step = database.jobs.get(&job)?.pending.first()?;
    let named = |it: &Destination| (it.server == to).then(|| it.pool.clone());
    let located = || database.filesets.get(&id)?.location_on(to)?.pool().cloned();
    let pool = match &step.action {
        Action::Move(it) if it.fileset == id => named(&it.route.to),
        Action::Capture(it) if it.replica == id => it.first.as_ref().map_or_else(located, named),
        Action::Spread(Spread { replica, to, .. }) if *replica == id => {
            to.as_ref().map_or_else(located, named)
        }
        Action::Withdraw(replica) if *replica == id => located(),
        _ => None,
    };
    Some((step.clone(), pool?))
}

impl Node {
    pub(crate) fn appraise(
        &self,
        member: &Member,
        Appraise { pool, offer }: Appraise,
    ) -> Result<Appraisal, String> {
        let pools = self.pools(member, &member.database()).into_iter().map(|(name, _)| name);
        let seen = offer.and_then(|offer| self.storage.sees(&offer));
        let shared = pools.into_iter().find(|name| Some(storage_name(member, name)) == seen);
        let usage = self.storage.pool_usage(&self.use_pool(member, &pool)?);
        Ok(Appraisal {
            available_bytes: usage.map_err(|it| it.cause.to_string())?.available_bytes,
            shared,
        })
    }

    /// Nothing is let in unless a job asks for it, so a sender that lags cannot touch a fileset in use.
    pub(crate) fn take_in(
        &self,
        member: &Member,
        sent: &Consignment,
        payload: Bytes,
    ) -> Result<Bytes, Refusal> {
        let find = |database: &Database| delivery(database, sent.job, sent.fileset, member.id);
        member.wait_for_database(LAG, |database| find(database).is_some());
        let lock = self.intake.lock(sent.fileset);
        let _shared = lock.read();
        let unwanted = || Refusal::Unavailable("it has not heard of the job".into());
        let (step, pool) = find(&member.database()).ok_or_else(unwanted)?;
        match sent.contents {
            Contents::Files => {
                let pool = self.use_pool(member, &pool).map_err(Refusal::Refused)?;
                if self.is_unusable_target(member, sent.fileset, &step) {
                    replicated::set_aside(&self.storage, sent.fileset)
                        .map_err(|cause| Refusal::Refused(cause.to_string()))?;
                }
                Ok(self.intake.receiver.handle(&self.storage, sent.fileset, &pool, payload))
            }
            Contents::Clients => self.take_clients(member, sent.fileset, &step, payload),
        }
    }

    /// Whether what this server has of the fileset is damaged, or is left from a
    /// time when it was one of several locations. Neither may be the base of a new copy.
    fn is_unusable_target(&self, member: &Member, id: FilesetId, step: &Step) -> bool {
        let is_served = || {
            let database = member.database();
            let own = database.filesets.get(&id).and_then(|it| it.copy_on(member.id));
            own.is_some_and(|at| at.release.is_some())
        };
        let has_journal = || self.storage.journal_dir(id).is_some_and(|dir| dir.exists());
        // A new release from the source is the only cure for a replica with one location.
        self.storage.is_damaged(id) && (matches!(step.action, Action::Capture(_)) || !is_served())
            || matches!(step.action, Action::Move(_)) && has_journal()
    }

    fn take_clients(
        &self,
        member: &Member,
        id: FilesetId,
        step: &Step,
        parcel: Bytes,
    ) -> Result<Bytes, Refusal> {
        let nfs = self.nfs().ok_or_else(|| Refusal::Unavailable("it is starting".into()))?;
        let unpack = |belongs: nfs4d::Belongs| {
            nfs.unpack(id, parcel.clone(), belongs).map_err(|it| Refusal::Refused(it.to_string()))
        };
        match &step.action {
            Action::Move(it) if it.route.offer.is_some() => unpack(&|_, _| true),
            Action::Move(_) => {
                let store = self
                    .storage
                    .store(id)
                    .ok_or_else(|| Refusal::Unavailable("it has no copy".into()))?;
                let is_own = step.server == member.id;
                let has = |space: ObjectSpace, object: ObjectRef| {
                    space != store.space() || self.storage.holds(id, object)
                };
                let receipt = if is_own { Bytes::new() } else { unpack(&has)? };
                // Files that have no name last only if they are retained before the import ends.
                nfs.retain_in(id, &store, is_own);
                self.storage
                    .finish_import(id)
                    .map_err(|it| Refusal::Refused(it.cause.to_string()))?;
                Ok(receipt)
            }
            _ => {
                let store = self.store(member, id).map_err(Refusal::Unavailable)?;
                let (group, unsettled) = (self.group(member, id), || {
                    Refusal::Unavailable("its view is changing".into())
                });
                group.iter().try_for_each(|group| group.catch_up().map_err(|_| unsettled()))?;
                if group.as_ref().is_some_and(|it| it.awaits_reclaims(step.server)) {
                    return Err(Refusal::Unavailable("clients have yet to reclaim".into()));
                }
                let belongs =
                    |space, object| match group.as_ref().filter(|_| space == store.space()) {
                        Some(group) => {
                            self.storage.holds(id, object) && !group.has_lost(object, step.server)
                        }
                        None => true,
                    };
                let own = group.as_ref().and_then(|it| it.own_copy()).unwrap_or(store.clone());
                let bring = || unpack(&belongs).inspect(|_| nfs.retain_in(id, &own, false));
                let receipt = match &group {
                    Some(group) => group.announce_tenures(bring).ok_or_else(unsettled)??,
                    None => bring()?,
                };
                nfs.welcome(id);
                Ok(receipt)
            }
        }
    }
}
