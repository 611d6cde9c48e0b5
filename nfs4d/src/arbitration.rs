//! Consults a fileset's [`Arbiter`] before a grant, and keeps this server's tenures true.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use fileset::{ObjectRef, ObjectSpace};
use nfs4_proto::Status;
use parking_lot::{Condvar, Mutex};

use crate::node::Node;
use crate::state::{ClientId, FileKey};
use crate::status::{OrStatus, Result};
use crate::{Arbiter, Lock, Party, Ruling, Server, Tenure, Want};

/// For another request on the same file, which may be waiting for other servers.
const PATIENCE: Duration = Duration::from_secs(2);

/// The files for which a request is dealing with an arbiter, or with the kernel's locks.
#[derive(Default)]
pub(crate) struct Hearings {
    files: Mutex<HashSet<FileKey>>,
    ended: Condvar,
}

pub(crate) struct Hearing<'a>(&'a Hearings, FileKey);

impl Hearings {
    pub(crate) fn begin(&self, file: FileKey) -> Result<Hearing<'_>> {
        let (mut files, deadline) = (self.files.lock(), Instant::now() + PATIENCE);
        self.ended.wait_while_until(&mut files, |files| files.contains(&file), deadline);
        files.insert(file).then(|| Hearing(self, file)).ok_or(Status::Delay)
    }
}

impl Drop for Hearing<'_> {
    fn drop(&mut self) {
        self.0.files.lock().remove(&self.1);
        self.0.ended.notify_all();
    }
}

impl Server {
    /// Runs `grant` unless another server or a local program is in the way, which gives the lock that is, if any.
    pub(crate) fn arbitrate<T>(
        &self,
        node: &Node,
        client: Option<ClientId>,
        (want, is_reclaim): (Want, bool),
        grant: impl FnOnce() -> Result<T>,
    ) -> Result<std::result::Result<T, Option<Lock>>> {
        let Some(arbiter) = node.fileset.arbiter.as_deref() else {
            return match want {
                Want::Lock(lock) | Want::Reclaim(lock) => self.lock_locally(node, lock, grant),
                Want::Share { .. } => grant().map(Ok),
            };
        };
        let file = node.file_key()?;
        let _alone = self.hearings.begin(file)?;
        let party = self.with_state(|state, now| {
            state.tidy_tenures(file, now);
            state.party(client?)
        });
        let ruling = match (want, &party) {
            (_, Some(party)) if is_reclaim => {
                self.adopt(arbiter, file, party, want)?;
                return grant().map(Ok);
            }
            // An open that denies nothing is found here by whoever wants to deny it.
            (Want::Share { access, deny: 0 }, _)
                if arbiter.standing(file.object).doubted & access == 0 =>
            {
                return grant().map(Ok);
            }
            (Want::Share { deny: 0, .. }, _) => arbiter.test(file.object, party.as_ref(), want),
            _ => {
                self.settle_parties(arbiter, file);
                let held = self.with_state(|state, _| {
                    // A client that must reclaim since we looked would seem to hold nothing.
                    let is_same = client.and_then(|id| state.party(id)) == party;
                    is_same.then(|| state.tenure(file, party.as_ref()))
                });
                arbiter.reserve(file.object, party.as_ref(), &held.ok_or(Status::Delay)?, want)
            }
        };
        let outcome = match ruling.or_status()? {
            Ruling::Granted | Ruling::Adopted(_) => {
                let granted = grant();
                // A disk or a pause may have held the grant up until after `revoke_locks`.
                let excludes = !matches!(want, Want::Share { deny: 0, .. });
                if excludes && party.is_none() && arbiter.standing(file.object).may_be_forgotten {
                    self.with_state(|state, _| state.revoke_locks(file));
                    return Err(Status::Delay);
                }
                granted.map(Ok)
            }
            Ruling::Refused(lock) => Ok(Err(lock)),
            Ruling::Lost => Err(Status::Delay),
        };
        self.settle_alone(arbiter, file);
        outcome
    }

