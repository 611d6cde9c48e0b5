//! Makes an update happen once although its service address moves before the answer is sent.
//!
//! The request has a **ticket**, which any server derives alike from a retransmission, and which is
//! recorded with the update. But the new holder turns the retransmission away, since it knows
//! neither session nor client id, and the client then makes a new request. So a ticket that was
//! turned away is kept, for the host's next request for the same update. If the address moves on
//! before that comes, the holder leaves the ticket to the next in its **will**.
//!
//! An update that a server forwards to a replicated fileset has a ticket too. The server answers DELAY
//! if it loses that location, and the first try may have been made, or may yet be.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fileset::{FilesetId, ObjectRef, SealedHandle, Store};
use hashlink::LruCache;
use nfs4_proto::{ChangeInfo, CopyArgs, CreateArgs, Op, OpenArgs, OpenClaim, SetattrArgs, Status};
use onc_rpc::Call;
use parking_lot::Mutex;

use crate::node::Node;
use crate::ops::catalog;
use crate::request::Request;
use crate::status::{OrStatus, Result};
use crate::wire::{Bequest, Ticket, Will};
use crate::{Copies, Fileset, ServiceId, Term, limits};

/// Twice Linux's longest pause between tries.
const PATIENCE: Duration = Duration::from_secs(30);

/// Stands for the term in the tickets of requests to any server's own addresses.
const NO_TERM: Term = Term { service: ServiceId(0), number: 0 };

/// With the term, since the retry may have gone to another holder, and the next like it is then new.
type Key = (Term, u64);

/// The update in a COMPOUND that must not be made twice.
#[derive(Clone, Copy)]
pub(crate) struct Update {
    term: Term,
    /// Equal in all of a host's requests for it.
    gist: u64,
    /// Equal only in a retransmission.
    ticket: u64,
    position: u32,
}

pub(crate) struct Retries {
    /// By gist, the tickets that were turned away. By ticket, those that a request has taken over.
    kept: Mutex<LruCache<Key, (u64, Instant)>>,
    /// The object that each ticket's update has made, if any.
    done: Mutex<LruCache<u64, Option<ObjectRef>>>,
}

/// The same on every server and in every version.
fn digest(parts: &[&[u8]]) -> u64 {
    FilesetId::derive(parts).0
}

/// What tells an update from others on the same object. `None` for an operation that is no update.
fn arguments(op: &Op) -> Option<[Cow<'_, [u8]>; 2]> {
    let numbers = |all: &[u64]| Cow::from_iter(all.iter().flat_map(|it| it.to_be_bytes()));
    let none = Cow::default();
    Some(match op {
        Op::Create(CreateArgs { name, .. })
        | Op::Open(OpenArgs { create: Some(_), claim: OpenClaim::Name(name), .. })
        | Op::Link(name)
        | Op::Remove(name)
        | Op::Removexattr(name) => [name[..].into(), none],
        Op::Rename(args) => [args.from[..].into(), args.to[..].into()],
        Op::Setxattr(args) => [args.key[..].into(), args.value[..].into()],
        Op::Setattr(SetattrArgs { attrs, .. }) => [
            numbers(&Vec::from_iter(attrs.mask.iter().map(|&it| it.into()))),
            attrs.values[..].into(),
        ],
        Op::Write(it) => {
            [numbers(&[it.offset, it.data.len() as u64, crc32fast::hash(&it.data).into()]), none]
        }
        Op::Allocate(it) | Op::Deallocate(it) => [numbers(&[it.offset, it.length]), none],
        Op::Clone(it) | Op::Copy(CopyArgs { range: it, .. }) => {
            [numbers(&[it.source_offset, it.target_offset, it.count]), none]
        }
        _ => return None,
    })
}

/// Whether the update would give the same answer twice, but undo what was done in between.
fn overwrites(op: &Op) -> bool {
    use Op::{Allocate, Clone, Copy, Deallocate, Setattr, Write};
    matches!(op, Setattr(_) | Write(_) | Allocate(_) | Deallocate(_) | Clone(_) | Copy(_))
}

impl Update {
    /// One that overwrites shares the ticket of one that does not. `None` also if there are several of
    /// either kind, which Linux never sends.
    pub(crate) fn of<'a>(
        term: Term,
        call: &Call,
        ops: impl Iterator<Item = &'a Op> + Clone,
    ) -> Option<Self> {
        let updates = ops.clone().zip(0..).filter_map(|(op, at)| Some((op, arguments(op)?, at)));
        let (mut overwriting, mut others): (Vec<_>, Vec<_>) =
            updates.partition(|it| overwrites(it.0));
        let is_plain = overwriting.len() <= 1 && others.len() <= 1;
        let (op, names, position) = others.pop().or(overwriting.pop()).filter(|_| is_plain)?;
        let names = names.each_ref().map(|it| &it[..]);
        let opcode = (op.discriminant() as u32).to_be_bytes();
        let path = ops.clone().take(position as usize).filter_map(|op| match op {
            Op::Putfh(bytes) | Op::Lookup(bytes) => Some(&bytes[..]),
            _ => None,
        });
        let (peer, host) = (call.connection.peer, call.connection.peer.ip().to_string());
        let gist = digest(&Vec::from_iter(path.chain(names).chain([&opcode[..], host.as_bytes()])));
        let sending = match ops.clone().next() {
            Some(Op::Sequence(it)) => {
                [&it.session[..], &it.slot.to_be_bytes(), &it.sequence.to_be_bytes()].concat()
            }
            // Linux connects again from the same port.
            _ => format!("{peer} {}", call.xid).into_bytes(),
        };
        Some(Self { term, gist, ticket: digest(&[&gist.to_be_bytes(), &sending]), position })
    }
}

