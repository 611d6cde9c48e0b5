//! Makes the callbacks that the state machine asks for, on threads that last while there are any.

use std::collections::HashMap;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use bytes::Bytes;
use nfs4_proto::{
    CALLBACK_VERSION, CallbackCompound, CallbackOp, CallbackReply, CallbackResult,
    CallbackSequenceArgs, CallbackSequenceRes, GetattrRes, PROC_COMPOUND, PROC_NULL, SequenceArgs,
    Status,
};
use onc_rpc::{
    Client, ClientError, Connection, ConnectionId, Credential, Procedure, SysCredential,
};
use parking_lot::Mutex;
use xdr_codec::{Decoder, Encoder};

use crate::Server;
use crate::state::{Arrival, Route, State, Trip};

const PATIENCE: Duration = Duration::from_secs(5);
const REPLY_BYTES_MAX: usize = 4096;

/// The connections that have been bound to a session.
pub(crate) type BackChannels = Mutex<HashMap<ConnectionId, Arc<Connection>>>;

struct Courier {
    server: Arc<Server>,
    /// To the 4.0 client that it called last.
    line: Option<(SocketAddr, Client)>,
}

impl Server {
    /// The state machine has counted it already.
    pub(crate) fn start_courier(&self, state: &mut State) -> bool {
        let courier = self.this.upgrade().map(|server| Courier { server, line: None });
        let spawn = |it: Courier| thread::Builder::new().name("callback".into()).spawn(|| it.run());
        let has_started = courier.is_some_and(|courier| spawn(courier).is_ok());
        if !has_started {
            state.dismiss_courier();
        }
        has_started
    }
}

impl Courier {
    fn run(mut self) {
        while let Some(trip) = self.server.with_state(|state, _| state.begin_trip()) {
            let arrival = match self.call(&trip) {
                Ok(_) if trip.errand.op.is_none() => Arrival::Answered(Status::Ok, false),
                Ok(results) => take_in(&trip, results),
                Err(cause) => {
                    tracing::debug!("cannot call client {:x} back: {cause}", trip.client.0);
                    Arrival::Unanswered
                }
            };
            self.server.with_state(|state, now| state.end_trip(trip, arrival, now));
        }
    }

    fn call(&mut self, trip: &Trip) -> Result<Bytes, ClientError> {
        let number = if trip.errand.op.is_some() { PROC_COMPOUND } else { PROC_NULL };
        let procedure = Procedure { program: trip.program, version: CALLBACK_VERSION, number };
        match &trip.route {
            Route::Address { to, .. } => {
                let kept = self.line.take().filter(|(last, _)| last == to);
                let mut line = kept.map_or_else(|| connect(*to), |(_, line)| Ok(line))?;
                let results = line.call(procedure, arguments(trip))?;
                self.line = Some((*to, line));
                Ok(results)
            }
            Route::Session { connection, credential, .. } => {
                let connection = self.server.back_channels.lock().get(connection).cloned();
                let connection = connection.ok_or(io::Error::from(io::ErrorKind::NotConnected))?;
                connection.call_back((procedure, credential), arguments(trip), PATIENCE)
            }
        }
    }
}

fn connect(to: SocketAddr) -> io::Result<Client> {
    let stream = TcpStream::connect_timeout(&to, PATIENCE)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let mut line = Client::new(stream).with_reply_limit(REPLY_BYTES_MAX);
    // Linux takes AUTH_NONE only for the null procedure.
    line.set_credential(Credential::Sys(SysCredential::default()));
    Ok(line)
}

fn arguments(trip: &Trip) -> Encoder {
    let mut out = Encoder::new();
    let Some(op) = trip.errand.op.clone() else { return out };
    let (ident, ops) = match trip.route {
        Route::Address { ident, .. } => (ident, vec![op]),
        Route::Session { id: session, sequence, .. } => {
            let sequence =
                SequenceArgs { session, sequence, slot: 0, highest_slot: 0, cache_this: false };
            let first = CallbackSequenceArgs { sequence, referring_count: 0 };
            (0, vec![CallbackOp::Sequence(first), op])
        }
    };
    out.put(&CallbackCompound { tag: Bytes::new(), minor_version: trip.minor_version, ident, ops });
    out
}

fn take_in(trip: &Trip, results: Bytes) -> Arrival {
    let Ok(CallbackReply { status, mut results, .. }) = Decoder::new(results).get() else {
        return Arrival::Unanswered;
    };
    // These two mean that a call which we gave up on did arrive.
    let has_moved_on = matches!(status, Status::RetryUncachedRep | Status::SeqFalseRetry)
        || matches!(results.first(), Some(CallbackResult::Sequence(CallbackSequenceRes::Ok(_))));
    if let (Some(CallbackResult::Getattr(GetattrRes::Ok(attrs))), Some(asker)) =
        (results.pop(), &trip.errand.asker)
    {
        drop(asker.try_send(attrs));
    }
    Arrival::Answered(status, has_moved_on)
}
