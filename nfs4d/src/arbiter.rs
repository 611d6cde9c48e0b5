//! Locks and share reservations on a fileset that other servers serve too.
//!
//! Each server decides among its own clients as ever. Before it grants anything that keeps others
//! out, it has the fileset's [`Arbiter`] add that to its **tenure** of the file, which the other
//! servers respect. Afterwards it shrinks the tenure to the truth.
//!
//! A client of a service address has a tenure to itself, as a [`Party`]. Whichever server it
//! reclaims at adopts that, so the arbiter's record is all that a survivor needs.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fileset::{ObjectRef, ObjectSpace, Store};
use nfs4_proto::Status;
use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use crate::node::Node;
use crate::state::{ClientId, FileKey, LockKind, Range, merged};
use crate::status::{OrStatus, Result};
use crate::{Server, ServiceId, Term};

/// For another request on the same file, which may be waiting for other servers.
const PATIENCE: Duration = Duration::from_secs(2);

/// Calls block, and those about tenures never overlap for one file. A tenure is that of the party,
/// or without one, of all the clients of this server's own addresses.
pub trait Arbiter: Send + Sync {
    /// Unless it is refused, no other server grants what conflicts with `want` until `settle`.
    fn reserve(
        &self,
        file: ObjectRef,
        party: Option<&Party>,
        held: &Tenure,
        want: Want,
    ) -> fileset::Result<Ruling>;

    /// Whether another's tenure is in the way.
    fn test(&self, file: ObjectRef, party: Option<&Party>, want: Want) -> fileset::Result<Ruling>;

    fn settle(
        &self,
        file: ObjectRef,
        party: Option<&Party>,
        held: &Tenure,
    ) -> fileset::Result<Ruling>;

    /// Puts in this server's charge what the party's client held under an earlier id.
    fn adopt(&self, file: ObjectRef, party: &Party) -> fileset::Result<Ruling>;

    /// Those whose tenures may be in this server's charge. Does no I/O.
    fn parties(&self, file: ObjectRef) -> Vec<Party>;

    /// Does no I/O.
    fn standing(&self, file: ObjectRef) -> Standing;

    /// The fileset for a request to a service address. It makes no update once the term is over,
    /// and none twice for a ticket. It records both of the tickets.
    fn store_for(&self, term: Term, tickets: Option<[u64; 2]>) -> Option<Arc<dyn Store>>;

    /// `None` unless the ticket's update has been made. Then gives the object that it made, if any.
    fn outcome_of(
        &self,
        service: ServiceId,
        ticket: u64,
        may_be_repeat: bool,
    ) -> fileset::Result<Option<Option<ObjectRef>>>;
}

/// A client of a service address.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Party {
    pub term: Term,
    pub name: Vec<u8>,
    pub uses_sessions: bool,
    /// Changes when the client restarts.
    pub verifier: [u8; 8],
    /// Its client id at the server that has its opens.
    pub record: u64,
}

impl Party {
    /// Whether they are one client, perhaps at different times.
    pub fn is_namesake_of(&self, other: &Self) -> bool {
        (self.term.service, self.uses_sessions, &self.name)
            == (other.term.service, other.uses_sessions, &other.name)
    }
}

/// What the clients of one server hold on a file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenure {
    /// A sum of NFS's `SHARE_READ` and `SHARE_WRITE`.
    pub deny: u32,
    pub locks: Vec<Lock>,
}

/// Both ends are included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub first: u64,
    pub last: u64,
    pub is_exclusive: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Want {
    Lock(Lock),
    /// Is granted only if the tenure has it still.
    Reclaim(Lock),
    Share {
        access: u32,
        deny: u32,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ruling {
    Granted,
    Adopted(Tenure),
    /// With the lock that is in the way, if it is one.
    Refused(Option<Lock>),
    /// The other servers have ended this one's tenure. That lasts until it settles for nothing.
    Lost,
}

/// What the arbiter knows of a file without asking anyone.
#[derive(Clone, Copy, Debug, Default)]
pub struct Standing {
    pub may_have_tenure: bool,
    pub is_lost: bool,
    /// It has been out of touch for a lease, and may not know what it has lost.
    pub may_be_forgotten: bool,
    /// The ways of opening that a tenure may deny, unless this server's own clients have it.
    pub doubted: u32,
    /// What other servers' opens deny.
    pub denied: u32,
}

impl Tenure {
    /// What it holds exclusively stays so.
    pub fn add(&mut self, lock: Lock) {
        self.locks = merged(self.locks.iter().chain([&lock]).map(Lock::parts).collect());
    }
}

impl Lock {
    pub(crate) fn new(Range { first, last }: Range, kind: LockKind) -> Self {
        Self { first, last, is_exclusive: kind == LockKind::Exclusive }
    }

    pub(crate) fn parts(&self) -> (Range, LockKind) {
        let kind = if self.is_exclusive { LockKind::Exclusive } else { LockKind::Shared };
        (Range { first: self.first, last: self.last }, kind)
    }

    pub fn conflicts_with(self, other: Self) -> bool {
        (self.is_exclusive || other.is_exclusive)
            && self.first <= other.last
            && other.first <= self.last
    }
}

/// The files for which a request is dealing with an arbiter.
#[derive(Default)]
pub(crate) struct Hearings {
    files: Mutex<HashSet<FileKey>>,
    ended: Condvar,
}

struct Hearing<'a>(&'a Hearings, FileKey);

impl Hearings {
    fn begin(&self, file: FileKey) -> Result<Hearing<'_>> {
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
    /// Runs `grant` unless another server is in the way, which gives the lock that is, if any.
    pub(crate) fn arbitrate<T>(
        &self,
        node: &Node,
        client: Option<ClientId>,
        (want, is_reclaim): (Want, bool),
        grant: impl FnOnce() -> Result<T>,
    ) -> Result<std::result::Result<T, Option<Lock>>> {
        let Some(arbiter) = node.fileset.arbiter.as_deref() else { return grant().map(Ok) };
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
            Ruling::Granted | Ruling::Adopted(_) => grant().map(Ok),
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
