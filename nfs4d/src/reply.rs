//! The reply to a COMPOUND, as it grows.

use bytes::Bytes;
use nfs4_proto::{CompoundResultHeader, OpResult, Opcode, Status};
use xdr_codec::Encoder;

use crate::ops::catalog;
use crate::request::Request;
use crate::status::{Result, for_minor_version};
use crate::wire::Ran;

#[derive(Clone, Default)]
pub(crate) struct Reply {
    tag: Bytes,
    last_status: Option<Status>,
    count: u32,
    results: Encoder,
}

impl Reply {
    pub(crate) fn new(tag: Bytes) -> Self {
        Self { tag, ..Self::default() }
    }

    pub(crate) fn len(&self) -> usize {
        header_bytes(&self.tag) + self.results.len()
    }

    /// How many operations have been answered.
    pub(crate) fn count(&self) -> u32 {
        self.count
    }

    pub(crate) fn status(&self) -> Status {
        self.last_status.unwrap_or(Status::Ok)
    }

    pub(crate) fn record(
        &mut self,
        request: &Request,
        opcode: Opcode,
        outcome: Result<OpResult>,
        limit_bytes: usize,
    ) -> Status {
        let failure =
            |status| catalog::failure(opcode, for_minor_version(status, request.minor_version));
        let status = self.push_within(&outcome.unwrap_or_else(failure), limit_bytes);
        let status = status.unwrap_or_else(|| self.push(&failure(request.too_big)));
        tracing::trace!(peer = %request.call.connection.peer, "{opcode:?}: {status:?}");
        status
    }

    pub(crate) fn push(&mut self, result: &OpResult) -> Status {
        self.results.put(result);
        self.count_in(1, result.status())
    }

    /// Adds the results that a holder has sent.
    pub(crate) fn splice(&mut self, ran: Ran) -> Status {
        self.results.put_raw(ran.results);
        self.count_in(ran.count, Status::try_from(ran.status).unwrap_or(Status::Serverfault))
    }

    /// Leaves out a success that does not fit. An error is short, and says more than "too big".
    fn push_within(&mut self, result: &OpResult, limit_bytes: usize) -> Option<Status> {
        let mut encoded = Encoder::new();
        encoded.put(result);
        if result.status() == Status::Ok && self.len() + encoded.len() > limit_bytes {
            return None;
        }
        self.results.append(encoded);
        Some(self.count_in(1, result.status()))
    }

    fn count_in(&mut self, count: u32, status: Status) -> Status {
        self.count += count;
        *self.last_status.insert(status)
    }

    pub(crate) fn refuse(self, status: Status) -> Encoder {
        Self { last_status: Some(status), ..self }.finish()
    }

    pub(crate) fn into_parts(self) -> (u32, Status, Bytes) {
        (self.count, self.status(), self.results.into_bytes())
    }

    pub(crate) fn finish(self) -> Encoder {
        let status = self.status();
        let mut out = Encoder::new();
        out.put(&CompoundResultHeader { status, tag: self.tag, count: self.count });
        out.append(self.results);
        out
    }
}

/// The length of a COMPOUND, or of its reply, without any operation.
pub(crate) fn header_bytes(tag: &[u8]) -> usize {
    3 * size_of::<u32>() + tag.len().next_multiple_of(4)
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
