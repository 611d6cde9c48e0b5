//! Sessions, whose slots make each request happen exactly once (RFC 8881, 2.10.6).

use std::net::IpAddr;
use std::time::Instant;

use bytes::Bytes;
use nfs4_proto::{
    CallbackParameters, CallbackSecurity, ChannelAttrs, CreateSessionArgs, CreateSessionOk,
    Direction, SESSION_BACK_CHANNEL, SESSION_PERSIST, SESSION_RDMA, SequenceArgs, SequenceOk,
    SessionId, Status,
};
use onc_rpc::{ConnectionId, Credential, SysCredential};

use super::{Belonging, ClientId, Route, Speaker, State};
use crate::limits;
use crate::status::{Result, require};

/// An RPC call with AUTH_NONE and only a SEQUENCE, and its reply.
const SMALLEST_REQUEST_BYTES: u32 = 88;
const SMALLEST_REPLY_BYTES: u32 = 80;

pub(super) struct Session {
    pub client: ClientId,
    fore: ChannelAttrs,
    slots: Vec<Slot>,
    /// The most recently bound comes last.
    connections: Vec<(ConnectionId, Direction)>,
    /// The program to call back, and as whom. `None` if it takes nothing that we can send.
    callee: Option<(u32, Credential)>,
    /// The number that our next call carries, if the back channel can carry one.
    back_sequence: Option<u32>,
    pub had_back_channel: bool,
    /// The address whose kernel alone knows its id.
    pub told_to: Option<IpAddr>,
    /// Once its end has been asked for, when it was last in use.
    pub ending: Option<Instant>,
}

#[derive(Clone, Default)]
struct Slot {
    sequence: u32,
    digest: u64,
    state: SlotState,
}

#[derive(Clone, Default)]
enum SlotState {
    #[default]
    Unused,
    Busy,
    Answered(Option<Bytes>),
}

/// A request's claim on a slot, to be given to [`State::release_slot`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SlotUse {
    pub client: ClientId,
    pub session: SessionId,
    index: usize,
    pub must_cache: bool,
    pub reply_bytes: u32,
    pub cached_reply_bytes: u32,
}

pub(crate) struct SequenceRequest {
    pub args: SequenceArgs,
    pub connection: ConnectionId,
    pub speaker: Speaker,
    pub request_bytes: usize,
    pub operations: u32,
    /// The length of a reply that ends after SEQUENCE.
    pub reply_bytes: usize,
    /// Equal for a request and its retry.
    pub digest: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Sequenced {
    Fresh(SequenceOk, SlotUse),
    /// The whole reply to the COMPOUND.
    Replay(Bytes),
    /// A retry whose reply the client did not ask us to keep.
    Uncached(SequenceOk),
}

impl Session {
    fn bind(&mut self, connection: ConnectionId, direction: Direction) {
        self.connections.retain(|&(bound, _)| bound != connection);
        if self.connections.len() >= limits::CONNECTIONS_PER_SESSION {
            self.connections.remove(0);
        }
        self.connections.push((connection, direction));
        self.had_back_channel |= direction != Direction::Fore;
    }

    pub(super) fn route_back(&self, id: SessionId) -> Option<(u32, Route)> {
        let (connection, _) = *self.connections.iter().rfind(|it| it.1 != Direction::Fore)?;
        let ((program, credential), sequence) = (self.callee.clone()?, self.back_sequence?);
        Some((program, Route::Session { id, connection, sequence, credential }))
    }

    pub(super) fn advance_back_slot(&mut self) {
        self.back_sequence = self.back_sequence.map(|it| it.wrapping_add(1));
    }

    pub(super) fn is_busy(&self) -> bool {
        self.slots.iter().any(|slot| matches!(slot.state, SlotState::Busy))
    }

