//! Serves one connection, over any kind of stream.

use std::future::pending;
use std::io::{self, Cursor, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};
use tracing::{debug, error};
use xdr_codec::Encoder;

use crate::budget::{Budget, Grant, acquire, semaphore};
use crate::crew::Crew;
use crate::gss::{Acceptor, Letter, Mechanism};
use crate::limits::Seldom;
use crate::message::{self, Body, Claim, Message, Request};
use crate::record::{self, FRAGMENT_BYTES_MAX};
use crate::tls::{self, Certificates, Greeted};
use crate::{Call, Connection, Limits, Procedure, Program, REPLY_HEADER_BYTES, Rejection};

/// How long a peer gets to close its end after we have closed ours.
const LINGER: Duration = Duration::from_millis(500);

/// What a server offers beyond AUTH_SYS over plain TCP.
#[derive(Default)]
pub struct Security {
    pub tls: Option<Certificates>,
    pub gss: Option<Arc<dyn Mechanism>>,
}

/// What all connections of a server share. With it, a caller can accept connections of its own kind.
pub struct Service {
    pub(crate) program: Arc<dyn Program>,
    pub(crate) limits: Limits,
    /// Separate from `reply_budget`, because a call keeps its grant while it waits for that one.
    call_budget: Budget,
    reply_budget: Budget,
    stopping: watch::Sender<bool>,
    /// Without one, calls run on tokio's blocking threads.
    crew: Option<Arc<Crew>>,
    tls: Option<Certificates>,
    gss: Acceptor,
    failures: Seldom,
}

/// A record for the writer, and what it holds until it is written.
pub(crate) struct Outgoing {
    segments: Vec<Bytes>,
    _slot: Option<OwnedSemaphorePermit>,
    _grant: Option<Grant>,
}

impl Outgoing {
    pub(crate) fn new(
        message: Encoder,
        slot: Option<OwnedSemaphorePermit>,
        mut grant: Option<Grant>,
    ) -> Self {
        grant.iter_mut().for_each(|grant| grant.shrink_to(message.len()));
        Self { segments: record::frame(message).into_segments(), _slot: slot, _grant: grant }
    }
}

impl Service {
    pub fn new(program: Arc<dyn Program>, mut limits: Limits) -> Self {
        limits.record_bytes = limits.record_bytes.min(FRAGMENT_BYTES_MAX);
        let (all, share) = (limits.buffered_bytes / 2, limits.buffered_bytes_per_host / 2);
        let budget = || Budget::new(all, share, limits.record_bytes);
        let (call_budget, reply_budget) = (budget(), budget());
        let stopping = watch::Sender::new(false);
        let (gss, (crew, tls, failures)) = (Acceptor::new(None), Default::default());
        Self { program, limits, call_budget, reply_budget, stopping, crew, tls, gss, failures }
    }

    pub(crate) fn with(self, crew: Arc<Crew>, Security { tls, gss }: Security) -> Self {
        Self { crew: Some(crew), tls, gss: Acceptor::new(gss), ..self }
    }

    /// For `fuzz/`, which has no listener.
    #[cfg(any(fuzzing, clippy))]
    pub fn with_gss(self, mechanism: Arc<dyn Mechanism>) -> Self {
        Self { gss: Acceptor::new(Some(mechanism)), ..self }
    }

    /// Makes every connection stop reading, answer what it has started, and close.
    pub(crate) fn stop(&self) {
        self.stopping.send_replace(true);
    }

    /// As [`Service::run`], after turning to TLS if the peer asks for that.
    pub(crate) async fn greet_and_run(
        self: Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        connection: Connection,
    ) {
        let mut stopping = self.stopping.subscribe();
        let greeted = match &self.tls {
            None => Ok(Greeted::Plain(stream, Vec::new())),
            Some(certificates) => tokio::select! {
                _ = stopping.wait_for(|&stopping| stopping) => return,
                greeted = tls::greet(stream, certificates, self.limits.record_timeout) => greeted,
            },
        };
        match greeted {
            Ok(Greeted::Plain(stream, seen)) => {
                self.run_after(seen, stream, connection.into()).await
            }
            Ok(Greeted::Secured(stream, transport)) => {
                self.run(stream, connection.over(transport).into()).await
            }
            Err(error) => self.log_failure(&connection, &error),
        }
    }

