//! Locks and share reservations across locations.
//!
//! Each tenure of a file is in the ledger, so it outlives epochs and restarts. Those in the charge
//! of a location that has been out of the view for a whole lease go to whoever asks, and
//! `lock_expiry` has revoked them there by then. A client of a
//! service address has as long to reclaim, even if its last location is taken away meanwhile.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use celldb::{Consistency, ServerId};
use fileset::{Error, ObjectRef, Result, Store, Timestamp};
use nfs4_proto::{SHARE_BOTH, SHARE_WRITE};
use nfs4d::{Arbiter, Party, Ruling, ServiceId, Standing, Tenure, Term, Want};

use super::Group;
use super::call::{Call, Outcome, Sender};
use super::group::Core;
use super::ledger::{RequestId, Tenures, Title};
use super::messages::HowOpen;
use super::petition::{Petition, Plea};
use super::request::PATIENCE;

/// Beyond the lease, for a location to notice that its own has run out.
pub(super) const MARGIN: Duration = Duration::from_secs(2);
/// A location that has not served for so long may not hear of new denials.
const OUT_OF_TOUCH: Duration = Duration::from_secs(1);

impl Core {
    /// Whether the server may have clients of the fileset.
    fn knows(&self, server: ServerId) -> bool {
        self.machine.view().members.contains(&server) || self.absent.contains_key(&server)
    }

    fn titles(&self, file: ObjectRef) -> &[Title] {
        self.summary.ledger.tenures.get(&file).map_or(&[], Vec::as_slice)
    }

    /// The party's, if it is in that server's charge.
    fn title(&self, file: ObjectRef, server: ServerId, party: Option<&Party>) -> Option<&Title> {
        self.titles(file).iter().find(|it| it.server == server && it.party.as_ref() == party)
    }
}

impl Group {
    /// Whether the server's clients have lost what they held, or it has none.
    pub(super) fn is_gone(&self, core: &Core, server: ServerId) -> bool {
        let patience = self.hub.node().lease + MARGIN;
        !core.knows(server)
            || core.absent.get(&server).is_some_and(|since| since.elapsed() > patience)
    }

    fn has_lapsed(&self, core: &Core, title: &Title) -> bool {
        if title.party.is_none() || core.knows(title.server) {
            return self.is_gone(core, title.server);
        }
        let since = core.departed.get(&title.server);
        since.is_some_and(|it| it.elapsed() > self.hub.node().lease + MARGIN)
    }

    /// Whether the ledger is still needed by a client whose address has moved, though `leaving` is the last other location.
    pub(crate) fn awaits_reclaims(&self, leaving: ServerId) -> bool {
        let (database, core) = (self.hub.member.database(), self.core.lock());
        let has_moved = |party: &Party| database.is_superseded(party.term);
        let mut titles = core.summary.ledger.tenures.values().flatten();
        core.machine.view().locations.len() == 1
            && !self.is_gone(&core, leaving)
            && titles.any(|it| it.tenure.is_some() && it.party.as_ref().is_some_and(has_moved))
    }

    /// At the primary of the file's lock state. Also gives the file's tenures, if they change.
    pub(super) fn hear(
        &self,
        file: ObjectRef,
        petition: &Petition,
    ) -> Result<(Ruling, Option<Tenures>)> {
        let core = self.core.lock();
        let mut tenures = Vec::from(core.titles(file));
        let ruling = petition.judge(&mut tenures, |title| self.has_lapsed(&core, title))?;
        tenures.retain(|title| title.tenure.is_some() || core.knows(title.server));
        Ok((ruling, Some(tenures).filter(|after| after != core.titles(file))))
    }

    fn petition(&self, file: ObjectRef, party: Option<&Party>, plea: Plea) -> Result<Ruling> {
        let (mut core, doubt) = (self.core.lock(), (file, party.cloned()));
        let last = core.title(file, self.me, party).map_or(0, |title| title.version);
        let version = Timestamp::now().as_nanos().max(last + 1);
        if !matches!(plea, Plea::Test(_)) {
            core.doubtful.insert(doubt.clone());
            self.has_tenures.store(true, SeqCst);
        }
        drop(core);
        let petition =
            Petition { server: self.me, party: party.cloned(), version, plea: plea.clone() };
        let ruling = self.serve(&Call::Tenure(file, petition))?;
        let mut core = self.core.lock();
        let is_shown = core.title(file, self.me, party).is_some_and(|it| it.version == version);
        let has_nothing = match (&plea, &ruling) {
            (Plea::Reserve(..), Ruling::Granted) | (_, Ruling::Adopted(_)) => false,
            (Plea::Adopt, _) => true,
            _ => plea.held() == Some(&Tenure::default()),
        };
        if is_shown || has_nothing {
            core.doubtful.remove(&doubt);
        }
        Ok(ruling)
    }

