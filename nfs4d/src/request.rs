//! What the operations of one COMPOUND share.

use std::rc::Rc;
use std::sync::Arc;

use fileset::{FilesetId, Handle, Name, ObjectGeneration, ObjectId, ObjectRef};
use nfs4_proto::{Stateid, Status};
use onc_rpc::{Call, Credential};

use crate::caller::Caller;
use crate::junction::covered_id;
use crate::node::Node;
use crate::state::{ClientId, Origin, Principal, SlotUse};
use crate::status::{Result, require};
use crate::{Fileset, Rule, Server};

/// Stands for the root of a fileset that is not here.
const ABSENT_ROOT: ObjectRef = ObjectRef { id: ObjectId(0), generation: ObjectGeneration(0) };
const CURRENT_STATEID: Stateid = Stateid { seqid: 1, other: [0; 12] };

pub(crate) struct Request<'a> {
    pub server: &'a Server,
    pub call: &'a Call,
    pub minor_version: u32,
    pub current: Option<Node>,
    pub saved: Option<Node>,
    /// Set by SEQUENCE.
    pub slot: Option<SlotUse>,
    /// The running operation is the COMPOUND's last.
    pub is_last: bool,
    /// This operation or the next asks which flavours to use, so the one in use must not be refused
    /// (RFC 8881, 2.6.3.1.1.5).
    pub negotiating: bool,
    /// How much more the reply may hold.
    pub room_bytes: usize,
}

impl<'a> Request<'a> {
    pub(crate) fn new(server: &'a Server, call: &'a Call, minor_version: u32) -> Self {
        Self {
            server,
            call,
            minor_version,
            current: None,
            saved: None,
            slot: None,
            is_last: false,
            negotiating: false,
            room_bytes: 0,
        }
    }

    pub(crate) fn current(&self) -> Result<&Node> {
        self.current.as_ref().ok_or(Status::Nofilehandle)
    }

    pub(crate) fn saved(&self) -> Result<&Node> {
        self.saved.as_ref().ok_or(Status::Nofilehandle)
    }

    /// The client whose session this is; `None` on 4.0.
    pub(crate) fn session_client(&self) -> Option<ClientId> {
        self.slot.as_ref().map(|slot| slot.client)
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

    pub(crate) fn principal(&self) -> Principal {
        match &self.call.credential {
            Credential::None => Principal::Anonymous,
            Credential::Sys(sys) => Principal::User(sys.uid),
        }
    }

    pub(crate) fn origin(&self) -> Origin {
        let connection = &self.call.connection;
        Origin {
            service: self.server.cell.service(connection.local).owner,
            principal: self.principal(),
            address: connection.peer.ip(),
            minor_version: self.minor_version,
        }
    }

    pub(crate) fn fileset(&self, id: FilesetId) -> Result<Arc<Fileset>> {
        self.server.cell.fileset(id).ok_or(Status::Stale)
    }

    pub(crate) fn rule<'f>(&self, fileset: &'f Fileset) -> Result<&'f Rule> {
        self.server.admission.rule(&fileset.rules, self.call.connection.peer)
    }

    /// The one way into a fileset, so that its rules apply however it is reached.
    pub(crate) fn enter(&self, fileset: Arc<Fileset>, object: ObjectRef) -> Result<Node> {
        let (rule, credential) = (self.rule(&fileset)?, &self.call.credential);
        if !self.negotiating {
            self.server.admission.check_flavor(rule, self.call.connection.peer, credential)?;
        }
        let caller = Rc::new(Caller::new(credential, rule));
        Ok(Node::new(fileset, object, caller))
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
        node.covered = Some(covered_id(dir.object, name));
        Ok(node)
    }
}
