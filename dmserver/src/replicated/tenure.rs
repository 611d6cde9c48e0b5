//! Locks and share reservations across locations.
//!
//! Each location's tenure of a file is in the ledger, so it outlives epochs and restarts. One that
//! has been out of the view for a whole lease loses it to whoever asks.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use celldb::{Consistency, ServerId};
use fileset::{Error, ObjectRef, Result, Timestamp};
use nfs4d::{Arbiter, Lock, Ruling, Standing, Tenure, Want};
use serde::{Deserialize, Serialize};

use super::Group;
use super::call::Call;
use super::group::Core;
use super::ledger::{Tenures, Title};
use super::messages::HowOpen;
use super::request::PATIENCE;

/// Beyond the lease, for a location to notice that its own has run out.
const MARGIN: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Petition {
    server: ServerId,
    version: u64,
    /// `None` asks without changing anything.
    held: Option<Tenure>,
    want: Option<Want>,
}

impl Petition {
    /// Also gives the file's tenures, if they change. `is_gone` is for servers whose clients have lost theirs.
    fn judge(
        &self,
        mut tenures: Tenures,
        is_gone: impl Fn(ServerId) -> bool,
    ) -> Result<(Ruling, Option<Tenures>)> {
        let before = tenures.clone();
        let own = tenures.remove(&self.server);
        let is_giving_up = self.want.is_none() && self.held == Some(Tenure::default());
        match (&own, self.want) {
            (Some(own), _) if own.version > self.version => return Err(Error::Busy),
            (Some(Title { tenure: None, .. }), _) if !is_giving_up => {
                return Ok((Ruling::Lost, None));
            }
            (None, Some(Want::Reclaim(_))) => return Ok((Ruling::Refused(None), None)),
            _ => {}
        }
        for (&server, title) in &mut tenures {
            match title.tenure.as_ref().zip(self.want).and_then(|(it, want)| objection(it, want)) {
                Some(_) if is_gone(server) => title.tenure = None,
                Some(refusal) => return Ok((refusal, None)),
                None => {}
            }
        }
        let Some(mut tenure) = self.held.clone() else { return Ok((Ruling::Granted, None)) };
        match self.want {
            Some(Want::Lock(lock)) => tenure.add(lock),
            Some(Want::Share { deny, .. }) => tenure.deny |= deny,
            Some(Want::Reclaim(_)) | None => {}
        }
        if tenure != Tenure::default() {
            tenures.insert(self.server, Title { version: self.version, tenure: Some(tenure) });
        }
        Ok((Ruling::Granted, Some(tenures).filter(|after| *after != before)))
    }
}

impl Core {
    /// Whether the server may have clients of the fileset.
    fn knows(&self, server: ServerId) -> bool {
        self.machine.view().members.contains(&server) || self.absent.contains_key(&server)
    }
}

/// What is reclaimed is in its server's tenure already.
fn objection(other: &Tenure, want: Want) -> Option<Ruling> {
    match want {
        Want::Lock(lock) => other
            .locks
            .iter()
            .find(|it| it.conflicts_with(lock))
            .map(|it| Ruling::Refused(Some(*it))),
        Want::Share { access, .. } => (other.deny & access != 0).then_some(Ruling::Refused(None)),
        Want::Reclaim(_) => None,
    }
}

impl Group {
    /// Whether the server's clients have lost what they held, or it has none.
    pub(super) fn is_gone(&self, core: &Core, server: ServerId) -> bool {
        let patience = self.hub.node().lease + MARGIN;
        !core.knows(server)
            || core.absent.get(&server).is_some_and(|since| since.elapsed() > patience)
    }

    /// At the primary of the file's lock state.
    pub(super) fn hear(
        &self,
        file: ObjectRef,
        petition: &Petition,
    ) -> Result<(Ruling, Option<Tenures>)> {
        let core = self.core.lock();
        let is_gone = |server| self.is_gone(&core, server);
        let (ruling, mut tenures) = petition
            .judge(core.summary.ledger.tenures.get(&file).cloned().unwrap_or_default(), is_gone)?;
        tenures.iter_mut().for_each(|it| {
            it.retain(|&server, title| title.tenure.is_some() || core.knows(server))
        });
        Ok((ruling, tenures))
    }

