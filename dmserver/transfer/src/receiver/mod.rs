//! The destination's side: sessions, and the requests that concern a whole target.

mod answers;
mod apply;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use fileset::managed::{Assembly, Cause, Image, LastIds, Storage, StorageError};
use fileset::{FilesetId, ObjectId, ObjectRef, ObjectSpace, Store};
use parking_lot::{Mutex, RwLock};

use crate::protocol::{self, Call, Check, Effort, Fault, Reply, Request, Welcome};
use crate::{Error, ids};

/// One for each server. All that it must not forget is in the targets themselves.
#[derive(Default)]
pub struct Receiver {
    /// A session is replaced only when none of its requests is running.
    targets: Mutex<HashMap<FilesetId, Arc<RwLock<Option<Session>>>>>,
    /// The targets for which a request has failed here.
    refused: Mutex<HashSet<FilesetId>>,
}

struct Session {
    id: u64,
    assembly: Assembly,
}

/// One request's surroundings.
#[derive(Clone, Copy)]
struct Target<'a> {
    storage: &'a Storage,
    id: FilesetId,
    assembly: &'a Assembly,
}

enum Refusal {
    Final(String),
    Passing(String),
}

type Outcome<T = Reply> = Result<T, Refusal>;

fn refuse<T>(reason: impl Into<String>) -> Outcome<T> {
    Err(Refusal::Final(reason.into()))
}

impl Receiver {
    /// Acts only on `target`, which nobody may be served from. Begins its import in `pool`, or
    /// takes up one that was finished, if need be.
    pub fn handle(
        &self,
        storage: &Storage,
        target: FilesetId,
        pool: &str,
        message: Bytes,
    ) -> Bytes {
        let call = protocol::open(message).map_err(Refusal::from);
        let reply = call.and_then(|call| self.answer(storage, target, pool, call));
        let seal = |reply| protocol::seal(&reply, Effort::Usual, 0);
        let sealed = reply.and_then(|reply| Ok(seal(reply)?)).or_else(|refusal| {
            self.refused.lock().insert(target);
            seal(match refusal {
                Refusal::Final(reason) => Reply::Refused { reason },
                Refusal::Passing(reason) => Reply::Interrupted { reason },
            })
        });
        sealed.expect("a reason is short")
    }

    /// Whether a request for the target has failed at this end, since the target was last forgotten.
    pub fn has_refused(&self, target: FilesetId) -> bool {
        self.refused.lock().contains(&target)
    }

    /// Ends the target's session, and waits for its requests.
    pub fn forget(&self, target: FilesetId) {
        let session = self.targets.lock().remove(&target);
        session.inspect(|session| *session.write() = None);
        self.refused.lock().remove(&target);
    }

    fn answer(&self, storage: &Storage, id: FilesetId, pool: &str, call: Call) -> Outcome {
        if let Request::Hello { space, root } = call.request {
            let slot = self.targets.lock().entry(id).or_default().clone();
            let mut session = slot.write();
            let resumed = session.take().filter(|it| it.is_good_for(call.session, space));
            let new = || Session::begin(storage, id, pool, (space, root));
            return session.insert(resumed.map_or_else(new, Ok)?).welcome(id);
        }
        let slot = self.targets.lock().get(&id).cloned().unwrap_or_default();
        let session = slot.read();
        let Some(Session { assembly, .. }) = session.as_ref().filter(|it| it.id == call.session)
        else {
            return Err(Refusal::Passing("the destination has started afresh".into()));
        };
        assembly.check_intact()?;
        Target { storage, id, assembly }.answer(call.request)
    }
}

impl Session {
    fn begin(
        storage: &Storage,
        target: FilesetId,
        pool: &str,
        (space, root): (ObjectSpace, ObjectRef),
    ) -> Outcome<Self> {
        storage.begin_import(target, pool, (space, root), ObjectId(1))?;
        let image = storage.image(target)?;
        if image.root() != root {
            return refuse(format!("{target} is a copy of another directory: remove that copy"));
        }
        if !image.is_importing()? || image.space() != space {
            storage.resume_import(target, space)?;
        }
        Ok(Self { id: ids::random()? | 1, assembly: storage.assemble(target)? })
    }