    /// Whether the others may have ended this location's tenures without its knowing.
    fn may_be_forgotten(&self) -> bool {
        self.unserved_for().is_none_or(|time| time > self.hub.node().lease)
    }

    /// An open that is granted from now on meets the tenure. One that has been granted is found here.
    fn check_opens(&self, file: ObjectRef, deny: u32) -> Result<Ruling> {
        self.catch_up()?;
        let core = self.core.lock();
        let absent =
            Vec::from_iter(core.absent.keys().copied().filter(|&it| !self.is_gone(&core, it)));
        drop(core);
        for to in self.members().into_iter().chain(absent).filter(|&to| to != self.me) {
            let is_silent = self.hub.member.health(to).is_silent();
            let access =
                (!is_silent).then(|| self.ask(to, HowOpen(file), PATIENCE).ok()?).flatten();
            if access.ok_or(Error::Busy)? & deny != 0 {
                return Ok(Ruling::Refused(None));
            }
        }
        Ok(Ruling::Granted)
    }

    pub(super) fn access_to(&self, file: ObjectRef) -> Option<u32> {
        let nfs = self.hub.node().nfs()?;
        self.own_copy().map_or(Some(0), |plain| nfs.access_to(plain.space(), file))
    }

    /// Whether locks that were in a server's charge have gone to others.
    pub(crate) fn has_lost(&self, file: ObjectRef, server: ServerId) -> bool {
        self.core.lock().titles(file).iter().any(|it| it.server == server && it.tenure.is_none())
    }

    /// Has the ledger show what clients took before the fileset was replicated, or brought from
    /// another server. `bring` runs first.
    pub(crate) fn announce_tenures<T>(&self, bring: impl FnOnce() -> T) -> Option<T> {
        self.announcers.fetch_add(1, SeqCst);
        let brought = bring();
        let is_announced =
            self.hub.node().nfs().zip(self.own_copy()).is_some_and(|(nfs, plain)| {
                self.tenured_files()
                    .into_iter()
                    .all(|file| nfs.settle_tenure(self, plain.space(), file))
            });
        self.announcers.fetch_sub(1, SeqCst);
        is_announced.then_some(brought)
    }

    fn tenured_files(&self) -> Vec<ObjectRef> {
        let Some((nfs, plain)) = self.hub.node().nfs().zip(self.own_copy()) else {
            return Vec::new();
        };
        // The space may have other filesets' files too.
        let mut files = nfs.tenured_files(plain.space());
        files.retain(|&file| self.hub.node().storage.holds(self.id, file));
        files
    }

    /// Ends those of servers that are no longer locations. Their clients have been passed on, or
    /// have had their time to reclaim.
    pub(super) fn end_former_tenures(&self) -> Result<()> {
        let mut core = self.core.lock();
        let servers = core.summary.ledger.tenures.values().flatten().map(|it| it.server);
        let since = |server| core.departed.get(&server).copied().unwrap_or_else(Instant::now);
        core.departed = servers.filter(|&it| !core.knows(it)).map(|it| (it, since(it))).collect();
        let all = core
            .summary
            .ledger
            .tenures
            .iter()
            .flat_map(|(&file, all)| all.iter().map(move |title| (file, title)));
        let is_first = core.machine.view().members.first() == Some(&self.me);
        let former = all.filter(|(_, title)| {
            is_first && !core.knows(title.server) && self.has_lapsed(&core, title)
        });
        let former = Vec::from_iter(former.map(|(file, it)| (file, it.server, it.party.clone())));
        drop(core);
        former.into_iter().try_for_each(|(file, server, party)| {
            let petition = Petition {
                server,
                party,
                version: u64::MAX,
                plea: Plea::Settle(Tenure::default()),
            };
            self.serve::<Ruling>(&Call::Tenure(file, petition)).map(drop)
        })
    }