    fn is_bound(&self, connection: ConnectionId) -> bool {
        self.connections.iter().any(|&(bound, _)| bound == connection)
    }
}

fn callee(callback: &CallbackParameters) -> Option<(u32, Credential)> {
    let credential = callback.security.iter().find_map(|security| match security {
        CallbackSecurity::None => Some(Credential::None),
        CallbackSecurity::Sys(sys) => {
            let (groups, machine) = (sys.groups.clone(), sys.machine.to_vec());
            Some(Credential::Sys(SysCredential { uid: sys.uid, gid: sys.gid, groups, machine }))
        }
        CallbackSecurity::Gss(_) => None,
    });
    credential.map(|credential| (callback.program_number, credential))
}

fn negotiate(wanted: &ChannelAttrs, free_slots: usize) -> ChannelAttrs {
    let response_bytes = wanted.response_bytes.min(limits::MESSAGE_BYTES);
    ChannelAttrs {
        header_pad_bytes: 0,
        request_bytes: wanted.request_bytes.min(limits::MESSAGE_BYTES),
        response_bytes,
        cached_response_bytes: wanted.cached_response_bytes.min(limits::CACHED_REPLY_BYTES),
        operations: wanted.operations.min(limits::OPERATIONS),
        // As slots run short, sessions get fewer, so that newcomers still get some.
        slots: wanted.slots.min(limits::SLOTS_PER_SESSION).min(free_slots.div_ceil(1024) as u32),
        rdma_reads: Vec::new(),
    }
}

fn check_channel(wanted: &ChannelAttrs) -> Result<()> {
    let fits = wanted.request_bytes >= SMALLEST_REQUEST_BYTES
        && wanted.response_bytes >= SMALLEST_REPLY_BYTES;
    require(fits, Status::Toosmall)
}

impl State {
    pub(super) fn add_session(
        &mut self,
        client: ClientId,
        connection: ConnectionId,
        args: &CreateSessionArgs,
        now: Instant,
    ) -> Result<CreateSessionOk> {
        require(
            args.flags & !(SESSION_PERSIST | SESSION_BACK_CHANNEL | SESSION_RDMA) == 0,
            Status::Inval,
        )?;
        check_channel(&args.fore)?;
        check_channel(&args.back)?;
        require(args.fore.slots > 0 && args.fore.operations > 0, Status::Inval)?;
        require(self.clients[&client].sessions.len() < limits::SESSIONS_PER_CLIENT, Status::Nospc)?;
        self.make_room_for_slots(now)?;
        let has_had_its_share = self.holdings(client).slots >= limits::SLOTS_PER_HOST;
        let fore = negotiate(
            &args.fore,
            if has_had_its_share { 1 } else { limits::SLOTS - self.slot_count },
        );
        let flags = args.flags & SESSION_BACK_CHANNEL;
        let mut id = [0; 16];
        id[..8].copy_from_slice(&client.0.to_be_bytes());
        id[8..].copy_from_slice(&self.ids.token());
        let session = Session {
            client,
            fore: fore.clone(),
            slots: vec![Slot::default(); fore.slots as usize],
            connections: vec![(
                connection,
                if flags == 0 { Direction::Fore } else { Direction::Both },
            )],
            callee: callee(&args.callback),
            back_sequence: (args.back.slots > 0 && args.back.operations >= 2).then_some(1),
            had_back_channel: flags != 0,
            told_to: None,
            ending: None,
        };
        self.slot_count += session.slots.len();
        self.holdings_mut(client).slots += session.slots.len();
        self.sessions.insert(id, session);
        self.client_mut(client).sessions.push(id);
        let back = ChannelAttrs { header_pad_bytes: 0, rdma_reads: Vec::new(), ..args.back };
        Ok(CreateSessionOk { session: id, sequence: args.sequence, flags, fore, back })
    }

    /// A lapsed client loses nothing with its session: it makes another.
    fn make_room_for_slots(&mut self, now: Instant) -> Result<()> {
        if self.slot_count >= limits::SLOTS {
            let lapsed =
                self.sessions.iter().find(|(_, session)| self.has_lapsed(session.client, now));
            let id = *lapsed.ok_or(Status::Nospc)?.0;
            self.remove_session(&id);
        }
        Ok(())
    }

    pub(super) fn remove_session(&mut self, id: &SessionId) {
        let Some(session) = self.sessions.remove(id) else { return };
        self.slot_count -= session.slots.len();
        self.holdings_mut(session.client).slots -= session.slots.len();
        self.client_mut(session.client).sessions.retain(|other| other != id);
    }

    fn session_mut(&mut self, id: &SessionId) -> Result<&mut Session> {
        self.sessions.get_mut(id).ok_or(Status::Badsession)
    }