    fn is_good_for(&self, id: u64, space: ObjectSpace) -> bool {
        let image = self.assembly.image();
        (self.id, image.space()) == (id, space)
            && self.assembly.check_intact().is_ok()
            && image.is_importing() == Ok(true)
    }

    fn welcome(&self, target: FilesetId) -> Outcome {
        let image = self.assembly.image();
        let (snapshots, is_empty) = (image.snapshots()?, image.count_objects()? <= 1);
        Ok(Reply::Welcome { welcome: Welcome { session: self.id, target, snapshots, is_empty } })
    }
}

impl Target<'_> {
    fn answer(self, request: Request) -> Outcome {
        match request {
            Request::Hello { .. } => unreachable!("it needs no session"),
            Request::Touched { since } => self.touched(since),
            Request::Survey { basis, questions } => self.survey(basis, &questions),
            Request::Digests { spans } => self.digests(spans),
            Request::Signatures { parts } => self.signatures(&parts),
            Request::Apply { ops } => self.apply(ops).map(|()| Reply::Done {}),
            Request::Settle { keep, last, check } => self.settle(keep, last, check),
            Request::Keep { snapshot } => self.keep(snapshot).map(|()| Reply::Done {}),
            Request::Discard { snapshot } => self.discard(snapshot).map(|()| Reply::Done {}),
        }
    }

    fn head(&self) -> &Image {
        self.assembly.image()
    }

    fn snapshot(self, id: FilesetId) -> Outcome<Image> {
        match self.storage.image(id) {
            Ok(image) if image.snapshot_of() == Some(self.id) => Ok(image),
            _ => Err(Refusal::Passing(format!("{} has no snapshot {id} any longer", self.id))),
        }
    }

    fn touched(self, since: FilesetId) -> Outcome {
        self.snapshot(since)?;
        let objects = self.storage.touched(self.id, since)?.map(|touches| {
            let mut objects = Vec::from_iter(touches.into_iter().map(|(object, _)| object));
            objects.dedup();
            objects
        });
        Ok(Reply::Touched { objects })
    }

    fn settle(self, keep: Vec<ObjectId>, last: Option<LastIds>, check: Check) -> Outcome {
        let (assembly, keep) = (self.assembly, keep.into_iter().collect());
        assembly.sweep(&keep)?;
        last.map_or(Ok(()), |last| assembly.go_on_from(last))?;
        let mut is_sound = self.passes(&check)?;
        let suspects_cycles = match check {
            Check::Interim {} => false,
            Check::Tree {} => assembly.may_have_cycles(),
            Check::Fingerprint { .. } => !is_sound,
        };
        if suspects_cycles {
            assembly.break_cycles().and_then(|()| assembly.sweep(&keep))?;
            is_sound = self.passes(&check)?;
        }
        assembly.check_intact()?;
        Ok(Reply::Settled { is_sound })
    }

    /// Also puts the target on disk.
    fn passes(self, check: &Check) -> Outcome<bool> {
        let is_settled = self.assembly.is_settled()?;
        let Check::Fingerprint { since, fingerprint } = *check else {
            return Ok(self.assembly.sync().map(|()| is_settled)?);
        };
        since.map(|since| self.snapshot(since)).transpose()?;
        Ok(self.storage.fingerprint(self.id, since)? == fingerprint)
    }

    fn keep(self, snapshot: FilesetId) -> Outcome<()> {
        Ok(self.storage.snapshot(self.id, snapshot)?)
    }

    fn discard(self, snapshot: FilesetId) -> Outcome<()> {
        match self.snapshot(snapshot) {
            Ok(_) => Ok(self.storage.destroy_snapshot(snapshot)?),
            Err(_) => Ok(()),
        }
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        Error::from(fault).into()
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Cut(reason) => Self::Passing(reason),
            other => Self::Final(other.to_string()),
        }
    }
}

impl From<StorageError> for Refusal {
    fn from(error: StorageError) -> Self {
        match error.cause {
            Cause::Store(fileset::Error::Busy | fileset::Error::Stale) | Cause::Missing(_) => {
                Self::Passing(error.to_string())
            }
            _ => Self::Final(error.to_string()),
        }
    }
}

impl From<fileset::Error> for Refusal {
    fn from(error: fileset::Error) -> Self {
        StorageError { action: "read the copy".into(), cause: error.into() }.into()
    }
}
