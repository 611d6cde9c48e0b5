//! What the cell is told of each request, for its accounts.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use fileset::{FilesetId, ObjectId};
use nfs4_proto::{Opcode, Status};

use crate::Reach;
use crate::request::Request;

/// A COMPOUND that has been answered, or the part of one that another server has sent on.
#[derive(Clone, Copy, Debug)]
pub struct Served {
    pub client: IpAddr,
    /// The first that does more than prepare for another. `None` for a part.
    pub operation: Option<Opcode>,
    pub has_failed: bool,
    pub elapsed: Duration,
    /// What it ended at, if that is in a fileset on this server.
    pub object: Option<(FilesetId, ObjectId)>,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

impl Request<'_> {
    pub(crate) fn account(&self, status: Status) {
        let here = self.current.as_ref().filter(|it| it.store().is_ok());
        let here = here.filter(|it| it.fileset.reach != Reach::Fixed);
        self.server.cell.account(&Served {
            client: self.peer.ip(),
            operation: self.survey.purpose,
            has_failed: status != Status::Ok,
            elapsed: Instant::now() - self.started,
            object: here.map(|it| (it.fileset.id, it.object.id)),
            read_bytes: self.read_bytes.get(),
            written_bytes: self.written_bytes.get(),
        });
    }
}