    fn petition(
        &self,
        file: ObjectRef,
        held: Option<&Tenure>,
        want: Option<Want>,
    ) -> Result<Ruling> {
        let mut core = self.core.lock();
        let last = core.summary.ledger.title(file, self.me).map_or(0, |title| title.version);
        let version = Timestamp::now().as_nanos().max(last + 1);
        if held.is_some() {
            core.doubtful.insert(file);
            self.has_tenures.store(true, SeqCst);
        }
        drop(core);
        let petition = Petition { server: self.me, version, held: held.cloned(), want };
        let ruling = self.serve(&Call::Tenure(file, petition))?;
        let mut core = self.core.lock();
        let is_shown =
            core.summary.ledger.title(file, self.me).is_some_and(|it| it.version == version);
        let has_nothing =
            held == Some(&Tenure::default()) && (want.is_none() || ruling != Ruling::Granted);
        if is_shown || has_nothing {
            core.doubtful.remove(&file);
        }
        Ok(ruling)
    }

    /// Whether the others may have ended this location's tenures without its knowing.
    fn may_be_forgotten(&self, core: &Core) -> bool {
        core.served_at.is_none_or(|at| at.elapsed() > self.hub.node().lease)
    }

    /// An open that a member grants from now on meets the tenure. One that it has granted is found here.
    fn check_opens(&self, file: ObjectRef, deny: u32) -> Result<Ruling> {
        self.catch_up()?;
        for to in self.members().into_iter().filter(|&to| to != self.me) {
            let access = self.ask(to, HowOpen(file), PATIENCE).ok().flatten().ok_or(Error::Busy)?;
            if access & deny != 0 {
                return Ok(Ruling::Refused(None));
            }
        }
        Ok(Ruling::Granted)
    }

    pub(super) fn access_to(&self, file: ObjectRef) -> Option<u32> {
        self.hub.node().nfs()?.access_to(self.plain.get()?.space(), file)
    }

    /// Has the ledger show what clients took before the fileset was replicated, or brought from another server.
    pub(crate) fn announce_tenures(&self) -> bool {
        let Some((nfs, plain)) = self.hub.node().nfs().zip(self.plain.get()) else { return false };
        // The space may have other filesets' files too.
        let mut files = nfs.tenured_files(plain.space());
        files.retain(|&file| self.hub.node().storage.holds(self.id, file));
        files.into_iter().all(|file| nfs.settle_tenure(self, plain.space(), file))
    }

    /// Ends those of servers that are no longer locations. Their clients have been passed on.
    pub(super) fn end_former_tenures(&self) -> Result<()> {
        let core = self.core.lock();
        let all = core
            .summary
            .ledger
            .tenures
            .iter()
            .flat_map(|(&file, all)| all.keys().map(move |&server| (file, server)));
        let is_first = core.machine.view().members.first() == Some(&self.me);
        let former = Vec::from_iter(all.filter(|&(_, server)| is_first && !core.knows(server)));
        drop(core);
        former.into_iter().try_for_each(|(file, server)| {
            let petition =
                Petition { server, version: u64::MAX, held: Some(Tenure::default()), want: None };
            self.serve::<Ruling>(&Call::Tenure(file, petition)).map(drop)
        })
    }

    /// Gives up what clients no longer hold, and has them lose what the others have taken.
    pub(super) fn settle_tenures(&self) {
        let Some((nfs, plain)) = self.hub.node().nfs().zip(self.plain.get()) else { return };
        let core = self.core.lock();
        let own = core.summary.ledger.tenures.iter().filter(|(_, all)| all.contains_key(&self.me));
        let files = Vec::from_iter(own.map(|(file, _)| *file).chain(core.doubtful.iter().copied()));
        drop(core);
        files.into_iter().all(|file| nfs.settle_tenure(self, plain.space(), file));
    }
}

