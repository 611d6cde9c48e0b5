//! The NFS server's part in service addresses, which move from server to server.
//!
//! To its clients a move is a restart of the server: they get a new id and reclaim. They keep one
//! name throughout the cell, so what they held is found wherever it is on record.

use bytes::Bytes;
use fileset::{Error, FilesetId};
use nfs4_proto::Status;
use onc_rpc::{Call, Refusal};
use xdr_codec::Encoder;

use crate::request::Request;
use crate::state::Place;
use crate::status::{self, require};
use crate::wire::{self, Legacy};
use crate::{Copies, Fileset, Reach, Server, ServiceId, ServiceIdentity, Term, compound};

impl Server {
    /// For a call to a service address that this server holds.
    pub fn call_in(&self, term: Term, call: &Call) -> Result<Encoder, Refusal> {
        match call.procedure {
            nfs4_proto::PROC_COMPOUND => compound::run(self, call, None, Some(term)),
            _ => onc_rpc::Program::call(self, call.clone()),
        }
    }

    /// Every server must hear of every term: the clients of earlier ones are made to reclaim.
    pub fn learn_term(&self, term: Term) {
        self.with_state(|state, now| state.learn_term(term, now));
    }

    /// Changes whenever [`Server::legacy`] may have.
    pub fn legacy_version(&self) -> u64 {
        self.crossings.version()
    }

    /// What the address's next holder must know, beside what is on record with the filesets.
    pub fn legacy(&self, service: ServiceId) -> Bytes {
        wire::seal(&Legacy { crossings: self.crossings.pack_of(service) })
    }

    pub fn inherit(&self, service: ServiceId, legacy: Bytes) {
        for placed in wire::open(legacy).into_iter().flat_map(|it: Legacy| it.crossings) {
            self.crossings.unpack(FilesetId(placed.within), &[placed.crossing], Some(service));
        }
    }

    /// The retries that are still awaited, once no more answers can leave in the term. Unlike the
    /// legacy, it holds only for the very next term.
    pub fn will(&self, term: Term) -> Bytes {
        wire::seal(&self.retries.will(term))
    }

    pub fn execute_will(&self, next: Term, will: Bytes) {
        wire::open(will).into_iter().for_each(|will| self.retries.inherit(next, will));
    }

    fn place_of(&self, fileset: &Fileset) -> Place {
        let is_away = fileset.store.is_none() || fileset.copies == Copies::Behind;
        Place {
            holder: is_away.then(|| self.cell.holder(fileset.id)).flatten(),
            copies: fileset.copies,
        }
    }

    /// Has the clients of service addresses reclaim when their filesets are served by another
    /// location, or are served again. Call it several times a second. It may block.
    pub fn follow_filesets(&self) {
        for (service, id) in self.with_state(|state, _| state.places()) {
            let place = self.cell.fileset(id).map(|it| self.place_of(&it));
            self.with_state(|state, now| state.note_place((service, id), place, now));
        }
        for id in self.with_state(|state, _| state.owed_filesets()) {
            if self.cell.holder(id).map_or_else(|| self.is_served_here(id), |it| self.probe(id, it))
            {
                self.with_state(|state, now| state.redeem(id, now));
            }
        }
    }

    /// Whether its clients cannot go on until the address has a new term, here or elsewhere.
    pub fn is_spent(&self, term: Term) -> bool {
        self.with_state(|state, _| state.is_spent(term))
    }

    /// An error counts as an answer.
    pub(crate) fn is_served_here(&self, id: FilesetId) -> bool {
        let store = self.cell.fileset(id).map(|fileset| fileset.store.clone());
        store.is_none_or(|store| store.is_some_and(|it| it.attrs(it.root()) != Err(Error::Busy)))
    }
}

impl Request<'_> {
    pub(crate) fn check_term(&self) -> status::Result<()> {
        let is_current = |term| self.server.with_state(|state, now| state.learn_term(term, now));
        require(self.term.is_none_or(is_current), Status::Delay)
    }

    /// Fails while the client has yet to reclaim at the location that now serves it.
    pub(crate) fn check_place(&self, fileset: &Fileset) -> status::Result<()> {
        let Some(term) =
            self.term.filter(|_| self.visit.is_none() && fileset.reach != Reach::Fixed)
        else {
            return Ok(());
        };
        let place = self.server.place_of(fileset);
        self.server
            .with_state(|state, now| state.check_place((term.service, fileset.id), place, now))
    }

    pub(crate) fn service(&self) -> ServiceIdentity {
        self.term.map_or_else(|| self.server.cell.own_service(), |term| term.service.identity())
    }
}
