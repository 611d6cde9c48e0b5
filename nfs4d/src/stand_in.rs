//! Answers reclaims for a fileset that is not being served.
//!
//! Linux sends nothing else to an address until all its reclaims are answered, and an error would
//! end the open for good. So the client is told that it has its open or lock. It cannot use either:
//! its requests get DELAY, and when the fileset is back it is made to reclaim again.

use bytes::Bytes;
use fileset::SealedHandle;
use nfs4_proto::{
    ChangeInfo, LockArgs, LockRes, OPEN_RESULT_POSIX_LOCKS, Op, OpResult, Opcode, OpenArgs,
    OpenClaim, OpenDelegation, OpenOk, Stateid, Status,
};

use crate::ops::catalog;
use crate::reply::Reply;
use crate::request::Request;

/// No server gives out one like it, since no incarnation is 0.
const STATEID: Stateid = Stateid { seqid: 1, other: *b"\0\0\0\0stand-in" };

/// A COMPOUND that has come to PUTFH and a reclaim.
pub(crate) struct Reclaim {
    /// Up to the PUTFH.
    reply: Reply,
    handle: Bytes,
    /// The reclaim, and all that follows it.
    rest: Vec<Opcode>,
}

impl Reclaim {
    pub(crate) fn at<'a>(
        op: &Op,
        rest: impl Iterator<Item = &'a Op> + Clone,
        reply: &Reply,
    ) -> Option<Self> {
        let is_reclaim = matches!(
            rest.clone().next()?,
            Op::Open(OpenArgs { claim: OpenClaim::Previous(_), .. })
                | Op::Lock(LockArgs { reclaim: true, .. })
        );
        match op {
            Op::Putfh(handle) if is_reclaim => Some(Self {
                reply: reply.clone(),
                handle: handle.clone(),
                rest: rest.map(Op::discriminant).collect(),
            }),
            _ => None,
        }
    }

    /// The reply to send in place of one in which the reclaim got DELAY.
    pub(crate) fn stand_in(mut self, request: &Request, real: &Reply) -> Option<Reply> {
        let is_delayed = real.status() == Status::Delay && real.count() <= self.reply.count() + 2;
        let fileset = SealedHandle::parse(&self.handle).filter(|_| is_delayed)?.claimed_fileset();
        let at = (request.term?.service, request.server.cell.fileset(fileset)?.id);
        let client = (request.known_client(), request.peer.ip());
        self.reply.push(&OpResult::Other(Opcode::Putfh, Status::Ok));
        if let Err(status) = request.server.with_state(|state, now| state.owe(at, client, now)) {
            self.reply.push(&catalog::failure(self.rest[0], status));
            return (request.minor_version == 0).then_some(self.reply);
        }
        for (position, &opcode) in self.rest.iter().enumerate() {
            let result = match (position, opcode) {
                (0, Opcode::Open) => OpResult::Open(Ok(opened()).into()),
                (0, Opcode::Lock) => OpResult::Lock(LockRes::Ok(STATEID)),
                (_, Opcode::Getfh) => OpResult::Getfh(Ok(self.handle.clone()).into()),
                _ => catalog::failure(opcode, Status::Delay),
            };
            if self.reply.push(&result) != Status::Ok {
                break;
            }
        }
        Some(self.reply)
    }
}

fn opened() -> OpenOk {
    OpenOk {
        stateid: STATEID,
        change: ChangeInfo { atomic: false, before: 0, after: 0 },
        flags: OPEN_RESULT_POSIX_LOCKS,
        attrs_set: Vec::new(),
        delegation: OpenDelegation::None,
    }
}