impl Arbiter for Group {
    fn reserve(&self, file: ObjectRef, held: &Tenure, want: Want) -> Result<Ruling> {
        if self.may_be_forgotten(&self.core.lock()) {
            self.catch_up()?;
        }
        match (self.petition(file, Some(held), Some(want))?, want) {
            (Ruling::Granted, Want::Share { deny: deny @ 1.., .. }) => self.check_opens(file, deny),
            // Whoever takes a lock expects to see what was written under it before.
            (Ruling::Granted, Want::Lock(_)) if self.view().consistency == Consistency::Ordered => {
                self.catch_up().map(|()| Ruling::Granted)
            }
            (ruling, _) => Ok(ruling),
        }
    }

    fn test(&self, file: ObjectRef, lock: Lock) -> Result<Ruling> {
        self.petition(file, None, Some(Want::Lock(lock)))
    }

    fn settle(&self, file: ObjectRef, held: &Tenure) -> Result<Ruling> {
        let core = self.core.lock();
        let is_right = match core.summary.ledger.title(file, self.me) {
            Some(title) => title.tenure.as_ref() == Some(held),
            None => *held == Tenure::default(),
        };
        if is_right && !core.doubtful.contains(&file) {
            return Ok(Ruling::Granted);
        }
        drop(core);
        self.petition(file, Some(held), None)
    }

    fn standing(&self, file: ObjectRef) -> Standing {
        if !self.has_tenures.load(SeqCst) {
            return Standing::default();
        }
        let core = self.core.lock();
        let own = core.summary.ledger.title(file, self.me);
        let may_have_tenure = own.is_some() || core.doubtful.contains(&file);
        let all = core.summary.ledger.tenures.get(&file).into_iter().flatten();
        let others =
            all.filter(|(server, _)| **server != self.me).filter_map(|(_, it)| it.tenure.as_ref());
        Standing {
            may_have_tenure,
            is_lost: own.is_some_and(|it| it.tenure.is_none())
                || may_have_tenure && self.may_be_forgotten(&core),
            denied: others.fold(0, |sum, tenure| sum | tenure.deny),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: ServerId = ServerId(1);
    const B: ServerId = ServerId(2);
    const ALL: Lock = Lock { first: 0, last: u64::MAX, is_exclusive: true };

    /// A server that holds nothing asks, while `gone` has been away for a lease.
    fn ask(
        tenures: &mut Tenures,
        (server, version): (ServerId, u64),
        want: Option<Want>,
        gone: Option<ServerId>,
    ) -> Result<Ruling> {
        let petition = Petition { server, version, held: Some(Tenure::default()), want };
        let (ruling, after) = petition.judge(tenures.clone(), |it| Some(it) == gone)?;
        after.into_iter().for_each(|after| *tenures = after);
        Ok(ruling)
    }

    #[test]
    fn a_release_that_comes_late_does_not_end_a_newer_lock() {
        let tenures = &mut Tenures::new();
        assert_eq!(ask(tenures, (A, 2), Some(Want::Lock(ALL)), None), Ok(Ruling::Granted));
        assert_eq!(ask(tenures, (A, 1), None, None), Err(Error::Busy));
        assert_eq!(
            ask(tenures, (B, 1), Some(Want::Lock(ALL)), None),
            Ok(Ruling::Refused(Some(ALL)))
        );
    }

    #[test]
    fn a_lock_that_was_taken_away_is_never_reclaimed() {
        let tenures = &mut Tenures::new();
        ask(tenures, (A, 1), Some(Want::Lock(ALL)), None).unwrap();
        assert_eq!(ask(tenures, (B, 1), Some(Want::Lock(ALL)), Some(A)), Ok(Ruling::Granted));
        ask(tenures, (B, 2), None, None).unwrap();
        assert_eq!(ask(tenures, (A, 2), Some(Want::Reclaim(ALL)), None), Ok(Ruling::Lost));
        ask(tenures, (A, 3), None, None).unwrap();
        assert_eq!(ask(tenures, (A, 4), Some(Want::Reclaim(ALL)), None), Ok(Ruling::Refused(None)));
        assert!(tenures.is_empty());
    }
}
