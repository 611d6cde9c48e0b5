//! The calling end. Calls block, each on a connection of its own, which is kept for the next.

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use onc_rpc::{Client, ClientError, Procedure};
use parking_lot::Mutex;
use rustix::net::RecvFlags;
use rustix::net::sockopt::{Timeout, set_socket_linger, set_socket_timeout};
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use xdr_codec::Encoder;

use crate::message::{MESSAGE_BYTES, PROGRAM, VERSION, pack, unpack};
use crate::{Address, Anchor, Credential, Fingerprint, KeyError, Message, Refusal, tls};

/// Enough for the requests of a few busy clients to be forwarded without a handshake each.
const IDLE_CONNECTIONS: usize = 64;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const SOCKET_NAME: &str = "admin.sock";

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// The message was not sent.
    #[error("cannot reach {0}: {1}")]
    Unreachable(String, io::Error),
    /// The message may or may not have been acted on.
    #[error("no answer from {0}: {1}")]
    Lost(String, String),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl From<CallError> for Refusal {
    fn from(error: CallError) -> Self {
        match error {
            CallError::Refused(refusal) => refusal,
            other => Self::Unavailable(other.to_string()),
        }
    }
}

enum Destination {
    /// The state directory of a daemon on this machine.
    Local(PathBuf),
    Remote {
        address: Address,
        anchor: Anchor,
        config: Arc<ClientConfig>,
        key: Option<Fingerprint>,
    },
}

trait Stream: Read + Write + Send {
    fn socket(&self) -> BorrowedFd<'_>;
}

impl Stream for UnixStream {
    fn socket(&self) -> BorrowedFd<'_> {
        self.as_fd()
    }
}

impl Stream for StreamOwned<ClientConnection, TcpStream> {
    fn socket(&self) -> BorrowedFd<'_> {
        self.sock.as_fd()
    }
}

type Connection = Client<Box<dyn Stream>>;

pub struct Link {
    destination: Destination,
    idle: Mutex<Vec<Connection>>,
    /// The sockets of the urgent calls under way.
    urgent: Mutex<Vec<Weak<OwnedFd>>>,
}

/// A socket's path is limited to 108 bytes, and a state directory's is not.
pub(crate) fn with_socket_path<T>(
    state: &Path,
    act: impl FnOnce(&Path) -> io::Result<T>,
) -> io::Result<T> {
    let dir = File::open(state)?;
    act(Path::new(&format!("/proc/self/fd/{}/{SOCKET_NAME}", dir.as_raw_fd())))
}

impl Link {
    pub fn local(state: &Path) -> Self {
        Self::to(Destination::Local(state.into()))
    }

    fn to(destination: Destination) -> Self {
        Self { destination, idle: Mutex::default(), urgent: Mutex::default() }
    }

    /// With `key`, only that server will do; without, any of the cell's.
    pub fn remote(
        address: Address,
        credential: &Credential,
        key: Option<Fingerprint>,
    ) -> Result<Self, KeyError> {
        let (anchor, config) =
            (credential.anchor, tls::client_config(credential.anchor, Some(credential))?);
        Ok(Self::to(Destination::Remote { address, anchor, config, key }))
    }

    /// For a server that has only an invitation.
    pub fn anonymous(address: Address, anchor: Anchor) -> Result<Self, KeyError> {
        let config = tls::client_config(anchor, None)?;
        Ok(Self::to(Destination::Remote { address, anchor, config, key: None }))
    }

    /// `timeout` limits each silence, not the whole call.
    pub fn call<M: Message>(&self, message: &M, timeout: Duration) -> Result<M::Reply, CallError> {
        self.call_with(message, &Bytes::new(), timeout).map(|(reply, _)| reply)
    }

