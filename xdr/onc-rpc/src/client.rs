//! A blocking client.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use xdr_codec::Encoder;

use crate::message::{self, Body, Message};
use crate::record::{self, Mark};
use crate::{Credential, Procedure, Rejection};

const REPLY_BYTES_MAX: usize = 16 << 20;
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Rejected(#[from] Rejection),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub xid: u32,
    /// The procedure's results, as XDR.
    pub outcome: Result<Bytes, Rejection>,
}

/// Makes calls on one stream. After an I/O error the stream is of no further use.
#[derive(Debug)]
pub struct Client<S = TcpStream> {
    stream: S,
    credential: Credential,
    next_xid: u32,
    reply_bytes_max: usize,
}

impl Client {
    pub fn connect(server: SocketAddr) -> io::Result<Self> {
        Self::from_tcp(TcpStream::connect_timeout(&server, TIMEOUT)?)
    }

    /// Sets `stream` to send at once, and to fail after a minute without progress.
    pub fn from_tcp(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(Self::new(stream))
    }
}

impl<S: Read + Write> Client<S> {
    pub fn new(stream: S) -> Self {
        // Starting from the clock keeps a server from taking a new client's calls for retries.
        let next_xid = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |t| t.subsec_nanos());
        Self { stream, credential: Credential::None, next_xid, reply_bytes_max: REPLY_BYTES_MAX }
    }

    pub fn with_reply_limit(self, reply_bytes_max: usize) -> Self {
        Self { reply_bytes_max, ..self }
    }

    pub fn credential(&self) -> &Credential {
        &self.credential
    }

    pub fn set_credential(&mut self, credential: Credential) {
        self.credential = credential;
    }

    pub fn stream(&mut self) -> &mut S {
        &mut self.stream
    }

    /// Sends a call and waits for its results. No other call may be outstanding.
    pub fn call(&mut self, procedure: Procedure, args: Encoder) -> Result<Bytes, ClientError> {
        let xid = self.send(procedure, args)?;
        self.results_of(xid)
    }

    /// Sends a call without waiting, and gives the xid that its reply will have.
    pub fn send(&mut self, procedure: Procedure, args: Encoder) -> io::Result<u32> {
        let xid = self.next_xid;
        self.next_xid = xid.wrapping_add(1);
        self.send_as(xid, procedure, args).map(|()| xid)
    }

    /// Sends a call with a chosen xid, as a retransmission does.
    pub fn send_as(&mut self, xid: u32, procedure: Procedure, args: Encoder) -> io::Result<()> {
        self.send_record(message::call(xid, procedure, &self.credential, args))
    }

    /// Sends anything as one record.
    pub fn send_record(&mut self, message: Encoder) -> io::Result<()> {
        self.stream.write_all(&record::frame(message).into_bytes())?;
        self.stream.flush()
    }

    /// Waits for the next reply, whichever call it answers.
    pub fn receive(&mut self) -> io::Result<Reply> {
        match Message::decode(self.receive_record()?) {
            Ok(Message { xid, body: Body::Reply(outcome) }) => Ok(Reply { xid, outcome }),
            Ok(_) => Err(record::invalid("the server sent a call instead of a reply".into())),
            Err(error) => Err(record::invalid(format!("the reply is not RPC: {error}"))),
        }
    }

    /// Waits for the next reply, which must answer the call `xid`.
    pub fn results_of(&mut self, xid: u32) -> Result<Bytes, ClientError> {
        let reply = self.receive()?;
        if reply.xid != xid {
            let cause = format!("the server answered call {} instead of call {xid}", reply.xid);
            return Err(record::invalid(cause).into());
        }
        Ok(reply.outcome?)
    }

    /// Waits for the next record, whatever it holds.
    pub fn receive_record(&mut self) -> io::Result<Bytes> {
        let mut record = Vec::new();
        loop {
            let mut word = [0; 4];
            self.stream.read_exact(&mut word)?;
            let mark = Mark::from(u32::from_be_bytes(word));
            if record.len() + mark.bytes > self.reply_bytes_max {
                return Err(record::invalid(format!(
                    "a reply is over {} bytes",
                    self.reply_bytes_max
                )));
            }
            if (&mut self.stream).take(mark.bytes as u64).read_to_end(&mut record)? < mark.bytes {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            if mark.last {
                return Ok(record.into());
            }
        }
    }
}
