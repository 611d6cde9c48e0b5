//! What this crate asks of the one above it, which decides.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use celldb::{Change, JobId, Outcome, Reassignment, Step};
use fileset::FilesetId;
use peer::Refusal;
use replication::Proposal;

use crate::{Birth, Member, Node};

/// What exists once the server has started.
pub(crate) type Running = Arc<OnceLock<(Arc<Node>, Arc<dyn Reporter>)>>;

/// The way to whoever decides what comes next.
pub trait Reporter: Send + Sync + 'static {
    /// Returns when the member's database has every write that has been acknowledged.
    fn catch_up(&self, member: &Member) -> Result<(), Refusal>;

    /// Starts a job of this server's own, and returns when that is recorded. Its author is `by`, or
    /// else the server.
    fn submit(&self, member: &Member, by: Option<String>, change: Change)
    -> Result<JobId, Refusal>;

    /// Makes a fileset for a client, and returns when this server serves it.
    fn bear(&self, member: &Member, birth: &Birth) -> Result<FilesetId, nfs4d::Stillbirth>;

    /// Has the cell decide on a change to a view of the fileset, which that job founded.
    fn propose(
        &self,
        member: &Member,
        about: (FilesetId, JobId),
        proposal: Proposal,
    ) -> Result<(), Refusal>;

    /// Has the cell decide on a change to a service address, unless that term is over.
    fn reassign(
        &self,
        member: &Member,
        about: (IpAddr, u64),
        proposal: Reassignment,
    ) -> Result<(), Refusal>;

    /// Tells the cell how a step has ended.
    fn report(
        &self,
        member: &Member,
        job: JobId,
        step: &Step,
        outcome: &Outcome,
    ) -> Result<(), Refusal>;
}