    pub(crate) fn destroy_session(
        &mut self,
        id: &SessionId,
        connection: ConnectionId,
    ) -> Result<()> {
        require(self.session_mut(id)?.is_bound(connection), Status::ConnNotBoundToSession)?;
        self.remove_session(id);
        Ok(())
    }

    pub(crate) fn bind(
        &mut self,
        id: &SessionId,
        connection: ConnectionId,
        direction: Direction,
    ) -> Result<()> {
        let session = self.session_mut(id)?;
        session.bind(connection, direction);
        if direction != Direction::Fore {
            let client = session.client;
            self.client_mut(client).channel.down_since = None;
        }
        Ok(())
    }

    pub(crate) fn unbind(&mut self, connection: ConnectionId) {
        self.lines.remove(&connection);
        for session in self.sessions.values_mut() {
            session.connections.retain(|&(bound, _)| bound != connection);
        }
    }

    pub(crate) fn set_callback(
        &mut self,
        id: &SessionId,
        callback: &CallbackParameters,
    ) -> Result<()> {
        self.session_mut(id)?.callee = callee(callback);
        Ok(())
    }

    pub(crate) fn sequence(
        &mut self,
        request: &SequenceRequest,
        now: Instant,
    ) -> Result<Sequenced> {
        let args = &request.args;
        self.check_speaker(Belonging::Session(args.session), request.speaker)?;
        let session = self.session_mut(&args.session)?;
        require(request.operations <= session.fore.operations, Status::TooManyOps)?;
        require(request.request_bytes <= session.fore.request_bytes as usize, Status::ReqTooBig)?;
        // Checked here, because a SEQUENCE that fails must leave its slot as it was.
        let fits = |limit_bytes: u32| request.reply_bytes <= limit_bytes as usize;
        require(fits(session.fore.response_bytes), Status::RepTooBig)?;
        require(
            !args.cache_this || fits(session.fore.cached_response_bytes),
            Status::RepTooBigToCache,
        )?;
        let highest_slot = session.fore.slots - 1;
        let ok = SequenceOk {
            session: args.session,
            sequence: args.sequence,
            slot: args.slot,
            highest_slot,
            target_highest_slot: highest_slot,
            flags: 0,
        };
        let claim = SlotUse {
            client: session.client,
            session: args.session,
            index: args.slot as usize,
            must_cache: args.cache_this,
            reply_bytes: session.fore.response_bytes,
            cached_reply_bytes: session.fore.cached_response_bytes,
        };
        let (client, slot) =
            (claim.client, session.slots.get_mut(claim.index).ok_or(Status::Badslot)?);
        let sequenced = slot.advance(request, ok, claim)?;
        // Without state protection, using a connection binds it (RFC 8881, 2.10.3.1).
        if !session.is_bound(request.connection) {
            session.bind(request.connection, Direction::Fore);
        }
        self.client_mut(client).renewed = now;
        Ok(sequenced)
    }

    pub(crate) fn release_slot(&mut self, claim: &SlotUse, reply: Option<Bytes>, now: Instant) {
        if let Some(session) = self.sessions.get_mut(&claim.session) {
            session.slots[claim.index].state = SlotState::Answered(reply);
            session.ending = session.ending.map(|_| now);
            self.client_mut(claim.client).renewed = now;
        }
    }
}

impl Slot {
    fn advance(
        &mut self,
        request: &SequenceRequest,
        ok: SequenceOk,
        claim: SlotUse,
    ) -> Result<Sequenced> {
        match (request.args.sequence.wrapping_sub(self.sequence), &self.state) {
            (1, SlotState::Unused | SlotState::Answered(_)) => {
                *self = Self {
                    sequence: request.args.sequence,
                    digest: request.digest,
                    state: SlotState::Busy,
                };
                Ok(Sequenced::Fresh(ok, claim))
            }
            (0, SlotState::Busy) => Err(Status::Delay),
            (0, SlotState::Answered(_)) if self.digest != request.digest => {
                Err(Status::SeqFalseRetry)
            }
            (0, SlotState::Answered(Some(reply))) => Ok(Sequenced::Replay(reply.clone())),
            (0, SlotState::Answered(None)) => Ok(Sequenced::Uncached(ok)),
            _ => Err(Status::SeqMisordered),
        }
    }
}