impl Retries {
    pub(crate) fn new() -> Self {
        Self {
            kept: LruCache::new(limits::TICKETS).into(),
            done: LruCache::new(limits::TICKETS).into(),
        }
    }

    pub(crate) fn ticket_for(&self, update: Update, may_be_repeat: bool) -> Ticket {
        let (kept, own) = (self.kept.lock(), update.ticket);
        let find = |key| kept.peek(&(update.term, key)).filter(|it| it.1.elapsed() < PATIENCE);
        match find(own).or_else(|| find(update.gist)) {
            Some(&(id, _)) => Ticket { id, own, may_be_repeat: true },
            None => Ticket { id: own, own, may_be_repeat },
        }
    }

    /// For a COMPOUND that has ended with `status` after so many operations.
    pub(crate) fn conclude(&self, update: Update, ticket: Ticket, status: Status, count: u32) {
        use Status::{Badsession, Delay, Grace, StaleClientid};
        let (mut kept, entry) = (self.kept.lock(), (ticket.id, Instant::now()));
        if count <= update.position + 1
            && matches!(status, Badsession | StaleClientid | Delay | Grace)
        {
            kept.insert((update.term, update.gist), entry);
        } else if kept.remove(&(update.term, update.gist)).is_some() {
            // This answer may be lost as well.
            kept.insert((update.term, ticket.own), entry);
        }
    }

    pub(crate) fn will(&self, term: Term) -> Will {
        let kept = self.kept.lock();
        let live = kept.iter().rev().filter(|(key, it)| key.0 == term && it.1.elapsed() < PATIENCE);
        let bequests = live.take(limits::BEQUESTS).map(|(&(_, key), &(ticket, since))| Bequest {
            key,
            ticket,
            age_ms: since.elapsed().as_millis() as u32,
        });
        Will { bequests: bequests.collect() }
    }

    pub(crate) fn inherit(&self, term: Term, will: Will) {
        let (mut kept, now) = (self.kept.lock(), Instant::now());
        for Bequest { key, ticket, age_ms } in will.bequests {
            let since = now.checked_sub(Duration::from_millis(age_ms.into())).unwrap_or(now);
            kept.insert((term, key), (ticket, since));
        }
    }
}

impl Request<'_> {
    /// For a request with an update that might otherwise be made twice.
    pub(crate) fn take_ticket<'o>(
        &mut self,
        ops: impl Iterator<Item = &'o Op> + Clone,
    ) -> Option<Update> {
        let Some(term) = self.term else { return self.take_ticket_for_forwarding(ops) };
        let update = Update::of(term, self.call, ops)?;
        // On 4.0 no session turns a retransmission away.
        let may_be_repeat = self.minor_version == 0
            && self.server.with_state(|state, now| state.is_young(term, now));
        self.ticket = Some(self.server.retries.ticket_for(update, may_be_repeat));
        Some(update)
    }

    /// A location sees to its own clients' retries by itself, unless it has forwarded their first try.
    fn take_ticket_for_forwarding<'o>(
        &mut self,
        ops: impl Iterator<Item = &'o Op> + Clone,
    ) -> Option<Update> {
        ops.clone().find(|op| !catalog::is_idempotent(op.discriminant()))?;
        let handle = ops.clone().find_map(|op| match op {
            Op::Putfh(handle) => SealedHandle::parse(handle),
            _ => None,
        });
        let fileset = self.server.cell.fileset(handle?.claimed_fileset())?;
        let is_forwarded = match fileset.copies {
            Copies::None | Copies::ReadOnly => return None,
            Copies::Writable => fileset.store.is_none(),
            Copies::Behind => true,
        };
        let update = Update::of(NO_TERM, self.call, ops)?;
        let ticket = self.server.retries.ticket_for(update, false);
        self.ticket = (is_forwarded || ticket.may_be_repeat).then_some(ticket);
        Some(update)
    }

    /// The service address under which the request's ticket is recorded.
    fn ticket_service(&self) -> ServiceId {
        self.term.unwrap_or(NO_TERM).service
    }

    /// What stands in for the fileset's own store in this request.
    pub(crate) fn bound_store(&self, fileset: &Fileset) -> Option<Arc<dyn Store>> {
        let tickets = self.ticket.map(|it| (self.ticket_service(), [it.id, it.own]));
        let arbiter = fileset.store.as_ref().and(fileset.arbiter.as_ref());
        arbiter.filter(|_| self.term.is_some() || tickets.is_some())?.store_for(self.term, tickets)
    }

    /// `None` unless an earlier try has made the request's update in `dir`. Then gives the object
    /// that it made, if any.
    pub(crate) fn earlier_outcome(&self, dir: &Node) -> Result<Option<Option<ObjectRef>>> {
        let Some(ticket) = self.ticket else { return Ok(None) };
        match &dir.fileset.arbiter {
            Some(arbiter) => arbiter
                .outcome_of(self.ticket_service(), ticket.id, ticket.may_be_repeat)
                .or_status(),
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
