//! The clients of service addresses: whose turn it is to serve them, and when they must reclaim.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::time::Instant;

use fileset::FilesetId;
use nfs4_proto::Status;

use super::{ClientId, State};
use crate::status::{Result, require};
use crate::wire::Enrolment;
use crate::{Copies, Holder, ServiceId, Term};

/// Who has the opens and locks that this server's clients take in a fileset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    /// `None` for this server.
    pub holder: Option<Holder>,
    /// With copies, the holder can change without anybody handing them over.
    pub copies: Copies,
}

#[derive(Default)]
pub(super) struct Services {
    /// The newest term of each, and when we heard of it.
    terms: HashMap<ServiceId, (u64, Instant)>,
    places: HashMap<(ServiceId, FilesetId), Place>,
    /// Those whose requests may still be waiting at a location that no longer serves them. Only a new
    /// term keeps it from running them after newer ones.
    spent: HashSet<ServiceId>,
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
            self.services.spent.remove(&term.service);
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

    /// `None` forgets a fileset that is gone. Returns false if the clients must reclaim first.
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
        let kinds = [old.copies, new.copies];
        if old.holder == new.holder || kinds == [Copies::None; 2] {
            *old = new;
            return true;
        }
        if kinds.contains(&Copies::ReadOnly) {
            *old = new;
            self.start_service_over(at.0, now);
        } else {
            self.services.spent.insert(at.0);
        }
        false
    }

    pub(crate) fn is_spent(&self, term: Term) -> bool {
        self.services.spent.contains(&term.service)
            && self
                .services
                .terms
                .get(&term.service)
                .is_some_and(|(number, _)| *number == term.number)
    }

    pub(crate) fn places(&self) -> Vec<(ServiceId, FilesetId)> {
        self.services.places.keys().copied().collect()
    }

    /// Until [`State::redeem`], no request of the address gets to the fileset. A 4.0 client that has
    /// not named itself is known by its host.
    pub(crate) fn owe(
        &mut self,
        at: (ServiceId, FilesetId),
        (client, host): (Option<ClientId>, IpAddr),
        now: Instant,
    ) -> Result<()> {
        client.map_or(Ok(()), |id| self.renew(id, now)).map_err(|_| Status::StaleClientid)?;
        let there = self
            .clients
            .iter()
            .filter(|(_, it)| it.service() == Some(at.0) && it.origin.address == host);
        let owed = self.services.owed.entry(at).or_default();
        owed.retain(|id| self.clients.contains_key(id));
        owed.extend(client.map_or_else(|| there.map(|(&id, _)| id).collect(), |id| vec![id]));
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