    /// Answers the calls on one connection until it ends.
    pub async fn run(
        self: Arc<Self>,
        stream: impl AsyncRead + AsyncWrite,
        connection: Arc<Connection>,
    ) {
        self.run_after(Vec::new(), stream, connection).await
    }

    async fn run_after(
        self: Arc<Self>,
        already_read: Vec<u8>,
        stream: impl AsyncRead + AsyncWrite,
        connection: Arc<Connection>,
    ) {
        // The slots bound this queue. It closes when the reader and every call are done with it.
        let (sender, mut queue) = mpsc::unbounded_channel();
        connection.reverse.open(&sender);
        let (reader, mut writer) = tokio::io::split(stream);
        let mut reader = BufReader::new(Cursor::new(already_read).chain(reader));
        let mut is_reset = connection.is_reset.subscribe();
        let written = tokio::select! {
            _ = is_reset.wait_for(|&it| it) => Err(ErrorKind::ConnectionAborted.into()),
            never = self.read_until_stopped(&mut reader, &connection, sender) => never,
            written = self.write_queue(&mut writer, &mut queue) => written,
        };
        connection.reverse.close();
        let close = async {
            match written {
                Ok(()) if connection.is_muted() => {}
                Ok(()) => linger(reader, writer).await,
                Err(error) => {
                    drop((reader, writer));
                    self.log_failure(&connection, &error);
                }
            }
        };
        tokio::join!(close, self.announce_end(&connection, queue));
    }

    /// Never returns, since the writer has replies to send after the last call is read.
    async fn read_until_stopped<Never>(
        self: &Arc<Self>,
        reader: &mut (impl AsyncBufRead + Unpin),
        connection: &Arc<Connection>,
        queue: UnboundedSender<Outgoing>,
    ) -> Never {
        let mut stopping = self.stopping.subscribe();
        tokio::select! {
            biased;
            _ = stopping.wait_for(|&stopping| stopping) => {}
            read = self.read_calls(reader, connection, queue) => {
                read.unwrap_or_else(|error| self.log_failure(connection, &error));
            }
        }
        pending().await
    }

    async fn read_calls(
        self: &Arc<Self>,
        reader: &mut (impl AsyncBufRead + Unpin),
        connection: &Arc<Connection>,
        queue: UnboundedSender<Outgoing>,
    ) -> io::Result<()> {
        let host = connection.host();
        let (calls, replies) = (self.call_budget.account(host), self.reply_budget.account(host));
        let slots = semaphore(self.limits.calls_per_connection.max(1));
        while let Some(record) = record::read(reader, &calls, &self.limits).await? {
            let record_bytes = record.bytes.len();
            let Message { xid, body } = Message::decode(record.bytes)
                .map_err(|error| record::invalid(format!("a record is not RPC: {error}")))?;
            let request = match body {
                Body::Call(request) => request,
                Body::Reply(outcome) => {
                    connection.reverse.deliver(xid, outcome);
                    continue;
                }
            };
            let slot = Some(acquire(&slots, 1).await);
            match request {
                Ok(request) => {
                    // Only the program knows how large the reply will be, so allow for the largest.
                    let reply_grant = replies.grant(self.limits.record_bytes).await;
                    let (service, connection) = (Arc::clone(self), Arc::clone(connection));
                    let answer = move || {
                        let reply = service.answer(request, (&connection, xid, record_bytes));
                        drop(record.grant);
                        let reply = reply.filter(|_| !connection.is_muted())?;
                        Some(Outgoing::new(reply, slot, Some(reply_grant)))
                    };
                    self.offload(answer, queue.clone());
                }
                Err(rejection) => {
                    debug!(peer = %connection.peer, "rejected a call: {rejection}");
                    drop(queue.send(Outgoing::new(
                        message::reply(xid, Err(rejection)),
                        slot,
                        None,
                    )));
                }
            }
        }
        Ok(())
    }