    /// As [`Link::call`], with a payload each way.
    pub fn call_with<M: Message>(
        &self,
        message: &M,
        payload: &Bytes,
        timeout: Duration,
    ) -> Result<(M::Reply, Bytes), CallError> {
        let body =
            serde_json::to_vec(message).map_err(|cause| Refusal::Refused(cause.to_string()))?;
        let mut connection = self
            .connection(timeout)
            .map_err(|cause| CallError::Unreachable(self.to_string(), cause))?;
        let _watched = M::IS_URGENT.then(|| self.watch(&mut connection));
        let lost = |cause: String| CallError::Lost(self.to_string(), cause);
        let (reply, payload) = exchange(&mut connection, M::PROCEDURE, pack(body, payload))
            .map_err(|cause| {
                // The kernel would otherwise go on sending it, and it could arrive after its repetition.
                let _ = set_socket_linger(connection.stream().socket(), Some(Duration::ZERO));
                lost(cause)
            })?;
        let mut idle = self.idle.lock();
        if idle.len() < IDLE_CONNECTIONS {
            idle.push(connection);
        }
        drop(idle);
        let reply = serde_json::from_slice::<Result<M::Reply, Refusal>>(&reply);
        Ok((reply.map_err(|cause| lost(cause.to_string()))??, payload))
    }

    fn watch(&self, connection: &mut Connection) -> Option<Arc<OwnedFd>> {
        let socket = Arc::new(connection.stream().socket().try_clone_to_owned().ok()?);
        let mut urgent = self.urgent.lock();
        urgent.retain(|it| it.strong_count() > 0);
        urgent.push(Arc::downgrade(&socket));
        Some(socket)
    }

    /// Ends the urgent calls that are under way, as if they had timed out.
    pub fn give_up(&self) {
        for socket in self.urgent.lock().iter().filter_map(Weak::upgrade) {
            let _ = rustix::net::shutdown(&socket, rustix::net::Shutdown::Both);
        }
    }

    fn connection(&self, timeout: Duration) -> io::Result<Connection> {
        let timeout = timeout.max(Duration::from_millis(1));
        let kept = std::iter::from_fn(|| self.idle.lock().pop())
            .find_map(|mut kept| is_open(&mut kept).then_some(kept));
        let mut connection = match kept {
            Some(connection) => connection,
            None => Client::new(self.connect(timeout.min(CONNECT_TIMEOUT))?)
                .with_reply_limit(MESSAGE_BYTES),
        };
        for direction in [Timeout::Recv, Timeout::Send] {
            set_socket_timeout(connection.stream().socket(), direction, Some(timeout))?;
        }
        Ok(connection)
    }

    fn connect(&self, timeout: Duration) -> io::Result<Box<dyn Stream>> {
        let (address, anchor, config, key) = match &self.destination {
            Destination::Local(state) => {
                return Ok(Box::new(with_socket_path(state, |path| UnixStream::connect(path))?));
            }
            Destination::Remote { address, anchor, config, key } => (address, anchor, config, key),
        };
        let name = anchor.server_name().try_into().map_err(io::Error::other)?;
        let mut session = ClientConnection::new(config.clone(), name).map_err(io::Error::other)?;
        let mut socket = address.connect(timeout)?;
        while session.is_handshaking() {
            session.complete_io(&mut socket).map_err(explain_handshake)?;
        }
        if key.is_some() && *key != tls::peer_key(&session) {
            return Err(io::Error::other("another server of the cell answers there"));
        }
        Ok(Box::new(StreamOwned::new(session, socket)))
    }
}

fn explain_handshake(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::WouldBlock => io::ErrorKind::TimedOut.into(),
        io::ErrorKind::UnexpectedEof => {
            io::Error::other("the server there does not belong to this cell")
        }
        _ => error,
    }
}

/// An idle connection with anything to read has been closed by the other end.
fn is_open(connection: &mut Connection) -> bool {
    let peeked = rustix::net::recv(
        connection.stream().socket(),
        &mut [0; 1],
        RecvFlags::PEEK | RecvFlags::DONTWAIT,
    );
    peeked == Err(rustix::io::Errno::AGAIN)
}

fn exchange(
    connection: &mut Connection,
    number: u32,
    args: Encoder,
) -> Result<(Bytes, Bytes), String> {
    match connection.call(Procedure { program: PROGRAM, version: VERSION, number }, args) {
        Ok(results) => unpack(results).map_err(|cause| cause.to_string()),
        Err(ClientError::Io(cause)) if cause.kind() == io::ErrorKind::WouldBlock => {
            Err("timed out".into())
        }
        Err(cause) => Err(cause.to_string()),
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.destination {
            Destination::Local(state) => {
                write!(f, "glamourd at {}", state.join(SOCKET_NAME).display())
            }
            Destination::Remote { address, .. } => address.fmt(f),
        }
    }
}