    /// With the open and not with its locks, so that a lock which the client has let go of ends too.
    fn adopt(&self, arbiter: &dyn Arbiter, file: FileKey, party: &Party, want: Want) -> Result<()> {
        let id = ClientId(party.record);
        if matches!(want, Want::Share { .. })
            && self.with_state(|state, _| state.begin_adoption(id, file))
        {
            let tenure = match arbiter.adopt(file.object, party).or_status()? {
                Ruling::Adopted(tenure) => Some(tenure),
                _ => None,
            };
            self.with_state(|state, now| state.adopt(id, file, tenure, now));
        }
        Ok(())
    }

    /// After a client has let go of something.
    pub(crate) fn relax(&self, node: &Node) {
        if let (Some(arbiter), Ok(file)) = (node.fileset.arbiter.as_deref(), node.file_key())
            && arbiter.standing(file.object).may_have_tenure
        {
            self.settle_tenure(arbiter, file.space, file.object);
        }
    }

    /// Makes the tenure of a file the truth, and returns whether that has worked. Leases run out
    /// and calls fail, so the arbiter's owner must call this regularly for each tenure.
    pub fn settle_tenure(
        &self,
        arbiter: &dyn Arbiter,
        space: ObjectSpace,
        object: ObjectRef,
    ) -> bool {
        let file = FileKey { space, object };
        self.hearings.begin(file).is_ok_and(|_alone| self.settle_alone(arbiter, file))
    }

    fn settle_alone(&self, arbiter: &dyn Arbiter, file: FileKey) -> bool {
        self.with_state(|state, now| state.tidy_tenures(file, now));
        self.settle_party(arbiter, file, None) && self.settle_parties(arbiter, file)
    }

    fn settle_parties(&self, arbiter: &dyn Arbiter, file: FileKey) -> bool {
        let mut parties = HashSet::<Party>::from_iter(arbiter.parties(file.object));
        parties.extend(self.with_state(|state, _| state.parties_to(file)));
        parties.iter().all(|party| self.settle_party(arbiter, file, Some(party)))
    }

    fn settle_party(&self, arbiter: &dyn Arbiter, file: FileKey, party: Option<&Party>) -> bool {
        // In one step: if the address moved in between, the client would seem to have let go.
        let held = self.with_state(|state, now| {
            let is_kept = party.is_some_and(|party| state.is_reclaimable(file, party, now));
            (!is_kept).then(|| state.tenure(file, party))
        });
        let Some(held) = held else { return true };
        match arbiter.settle(file.object, party, &held) {
            Ok(Ruling::Lost) => {
                self.with_state(|state, _| state.lose_tenure(file, party));
                self.write_journal().is_ok()
                    && arbiter.settle(file.object, party, &Tenure::default()).is_ok()
            }
            settled => settled.is_ok(),
        }
    }

    /// For a location whose tenures the others may soon end. Does no I/O. The clients of service
    /// addresses lose nothing, here and in [`Server::revoke_opens`].
    pub fn revoke_locks(&self, spaces: &[ObjectSpace]) {
        self.with_state(|state, _| {
            state.files_in(spaces).into_iter().for_each(|file| state.revoke_locks(file))
        });
    }

    /// For a location whose clients are forwarded to another from now on. Does no I/O.
    pub fn revoke_opens(&self, spaces: &[ObjectSpace]) {
        self.with_state(|state, _| {
            state.files_in(spaces).into_iter().for_each(|file| state.revoke_opens(file, None))
        });
    }

    /// The files on which clients may hold what keeps others out.
    pub fn tenured_files(&self, space: ObjectSpace) -> Vec<ObjectRef> {
        let files = self.with_state(|state, _| state.tenured_files(space));
        files.into_iter().map(|file| file.object).collect()
    }

    /// Whether clients may yet come back for files that they had open before a restart.
    pub fn awaits_reclaims(&self) -> bool {
        self.with_state(|state, now| state.awaits_reclaims(now))
    }

    /// The ways in which a file is open here, with any open that is being granted. `None` if that
    /// takes too long.
    pub fn access_to(&self, space: ObjectSpace, object: ObjectRef) -> Option<u32> {
        let file = FileKey { space, object };
        let _alone = self.hearings.begin(file).ok()?;
        Some(self.with_state(|state, _| state.access_to(file)))
    }
}
