//! The clients of service addresses: whose turn it is to serve them, and when they must reclaim.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use fileset::FilesetId;
use nfs4_proto::Status;

use super::{ClientId, State};
use crate::status::{Result, require};
use crate::wire::Enrolment;
use crate::{Holder, ServiceId, Term};

/// Who has the opens and locks that this server's clients take in a fileset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    /// `None` for this server.
    pub holder: Option<Holder>,
    /// Then it can change without anybody handing them over.
    pub is_copied: bool,
}

#[derive(Default)]
pub(super) struct Services {
    /// The newest term of each, and when we heard of it.
    terms: HashMap<ServiceId, (u64, Instant)>,
    places: HashMap<(ServiceId, FilesetId), Place>,
    /// The clients whose reclaims were only said to have worked, since the fileset was not served.
    owed: HashMap<(ServiceId, FilesetId), HashSet<ClientId>>,
}

impl State {
    /// False if the term is over.
    pub(crate) fn learn_term(&mut self, term: Term, now: Instant) -> bool {
        let known = self.services.terms.get(&term.service).map(|(number, _)| *number);
        if known < Some(term.number) {
            self.services.terms.insert(term.service, (term.number, now));
            self.start_service_over(term.service, now);
            self.services.places.retain(|(service, _), _| *service != term.service);
        }
        known <= Some(term.number)
    }

    /// Whether clients may still be sending requests that the last holder has had.
    pub(crate) fn is_young(&self, term: Term, now: Instant) -> bool {
        self.services.terms.get(&term.service).is_none_or(|(_, since)| now < *since + self.lease)
    }

    fn start_service_over(&mut self, service: ServiceId, now: Instant) {
        let own = self.clients.iter().filter(|(_, it)| it.service() == Some(service));
        for id in Vec::from_iter(own.map(|(&id, _)| id)) {
            self.start_over(id, now);
        }
        self.services.owed.retain(|(other, _), _| *other != service);
    }

    /// For a request that is about to use the fileset.
    pub(crate) fn check_place(
        &mut self,
        at: (ServiceId, FilesetId),
        place: Place,
        now: Instant,
    ) -> Result<()> {
        self.services.places.entry(at).or_insert(place);
        require(
            self.note_place(at, Some(place), now) && !self.services.owed.contains_key(&at),
            Status::Delay,
        )
    }

    /// `None` forgets a fileset that is gone. Returns false if the clients must now reclaim.
    pub(crate) fn note_place(
        &mut self,
        at: (ServiceId, FilesetId),
        place: Option<Place>,
        now: Instant,
    ) -> bool {
        let Some((old, new)) = self.services.places.get_mut(&at).zip(place) else {
            self.services.places.remove(&at);
            return true;
        };
        let has_changed = old.holder != new.holder && (old.is_copied || new.is_copied);
        *old = new;
        if has_changed {
            self.start_service_over(at.0, now);
        }
        !has_changed
    }

    pub(crate) fn places(&self) -> Vec<(ServiceId, FilesetId)> {
        self.services.places.keys().copied().collect()
    }

    /// Until [`State::redeem`], no request of the address gets to the fileset.
    pub(crate) fn owe(
        &mut self,
        at: (ServiceId, FilesetId),
        client: ClientId,
        now: Instant,
    ) -> Result<()> {
        self.renew(client, now).map_err(|_| Status::StaleClientid)?;
        let owed = self.services.owed.entry(at).or_default();
        if owed.insert(client) {
            owed.retain(|id| self.clients.contains_key(id));
        }
        Ok(())
    }

    pub(super) fn is_owed(&self, client: ClientId) -> bool {
        self.services.owed.values().any(|clients| clients.contains(&client))
    }

    pub(crate) fn owed_filesets(&self) -> HashSet<FilesetId> {
        self.services.owed.keys().map(|(_, fileset)| *fileset).collect()
    }

    /// The fileset is served again, so its clients reclaim in earnest.
    pub(crate) fn redeem(&mut self, fileset: FilesetId, now: Instant) {
        let due = self.services.owed.extract_if(|(_, id), _| *id == fileset);
        for client in Vec::from_iter(due.flat_map(|(_, clients)| clients)) {
            self.start_over(client, now);
        }
    }

    /// For a client that another server introduces. What it held under an earlier id is kept back
    /// for it to reclaim. Fails for an introduction that has been overtaken.
    pub(super) fn follow_enrolment(
        &mut self,
        new: Enrolment,
        find: impl Fn(&Self) -> Option<ClientId>,
        now: Instant,
    ) -> Result<()> {
        require(self.learn_term(new.term.into(), now), Status::Delay)?;
        let known = find(self).and_then(|id| Some((id, self.clients[&id].enrolment?)));
        if let Some((id, old)) = known.filter(|(_, old)| *old != new) {
            require(old.incarnation != new.incarnation || old.serial < new.serial, Status::Delay)?;
            self.start_over(id, now);
        }
        Ok(())
    }
}
