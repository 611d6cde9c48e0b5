//! Runs a COMPOUND: its operations in order, up to the first that fails.

use bytes::Bytes;
use nfs4_proto::{CompoundHeader, CompoundResultHeader, Op, OpResult, Opcode, Status};
use onc_rpc::{Call, REPLY_HEADER_BYTES, Refusal};
use xdr_codec::{Decoder, Encoder};

use crate::ops::{self, catalog};
use crate::request::Request;
use crate::state::Sequenced;
use crate::status::{Result, for_minor_version, require};
use crate::{Server, limits};

const MINOR_VERSION_MAX: u32 = 2;
/// No operation that changes something has a longer result, a lock's denial aside.
const UPDATE_RESULT_BYTES: usize = 96;

/// An operation, or why the one at this position cannot be run.
type Step = std::result::Result<Op, (Opcode, Status)>;

pub(crate) fn run(server: &Server, call: &Call) -> std::result::Result<Encoder, Refusal> {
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
    let execute = || Compound::new(server, call, &header).execute(steps);
    Ok(if must_not_repeat { server.replays.run_once(call, execute) } else { execute() })
}

/// Stops after the first operation that cannot be run, since nothing behind it will be.
fn decode_steps(
    header: &CompoundHeader,
    mut input: Decoder,
) -> std::result::Result<Vec<Step>, Refusal> {
    let mut steps = Vec::new();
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
        steps.push(step);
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
    count: u32,
    reply: Reply,
}

impl<'a> Compound<'a> {
    fn new(server: &'a Server, call: &'a Call, header: &CompoundHeader) -> Self {
        let request = Request::new(server, call, header.minor_version);
        Self { request, count: header.count, reply: Reply::new(header.tag.clone()) }
    }

    fn execute(mut self, steps: Vec<Step>) -> Encoder {
        let opcodes: Vec<Opcode> = steps.iter().map(opcode_of).collect();
        for (position, step) in steps.into_iter().enumerate() {
            let opcode = opcodes[position];
            self.request.is_last = position + 1 == self.count as usize;
            self.request.negotiating =
                opcodes[position..].iter().take(2).enumerate().any(|(ahead, &next)| {
                    catalog::is_secinfo(next) && (ahead == 0 || catalog::is_put(opcode))
                });
            let outcome = match self.admit(step, position) {
                Ok(Op::Sequence(args)) => {
                    match ops::sequence(&mut self.request, args, &opcodes, self.count) {
                        Ok(Sequenced::Replay(reply)) => return raw(reply),
                        Ok(Sequenced::Fresh(ok, _)) => Ok(OpResult::Sequence(Ok(ok).into())),
                        Ok(Sequenced::Uncached(ok)) => {
                            return self.uncached(ok, opcodes.get(1).copied());
                        }
                        Err(status) => Err(status),
                    }
                }
                Ok(op) => ops::execute(&mut self.request, op),
                Err(status) => Err(status),
            };
            if self.record(opcode, outcome) != Status::Ok {
                break;
            }
        }
        let reply = std::mem::take(&mut self.reply).finish();
        self.release_slot(Some(&reply));
        reply
    }

    /// The checks that do not depend on what the operation does.
    fn admit(&mut self, step: Step, position: usize) -> Result<Op> {
        let op = step.map_err(|(_, status)| status)?;
        let opcode = op.discriminant();
        if position == 0 {
            self.check_host()?;
        }
        if self.request.minor_version > 0 {
            self.check_position(opcode, position)?;
            require(!catalog::is_retired(opcode), Status::Notsupp)?;
        }
        self.request.room_bytes = self.reply_limit().0.saturating_sub(self.reply.len());
        // An update whose result could not be sent must not be made.
        require(
            catalog::is_idempotent(opcode) || self.request.room_bytes >= UPDATE_RESULT_BYTES,
            self.reply_limit().1,
        )?;
        Ok(op)
    }

