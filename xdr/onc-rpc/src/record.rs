//! Record marking (RFC 5531, section 11): how messages are delimited on a stream.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::pin;
use std::task::Poll;

use bytes::{BufMut, Bytes};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, timeout_at};
use xdr_codec::Encoder;

use crate::Limits;
use crate::budget::{Account, Grant};

pub(crate) const LAST_FRAGMENT: u32 = 1 << 31;
pub(crate) const FRAGMENT_BYTES_MAX: usize = LAST_FRAGMENT as usize - 1;

/// Empty fragments are legal, but never bring a record nearer to its size limit.
const EMPTY_FRAGMENTS_MAX: usize = 1024;

/// A record this small needs no grant, so half-sent large ones never delay it.
const SMALL_RECORD_BYTES: usize = 16 << 10;

/// A buffer grows to at most this many times what has really arrived.
const GROWTH_FACTOR: usize = 8;

/// What precedes each fragment.
pub(crate) struct Mark {
    pub(crate) bytes: usize,
    pub(crate) last: bool,
}

impl From<u32> for Mark {
    fn from(word: u32) -> Self {
        Self { bytes: (word & !LAST_FRAGMENT) as usize, last: word & LAST_FRAGMENT != 0 }
    }
}

/// `message` as a record of one fragment.
pub(crate) fn frame(message: Encoder) -> Encoder {
    assert!(message.len() <= FRAGMENT_BYTES_MAX, "a message is smaller than 2 GiB");
    let mut record = Encoder::new();
    record.put(&(LAST_FRAGMENT | message.len() as u32));
    record.append(message);
    record
}

pub(crate) async fn write(
    stream: &mut (impl AsyncWrite + Unpin),
    segments: &[Bytes],
) -> io::Result<()> {
    let mut slices: Vec<IoSlice<'_>> = segments.iter().map(|bytes| IoSlice::new(bytes)).collect();
    let mut rest = slices.as_mut_slice();
    while !rest.is_empty() {
        match stream.write_vectored(rest).await? {
            0 => return Err(ErrorKind::WriteZero.into()),
            written => IoSlice::advance_slices(&mut rest, written),
        }
    }
    stream.flush().await
}

pub(crate) struct Record {
    pub(crate) bytes: Bytes,
    pub(crate) grant: Option<Grant>,
}

/// The next record, or `None` if the stream ends between records.
pub(crate) async fn read(
    stream: &mut (impl AsyncBufRead + Unpin),
    account: &Account<'_>,
    limits: &Limits,
) -> io::Result<Option<Record>> {
    if stream.fill_buf().await?.is_empty() {
        return Ok(None);
    }
    let deadline = Instant::now() + limits.record_timeout;
    let bytes_max = limits.record_bytes;
    let partial = Partial { stream, account, bytes_max, deadline, buffer: Vec::new(), grant: None };
    partial.finish().await.map(Some)
}

/// A record of which something has arrived.
struct Partial<'a, S> {
    stream: &'a mut S,
    account: &'a Account<'a>,
    bytes_max: usize,
    deadline: Instant,
    buffer: Vec<u8>,
    grant: Option<Grant>,
}

impl<S: AsyncBufRead + Unpin> Partial<'_, S> {
    async fn finish(mut self) -> io::Result<Record> {
        let mut empty_fragments = 0;
        while empty_fragments <= EMPTY_FRAGMENTS_MAX {
            let mark = Mark::from(by(self.deadline, self.stream.read_u32()).await?);
            self.read_fragment(&mark).await?;
            if mark.last {
                self.grant.iter_mut().for_each(|grant| grant.shrink_to(self.buffer.capacity()));
                return Ok(Record { bytes: self.buffer.into(), grant: self.grant });
            }
            empty_fragments += usize::from(mark.bytes == 0);
        }
        Err(invalid(format!("a record has more than {EMPTY_FRAGMENTS_MAX} empty fragments")))
    }

    async fn read_fragment(&mut self, mark: &Mark) -> io::Result<()> {
        let (end, limit) = (self.buffer.len() + mark.bytes, self.bytes_max);
        if end > limit {
            return Err(invalid(format!("a record of {end} bytes is over the limit of {limit}")));
        }
        while self.buffer.len() < end {
            if self.buffer.len() == self.buffer.capacity() {
                self.grow(if mark.last { end } else { limit }).await;
            }
            let missing = end - self.buffer.len();
            let mut room = (&mut self.buffer).limit(missing);
            if by(self.deadline, self.stream.read_buf(&mut room)).await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(())
    }

    /// Makes room in a full buffer for a record that can reach `ceiling_bytes`.
    async fn grow(&mut self, ceiling_bytes: usize) {
        let arrived = self.buffer.len();
        let capacity = arrived.saturating_mul(GROWTH_FACTOR).max(SMALL_RECORD_BYTES);
        let capacity = capacity.min(ceiling_bytes);
        if capacity > SMALL_RECORD_BYTES && self.grant.is_none() {
            let asked = Instant::now();
            self.grant = Some(self.account.grant(ceiling_bytes).await);
            self.deadline += asked.elapsed();
        }
        self.buffer.reserve_exact(capacity - arrived);
    }
}

async fn by<T>(deadline: Instant, read: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    within(|| deadline, read, "the rest of a record did not arrive").await
}

/// Mostly there is no wait, and then no timer is made.
pub(crate) async fn within<T>(
    deadline: impl FnOnce() -> Instant,
    work: impl Future<Output = io::Result<T>>,
    complaint: &'static str,
) -> io::Result<T> {
    let mut work = pin!(work);
    if let Poll::Ready(result) = poll_fn(|context| Poll::Ready(work.as_mut().poll(context))).await {
        return result;
    }
    let late = |_| io::Error::new(ErrorKind::TimedOut, complaint);
    timeout_at(deadline(), work).await.map_err(late)?
}

pub(crate) fn invalid(cause: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}
