//! A request's context, on its way between front and holder.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use fileset::{FilesetId, ObjectId};
use nfs4_proto::PROC_COMPOUND;
use onc_rpc::{Call, Connection};
use xdr_codec::{Decoder, Encode};

use crate::node::Node;
use crate::request::{ABSENT_ROOT, Request};
use crate::status::Result;
use crate::wire::{Original, Place};

pub(super) fn place_of(node: &Node) -> Place {
    Place {
        fileset: node.fileset.id.0,
        object: (node.object != ABSENT_ROOT).then(|| node.object.into()),
        covered: node.covered.map(|id| id.0),
        stateid: node.stateid.map(|stateid| stateid.to_bytes()).unwrap_or_default(),
        is_referral: node.is_referral,
    }
}

pub(super) fn node_at(request: &Request, place: &Place) -> Result<Node> {
    let id = FilesetId(place.fileset);
    let mut node = match place.object {
        Some(object) => request.enter(request.fileset(id)?, object.into())?,
        None => request.enter_root(id)?,
    };
    node.covered = place.covered.map(ObjectId);
    node.stateid = Decoder::new(place.stateid.clone()).get().ok();
    node.is_referral |= place.is_referral;
    Ok(node)
}

pub(super) fn original(call: &Call, peer: SocketAddr, args: Bytes) -> Original {
    let local = call.connection.local;
    let credential = call.credential.to_bytes();
    Original { peer: peer.to_string(), local: local.to_string(), credential, args }
}

/// The call as if it had come to us, on a connection of its own.
pub(super) fn call_of(original: Original) -> Option<Call> {
    let connection = Connection::new(original.peer.parse().ok()?, original.local.parse().ok()?);
    Some(Call {
        connection: Arc::new(connection),
        xid: 0,
        procedure: PROC_COMPOUND,
        credential: Decoder::new(original.credential).get().ok()?,
        record_bytes: original.args.len(),
        args: original.args,
    })
}
