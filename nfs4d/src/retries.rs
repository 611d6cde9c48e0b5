//! Makes an update happen once although its service address moves before the answer is sent.
//!
//! The request has a **ticket**, which any server derives alike from a retransmission, and which is
//! recorded with the update. But the new holder turns the retransmission away, since it knows
//! neither session nor client id, and the client then makes a new request. So a ticket that was
//! turned away is kept, for the host's next request for the same update.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use fileset::{FilesetId, ObjectRef};
use hashlink::LruCache;
use nfs4_proto::{ChangeInfo, Op, OpenArgs, OpenClaim, Status};
use onc_rpc::Call;
use parking_lot::Mutex;

use crate::node::Node;
use crate::request::Request;
use crate::status::{OrStatus, Result};
use crate::wire::Ticket;
use crate::{Term, limits};

/// Twice Linux's longest pause between tries.
const PATIENCE: Duration = Duration::from_secs(30);

/// With the term, since the retry may have gone to another holder, and the next like it is then new.
type Gist = (Term, IpAddr, u64);

/// The one update in a COMPOUND that would fail if it were made twice.
#[derive(Clone, Copy)]
pub(crate) struct Update {
    /// Equal in all of a host's requests for it.
    gist: Gist,
    /// Equal only in a retransmission.
    ticket: u64,
    position: u32,
}

pub(crate) struct Retries {
    turned_away: Mutex<LruCache<Gist, (u64, Instant)>>,
    /// The object that each ticket's update has made, if any.
    done: Mutex<LruCache<u64, Option<ObjectRef>>>,
}

/// The same on every server and in every version.
fn digest(parts: &[&[u8]]) -> u64 {
    FilesetId::derive(parts).0
}

/// The names that the operation acts on, unless it can be made twice.
fn names(op: &Op) -> Option<[&[u8]; 2]> {
    match op {
        Op::Create(args) => Some([&args.name, &[]]),
        Op::Open(OpenArgs { create: Some(_), claim: OpenClaim::Name(name), .. })
        | Op::Link(name)
        | Op::Remove(name)
        | Op::Removexattr(name) => Some([name, &[]]),
        Op::Rename(args) => Some([&args.from, &args.to]),
        Op::Setxattr(args) => Some([&args.key, &args.value]),
        _ => None,
    }
}

impl Update {
    /// `None` also if there are several, which Linux never sends.
    pub(crate) fn of<'a>(
        term: Term,
        call: &Call,
        ops: impl Iterator<Item = &'a Op> + Clone,
    ) -> Option<Self> {
        let mut updates = ops.clone().zip(0..).filter_map(|(op, at)| Some((op, names(op)?, at)));
        let (op, names, position) = updates.next().filter(|_| updates.next().is_none())?;
        let opcode = (op.discriminant() as u32).to_be_bytes();
        let path = ops.clone().take(position as usize).filter_map(|op| match op {
            Op::Putfh(bytes) | Op::Lookup(bytes) => Some(&bytes[..]),
            _ => None,
        });
        let gist = digest(&Vec::from_iter(path.chain(names).chain([&opcode[..]])));
        let peer = call.connection.peer;
        let sending = match ops.clone().next() {
            Some(Op::Sequence(it)) => {
                [&it.session[..], &it.slot.to_be_bytes(), &it.sequence.to_be_bytes()].concat()
            }
            // Linux connects again from the same port.
            _ => format!("{peer} {}", call.xid).into_bytes(),
        };
        Some(Self {
            gist: (term, peer.ip(), gist),
            ticket: digest(&[&gist.to_be_bytes(), &sending]),
            position,
        })
    }
}

impl Retries {
    pub(crate) fn new() -> Self {
        Self {
            turned_away: LruCache::new(limits::TICKETS).into(),
            done: LruCache::new(limits::TICKETS).into(),
        }
    }

    pub(crate) fn ticket_for(&self, update: Update, may_be_repeat: bool) -> Ticket {
        match self.turned_away.lock().remove(&update.gist) {
            Some((id, since)) if since.elapsed() < PATIENCE => {
                Ticket { id, own: update.ticket, may_be_repeat: true }
            }
            _ => Ticket { id: update.ticket, own: update.ticket, may_be_repeat },
        }
    }

    /// For a COMPOUND that has ended with `status` after so many operations.
    pub(crate) fn conclude(&self, update: Update, ticket: Ticket, status: Status, count: u32) {
        use Status::{Badsession, Delay, Grace, StaleClientid};
        if count <= update.position + 1
            && matches!(status, Badsession | StaleClientid | Delay | Grace)
        {
            self.turned_away.lock().insert(update.gist, (ticket.id, Instant::now()));
        }
    }
}

impl Request<'_> {
    /// `None` unless an earlier try has made the request's update in `dir`. Then gives the object
    /// that it made, if any.
    pub(crate) fn earlier_outcome(&self, dir: &Node) -> Result<Option<Option<ObjectRef>>> {
        let Some((term, ticket)) = self.term.zip(self.ticket) else { return Ok(None) };
        match &dir.fileset.arbiter {
            Some(arbiter) => {
                arbiter.outcome_of(term.service, ticket.id, ticket.may_be_repeat).or_status()
            }
            None => Ok(self.server.retries.done.lock().peek(&ticket.id).copied()),
        }
    }

    /// The object that an earlier try has made in `dir`.
    pub(crate) fn earlier_creation(&self, dir: &Node) -> Result<Option<Node>> {
        let Some(born) = self.earlier_outcome(dir)?.flatten() else { return Ok(None) };
        Ok(Some(dir.with_attrs(dir.store()?.attrs(born).or_status()?)))
    }

    pub(crate) fn note_outcome(&self, born: Option<ObjectRef>) {
        if let Some(ticket) = self.ticket {
            let mut done = self.server.retries.done.lock();
            [ticket.id, ticket.own].into_iter().for_each(|id| _ = done.insert(id, born));
        }
    }
}

/// For an update that was made earlier: nobody knows the value before, nor what has happened since.
pub(crate) fn unknown_change(dir: &Node) -> Result<ChangeInfo> {
    Ok(ChangeInfo { atomic: false, before: 0, after: dir.change()? })
}
