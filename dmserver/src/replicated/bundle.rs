//! The messages of several filesets, as one frame of a stream.
//!
//! The frame's head has the messages, as `postcard`. Its payload has the file data of their updates,
//! which neither end copies.

use bytes::Bytes;
use celldb::{JobId, ServerId};
use fileset::FilesetId;
use peer::{Frame, StreamSender};
use replication::Message;
use serde::{Deserialize, Serialize};

use super::Hub;
use super::ledger::{Entry, Payload};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Bundle {
    /// Each names its fileset, and the job that gave that its first view.
    messages: Vec<((FilesetId, JobId), Message<Payload>)>,
    /// For each update, the lengths of its parts of the payload.
    lengths: Vec<Vec<u32>>,
    #[serde(skip)]
    payload: Vec<Bytes>,
    #[serde(skip)]
    size_bytes: u64,
}

fn data_in(message: &mut Message<Payload>) -> impl Iterator<Item = &mut Vec<Bytes>> {
    message.entries.iter_mut().filter_map(|entry| entry.payload_mut()?.data_mut())
}

impl Bundle {
    pub(super) fn push(&mut self, about: (FilesetId, JobId), mut message: Message<Payload>) {
        const HEADING_BYTES: u64 = 256;
        self.size_bytes +=
            HEADING_BYTES + message.entries.iter().map(Entry::size_bytes).sum::<u64>();
        for data in data_in(&mut message) {
            self.lengths.push(data.iter().map(|part| part.len() as u32).collect());
            self.payload.append(data);
        }
        self.messages.push((about, message));
    }

    pub(super) fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    pub(super) fn send(&self, stream: &mut StreamSender) -> std::io::Result<()> {
        if self.messages.is_empty() {
            return Ok(());
        }
        stream.send(&postcard::to_stdvec(self).map_err(std::io::Error::other)?, &self.payload)
    }

    fn decode(Frame { head, mut payload }: Frame) -> Option<Self> {
        let mut bundle: Self = postcard::from_bytes(&head).ok()?;
        let mut lengths = bundle.lengths.iter();
        for data in bundle.messages.iter_mut().flat_map(|(_, message)| data_in(message)) {
            for &length in lengths.next()? {
                let length = Some(length as usize).filter(|length| *length <= payload.len())?;
                data.push(payload.split_to(length));
            }
        }
        Some(bundle)
    }
}

impl Hub {
    /// Returns false if the frame cannot be read.
    pub(crate) fn take_frame(&self, from: ServerId, frame: Frame) -> bool {
        let Some(bundle) = Bundle::decode(frame) else { return false };
        for ((id, founded), message) in bundle.messages {
            self.founded(id, founded).inspect(|group| group.deliver(from, message));
        }
        true
    }
}
