//! A request's context, on its way between front and holder.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use fileset::{FilesetId, ObjectId};
use nfs4_proto::PROC_COMPOUND;
use onc_rpc::{Call, Connection, Credential, GssCredential, GssService, Transport};
use xdr_codec::{Decoder, Encode};

use crate::node::{ABSENT_ROOT, Node};
use crate::request::Request;
use crate::status::Result;
use crate::wire::{Original, Place, Proof};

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
    let proof = match &call.credential {
        Credential::Gss(GssCredential { principal, user, service }) => Some(Proof {
            principal: principal.to_string(),
            user: user.as_deref().unwrap_or_default().into(),
            service: *service as u32,
        }),
        _ => None,
    };
    Original {
        peer: peer.to_string(),
        local: call.connection.local.to_string(),
        credential: call.credential.to_bytes(),
        proof,
        is_tls: call.connection.transport != Transport::Plain,
        has_certificate: call.connection.transport == Transport::MutualTls,
        args,
    }
}

/// The call as if it had come to us, on a connection of its own.
pub(super) fn call_of(original: Original) -> Option<Call> {
    let connection = Connection::new(original.peer.parse().ok()?, original.local.parse().ok()?);
    let transport = match (original.is_tls, original.has_certificate) {
        (false, _) => Transport::Plain,
        (true, false) => Transport::Tls,
        (true, true) => Transport::MutualTls,
    };
    let credential = match original.proof {
        None => Decoder::new(original.credential).get().ok()?,
        Some(Proof { principal, user, service }) => Credential::Gss(GssCredential {
            principal: principal.into(),
            user: (!user.is_empty()).then(|| user.into()),
            service: GssService::numbered(service)?,
        }),
    };
    Some(Call {
        connection: Arc::new(connection.over(transport)),
        xid: 0,
        procedure: PROC_COMPOUND,
        credential,
        record_bytes: original.args.len(),
        args: original.args,
    })
}
