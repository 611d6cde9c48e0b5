//! SEQUENCE, and the operations that make, bind and destroy sessions.

use std::thread;
use std::time::{Duration, Instant};

use nfs4_proto::{
    CallbackParameters, CompoundHeader, ConnectionBinding, CreateSessionArgs, CreateSessionOk,
    Direction, SEQUENCE_LEASE_MOVED, SequenceArgs, SessionId, Status,
};
use onc_rpc::{ConnectionId, REPLY_HEADER_BYTES};

use super::turn::digest;
use crate::reply::header_bytes;
use crate::request::Request;
use crate::sender::fingerprint;
use crate::state::{SequenceRequest, Sequenced};
use crate::status::{Result, require};

/// SEQUENCE's arguments and its result, each with the operation's number.
const ARGS_BYTES: usize = 36;
const RESULT_BYTES: usize = 44;
const STRAGGLERS_PATIENCE: Duration = Duration::from_secs(20);
const BUSY_SLOT_PATIENCE: Duration = Duration::from_secs(10);
const RECHECK: Duration = Duration::from_millis(50);

pub(crate) fn sequence(
    request: &mut Request,
    args: SequenceArgs,
    header: &CompoundHeader,
) -> Result<Sequenced> {
    // A COMPOUND and its reply have headers of one length.
    let header_bytes = header_bytes(&header.tag);
    // SEQUENCE's own arguments are left out: a retry may report another highest slot.
    let rest = request.call.args.get(header_bytes + ARGS_BYTES..).unwrap_or_default();
    let wanted = SequenceRequest {
        args,
        connection: request.call.connection.id,
        speaker: request.speaker(),
        request_bytes: request.call.record_bytes,
        operations: header.count,
        reply_bytes: REPLY_HEADER_BYTES + header_bytes + RESULT_BYTES,
        // Another request, or another user, must not be given this reply (RFC 8881, 2.10.6.1.3.1).
        digest: digest(&(request.sender, fingerprint(rest))),
    };
    // DELAY means that the first sending is still running. Linux would take 15 s to ask again.
    let (mut sequenced, mut asked) = (take_slot(request, &wanted), None);
    while sequenced == Err(Status::Delay)
        && asked.get_or_insert_with(Instant::now).elapsed() < BUSY_SLOT_PATIENCE
    {
        thread::sleep(RECHECK);
        sequenced = take_slot(request, &wanted);
    }
    let sequenced = sequenced?;
    if let Sequenced::Fresh(ok, slot) = &sequenced {
        request.is_bereft = ok.flags & nfs4_proto::SEQUENCE_RECALLABLE_STATE_REVOKED != 0;
        request.slot = Some(slot.clone());
    }
    Ok(sequenced)
}

fn take_slot(request: &Request, wanted: &SequenceRequest) -> Result<Sequenced> {
    request.server.with_state(|state, now| {
        let mut sequenced = state.sequence(wanted, now)?;
        if let Sequenced::Fresh(ok, slot) = &mut sequenced {
            // Linux gives up on a migration if the flag comes with the locations.
            if request.survey.is_enquiry {
                state.probed(slot.client, now);
            } else if request.scope.is_none()
                && !state.is_ending(&slot.session)
                && state.is_notice_due(slot.client, wanted.operations == 1, now)
            {
                ok.flags |= SEQUENCE_LEASE_MOVED;
            } else if request.scope.is_none() {
                ok.flags |= state.delegation_flags(slot.client, now);
                ok.flags |= state.revocation_flags(slot.client, now);
            }
        }
        Ok(sequenced)
    })
}

/// It may become a back channel.
fn keep_connection(request: &Request) -> ConnectionId {
    let connection = &request.call.connection;
    request.server.back_channels.lock().insert(connection.id, connection.clone());
    connection.id
}

pub(super) fn create(request: &Request, args: &CreateSessionArgs) -> Result<CreateSessionOk> {
    let connection = keep_connection(request);
    request.server.with_state(|state, now| {
        let created = state.create_session(request.principal(), connection, args, now)?;
        state.session_id_told(&created.session, request.privileged_address());
        Ok(created)
    })
}

pub(super) fn destroy(request: &Request, id: &SessionId) -> Result<()> {
    let is_own = request.slot.as_ref().is_some_and(|slot| slot.session == *id);
    require(!is_own || request.is_last, Status::NotOnlyOp)?;
    let asked = Instant::now();
    let has_stragglers = || request.server.with_state(|state, now| state.has_stragglers(id, now));
    while !is_own && asked.elapsed() < STRAGGLERS_PATIENCE && has_stragglers() {
        thread::sleep(RECHECK);
    }
    request.server.with_state(|state, _| state.destroy_session(id, request.call.connection.id))
}

pub(super) fn bind(request: &Request, args: ConnectionBinding) -> Result<ConnectionBinding> {
    let connection = keep_connection(request);
    let direction =
        if args.direction == Direction::BackOrBoth { Direction::Both } else { args.direction };
    request.server.with_state(|state, _| state.bind(&args.session, connection, direction))?;
    Ok(ConnectionBinding { session: args.session, direction, rdma: false })
}

pub(super) fn set_callback(request: &Request, args: &CallbackParameters) -> Result<()> {
    let session = request.slot.as_ref().ok_or(Status::OpNotInSession)?.session;
    request.server.with_state(|state, _| state.set_callback(&session, args))
}
