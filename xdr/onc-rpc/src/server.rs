//! Listens for TCP connections and keeps count of them.

use std::collections::HashMap;
use std::future::poll_fn;
use std::io;
use std::net::{self, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use crate::connection::Service;
use crate::crew::Foreman;
use crate::limits::{Host, Seldom};
use crate::{Connection, Limits, Program, Security};

/// Every client reconnects at once after a restart. The kernel lowers this to its own limit.
const BACKLOG: i32 = 4096;

/// An error such as EMFILE leaves the connection queued, so an immediate retry would spin.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Frees the connection of a peer that vanished, in two minutes.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(10))
    .with_retries(6);

/// Listens on `address`, even straight after a restart. An IPv6 address serves only IPv6.
pub fn bind(address: SocketAddr) -> io::Result<net::TcpListener> {
    listen(Socket::new(Domain::for_address(address), Type::STREAM, None)?, address)
}

fn listen(socket: Socket, address: SocketAddr) -> io::Result<net::TcpListener> {
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Adds listeners to a server that is running, and takes them away.
#[derive(Clone)]
pub struct Annex(UnboundedSender<Change>);

/// What [`serve`] listens on.
pub struct Listeners {
    first: Vec<net::TcpListener>,
    changes: UnboundedReceiver<Change>,
}

enum Change {
    Add(net::TcpListener),
    Remove(SocketAddr),
}

impl Listeners {
    pub fn new(first: Vec<net::TcpListener>) -> (Self, Annex) {
        let (annex, changes) = mpsc::unbounded_channel();
        (Self { first, changes }, Annex(annex))
    }
}

impl Annex {
    /// The machine need not have the address yet.
    pub fn add(&self, address: SocketAddr) -> io::Result<()> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv4() {
            socket.set_freebind_v4(true)?
        } else {
            socket.set_freebind_v6(true)?
        }
        let added = self.0.send(Change::Add(listen(socket, address)?));
        added.map_err(|_| io::Error::other("the server has stopped"))
    }

    pub fn remove(&self, address: SocketAddr) {
        drop(self.0.send(Change::Remove(address)));
    }
}

/// Serves `program` until `shutdown` is ready, and then until the calls in flight are answered or
/// [`Limits::shutdown_wait`] has passed. It fails only if a listener or its first thread cannot be set up.
pub async fn serve(
    Listeners { first, mut changes }: Listeners,
    program: Arc<dyn Program>,
    (limits, security): (Limits, Security),
    shutdown: impl Future<Output = ()>,
) -> io::Result<()> {
    let listeners = first.into_iter().map(register).collect::<io::Result<_>>()?;
    let foreman = Foreman::hire()?;
    let service = Arc::new(Service::new(program, limits).with(foreman.0.clone(), security));
    let (connections, hosts, warnings) = Default::default();
    let mut server = Server { listeners, service, connections, hosts, foreman, warnings };
    let mut shutdown = pin!(shutdown);
    loop {
        tokio::select! {
            biased;
            () = &mut shutdown => break,
            Some(change) = changes.recv() => server.change(change),
            () = server.accept_one() => {}
        }
    }
    server.drain().await;
    Ok(())
}

fn register(listener: net::TcpListener) -> io::Result<TcpListener> {
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

struct Server {
    listeners: Vec<TcpListener>,
    service: Arc<Service>,
    connections: JoinSet<Host>,
    /// How many connections each has.
    hosts: HashMap<Host, usize>,
    foreman: Foreman,
    warnings: Seldom,
}

impl Server {
    fn change(&mut self, change: Change) {
        match change {
            Change::Add(listener) => match register(listener) {
                Ok(listener) => self.listeners.push(listener),
                Err(error) => warn!("cannot listen on a new address: {error}"),
            },
            Change::Remove(address) => {
                self.listeners.retain(|it| it.local_addr().ok() != Some(address))
            }
        }
    }

    async fn accept_one(&mut self) {
        match self.accept().await {
            Ok((stream, peer)) => self.start(stream, peer),
            Err(error) => {
                self.warnings.warn(format_args!("cannot accept a connection: {error}"));
                sleep(ACCEPT_RETRY).await;
            }
        }
    }

    async fn accept(&mut self) -> io::Result<(TcpStream, SocketAddr)> {
        // Taking turns keeps a busy listener from shutting out the others.
        if !self.listeners.is_empty() {
            self.listeners.rotate_left(1);
        }
        poll_fn(|context| {
            let mut polls = self.listeners.iter().map(|listener| listener.poll_accept(context));
            polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
        })
        .await
    }

    fn start(&mut self, stream: TcpStream, peer: SocketAddr) {
        while let Some(ended) = self.connections.try_join_next() {
            if let Some((host, count @ 2..)) =
                ended.ok().and_then(|it| self.hosts.remove_entry(&it))
            {
                self.hosts.insert(host, count - 1);
            }
        }
        if let Err(error) = self.hand_to_crew(stream, peer) {
            debug!(%peer, "lost a new connection: {error}");
        }
    }

    fn has_room_for(&self, connection: &Connection) -> bool {
        let (limits, own) = (&self.service.limits, self.hosts.get(&connection.host()));
        let counts = [
            (self.connections.len(), limits.connections, ""),
            (own.copied().unwrap_or(0), limits.connections_per_host, " for one host"),
        ];
        let passed = counts.into_iter().find(|(count, limit, _)| count >= limit);
        if let Some((_, limit, whose)) = passed {
            let peer = connection.peer;
            self.warnings
                .warn(format_args!("refused {peer}: {limit} connections are the limit{whose}"));
        }
        passed.is_none()
    }

    fn hand_to_crew(&mut self, stream: TcpStream, peer: SocketAddr) -> io::Result<()> {
        let mut connection = Connection::new(peer, stream.local_addr()?);
        connection.is_stranger = !self.service.program.may_admit(connection.peer.ip());
        if !self.has_room_for(&connection) {
            return Ok(());
        }
        configure(&stream)?;
        if self.service.program.leaves_no_trace(connection.local.ip()) {
            drop(SockRef::from(&stream).set_linger(Some(Duration::ZERO)));
        }
        let host = connection.host();
        let serve = |socket| Arc::clone(&self.service).greet_and_run(socket, connection);
        let end = self.foreman.0.adopt(stream.into_std()?, serve)?;
        *self.hosts.entry(host).or_default() += 1;
        self.connections.spawn(async move {
            end.wait().await;
            host
        });
        Ok(())
    }

    async fn drain(mut self) {
        self.listeners.clear();
        self.service.stop();
        let all_closed = async { while self.connections.join_next().await.is_some() {} };
        if timeout(self.service.limits.shutdown_wait, all_closed).await.is_err() {
            warn!("stopping with calls unanswered on {} connections", self.connections.len());
            self.connections.shutdown().await;
        }
    }
}

/// Gives an accepted connection the options that [`serve`] gives its own.
pub fn configure(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(stream).set_tcp_keepalive(&KEEPALIVE)
}
