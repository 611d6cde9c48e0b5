//! SEQUENCE, and the operations that make, bind and destroy sessions.

use nfs4_proto::{
    CallbackParameters, CompoundHeader, ConnectionBinding, CreateSessionArgs, CreateSessionOk,
    Direction, SequenceArgs, SessionId, Status,
};
use onc_rpc::REPLY_HEADER_BYTES;

use super::turn::digest;
use crate::compound::{fingerprint, header_bytes};
use crate::request::Request;
use crate::state::{SequenceRequest, Sequenced};
use crate::status::{Result, require};

/// SEQUENCE's arguments and its result, each with the operation's number.
const ARGS_BYTES: usize = 36;
const RESULT_BYTES: usize = 44;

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
        request_bytes: request.call.record_bytes,
        operations: header.count,
        reply_bytes: REPLY_HEADER_BYTES + header_bytes + RESULT_BYTES,
        // Another request, or another user, must not be given this reply (RFC 8881, 2.10.6.1.3.1).
        digest: digest(&(request.principal(), fingerprint(rest))),
    };
    let sequenced = request.server.with_state(|state, now| state.sequence(&wanted, now))?;
    if let Sequenced::Fresh(_, slot) = &sequenced {
        request.slot = Some(slot.clone());
    }
    Ok(sequenced)
}

pub(super) fn create(request: &Request, args: &CreateSessionArgs) -> Result<CreateSessionOk> {
    let connection = request.call.connection.id;
    request
        .server
        .with_state(|state, now| state.create_session(request.principal(), connection, args, now))
}

pub(super) fn destroy(request: &Request, id: &SessionId) -> Result<()> {
    let is_own = request.slot.as_ref().is_some_and(|slot| slot.session == *id);
    require(!is_own || request.is_last, Status::NotOnlyOp)?;
    request.server.with_state(|state, _| state.destroy_session(id, request.call.connection.id))
}

pub(super) fn bind(request: &Request, args: ConnectionBinding) -> Result<ConnectionBinding> {
    let direction =
        if args.direction == Direction::BackOrBoth { Direction::Both } else { args.direction };
    request
        .server
        .with_state(|state, _| state.bind(&args.session, request.call.connection.id, direction))?;
    Ok(ConnectionBinding { session: args.session, direction, rdma: false })
}

pub(super) fn set_callback(request: &Request, args: &CallbackParameters) -> Result<()> {
    let session = request.slot.as_ref().ok_or(Status::OpNotInSession)?.session;
    request.server.with_state(|state, _| state.set_callback(&session, args))
}