    fn offload(
        &self,
        answer: impl FnOnce() -> Option<Outgoing> + Send + 'static,
        queue: UnboundedSender<Outgoing>,
    ) {
        let deliver = move |reply: Option<Outgoing>| drop(reply.map(|reply| queue.send(reply)));
        match &self.crew {
            Some(crew) => crew.offload(answer, deliver),
            None => drop(spawn_blocking(move || deliver(answer()))),
        }
    }

    /// `None` if the call is to have no reply.
    fn answer(
        &self,
        Request { procedure, claim, args }: Request,
        (connection, xid, record_bytes): (&Arc<Connection>, u32, usize),
    ) -> Option<Encoder> {
        let run = |credential, args| {
            self.check_program(procedure)?;
            let (connection, procedure) = (Arc::clone(connection), procedure.number);
            self.execute(Call { connection, xid, procedure, credential, args, record_bytes })
        };
        match claim {
            Claim::Plain(credential) => Some(message::reply(xid, run(credential, args))),
            Claim::Gss(envelope) => {
                let letter =
                    Letter { peer: connection.peer, xid, procedure: procedure.number, args };
                let answer = self.gss.answer(&envelope, letter, run);
                // An NFS client sends a call again only on a new connection (RFC 8881, 2.9.2).
                if answer.is_none() {
                    connection.reset();
                }
                answer
            }
        }
    }

    fn check_program(&self, procedure: Procedure) -> Result<(), Rejection> {
        let version = self.program.version();
        if procedure.program != self.program.number() {
            Err(Rejection::NoSuchProgram)
        } else if procedure.version != version {
            Err(Rejection::ProgramMismatch { low: version, high: version })
        } else {
            Ok(())
        }
    }

    fn execute(&self, call: Call) -> Result<Encoder, Rejection> {
        let (peer, procedure) = (call.connection.peer, call.procedure);
        let results = self.program.call(call)?;
        let (bytes, limit) = (REPLY_HEADER_BYTES + results.len(), self.limits.record_bytes);
        if bytes > limit {
            error!(%peer, procedure, "a reply of {bytes} bytes is over the limit of {limit}");
            return Err(Rejection::SystemError);
        }
        Ok(results)
    }

    async fn write_queue(
        &self,
        writer: &mut (impl AsyncWrite + Unpin),
        queue: &mut UnboundedReceiver<Outgoing>,
    ) -> io::Result<()> {
        let deadline = || Instant::now() + self.limits.write_timeout;
        while let Some(outgoing) = queue.recv().await {
            let write = record::write(writer, &outgoing.segments);
            record::within(deadline, write, "the peer does not take its replies").await?;
        }
        Ok(())
    }

    fn log_failure(&self, connection: &Connection, error: &io::Error) {
        let peer = connection.peer;
        debug!(%peer, "lost a connection: {error}");
        if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::TimedOut) {
            self.failures.warn(format_args!("closing a connection from {peer}: {error}"));
        }
    }

    /// Waits out the calls that are still running, and then tells the program.
    async fn announce_end(&self, connection: &Connection, mut queue: UnboundedReceiver<Outgoing>) {
        while queue.recv().await.is_some() {}
        let (program, id) = (Arc::clone(&self.program), connection.id);
        if let Err(error) = spawn_blocking(move || program.disconnected(id)).await {
            error!(peer = %connection.peer, "cannot clean up after a connection: {error}");
        }
    }
}

/// Closing a socket that has unread input resets it, which can destroy replies still on their way.
async fn linger(mut reader: impl AsyncBufRead + Unpin, mut writer: impl AsyncWrite + Unpin) {
    let drain = async {
        writer.shutdown().await?;
        tokio::io::copy_buf(&mut reader, &mut tokio::io::sink()).await
    };
    drop(timeout(LINGER, drain).await);
}
