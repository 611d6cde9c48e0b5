//! Runs a COMPOUND: its operations in order, up to the first that fails.

use std::collections::VecDeque;

use bytes::Bytes;
use nfs4_proto::{CompoundHeader, Op, OpResult, Opcode, SequenceArgs, Status};
use onc_rpc::{Call, REPLY_HEADER_BYTES, Refusal};
use xdr_codec::{Decoder, Encoder};

use crate::forward::{self, Attempt, Lead};
use crate::ops::{self, catalog};
use crate::reply::{Reply, copy_of, raw};
use crate::request::{Request, Scope};
use crate::retries::Update;
use crate::stand_in::Reclaim;
use crate::state::{ClientId, Sequenced};
use crate::status::{Result, require};
use crate::survey::Survey;
use crate::{Server, Term, limits};

const MINOR_VERSION_MAX: u32 = 2;

/// An operation, or why the one at this position cannot be run.
type Step = std::result::Result<Op, (Opcode, Status)>;

pub(crate) fn run(
    server: &Server,
    call: &Call,
    scope: Option<Scope>,
    term: Option<Term>,
) -> std::result::Result<Encoder, Refusal> {
    let mut input = Decoder::new(call.args.clone());
    let header: CompoundHeader = input.get().map_err(|_| Refusal::GarbageArgs)?;
    if header.tag.len() > limits::TAG_BYTES {
        return Err(Refusal::GarbageArgs);
    }
    if header.minor_version > MINOR_VERSION_MAX {
        return Ok(Reply::new(header.tag).refuse(Status::MinorVersMismatch));
    }
    let steps = decode_steps(&header, input)?;
    let must_not_repeat = header.minor_version == 0
        && steps.iter().flatten().any(|op| !catalog::is_idempotent(op.discriminant()));
    let mut request = Request::new(server, call, header.minor_version, scope);
    request.term = term;
    request.uses_found_file = ops::uses_found_file(steps.iter().flatten());
    request.take_survey(Survey::of(steps.iter().flatten()));
    let challenge = request.vouch(steps.front().and_then(|step| step.as_ref().ok()));
    let compound = Compound::new(request, &header);
    if let Some(status) = challenge {
        return Ok(compound.fail_first(Opcode::Putfh, status));
    }
    // A host that is refused must not push others' replies out of the cache.
    let is_kept = must_not_repeat && compound.check_host().is_ok();
    let sender = compound.request.sender;
    let execute = || compound.execute(steps);
    Ok(if is_kept { server.replays.run_once(call, sender, execute) } else { execute() })
}

/// Stops after the first operation that cannot be run, since nothing behind it will be.
fn decode_steps(
    header: &CompoundHeader,
    mut input: Decoder,
) -> std::result::Result<VecDeque<Step>, Refusal> {
    let mut steps = VecDeque::new();
    for position in 0..header.count {
        let number: u32 = input.clone().get().map_err(|_| Refusal::GarbageArgs)?;
        let step = match Opcode::try_from(number) {
            Ok(opcode) if catalog::exists(opcode, header.minor_version) => match position {
                limits::OPERATIONS.. => Err((opcode, Status::TooManyOps)),
                _ => input.get().map_err(|_| (opcode, Status::Badxdr)),
            },
            _ => Err((Opcode::Illegal, Status::OpIllegal)),
        };
        let is_last = matches!(step, Err(_) | Ok(Op::Other(_)));
        steps.push_back(step);
        if is_last {
            break;
        }
    }
    Ok(steps)
}

fn opcode_of(step: &Step) -> Opcode {
    step.as_ref().map_or_else(|&(opcode, _)| opcode, Op::discriminant)
}

struct Compound<'a> {
    request: Request<'a>,
    header: &'a CompoundHeader,
    reply: Reply,
}

impl<'a> Compound<'a> {
    fn new(request: Request<'a>, header: &'a CompoundHeader) -> Self {
        Self { request, header, reply: Reply::new(header.tag.clone()) }
    }

    fn execute(mut self, mut steps: VecDeque<Step>) -> Encoder {
        let (update, mut reclaim) = (self.request.take_ticket(steps.iter().flatten()), None);
        while let Some(step) = steps.pop_front() {
            if let (Ok(op), Some(_)) = (&step, self.request.term) {
                reclaim = reclaim.or_else(|| Reclaim::at(op, steps.iter().flatten(), &self.reply));
            }
            let (opcode, position, next) = (opcode_of(&step), self.reply.count(), steps.front());
            self.request.is_last = position + 1 == self.header.count;
            self.request.negotiating = catalog::negotiates(opcode, next.map(opcode_of));
            let next_op = next.and_then(|next| next.as_ref().ok());
            let attempt = match self.admit(step, position as usize) {
                Ok(Op::Sequence(args)) => match ops::sequence(&mut self.request, args, self.header)
                {
                    Ok(Sequenced::Replay(reply)) => return raw(reply),
                    Ok(Sequenced::Uncached(ok)) => return self.uncached(ok, next),
                    Ok(Sequenced::Fresh(ok, _)) => {
                        Attempt::Done(Ok(OpResult::Sequence(Ok(ok).into())))
                    }
                    Err(status) => match self.foreign_reply(status, &args, next_op) {
                        Some(reply) => return raw(reply),
                        None => Attempt::Done(Err(status)),
                    },
                },
                Ok(op) => forward::attempt(&mut self.request, op, next_op),
                Err(status) => Attempt::Done(Err(status)),
            };
            let status = match attempt {
                Attempt::Done(outcome) => self.record(opcode, outcome),
                Attempt::Elsewhere(op, lead) => {
                    steps.push_front(Ok(op));
                    self.send_on(opcode, &lead, &mut steps)
                }
            };
            if (opcode, status) == (Opcode::Putfh, Status::Stale) {
                ops::release_behind_stale_handle(&self.request, steps.iter().flatten());
            }
            if status != Status::Ok {
                break;
            }
        }
        self.conclude(update, reclaim)
    }

