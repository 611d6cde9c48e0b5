//! What the operations of one COMPOUND share.

mod entry;
mod vouching;

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fileset::{FilesetId, ObjectSpace};
use nfs4_proto::{Opcode, Stateid, Status};
use onc_rpc::Call;

use crate::gate::Pass;
use crate::node::Node;
use crate::ops::catalog;
use crate::sender::Sender;
use crate::state::{ClientId, FileKey, Origin, Principal, SlotUse, Speaker};
use crate::status::{Result, require};
use crate::survey::Survey;
use crate::wire::Ticket;
use crate::{Holder, Server, Term};

/// No operation that changes something has a longer result, a lock's denial aside.
const UPDATE_RESULT_BYTES: usize = 96;

const CURRENT_STATEID: Stateid = Stateid { seqid: 1, other: [0; 12] };

/// Which filesets a request from another server may reach.
pub(crate) type Scope<'a> = &'a dyn Fn(FilesetId) -> bool;

/// Operations that another server has sent on, with their client if it knows that.
#[derive(Clone, Copy)]
pub(crate) struct Visit {
    pub client: Option<ClientId>,
    /// The client's id at that server.
    pub known_as: Option<ClientId>,
}

pub(crate) struct Request<'a> {
    pub server: &'a Server,
    pub call: &'a Call,
    pub sender: Sender,
    /// The caller's address. Its port is 0 if the request has shown itself to be a kernel's.
    pub peer: SocketAddr,
    pub minor_version: u32,
    pub current: Option<Node>,
    pub saved: Option<Node>,
    /// Set by SEQUENCE.
    pub slot: Option<SlotUse>,
    /// SEQUENCE tells the client that it has lost a delegation.
    pub is_bereft: bool,
    /// The running operation is the COMPOUND's last.
    pub is_last: bool,
    /// This operation or the next asks which flavours to use, so the one in use must not be refused
    /// (RFC 8881, 2.6.3.1.1.5).
    pub negotiating: bool,
    /// A file that LOOKUP finds must stay for the operations that follow, even if it loses its name.
    pub uses_found_file: bool,
    /// How much more the reply may hold.
    pub room_bytes: usize,
    /// The status for passing that.
    pub too_big: Status,
    pub survey: Survey,
    /// 4.0: it is to fail with this, because a fileset has moved.
    pub must_tell: Option<Status>,
    pub scope: Option<Scope<'a>>,
    pub visit: Option<Visit>,
    /// Set if the client has sent it to a service address, here or on another server.
    pub term: Option<Term>,
    pub ticket: Option<Ticket>,
    /// The next handle's object has left its fileset, which has this space.
    pub alias_space: Option<ObjectSpace>,
    /// Where the client is to take its mount of the current fileset.
    pub sent_to: Option<Holder>,
    /// When a holder first turned out not to have its fileset.
    pub disagreed_since: Option<Instant>,
    /// The files that get no delegation until it ends.
    pub intrusions: RefCell<Vec<FileKey>>,
    pub started: Instant,
    pub read_bytes: Cell<u64>,
    pub written_bytes: Cell<u64>,
    passes: RefCell<Vec<Pass>>,
}

impl Drop for Request<'_> {
    fn drop(&mut self) {
        for file in self.intrusions.take() {
            self.server.with_state(|state, _| state.end_intrusion(file));
        }
    }
}

impl<'a> Request<'a> {
    pub(crate) fn new(
        server: &'a Server,
        call: &'a Call,
        minor_version: u32,
        scope: Option<Scope<'a>>,
    ) -> Self {
        Self {
            server,
            call,
            sender: Sender::of(call),
            peer: call.connection.peer,
            minor_version,
            current: None,
            saved: None,
            slot: None,
            is_bereft: false,
            is_last: false,
            negotiating: false,
            uses_found_file: false,
            room_bytes: 0,
            too_big: Status::RepTooBig,
            survey: Survey::default(),
            must_tell: None,
            scope,
            visit: None,
            term: None,
            ticket: None,
            alias_space: None,
            sent_to: None,
            disagreed_since: None,
            intrusions: RefCell::default(),
            started: Instant::now(),
            read_bytes: Cell::new(0),
            written_bytes: Cell::new(0),
            passes: RefCell::default(),
        }
    }

