use std::mem;

use bytes::Bytes;

use crate::{Encode, UNIT_BYTES, padding_bytes};

/// Below this size a copy is cheaper than another entry in a vectored write.
const SEGMENT_BYTES_MIN: usize = 2048;
/// Most messages fit, so that their buffer never has to grow.
const FIRST_BYTES: usize = 256;

/// Builds a message as a run of segments. A large `Bytes` is shared, and the rest is copied.
#[derive(Clone, Debug, Default)]
pub struct Encoder {
    /// None of these is empty.
    segments: Vec<Bytes>,
    segment_bytes: usize,
    /// What follows the segments.
    tail: Vec<u8>,
}

impl Encoder {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn put(&mut self, value: &(impl Encode + ?Sized)) {
        value.encode(self);
    }

    /// Writes `elements` as a linked list (RFC 4506, section 4.19).
    pub fn put_list<T: Encode>(&mut self, elements: &[T]) {
        for element in elements {
            self.put(&true);
            self.put(element);
        }
        self.put(&false);
    }

    /// Adds bytes that are XDR already: no length goes before them and no padding after.
    pub fn put_raw(&mut self, encoded: Bytes) {
        self.put_shared(&encoded);
    }

    /// Adds all that `other` holds.
    pub fn append(&mut self, other: Encoder) {
        for segment in other.segments {
            self.put_raw(segment);
        }
        if other.tail.len() < SEGMENT_BYTES_MIN {
            self.copy(&other.tail);
        } else {
            self.put_raw(other.tail.into());
        }
    }

    /// The size of the message in bytes.
    pub fn len(&self) -> usize {
        self.segment_bytes + self.tail.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The message in pieces, none of them empty.
    pub fn into_segments(mut self) -> Vec<Bytes> {
        self.seal_tail();
        self.segments
    }

    /// The message in one piece.
    pub fn into_bytes(self) -> Bytes {
        if self.segments.is_empty() {
            return self.tail.into();
        }
        match self.into_segments().as_slice() {
            [only] => only.clone(),
            several => several.concat().into(),
        }
    }

    #[inline]
    pub(crate) fn copy(&mut self, bytes: &[u8]) {
        if self.tail.capacity() == 0 && !bytes.is_empty() {
            self.tail.reserve(FIRST_BYTES);
        }
        self.tail.extend_from_slice(bytes);
    }

    pub(crate) fn put_shared(&mut self, bytes: &Bytes) {
        if bytes.len() < SEGMENT_BYTES_MIN {
            self.copy(bytes);
        } else {
            self.seal_tail();
            self.push_segment(bytes.clone());
        }
    }

    pub(crate) fn put_length(&mut self, length: usize) {
        self.put(&u32::try_from(length).expect("no message holds an item of 4 GiB"));
    }

    pub(crate) fn pad(&mut self, length: usize) {
        self.copy(&[0; UNIT_BYTES][..padding_bytes(length)]);
    }

    fn seal_tail(&mut self) {
        if !self.tail.is_empty() {
            let tail = mem::take(&mut self.tail);
            self.push_segment(tail.into());
        }
    }

    fn push_segment(&mut self, segment: Bytes) {
        self.segment_bytes += segment.len();
        self.segments.push(segment);
    }
}