    fn conclude(mut self, update: Option<Update>, reclaim: Option<Reclaim>) -> Encoder {
        let reply = std::mem::take(&mut self.reply);
        self.request.account(reply.status());
        if let Some((update, ticket)) = update.zip(self.request.ticket) {
            self.request.server.retries.conclude(update, ticket, reply.status(), reply.count());
        }
        let reply =
            reclaim.and_then(|it| it.stand_in(&self.request, &reply)).unwrap_or(reply).finish();
        self.release_slot(Some(&reply));
        reply
    }

    fn fail_first(mut self, opcode: Opcode, status: Status) -> Encoder {
        self.record(opcode, Err(status));
        std::mem::take(&mut self.reply).finish()
    }

    /// Takes from `steps` those that another server has run.
    fn send_on(&mut self, first: Opcode, lead: &Lead, steps: &mut VecDeque<Step>) -> Status {
        let ops = steps.iter().map_while(|step| step.as_ref().ok());
        let ops = Vec::from_iter(ops.take_while(|op| catalog::can_be_forwarded(op.discriminant())));
        match forward::send_on(&mut self.request, lead, &ops) {
            Ok(ran) => {
                steps.drain(..ran.count as usize);
                self.reply.splice(ran)
            }
            Err(status) => self.record(first, Err(status)),
        }
    }

    /// The reply to a request in a session of another server's.
    fn foreign_reply(
        &self,
        status: Status,
        args: &SequenceArgs,
        next: Option<&Op>,
    ) -> Option<Bytes> {
        let client = ClientId(u64::from_be_bytes(*args.session.first_chunk()?));
        let is_foreign = status == Status::Badsession
            && self.request.term.is_none()
            && !self.request.server.incarnation.is_in(client);
        is_foreign.then(|| forward::send_whole(&self.request, client, next))?
    }

    /// The checks that do not depend on what the operation does.
    fn admit(&mut self, step: Step, position: usize) -> Result<Op> {
        let op = step.map_err(|(_, status)| status)?;
        let opcode = op.discriminant();
        if position == 0 {
            self.check_host()?;
            self.request.check_term()?;
        }
        if self.request.minor_version > 0 {
            self.check_position(opcode, position)?;
            require(!catalog::is_retired(opcode), Status::Notsupp)?;
        }
        let (limit_bytes, too_big) = self.reply_limit();
        self.request.too_big = too_big;
        self.request.make_room(opcode, limit_bytes.saturating_sub(self.reply.len()))?;
        Ok(op)
    }

    /// A host that may mount nothing may not hold or disturb client state either.
    fn check_host(&self) -> Result<()> {
        let cell = &self.request.server.cell;
        let root = cell.fileset(cell.root()).ok_or(Status::Stale)?;
        self.request.rule(&root).map(drop)
    }

    /// RFC 8881, 18.46.3 and 15.1.3.
    fn check_position(&self, opcode: Opcode, position: usize) -> Result<()> {
        match (opcode, position) {
            (Opcode::Sequence, 0) => Ok(()),
            (Opcode::Sequence, _) => Err(Status::SequencePos),
            (Opcode::BindConnToSession, 1..) => Err(Status::NotOnlyOp),
            (_, 1..) => Ok(()),
            _ if catalog::needs_no_session(opcode) => {
                require(self.header.count == 1, Status::NotOnlyOp)
            }
            _ => Err(Status::OpNotInSession),
        }
    }

    /// The reply's greatest length, and the status for passing it.
    fn reply_limit(&self) -> (usize, Status) {
        let (bytes, status) = match &self.request.slot {
            Some(slot) if slot.must_cache && slot.cached_reply_bytes < slot.reply_bytes => {
                (slot.cached_reply_bytes, Status::RepTooBigToCache)
            }
            Some(slot) => (slot.reply_bytes, Status::RepTooBig),
            None => (limits::MESSAGE_BYTES, Status::RepTooBig),
        };
        ((bytes as usize).saturating_sub(REPLY_HEADER_BYTES), status)
    }

    fn record(&mut self, opcode: Opcode, outcome: Result<OpResult>) -> Status {
        let limit_bytes;
        (limit_bytes, self.request.too_big) = self.reply_limit();
        self.reply.record(&self.request, opcode, outcome, limit_bytes)
    }

    /// The answer to a retry whose reply was not kept (RFC 8881, 2.10.6.1.3).
    fn uncached(&mut self, ok: nfs4_proto::SequenceOk, next: Option<&Step>) -> Encoder {
        let mut reply = std::mem::take(&mut self.reply);
        reply.push(&OpResult::Sequence(Ok(ok).into()));
        if let Some(step) = next {
            // An operation that can never run gets the answer that it got the first time.
            let status = match step {
                Err((_, status)) => *status,
                Ok(op) if matches!(op, Op::Other(_)) || catalog::is_retired(op.discriminant()) => {
                    Status::Notsupp
                }
                Ok(_) => Status::RetryUncachedRep,
            };
            reply.push(&catalog::failure(opcode_of(step), status));
        }
        reply.finish()
    }

    fn release_slot(&mut self, reply: Option<&Encoder>) {
        let Some(slot) = self.request.slot.take() else { return };
        let kept = reply.filter(|_| slot.must_cache).map(copy_of);
        self.request.server.with_state(|state, now| state.release_slot(&slot, kept, now));
    }
}

/// For the ways out that give no reply to keep.
impl Drop for Compound<'_> {
    fn drop(&mut self) {
        self.release_slot(None);
    }
}