    /// On 4.0, also does what SEQUENCE does later for a client that is to hear of a move.
    pub(crate) fn take_survey(&mut self, survey: Survey) {
        self.survey = survey;
        let line = (self.call.connection.id, self.call.connection.peer.ip());
        if survey.is_mounting {
            self.server.with_state(|state, now| state.postpone_notices(line.1, now));
        }
        if self.minor_version == 0 {
            self.must_tell = self.server.with_state(|state, now| {
                survey.named.filter(|_| survey.is_enquiry).inspect(|&id| state.probed(id, now));
                state.heard_on(line, survey.can_be_told && self.term.is_none(), now)
            });
        }
    }

    /// An update whose result could not be sent must not be made.
    pub(crate) fn make_room(&mut self, opcode: Opcode, room_bytes: usize) -> Result<()> {
        self.room_bytes = room_bytes;
        require(catalog::is_idempotent(opcode) || room_bytes >= UPDATE_RESULT_BYTES, self.too_big)
    }

    pub(crate) fn current(&self) -> Result<&Node> {
        self.current.as_ref().ok_or(Status::Nofilehandle)
    }

    /// For an operation that needs it beside the current one, on the same server.
    pub(crate) fn saved(&self) -> Result<&Node> {
        let saved = self.saved.as_ref().ok_or(Status::Nofilehandle)?;
        // Handles from before a promote have one `fsid` on both sides of the boundary.
        let is_across = self.current.as_ref().is_some_and(|current| {
            current.fileset.id == saved.fileset.id && current.fileset.rules != saved.fileset.rules
        });
        let is_here = !saved.is_remote() && saved.left_within.is_none();
        require(is_here && !is_across, Status::Xdev).map(|()| saved)
    }

    /// The client whose session this is; `None` on 4.0.
    pub(crate) fn session_client(&self) -> Option<ClientId> {
        let visitor = self.visit.filter(|_| self.minor_version > 0).and_then(|visit| visit.client);
        self.slot.as_ref().map(|slot| slot.client).or(visitor)
    }

    /// The client, as far as the COMPOUND says.
    pub(crate) fn known_client(&self) -> Option<ClientId> {
        if self.minor_version == 0 { self.survey.named } else { self.session_client() }
    }

    /// From 4.1 on, the client id in an owner is ignored (RFC 8881, 18.16.3).
    pub(crate) fn client(&self, named: u64) -> ClientId {
        self.session_client().unwrap_or(ClientId(named))
    }

    /// Replaces the stateid that stands for the last one returned.
    pub(crate) fn resolve(&self, node: &Node, stateid: Stateid) -> Result<Stateid> {
        if self.minor_version > 0 && stateid == CURRENT_STATEID {
            return node.stateid.ok_or(Status::BadStateid);
        }
        Ok(stateid)
    }

    pub(crate) fn set_current_stateid(&mut self, stateid: Stateid) {
        if let Some(node) = &mut self.current {
            node.stateid = Some(stateid);
        }
    }

    /// The lease as this caller is told of it.
    pub(crate) fn lease(&self) -> Duration {
        match self.minor_version == 0 && self.visit.is_none() && self.term.is_none() {
            true => self.server.with_state(|state, _| state.lease_to_tell(self.peer.ip())),
            false => self.server.lease,
        }
    }

    pub(crate) fn principal(&self) -> Principal {
        self.sender.principal
    }

    pub(crate) fn speaker(&self) -> Speaker {
        (self.peer.ip(), self.principal())
    }

    pub(crate) fn origin(&self) -> Origin {
        let connection = &self.call.connection;
        Origin {
            service: self.service().owner,
            term: self.term,
            principal: self.principal(),
            address: connection.peer.ip(),
            minor_version: self.minor_version,
        }
    }
}
