//! Runs an operation that carries an owner's sequence number: in turn and only once on 4.0, and
//! simply on later versions, where the session sees to that.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Instant;

use nfs4_proto::{OpResult, Opcode, Stateid};

use super::catalog;
use crate::Server;
use crate::request::Request;
use crate::state::{OwnerId, Replay, State, Turn, TurnRequest};
use crate::status::{Result, for_minor_version};

/// Identifies a request among those of its owner or slot.
pub(super) fn digest(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

pub(super) struct InTurn {
    opcode: Opcode,
    request: TurnRequest,
}

impl InTurn {
    pub(super) fn new(opcode: Opcode, seqid: u32, args: &impl Hash) -> Self {
        Self { opcode, request: TurnRequest { seqid, digest: digest(&(opcode, args)) } }
    }

    /// In the turn of the owner of `stateid`.
    pub(super) fn run_for(
        self,
        request: &mut Request,
        stateid: Stateid,
        body: impl FnOnce(&mut Request) -> Result<OpResult>,
    ) -> Result<OpResult> {
        self.run(request, |state, turn, _| state.begin_stateid_turn(stateid, turn), body)
    }

    pub(super) fn run(
        self,
        request: &mut Request,
        begin: impl FnOnce(&mut State, TurnRequest, Instant) -> Result<Turn>,
        body: impl FnOnce(&mut Request) -> Result<OpResult>,
    ) -> Result<OpResult> {
        request.current()?.store()?;
        if request.minor_version > 0 {
            return body(request);
        }
        let server = request.server;
        let owner = match server.with_state(|state, now| begin(state, self.request, now))? {
            Turn::Run(owner) => owner,
            Turn::Replay(replay) => return replayed(request, replay),
        };
        let mut turn = Running { server, owner, request: self.request, outcome: None };
        let result = body(request)
            .unwrap_or_else(|status| catalog::failure(self.opcode, for_minor_version(status, 0)));
        let handle = request
            .current
            .as_ref()
            .filter(|_| self.opcode == Opcode::Open)
            .map(|node| node.handle());
        turn.outcome = Some(Replay { result: result.clone(), handle });
        Ok(result)
    }
}

fn replayed(request: &mut Request, replay: Replay) -> Result<OpResult> {
    if let Some(handle) = replay.handle {
        let fileset = request.fileset(handle.fileset)?;
        request.current = Some(request.enter_handle(fileset, handle)?);
    }
    Ok(replay.result)
}

/// Ends the turn however the operation ends.
struct Running<'a> {
    server: &'a Server,
    owner: OwnerId,
    request: TurnRequest,
    outcome: Option<Replay>,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.server.with_state(|state, now| {
            state.end_turn(self.owner, self.request, self.outcome.take(), now)
        });
    }
}
