//! The front door: finds out who is calling, and for which cell.

use std::net::IpAddr;
use std::sync::Arc;

use celldb::{Authority, Change, Endpoints, JobId, Outcome, Reassignment, Step};
use dmserver::{Birth, Member, Node, Reporter};
use fileset::FilesetId;
use names::Label;
use nfs4d::Stillbirth;
use parking_lot::RwLock;
use peer::{Caller, Fingerprint, Gate, Handler, Incoming, Message, Refusal, Reply};

use crate::decide::Proposal;
use crate::joining::Join;
use crate::operator::Operator;
use crate::{Cell, Failure};

/// The deciding part of one server, for all its cells.
pub struct AdminServer {
    pub(crate) node: Arc<Node>,
    pub(crate) endpoints: Endpoints,
    pub(crate) runtime: tokio::runtime::Handle,
    pub(crate) cells: RwLock<Vec<Arc<Cell>>>,
}

impl AdminServer {
    /// Nothing here may be called from `runtime`'s own threads.
    pub fn new(node: Arc<Node>, endpoints: Endpoints, runtime: tokio::runtime::Handle) -> Self {
        Self { node, endpoints, runtime, cells: RwLock::default() }
    }

    /// Starts every cell that this server is in.
    pub fn resume_cells(&self) -> Result<(), Failure> {
        let mut memberships =
            self.node.memberships()?.into_iter().filter(|(_, membership)| !membership.removed);
        memberships
            .try_for_each(|(keys, membership)| self.resume(keys, membership, Vec::new()).map(drop))
    }

    /// In the order of joining.
    pub fn cells(&self) -> Vec<Arc<Cell>> {
        self.cells.read().iter().filter(|cell| !cell.member.is_removed()).cloned().collect()
    }

    /// Hands on the leadership of each cell. Call it before stopping.
    pub fn resign(&self) {
        self.cells().iter().for_each(|cell| cell.resign());
    }

    fn cell_with_id(&self, id: u64) -> Option<Arc<Cell>> {
        self.cells().into_iter().find(|cell| cell.member.cell.id.0 == id)
    }

    fn cell_of(&self, member: &Member) -> Result<Arc<Cell>, Refusal> {
        self.cell_with_id(member.cell.id.0).ok_or(Refusal::Removed)
    }

    /// Without a name, the first.
    pub(crate) fn cell_named(&self, name: Option<&Label>) -> Result<Arc<Cell>, Refusal> {
        let cells = self.cells();
        let found =
            cells.iter().find(|cell| name.is_none_or(|name| cell.member.cell.name == *name));
        found.cloned().ok_or_else(|| {
            Refusal::Refused(match name {
                Some(name) => format!("this server is not in a cell {name}; `glamour-admin cell list` shows its cells"),
                None => "this server has been removed from its cell; to rejoin, restart it with --join and a new token".into(),
            })
        })
    }

    fn handle_remote(&self, cell: &Arc<Cell>, key: Fingerprint, call: &Incoming) -> Reply {
        match cell.member.recognise(key) {
            Some(Ok(server)) => return cell.answer(server, call).unwrap_or_else(|| call.unknown()),
            Some(Err(refusal)) => return refusal.into(),
            None => {}
        }
        // Asked at every call, so that removing an administrator also ends their connections.
        match cell.member.database().admins.values().find(|admin| admin.key == key) {
            Some(admin) => {
                let (name, authority) = (admin.name.to_string(), admin.authority.clone());
                self.command(
                    &Operator { name, authority, credential: Some((cell.clone(), key)) },
                    call,
                )
            }
            // It may be a new server that this one has not heard of yet.
            None => Refusal::Unavailable(
                "the cell does not know this credential; it may have been removed".into(),
            )
            .into(),
        }
    }
}

impl Handler for AdminServer {
    fn gate(&self, cell: u64) -> Option<Gate> {
        self.cell_with_id(cell).map(|cell| cell.member.gate())
    }

    fn handle(&self, caller: Caller, call: &Incoming) -> Reply {
        let Caller::Remote { cell, key } = caller else {
            let name = format!("local on {}", self.node.identity().name);
            return self.command(
                &Operator { name, authority: Authority::default(), credential: None },
                call,
            );
        };
        match (self.cell_with_id(cell), key) {
            (None, _) => Refusal::Unavailable("that server is no longer in the cell".into()).into(),
            (Some(cell), Some(key)) => self.handle_remote(&cell, key, call),
            (Some(cell), None) if call.procedure == Join::PROCEDURE => {
                call.answer(|join| cell.admit(join))
            }
            (Some(_), None) => call.unknown(),
        }
    }
}

impl Reporter for AdminServer {
    fn catch_up(&self, member: &Member) -> Result<(), Refusal> {
        self.cell_of(member)?.read().map(drop)
    }

    fn submit(
        &self,
        member: &Member,
        by: Option<String>,
        change: Change,
    ) -> Result<JobId, Refusal> {
        let cell = self.cell_of(member)?;
        let own = cell.own_proposal(change);
        cell.submit(Proposal { by: by.unwrap_or(own.by), ..own })
    }

    fn bear(&self, member: &Member, birth: &Birth) -> Result<FilesetId, Stillbirth> {
        self.cell_of(member).map_err(|_| Stillbirth::Failed)?.bear(birth)
    }

    fn propose(
        &self,
        member: &Member,
        about: (FilesetId, JobId),
        proposal: replication::Proposal,
    ) -> Result<(), Refusal> {
        self.cell_of(member)?.reform(about, proposal)
    }

    fn reassign(
        &self,
        member: &Member,
        about: (IpAddr, u64),
        proposal: Reassignment,
    ) -> Result<(), Refusal> {
        self.cell_of(member)?.reassign(about, proposal)
    }

    fn report(
        &self,
        member: &Member,
        job: JobId,
        step: &Step,
        outcome: &Outcome,
    ) -> Result<(), Refusal> {
        self.cell_of(member)?.report(job, step, outcome)
    }
}
