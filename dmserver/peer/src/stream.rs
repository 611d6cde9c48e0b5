//! A connection that carries frames one way, with no replies. Both ends block on threads of their own.
//!
//! It has the same port and the same TLS as calls, and is told apart by ALPN. A frame is the lengths
//! of its head and its payload, each as 4 bytes in big-endian order, and then the two.

use std::io::{self, BufReader, BufWriter, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use bytes::Bytes;
use rustix::net::sockopt::set_tcp_user_timeout;
use rustls::{ClientConnection, ServerConnection, StreamOwned};

use crate::message::MESSAGE_BYTES;

pub(crate) const PROTOCOL: &[u8] = b"glamour-stream/1";
/// A sender closes a stream that has been idle for this long. Its receiver waits three times as long.
pub const STREAM_IDLE_TIME: Duration = Duration::from_secs(10);
/// A stream fails when its peer has taken nothing for this long.
const STALL_TIME: Duration = Duration::from_secs(3);
const SMALL_WRITE_BYTES: usize = 64 << 10;
/// TLS would otherwise make a system call for every few kilobytes.
const SYSTEM_CALL_BYTES: usize = 256 << 10;

pub struct Frame {
    pub head: Bytes,
    pub payload: Bytes,
}

pub struct StreamSender(BufWriter<StreamOwned<ClientConnection, TcpStream>>);

impl StreamSender {
    pub(crate) fn new(mut stream: StreamOwned<ClientConnection, TcpStream>) -> io::Result<Self> {
        if stream.conn.alpn_protocol() != Some(PROTOCOL) {
            return Err(io::Error::new(
                io::ErrorKind::Unsupported,
                "it runs an older version of Glamour",
            ));
        }
        stream.conn.set_buffer_limit(Some(SYSTEM_CALL_BYTES));
        stream.sock.set_write_timeout(Some(STALL_TIME))?;
        set_tcp_user_timeout(&stream.sock, STALL_TIME.as_millis() as u32)?;
        Ok(Self(BufWriter::with_capacity(SMALL_WRITE_BYTES, stream)))
    }

    /// The frame's payload is the parts, one after the other. After an error the stream is of no
    /// more use, and any of its frames may have been lost.
    pub fn send(&mut self, head: &[u8], payload: &[Bytes]) -> io::Result<()> {
        let sent = self.write(head, payload);
        if sent.is_err() {
            // Dropping the buffer would otherwise wait for the peer once more.
            let _ = self.0.get_ref().sock.shutdown(std::net::Shutdown::Both);
        }
        sent
    }

    fn write(&mut self, head: &[u8], payload: &[Bytes]) -> io::Result<()> {
        for length in [head.len(), payload.iter().map(Bytes::len).sum()] {
            self.0.write_all(&u32::try_from(length).map_err(io::Error::other)?.to_be_bytes())?;
        }
        self.0.write_all(head)?;
        payload.iter().try_for_each(|part| self.0.write_all(part))?;
        self.0.flush()
    }
}

struct BufferedSocket(BufReader<TcpStream>);

impl Read for BufferedSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for BufferedSocket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.get_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Hands each frame to `take`, until that returns false or the stream fails.
pub(crate) fn receive(
    (socket, session): (TcpStream, ServerConnection),
    take: impl Fn(Frame) -> bool,
) -> io::Result<()> {
    socket.set_nonblocking(false)?;
    socket.set_read_timeout(Some(3 * STREAM_IDLE_TIME))?;
    socket.set_write_timeout(Some(STALL_TIME))?;
    let socket = BufferedSocket(BufReader::with_capacity(SYSTEM_CALL_BYTES, socket));
    let mut stream = StreamOwned::new(session, socket);
    while take(read_frame(&mut stream)?) {}
    Ok(())
}

fn read_frame(stream: &mut impl Read) -> io::Result<Frame> {
    let mut lengths = [[0; 4]; 2];
    stream.read_exact(lengths.as_flattened_mut())?;
    let [head_bytes, payload_bytes] = lengths.map(|it| u32::from_be_bytes(it) as usize);
    if head_bytes.saturating_add(payload_bytes) > MESSAGE_BYTES {
        return Err(io::Error::other("a frame is too large"));
    }
    let mut read = |length| {
        let mut bytes = vec![0; length];
        stream.read_exact(&mut bytes).map(|()| Bytes::from(bytes))
    };
    Ok(Frame { head: read(head_bytes)?, payload: read(payload_bytes)? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_that_is_too_large_or_cut_short_is_refused() {
        let read = |bytes: &[u8]| read_frame(&mut &*bytes).map(|it| (it.head, it.payload));
        assert_eq!(read(b"\0\0\0\x01\0\0\0\x02abc").unwrap(), ("a".into(), "bc".into()));
        assert!(read(b"\0\0\0\x01\0\0\0\x02ab").is_err());
        assert!(read(&[0xff; 8]).unwrap_err().to_string().contains("too large"));
    }
}
