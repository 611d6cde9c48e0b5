//! The steps that the managed storage carries out.

use std::collections::HashMap;
use std::thread;
use std::time::Duration;

use celldb::{Creation, Fileset, Outcome, Problem};
use fileset::managed::{Cause, NewFileset, Storage, StorageError};
use fileset::{Error, FilesetId};

use super::Worker;

const BUSY_RETRY: Duration = Duration::from_millis(200);
const FULL_RETRY: Duration = Duration::from_secs(2);
const RECALL_RECHECK: Duration = Duration::from_secs(1);
/// A job's record must stay small.
const PROBLEMS: usize = 500;
const PATHS_PER_PROBLEM: usize = 10;

impl Worker {
    pub(super) fn storage<T>(
        &self,
        call: impl Fn(&Storage) -> Result<T, StorageError>,
    ) -> Result<T, String> {
        self.patiently(|| call(&self.node.storage).map_err(|error| error.cause))
    }

    /// Waits for as long as the fileset is busy. The error has names where the storage has ids.
    pub(super) fn patiently<T>(&self, call: impl Fn() -> Result<T, Cause>) -> Result<T, String> {
        loop {
            match call() {
                Err(Cause::Store(Error::Busy)) => self.pause(BUSY_RETRY)?,
                result => return result.map_err(|cause| self.with_names(cause.to_string())),
            }
        }
    }

    /// The database has already forgotten what is to be freed, so a full pool only delays this.
    pub(super) fn free(&self, call: impl Fn() -> Result<(), Cause>) -> Result<(), String> {
        loop {
            match self.patiently(&call) {
                Err(cause) if cause == Error::NoSpace.to_string() => thread::sleep(FULL_RETRY),
                result => return result,
            }
        }
    }

    pub(super) fn snapshot(&self, fileset: FilesetId, id: FilesetId) -> Result<(), String> {
        let check_still_here = || {
            let database = self.member.database();
            let here =
                database.filesets.get(&fileset).and_then(|it| it.location_on(self.member.id));
            here.map(drop).ok_or_else(|| Cause::Refused("the fileset has left; try again".into()))
        };
        self.patiently(|| {
            check_still_here().and_then(|()| self.node.snapshot(&self.member, fileset, id))
        })?;
        // The next step may read it here.
        self.patiently(|| {
            check_still_here()?;
            Ok(self.node.group(&self.member, fileset).map_or(Ok(()), |group| group.catch_up())?)
        })
    }

    /// The fileset is paused. Requests that began earlier end first, so the snapshot has their writes.
    pub(super) fn snapshot_before_restore(
        &self,
        fileset: FilesetId,
        id: FilesetId,
    ) -> Result<(), String> {
        self.record(fileset).inspect(|record| drop(self.node.gate(record).close()));
        self.storage(|storage| storage.snapshot(fileset, id)).map_err(|cause| {
            format!("nothing was restored, because the present state cannot be kept as a snapshot: {cause}")
        })
    }

    /// A fork has one set of rules, its origin's. So it must not get the files of a directory that
    /// has since been promoted and given others.
    pub(super) fn fork(&self, snapshot: FilesetId, id: FilesetId) -> Result<(), String> {
        let (database, files) = (self.member.database(), self.node.storage.store(snapshot));
        let has_snapshot =
            |it: &&Fileset| it.managed.all_snapshots().any(|(it, _)| it.id == snapshot);
        if let Some((origin, files)) = database.filesets.values().find(has_snapshot).zip(files) {
            let is_inside = |it: &&Fileset| {
                it.lineage() == origin.lineage()
                    && it.promoted_root.is_some_and(|root| files.attrs(root) != Err(Error::Stale))
            };
            let mut inside = database.filesets.values().filter(is_inside);
            if let Some(Fileset { name, .. }) = inside.find(|it| !database.admit_alike(it, origin))
            {
                return Err(format!(
                    "the snapshot has the directory that is now {name}, whose rules a fork would not follow; \
                     read it under .snapshot, or `load` a `dump` of it into a fileset with the rules that you want"
                ));
            }
        }
        self.storage(|storage| storage.fork(snapshot, id))
    }

    pub(super) fn destroy_snapshot(&self, id: FilesetId) -> Result<(), String> {
        self.free(|| self.node.destroy_snapshot(&self.member, id))
    }

    pub(super) fn probe(&self, id: FilesetId) -> Result<(), String> {
        self.node.store(&self.member, id)?;
        let database = self.member.database();
        let mut placement =
            database.filesets.get(&id).into_iter().flat_map(|fileset| &fileset.managed.placement);
        placement.try_for_each(|rule| self.node.use_pool(&self.member, &rule.pool).map(drop))?;
        self.storage(|storage| storage.describe(id)).map(drop)
    }