    /// Gives up what clients no longer hold, and has them lose what the others have taken.
    pub(super) fn settle_tenures(&self) {
        let Some((nfs, plain)) = self.hub.node().nfs().zip(self.own_copy()) else { return };
        let core = self.core.lock();
        let own = core
            .summary
            .ledger
            .tenures
            .iter()
            .filter(|(_, all)| all.iter().any(|it| it.server == self.me));
        let files =
            Vec::from_iter(own.map(|(file, _)| *file).chain(core.doubtful.iter().map(|it| it.0)));
        drop(core);
        files.into_iter().all(|file| nfs.settle_tenure(self, plain.space(), file));
    }
}

impl Arbiter for Group {
    fn reserve(
        &self,
        file: ObjectRef,
        party: Option<&Party>,
        held: &Tenure,
        want: Want,
    ) -> Result<Ruling> {
        if self.may_be_forgotten() {
            self.catch_up()?;
        }
        match (self.petition(file, party, Plea::Reserve(held.clone(), want))?, want) {
            (Ruling::Granted, Want::Share { deny: deny @ 1.., .. }) => self.check_opens(file, deny),
            // Whoever takes a lock expects to see what was written under it before.
            (Ruling::Granted, Want::Lock(_)) if self.view().consistency == Consistency::Ordered => {
                self.catch_up().map(|()| Ruling::Granted)
            }
            (ruling, _) => Ok(ruling),
        }
    }

    fn test(&self, file: ObjectRef, party: Option<&Party>, want: Want) -> Result<Ruling> {
        self.petition(file, party, Plea::Test(want))
    }

    fn settle(&self, file: ObjectRef, party: Option<&Party>, held: &Tenure) -> Result<Ruling> {
        let core = self.core.lock();
        let is_right = match core.title(file, self.me, party) {
            Some(title) => title.tenure.as_ref() == Some(held),
            None => *held == Tenure::default(),
        };
        if is_right && !core.doubtful.contains(&(file, party.cloned())) {
            return Ok(Ruling::Granted);
        }
        let is_news = core.machine.view().voters.len() == 1 || self.announcers.load(SeqCst) > 0;
        drop(core);
        self.petition(
            file,
            party,
            if is_news { Plea::Announce } else { Plea::Settle }(held.clone()),
        )
    }

    fn adopt(&self, file: ObjectRef, party: &Party) -> Result<Ruling> {
        self.petition(file, Some(party), Plea::Adopt)
    }

    fn parties(&self, file: ObjectRef) -> Vec<Party> {
        let core = self.core.lock();
        let shown = core.titles(file).iter().filter(|it| it.server == self.me).map(|it| &it.party);
        let doubted = core.doubtful.iter().filter(|it| it.0 == file).map(|it| &it.1);
        shown.chain(doubted).flatten().cloned().collect()
    }

    fn standing(&self, file: ObjectRef) -> Standing {
        let doubted = match self.unserved_for().is_none_or(|time| time > OUT_OF_TOUCH) {
            false => 0,
            true if self.view().consistency == Consistency::Ordered => SHARE_WRITE,
            true => SHARE_BOTH,
        };
        let mut standing =
            Standing { doubted, may_be_forgotten: self.may_be_forgotten(), ..Standing::default() };
        if !self.has_tenures.load(SeqCst) {
            return standing;
        }
        let core = self.core.lock();
        standing.may_have_tenure = core.doubtful.iter().any(|it| it.0 == file);
        for title in core.titles(file) {
            let (is_ours, deny) =
                (title.server == self.me, title.tenure.as_ref().map_or(0, |it| it.deny));
            standing.may_have_tenure |= is_ours;
            standing.is_lost |= is_ours && title.tenure.is_none();
            standing.denied |= if is_ours { 0 } else { deny };
            standing.doubted |= if is_ours && title.party.is_none() { 0 } else { deny };
        }
        standing
    }

    fn store_for(
        &self,
        term: Option<Term>,
        tickets: Option<(ServiceId, [u64; 2])>,
    ) -> Option<Arc<dyn Store>> {
        let request = tickets.map(|(service, tickets)| RequestId::of_tickets(service, tickets));
        self.this.upgrade()?.store_as(Sender { term, request })
    }

    fn outcome_of(
        &self,
        service: ServiceId,
        ticket: u64,
        may_be_repeat: bool,
    ) -> Result<Option<Option<ObjectRef>>> {
        let request = RequestId::of_tickets(service, [ticket; 2]);
        match may_be_repeat {
            true => self.serve::<Outcome>(&Call::Recall(request)).map(|it| it.0),
            false => Ok(self.core.lock().summary.ledger.outcome_of(request)),
        }
    }
}
