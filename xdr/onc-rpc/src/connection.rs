//! Serves one connection, over any kind of stream.

use std::future::pending;
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{debug, error, warn};
use xdr_codec::Encoder;

use crate::budget::{Budget, Grant, acquire, semaphore};
use crate::crew::Crew;
use crate::message::{self, Body, Message, Request};
use crate::record::{self, FRAGMENT_BYTES_MAX};
use crate::{Call, Connection, Limits, Program, REPLY_HEADER_BYTES, Rejection};

/// How long a peer gets to close its end after we have closed ours.
const LINGER: Duration = Duration::from_millis(500);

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
        let budget = || Budget::new(limits.buffered_bytes / 2, limits.record_bytes);
        let (call_budget, reply_budget) = (budget(), budget());
        let stopping = watch::Sender::new(false);
        Self { program, limits, call_budget, reply_budget, stopping, crew: None }
    }

    pub(crate) fn with_crew(self, crew: Arc<Crew>) -> Self {
        Self { crew: Some(crew), ..self }
    }

    /// Makes every connection stop reading, answer what it has started, and close.
    pub(crate) fn stop(&self) {
        self.stopping.send_replace(true);
    }

    /// Answers the calls on one connection until it ends.
    pub async fn run(
        self: Arc<Self>,
        stream: impl AsyncRead + AsyncWrite,
        connection: Arc<Connection>,
    ) {
        // The slots bound this queue. It closes when the reader and every call are done with it.
        let (sender, mut queue) = mpsc::unbounded_channel();
        connection.reverse.open(&sender);
        let (reader, mut writer) = tokio::io::split(stream);
        let mut reader = BufReader::new(reader);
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
                    log_failure(&connection, &error);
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
                read.unwrap_or_else(|error| log_failure(connection, &error));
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
        let (calls, replies) = (self.call_budget.account(), self.reply_budget.account());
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
            match request.and_then(|request| self.admit(request, connection, xid, record_bytes)) {
                Ok(call) => {
                    // Only the program knows how large the reply will be, so allow for the largest.
                    let reply_grant = replies.grant(self.limits.record_bytes).await;
                    let (service, queue) = (Arc::clone(self), queue.clone());
                    let answer = move || {
                        let connection = call.connection.clone();
                        let reply = message::reply(xid, service.execute(call));
                        drop(record.grant);
                        (!connection.is_muted())
                            .then(|| Outgoing::new(reply, slot, Some(reply_grant)))
                    };
                    self.offload(answer, queue);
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

    fn admit(
        &self,
        Request { procedure, credential, args }: Request,
        connection: &Arc<Connection>,
        xid: u32,
        record_bytes: usize,
    ) -> Result<Call, Rejection> {
        if procedure.program != self.program.number() {
            return Err(Rejection::NoSuchProgram);
        }
        let version = self.program.version();
        if procedure.version != version {
            return Err(Rejection::ProgramMismatch { low: version, high: version });
        }
        let (connection, procedure) = (Arc::clone(connection), procedure.number);
        Ok(Call { connection, xid, procedure, credential, args, record_bytes })
    }

    fn execute(&self, call: Call) -> Result<Encoder, Rejection> {
        let (peer, procedure) = (call.connection.peer, call.procedure);
        let Ok(outcome) = catch_unwind(AssertUnwindSafe(|| self.program.call(call))) else {
            error!(%peer, procedure, "a call panicked, and is answered with SYSTEM_ERR");
            return Err(Rejection::SystemError);
        };
        let results = outcome?;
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
        let stalled = |_| io::Error::new(ErrorKind::TimedOut, "the peer does not take its replies");
        while let Some(outgoing) = queue.recv().await {
            let write = record::write(writer, &outgoing.segments);
            timeout(self.limits.write_timeout, write).await.map_err(stalled)??;
        }
        Ok(())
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

fn log_failure(connection: &Connection, error: &io::Error) {
    let peer = connection.peer;
    match error.kind() {
        ErrorKind::InvalidData | ErrorKind::TimedOut => {
            warn!(%peer, "closing a connection: {error}")
        }
        _ => debug!(%peer, "lost a connection: {error}"),
    }
}
