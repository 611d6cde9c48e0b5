//! Locks and share reservations on a fileset that other servers serve too.
//!
//! Each server decides among its own clients as ever. Before it grants anything that keeps others
//! out, it has the fileset's [`Arbiter`] add that to its **tenure** of the file, which the other
//! servers respect. Afterwards it shrinks the tenure to the truth.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use fileset::{ObjectRef, ObjectSpace};
use nfs4_proto::Status;
use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use crate::Server;
use crate::node::Node;
use crate::state::{FileKey, LockKind, Range, merged};
use crate::status::{OrStatus, Result};

/// For another request on the same file, which may be waiting for other servers.
const PATIENCE: Duration = Duration::from_secs(2);

/// Calls block, and never overlap for one file. Each takes all that this server's clients hold.
pub trait Arbiter: Send + Sync {
    /// Unless it is refused, no other server grants what conflicts with `want` until `settle`.
    fn reserve(&self, file: ObjectRef, held: &Tenure, want: Want) -> fileset::Result<Ruling>;

    /// Whether another server has a lock that conflicts.
    fn test(&self, file: ObjectRef, lock: Lock) -> fileset::Result<Ruling>;

    fn settle(&self, file: ObjectRef, held: &Tenure) -> fileset::Result<Ruling>;

    /// Does no I/O.
    fn standing(&self, file: ObjectRef) -> Standing;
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ruling {
    Granted,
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

    fn parts(&self) -> (Range, LockKind) {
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
        want: Want,
        grant: impl FnOnce() -> Result<T>,
    ) -> Result<std::result::Result<T, Option<Lock>>> {
        let Some(arbiter) = node.fileset.arbiter.as_deref() else { return grant().map(Ok) };
        let file = node.file_key()?;
        let _alone = self.hearings.begin(file)?;
        // An open that denies nothing is found here by whoever wants to deny it.
        if let Want::Share { access, deny: 0 } = want
            && arbiter.standing(file.object).denied & access == 0
        {
            return grant().map(Ok);
        }
        let held = self.with_state(|state, now| state.tenure(file, now));
        let outcome = match arbiter.reserve(file.object, &held, want).or_status() {
            Ok(Ruling::Granted) => grant().map(Ok),
            Ok(Ruling::Refused(lock)) => Ok(Err(lock)),
            Ok(Ruling::Lost) => Err(Status::Delay),
            Err(status) => return Err(status),
        };
        self.settle_alone(arbiter, file);
        outcome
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
        let held = self.with_state(|state, now| state.tenure(file, now));
        match arbiter.settle(file.object, &held) {
            Ok(Ruling::Lost) => {
                self.with_state(|state, _| state.lose_tenure(file));
                self.write_journal().is_ok()
                    && arbiter.settle(file.object, &Tenure::default()).is_ok()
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
