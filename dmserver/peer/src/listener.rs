//! The answering end.

use std::collections::HashMap;
use std::fs::{self, Permissions};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use onc_rpc::{Call, Connection, ConnectionId, Limits, Program, Service};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;
use xdr_codec::Encoder;

use crate::link::with_socket_path;
use crate::message::{MESSAGE_BYTES, PROGRAM, VERSION, pack, unpack};
use crate::{Fingerprint, Gate, Incoming, Reply, tls};

/// Connections whose caller has not shown a certificate, or not yet.
const STRANGERS: usize = 256;
const STRANGER_TIME: Duration = Duration::from_secs(30);
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
const STRANGER_MESSAGE_BYTES: usize = 1 << 20;
const CONNECTIONS: usize = 4096;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// Root or the daemon's own user, on this machine.
    Local,
    /// `key` is `None` for a caller without a certificate.
    Remote { cell: u64, key: Option<Fingerprint> },
}

pub trait Handler: Send + Sync + 'static {
    /// `None` if this server is not in that cell.
    fn gate(&self, cell: u64) -> Option<Gate>;

    /// May block.
    fn handle(&self, caller: Caller, call: &Incoming) -> Reply;
}

/// Replaces the socket that an earlier daemon left. The caller holds the state directory's lock.
pub fn bind_local(state: &Path) -> io::Result<std::os::unix::net::UnixListener> {
    with_socket_path(state, |path| {
        fs::remove_file(path).or_else(|error| {
            if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
        })?;
        let listener = std::os::unix::net::UnixListener::bind(path)?;
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        Ok(listener)
    })
}

/// Starts serving on the current runtime, until that ends.
pub fn serve(
    handler: Arc<dyn Handler>,
    remote: Vec<std::net::TcpListener>,
    local: std::os::unix::net::UnixListener,
) -> io::Result<()> {
    let program = Arc::new(Dispatcher { handler, callers: Mutex::default() });
    let service = |record_bytes, buffered_bytes| {
        Arc::new(Service::new(
            program.clone(),
            Limits { record_bytes, buffered_bytes, ..Limits::default() },
        ))
    };
    let door = Arc::new(Door {
        // Each call reserves room for the largest reply, and uses next to none of it.
        members: service(MESSAGE_BYTES, MESSAGE_BYTES.saturating_mul(1024)),
        strangers: service(STRANGER_MESSAGE_BYTES, 32 * STRANGER_MESSAGE_BYTES),
        member_places: Semaphore::new(CONNECTIONS),
        stranger_places: Arc::new(Semaphore::new(STRANGERS)),
        program,
    });
    for listener in remote {
        listener.set_nonblocking(true)?;
        tokio::spawn(door.clone().accept_remote(TcpListener::from_std(listener)?));
    }
    local.set_nonblocking(true)?;
    tokio::spawn(door.accept_local(UnixListener::from_std(local)?));
    Ok(())
}

struct Door {
    program: Arc<Dispatcher>,
    members: Arc<Service>,
    strangers: Arc<Service>,
    member_places: Semaphore,
    stranger_places: Arc<Semaphore>,
}

impl Door {
    async fn accept_local(self: Arc<Self>, listener: UnixListener) {
        let nowhere = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(ACCEPT_RETRY).await;
                continue;
            };
            if stream
                .peer_cred()
                .is_ok_and(|peer| [0, rustix::process::geteuid().as_raw()].contains(&peer.uid()))
            {
                let door = self.clone();
                tokio::spawn(async move {
                    door.run(&door.members, stream, nowhere, Caller::Local).await
                });
            }
        }
    }

    async fn accept_remote(self: Arc<Self>, listener: TcpListener) {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => drop(tokio::spawn(self.clone().receive(stream, peer))),
                Err(_) => sleep(ACCEPT_RETRY).await,
            }
        }
    }

    async fn receive(self: Arc<Self>, stream: TcpStream, peer: SocketAddr) {
        let Ok(stranger_place) = self.stranger_places.clone().try_acquire_owned() else { return };
        let (stream, cell) = match timeout(HANDSHAKE_TIME, self.shake_hands(stream)).await {
            Ok(Ok(accepted)) => accepted,
            Ok(Err(cause)) => return tracing::debug!("refused a peer at {peer}: {cause}"),
            Err(_) => return,
        };
        let key = tls::peer_key(stream.get_ref().1);
        let caller = Caller::Remote { cell, key };
        if key.is_none() {
            return drop(
                timeout(STRANGER_TIME, self.run(&self.strangers, stream, peer, caller)).await,
            );
        }
        drop(stranger_place);
        if let Ok(_place) = self.member_places.try_acquire() {
            self.run(&self.members, stream, peer, caller).await;
        }
    }

    async fn shake_hands(&self, stream: TcpStream) -> io::Result<(TlsStream<TcpStream>, u64)> {
        onc_rpc::configure(&stream)?;
        let start = LazyConfigAcceptor::new(rustls::server::Acceptor::default(), stream).await?;
        let cell = start.client_hello().server_name().and_then(tls::cell_of_server_name);
        let known = cell.and_then(|cell| Some((cell, self.program.handler.gate(cell)?)));
        let (cell, gate) = known
            .ok_or_else(|| io::Error::other("it asked for a cell that this server is not in"))?;
        Ok((start.into_stream(gate.0).await?, cell))
    }

    async fn run(
        &self,
        service: &Arc<Service>,
        stream: impl AsyncRead + AsyncWrite,
        peer: SocketAddr,
        caller: Caller,
    ) {
        let connection = Arc::new(Connection::new(peer, peer));
        self.program.callers.lock().insert(connection.id, caller);
        let _known = Known(&self.program, connection.id);
        service.clone().run(stream, connection).await;
    }
}

/// Forgets a connection's caller however the connection ends.
struct Known<'a>(&'a Dispatcher, ConnectionId);

impl Drop for Known<'_> {
    fn drop(&mut self) {
        self.0.callers.lock().remove(&self.1);
    }
}

struct Dispatcher {
    handler: Arc<dyn Handler>,
    callers: Mutex<HashMap<ConnectionId, Caller>>,
}

impl Program for Dispatcher {
    fn number(&self) -> u32 {
        PROGRAM
    }

    fn version(&self) -> u32 {
        VERSION
    }

    fn call(&self, call: Call) -> Result<Encoder, onc_rpc::Refusal> {
        let caller = self
            .callers
            .lock()
            .get(&call.connection.id)
            .copied()
            .ok_or(onc_rpc::Refusal::SystemError)?;
        let (body, payload) = unpack(call.args).map_err(|_| onc_rpc::Refusal::GarbageArgs)?;
        let reply =
            self.handler.handle(caller, &Incoming { procedure: call.procedure, payload, body });
        Ok(pack(reply.body, &reply.payload))
    }
}
