//! A TCP stream whose events come from a crew. Each of those wakes its task, so it keeps no waker.

use std::io::{self, ErrorKind, IoSlice, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll};

use rustix::event::epoll::EventFlags;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(super) const INTEREST: EventFlags =
    EventFlags::IN.union(EventFlags::OUT).union(EventFlags::RDHUP).union(EventFlags::ET);

/// A peer that never stops sending must not keep its task from all else.
const READS_IN_A_ROW_MAX: u32 = 64;

pub(crate) struct Socket {
    stream: TcpStream,
    readiness: Arc<Readiness>,
    reads_in_a_row: u32,
}

/// Spares the read that would only find nothing.
pub(super) struct Readiness {
    may_have_input: AtomicBool,
    /// The end may have been reported along with the last data.
    has_ended: AtomicBool,
}

impl Readiness {
    pub(super) fn note(&self, flags: EventFlags) {
        if flags.intersects(EventFlags::RDHUP | EventFlags::HUP | EventFlags::ERR) {
            self.has_ended.store(true, SeqCst);
        }
        if flags.contains(EventFlags::IN) {
            self.may_have_input.store(true, SeqCst);
        }
    }

    fn take(&self) -> bool {
        self.may_have_input.swap(false, SeqCst) || self.has_ended.load(SeqCst)
    }
}

impl Socket {
    pub(super) fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        let readiness = Readiness { may_have_input: false.into(), has_ended: false.into() };
        Ok(Self { stream, readiness: Arc::new(readiness), reads_in_a_row: 0 })
    }

    pub(super) fn readiness(&self) -> Arc<Readiness> {
        self.readiness.clone()
    }

    #[expect(unsafe_code, reason = "zeroing a WRITE's buffer first would cost as much as the read")]
    fn read_into(&self, buffer: &mut ReadBuf<'_>) -> io::Result<()> {
        // SAFETY: the kernel only writes bytes there, so nothing becomes uninitialised.
        let (filled, _) = rustix::io::read(&self.stream, unsafe { buffer.unfilled_mut() })?;
        let count = filled.len();
        // SAFETY: the kernel has written that many.
        unsafe { buffer.assume_init(count) };
        buffer.advance(count);
        Ok(())
    }
}

fn unless_blocked<T>(result: io::Result<T>) -> Poll<io::Result<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Poll::Pending,
        result => Poll::Ready(result),
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let is_greedy = self.reads_in_a_row == READS_IN_A_ROW_MAX;
        if is_greedy || !self.readiness.take() {
            self.reads_in_a_row = 0;
            if is_greedy {
                context.waker().wake_by_ref();
            }
            return Poll::Pending;
        }
        self.reads_in_a_row += 1;
        let result = self.read_into(buffer);
        if buffer.remaining() == 0 {
            self.readiness.note(EventFlags::IN);
        }
        unless_blocked(result)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        unless_blocked(self.stream.write(bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        unless_blocked(self.stream.write_vectored(slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.stream.shutdown(Shutdown::Write))
    }
}
