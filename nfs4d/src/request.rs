//! What the operations of one COMPOUND share.

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fileset::{
    FilesetId, Handle, Name, ObjectGeneration, ObjectId, ObjectRef, ObjectSpace, SealedHandle,
    Store,
};
use nfs4_proto::{Op, Opcode, Stateid, Status};
use onc_rpc::Call;

use crate::admission::FIRST_UNPRIVILEGED_PORT;
use crate::caller::Caller;
use crate::crossings::Crossing;
use crate::gate::Pass;
use crate::junction::covered_id;
use crate::node::Node;
use crate::ops::catalog;
use crate::retries::Update;
use crate::sender::Sender;
use crate::state::{ClientId, FileKey, Origin, Principal, SlotUse, Speaker};
use crate::status::{Result, require};
use crate::survey::Survey;
use crate::wire::Ticket;
use crate::{Copies, Fileset, Holder, Reach, Rule, Rules, Server, ServiceIdentity, Term};

/// No operation that changes something has a longer result, a lock's denial aside.
const UPDATE_RESULT_BYTES: usize = 96;

/// Stands for the root of a fileset that is not here.
pub(crate) const ABSENT_ROOT: ObjectRef =
    ObjectRef { id: ObjectId(0), generation: ObjectGeneration(0) };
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

    /// For a request to a service address, with an update that must not be made twice.
    pub(crate) fn take_ticket<'o>(
        &mut self,
        ops: impl Iterator<Item = &'o Op> + Clone,
    ) -> Option<Update> {
        let term = self.term?;
        let update = Update::of(term, self.call, ops)?;
        // On 4.0 no session turns a retransmission away.
        let may_be_repeat = self.minor_version == 0
            && self.server.with_state(|state, now| state.is_young(term, now));
        self.ticket = Some(self.server.retries.ticket_for(update, may_be_repeat));
        Some(update)
    }

    pub(crate) fn check_term(&self) -> Result<()> {
        let is_current = |term| self.server.with_state(|state, now| state.learn_term(term, now));
        require(self.term.is_none_or(is_current), Status::Delay)
    }

    /// Fails while the client has yet to reclaim at the location that now serves it.
    pub(crate) fn check_place(&self, fileset: &Fileset) -> Result<()> {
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

    /// What stands in for the fileset's own store in this request.
    pub(crate) fn bound_store(&self, fileset: &Fileset) -> Option<Arc<dyn Store>> {
        let (term, arbiter) =
            self.term.zip(fileset.store.as_ref().and(fileset.arbiter.as_ref()))?;
        arbiter.store_for(term, self.ticket.map(|ticket| [ticket.id, ticket.own]))
    }

    /// The caller's address, if it is on a port that only root can use.
    pub(crate) fn privileged_address(&self) -> Option<IpAddr> {
        (self.peer.port() < FIRST_UNPRIVILEGED_PORT).then_some(self.peer.ip())
    }

    /// Sees whether a request from a high port is a kernel's all the same. Returns an error that
    /// would make it show that, for one that may be a migrated 4.0 mount's.
    pub(crate) fn vouch(&mut self, first: Option<&Op>) -> Option<Status> {
        if self.privileged_address().is_some() {
            self.peer.set_port(0);
            return None;
        }
        if self.term.is_some() {
            return None;
        }
        let (address, named) = (self.peer.ip(), self.survey.named);
        // A client id is too short a secret to count anywhere but where Linux needs it.
        let may_be_migrated = self.minor_version == 0 && self.is_moved_and_secure(first);
        let is_vouched = self.server.with_state(|state, _| match first {
            _ if self.minor_version == 0 => {
                state.line_vouches(self.call.connection.id, named.filter(|_| may_be_migrated))
            }
            Some(Op::Sequence(args)) => state.session_vouches(&args.session, address),
            _ => false,
        });
        if is_vouched {
            self.peer.set_port(0);
        } else if may_be_migrated {
            return self.server.with_state(|state, _| state.challenge(address, named));
        }
        None
    }

    fn is_moved_and_secure(&self, first: Option<&Op>) -> bool {
        let rule = || {
            let Op::Putfh(handle) = first? else { return None };
            let sealed = SealedHandle::parse(handle)?;
            let fileset =
                self.server.cell.fileset(sealed.claimed_fileset()).filter(|it| it.has_moved)?;
            sealed
                .open(&fileset.key)
                .and(fileset.rules.for_address(self.peer.ip()))
                .map(|rule| rule.secure)
        };
        rule() == Some(true)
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
        require(!saved.is_remote() && saved.left_within.is_none(), Status::Xdev).map(|()| saved)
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

    /// It stays in the same hands to the end of the COMPOUND.
    pub(crate) fn fileset(&self, id: FilesetId) -> Result<Arc<Fileset>> {
        require(self.scope.is_none_or(|is_within| is_within(id)), Status::Stale)?;
        let mut passes = self.passes.borrow_mut();
        loop {
            let mut fileset = self.server.cell.fileset(id).ok_or(Status::Stale)?;
            // The others would not respect the locks that were taken here.
            if self.term.is_some() && self.visit.is_none() && fileset.copies == Copies::Behind {
                fileset = Arc::new(Fileset { store: None, arbiter: None, ..(*fileset).clone() });
            }
            match fileset.gate.as_ref().filter(|gate| !passes.iter().any(|it| it.is_for(gate))) {
                // It may have changed hands before we were let in.
                Some(gate) => passes.push(gate.enter().ok_or(Status::Delay)?),
                None => return Ok(fileset),
            }
        }
    }

    pub(crate) fn rule<'f>(&self, fileset: &'f Fileset) -> Result<&'f Rule> {
        self.server.admission.rule(&fileset.rules, (self.call, self.peer))
    }

    pub(crate) fn caller_under(&self, rules: &Rules) -> Result<Caller> {
        let (admission, credential) = (&self.server.admission, &self.call.credential);
        let rule = admission.rule(rules, (self.call, self.peer))?;
        if !self.negotiating {
            admission.check_flavor((rules, rule), self.call.connection.peer, credential)?;
        }
        Caller::new(credential, (rule, &rules.ids), &self.server.users)
    }

    /// The one way into a fileset, so that its rules apply however it is reached.
    pub(crate) fn enter(&self, fileset: Arc<Fileset>, object: ObjectRef) -> Result<Node> {
        let caller = Rc::new(self.caller_under(&fileset.rules)?);
        let is_nowhere = fileset.store.is_none() && fileset.reach == Reach::Fixed;
        let mut node = Node::new(fileset, object, caller);
        node.is_referral = is_nowhere;
        node.bound_store = self.bound_store(&node.fileset);
        Ok(node)
    }

    pub(crate) fn enter_root(&self, id: FilesetId) -> Result<Node> {
        let fileset = self.fileset(id)?;
        let root = fileset.store.as_ref().map_or(ABSENT_ROOT, |store| store.root());
        self.enter(fileset, root)
    }

    pub(crate) fn enter_handle(&self, fileset: Arc<Fileset>, handle: Handle) -> Result<Node> {
        require(
            handle.generation == fileset.generation_of(handle.object) || fileset.store.is_none(),
            Status::Stale,
        )?;
        self.enter(fileset, handle.object)
    }

    /// Follows the junction `name` of `dir`.
    pub(crate) fn cross(&self, dir: &Node, name: &Name, target: FilesetId) -> Result<Node> {
        let mut node = self.enter_root(target)?;
        let junction = covered_id(dir.object, name);
        node.covered = Some(junction);
        if let Reach::Refer { is_offered, can_follow, is_part: false } = node.fileset.reach {
            let (is_here, address) = (node.fileset.store.is_some(), self.call.connection.peer.ip());
            let is_direct = is_here && dir.fileset.junctions.is_direct(dir.object);
            let usual = !(is_here && is_offered && self.visit.is_none());
            let crossing = Crossing { address, within: dir.fileset.id, junction, target };
            let through = self.term.map(|term| term.service);
            node.is_referral = self.server.crossings.answer(crossing, through, |last| {
                !is_direct && last.filter(|_| can_follow).unwrap_or(usual)
            });
        }
        Ok(node)
    }
}
