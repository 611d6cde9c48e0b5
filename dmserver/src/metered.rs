//! What a client's call passes before it reaches the NFS server.

use std::net::IpAddr;
use std::sync::Arc;

use onc_rpc::{Call, ConnectionId, Program, Refusal};
use xdr_codec::Encoder;

use crate::Node;

/// The NFS server, with its requests counted, and with the doors of the service addresses before it.
pub struct Metered {
    pub(crate) server: Arc<nfs4d::Server>,
    pub(crate) node: Arc<Node>,
}

impl Program for Metered {
    fn number(&self) -> u32 {
        self.server.number()
    }

    fn version(&self) -> u32 {
        self.server.version()
    }

    fn call(&self, call: Call) -> Result<Encoder, Refusal> {
        self.node.begin_request();
        match self.node.doors.at(call.connection.local.ip()) {
            None => self.server.call(call),
            // Without a result the connection is muted, so the refusal is never sent.
            Some(door) => door
                .pass(&call.connection, |term| self.server.call_in(term, &call))
                .unwrap_or(Err(Refusal::SystemError)),
        }
    }

    /// If the address came back, what was left would answer for the client's newer connection from the same port.
    fn leaves_no_trace(&self, local: IpAddr) -> bool {
        self.node.doors.at(local).is_some()
    }

    fn may_admit(&self, peer: IpAddr) -> bool {
        self.server.may_admit(peer)
    }

    fn disconnected(&self, connection: ConnectionId) {
        self.node.doors.disconnected(connection);
        self.server.disconnected(connection);
    }
}
