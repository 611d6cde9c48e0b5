//! Gathering operations into requests.

use crate::channel::{Channel, ask};
use crate::error::Result;
use crate::protocol::{Op, Piece, Request, SPAN_BYTES_MAX, WRITTEN_BYTES_MAX};

const BYTES_MAX: u64 = 2 << 20;
const LIMITED_BYTES_MIN: u64 = 64 << 10;

pub(super) struct Outbox<'a> {
    channel: &'a Channel<'a>,
    ops: Vec<Op>,
    message_bytes: u64,
    data_bytes: u64,
    objects: u64,
}

impl<'a> Outbox<'a> {
    pub(super) fn new(channel: &'a Channel<'a>) -> Self {
        Self { channel, ops: Vec::new(), message_bytes: 0, data_bytes: 0, objects: 0 }
    }

    pub(super) fn push(&mut self, op: Op) -> Result {
        self.message_bytes += op.bytes_max();
        match &op {
            Op::Write { pieces, .. } => {
                self.data_bytes += pieces.iter().map(Piece::length).sum::<u64>()
            }
            Op::Seal { .. } => self.objects += 1,
            _ => {}
        }
        self.ops.push(op);
        // Under a limit, smaller requests keep the flow even and lose less to a cut.
        let limit = self.channel.limit_bytes_per_second();
        let bytes_max = limit.map_or(BYTES_MAX, |it| (it / 8).clamp(LIMITED_BYTES_MIN, BYTES_MAX));
        if self.message_bytes >= bytes_max || self.data_bytes + SPAN_BYTES_MAX > WRITTEN_BYTES_MAX {
            self.flush()?;
        }
        Ok(())
    }

    /// Returns when the receiver has applied everything so far.
    pub(super) fn flush(&mut self) -> Result {
        let Self { channel, ops, data_bytes, objects, .. } =
            std::mem::replace(self, Self::new(self.channel));
        if !ops.is_empty() {
            ask!(channel, Request::Apply { ops }, Done {});
            channel.control.report(|progress| {
                progress.data_bytes += data_bytes;
                progress.objects += objects;
            });
        }
        Ok(())
    }
}