    /// It takes a lease at most.
    pub(super) fn recall_delegations(&self, id: FilesetId) -> Result<(), String> {
        while !self.node.recall_delegations(&self.member, id, RECALL_RECHECK) {
            self.gauge.say("waiting for clients to return their delegations".into());
            self.pause(Duration::ZERO)?;
        }
        Ok(())
    }

    pub(super) fn with_names(&self, message: String) -> String {
        let database = self.member.database();
        let ids = message
            .split(|c: char| !c.is_ascii_hexdigit())
            .filter_map(|word| u64::from_str_radix(word, 16).ok());
        let named = ids.filter_map(|id| database.filesets.get(&FilesetId(id)));
        named.fold(message.clone(), |text, fileset| {
            text.replace(&fileset.id.to_string(), fileset.name.as_str())
        })
    }

    pub(super) fn create(&self, id: FilesetId, creation: &Creation) -> Result<(), String> {
        let Creation { uid, gid, mode, quota_bytes, .. } = *creation;
        let new =
            NewFileset { pool: self.node.use_pool(&self.member, &creation.pool)?, uid, gid, mode };
        self.storage(|storage| storage.create(id, &new))?;
        quota_bytes.map_or(Ok(()), |_| self.storage(|storage| storage.set_quota(id, quota_bytes)))
    }

    pub(super) fn configure(&self, id: FilesetId) -> Result<(), String> {
        self.patiently(|| self.node.configure(&self.member, id))
    }

    /// One fileset, or all that are managed here, with their snapshots.
    pub(super) fn check(&self, only: Option<FilesetId>) -> Outcome {
        let database = self.member.database();
        let chosen = database
            .filesets_on(self.member.id)
            .filter(|f| f.pool().is_some() && only.is_none_or(|id| id == f.id))
            .filter(|f| f.copies.is_none() || f.offered().any(|at| at.server == self.member.id));
        let subjects = chosen.map(|fileset| {
            let snapshots = fileset
                .managed
                .snapshots
                .iter()
                .map(|snapshot| (snapshot.id, format!("{}@{}", fileset.name, snapshot.name)));
            // What a replica has beyond its release is only a copy in the making.
            let release = fileset.location_on(self.member.id).and_then(|location| location.release);
            let served =
                release.map_or(fileset.id, |release| transfer::copy_of(fileset.id, release));
            Vec::from_iter(std::iter::once((served, fileset.name.to_string())).chain(snapshots))
        });
        let subjects = subjects.take_while(|_| self.is_wanted(&self.member.database()));
        Outcome::Problems(
            subjects.flat_map(|members| self.check_fileset(&members)).take(PROBLEMS).collect(),
        )
    }

    /// False for what has been destroyed, moved or superseded since the check began.
    fn is_expected(&self, id: FilesetId) -> bool {
        self.member.database().filesets_on(self.member.id).any(|fileset| {
            let release = fileset.location_on(self.member.id).and_then(|location| location.release);
            fileset.id == id
                || release.is_some_and(|release| transfer::copy_of(fileset.id, release) == id)
                || fileset.managed.snapshots.iter().any(|snapshot| snapshot.id == id)
        })
    }

    /// Checks a fileset and its snapshots in one pass, and mends what other locations can.
    fn check_fileset(&self, members: &[(FilesetId, String)]) -> Vec<Problem> {
        let (id, ids) = (members[0].0, Vec::from_iter(members.iter().map(|(id, _)| *id)));
        let check = || self.storage(|storage| storage.check_together(id, &ids));
        let fileset = self.node.storage.origin_of(id).unwrap_or(id);
        let mut found = check();
        let has_problems = |found: &Result<HashMap<_, Vec<_>>, _>| {
            found.as_ref().is_ok_and(|all| all.values().any(|it| !it.is_empty()))
        };
        if has_problems(&found) && self.node.mend_all(&self.member, fileset) > 0 {
            found = check();
        }
        self.node.scrubs.note_check(fileset, has_problems(&found));
        let report = |(id, name): &(FilesetId, String)| {
            let own = found.as_mut().map(|found| found.remove(id)).map_err(|it| it.clone());
            // One that was left out is not held, and checking it alone says so.
            let alone = || self.storage(|storage| storage.check(*id));
            self.report(*id, name, own.transpose().unwrap_or_else(alone))
        };
        members.iter().flat_map(report).collect()
    }

    fn report(
        &self,
        id: FilesetId,
        name: &str,
        found: Result<Vec<fileset::managed::Problem>, String>,
    ) -> Vec<Problem> {
        let problem = |paths, message| Problem { fileset: name.into(), paths, message };
        match found {
            Ok(found) => found
                .into_iter()
                .map(|p| problem(p.paths.into_iter().take(PATHS_PER_PROBLEM).collect(), p.message))
                .collect(),
            Err(_) if self.node.storage.store(id).is_none() && !self.is_expected(id) => Vec::new(),
            Err(cause) => vec![problem(Vec::new(), cause)],
        }
    }
}
