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
/// Enough to cover everything but the bulk of a WRITE.
const FINGERPRINT_BYTES: usize = 1024;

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
    let compound = Compound::new(server, call, &header);
    // A host that is refused must not push others' replies out of the cache.
    let is_kept = must_not_repeat && compound.check_host().is_ok();
    let execute = || compound.execute(steps);
    Ok(if is_kept { server.replays.run_once(call, execute) } else { execute() })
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
    header: &'a CompoundHeader,
    reply: Reply,
}

impl<'a> Compound<'a> {
    fn new(server: &'a Server, call: &'a Call, header: &'a CompoundHeader) -> Self {
        let request = Request::new(server, call, header.minor_version);
        Self { request, header, reply: Reply::new(header.tag.clone()) }
    }

    fn execute(mut self, steps: Vec<Step>) -> Encoder {
        let mut steps = steps.into_iter().enumerate().peekable();
        while let Some((position, step)) = steps.next() {
            let (opcode, next) = (opcode_of(&step), steps.peek().map(|(_, next)| next));
            self.request.is_last = position + 1 == self.header.count as usize;
            self.request.negotiating = catalog::is_secinfo(opcode)
                || catalog::is_put(opcode) && next.map(opcode_of).is_some_and(catalog::is_secinfo);
            let outcome = match self.admit(step, position) {
                Ok(Op::Sequence(args)) => match ops::sequence(&mut self.request, args, self.header)
                {
                    Ok(Sequenced::Replay(reply)) => return raw(reply),
                    Ok(Sequenced::Uncached(ok)) => return self.uncached(ok, next),
                    Ok(Sequenced::Fresh(ok, _)) => Ok(OpResult::Sequence(Ok(ok).into())),
                    Err(status) => Err(status),
                },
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
        let minor_version = self.request.minor_version;
        let failure = |status| catalog::failure(opcode, for_minor_version(status, minor_version));
        let (limit_bytes, too_big) = self.reply_limit();
        let status = self.reply.push_within(&outcome.unwrap_or_else(failure), limit_bytes);
        let status = status.unwrap_or_else(|| self.reply.push(&failure(too_big)));
        tracing::trace!(peer = %self.request.call.connection.peer, "{opcode:?}: {status:?}");
        status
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

/// A slot that stayed busy after a panic would stall its client for ever.
impl Drop for Compound<'_> {
    fn drop(&mut self) {
        self.release_slot(None);
    }
}

/// The length of a COMPOUND, or of its reply, without any operation.
pub(crate) fn header_bytes(tag: &[u8]) -> usize {
    3 * size_of::<u32>() + tag.len().next_multiple_of(4)
}

/// As much of a request as it takes to tell a retry from another request.
pub(crate) fn fingerprint(args: &[u8]) -> (usize, &[u8]) {
    (args.len(), &args[..args.len().min(FINGERPRINT_BYTES)])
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
        header_bytes(&self.tag) + self.results.len()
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