    /// A host that may mount nothing may not hold or disturb client state either.
    fn check_host(&self) -> Result<()> {
        let root = self.request.fileset(self.request.server.cell.root())?;
        self.request.rule(&root).map(drop)
    }

    /// RFC 8881, 18.46.3 and 15.1.3.
    fn check_position(&self, opcode: Opcode, position: usize) -> Result<()> {
        match (opcode, position) {
            (Opcode::Sequence, 0) => Ok(()),
            (Opcode::Sequence, _) => Err(Status::SequencePos),
            (Opcode::BindConnToSession, 1..) => Err(Status::NotOnlyOp),
            (_, 1..) => Ok(()),
            _ if catalog::needs_no_session(opcode) => require(self.count == 1, Status::NotOnlyOp),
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
        let minor_version = self.request.minor_version;
        let failure = |status| catalog::failure(opcode, for_minor_version(status, minor_version));
        let (limit_bytes, too_big) = self.reply_limit();
        let status = self.reply.push_within(&outcome.unwrap_or_else(failure), limit_bytes);
        let status = status.unwrap_or_else(|| self.reply.push(&failure(too_big)));
        tracing::trace!(peer = %self.request.call.connection.peer, "{opcode:?}: {status:?}");
        status
    }

    /// The answer to a retry whose reply was not kept (RFC 8881, 2.10.6.1.3).
    fn uncached(&mut self, ok: nfs4_proto::SequenceOk, next: Option<Opcode>) -> Encoder {
        let mut reply = std::mem::take(&mut self.reply);
        reply.push(&OpResult::Sequence(Ok(ok).into()));
        if let Some(opcode) = next {
            reply.push(&catalog::failure(opcode, Status::RetryUncachedRep));
        }
        reply.finish()
    }

    fn release_slot(&mut self, reply: Option<&Encoder>) {
        let Some(slot) = self.request.slot.take() else { return };
        let kept = reply.filter(|_| slot.must_cache).map(copy_of);
        self.request.server.with_state(|state, now| state.release_slot(&slot, kept, now));
    }
}

/// A slot that stayed busy after a panic would stall its client for ever.
impl Drop for Compound<'_> {
    fn drop(&mut self) {
        self.release_slot(None);
    }
}

/// A copy that shares no buffer with the request or the store.
pub(crate) fn copy_of(reply: &Encoder) -> Bytes {
    reply.clone().into_segments().concat().into()
}

pub(crate) fn raw(reply: Bytes) -> Encoder {
    let mut out = Encoder::new();
    out.put_raw(reply);
    out
}

#[derive(Default)]
struct Reply {
    tag: Bytes,
    last_status: Option<Status>,
    count: u32,
    results: Encoder,
}

impl Reply {
    fn new(tag: Bytes) -> Self {
        Self { tag, ..Self::default() }
    }

    fn len(&self) -> usize {
        3 * size_of::<u32>() + self.tag.len().next_multiple_of(4) + self.results.len()
    }

    fn push(&mut self, result: &OpResult) -> Status {
        self.results.put(result);
        self.count_in(result)
    }

    /// Leaves out a success that does not fit. An error is short, and says more than "too big".
    fn push_within(&mut self, result: &OpResult, limit_bytes: usize) -> Option<Status> {
        let mut encoded = Encoder::new();
        encoded.put(result);
        if result.status() == Status::Ok && self.len() + encoded.len() > limit_bytes {
            return None;
        }
        self.results.append(encoded);
        Some(self.count_in(result))
    }

    fn count_in(&mut self, result: &OpResult) -> Status {
        self.count += 1;
        *self.last_status.insert(result.status())
    }

    fn refuse(self, status: Status) -> Encoder {
        Self { last_status: Some(status), ..self }.finish()
    }

    fn finish(self) -> Encoder {
        let status = self.last_status.unwrap_or(Status::Ok);
        let mut out = Encoder::new();
        out.put(&CompoundResultHeader { status, tag: self.tag, count: self.count });
        out.append(self.results);
        out
    }
}
