//! Calls that a server makes on a connection which its peer has opened (RFC 8167).

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc::{UnboundedSender, WeakUnboundedSender};
use xdr_codec::Encoder;

use crate::connection::Outgoing;
use crate::{ClientError, Connection, Credential, Procedure, Rejection, message};

type Outcome = Result<Bytes, Rejection>;

#[derive(Debug, Default)]
pub(crate) struct Reverse(Mutex<Calls>);

#[derive(Debug, Default)]
struct Calls {
    /// Weak, since the connection ends when nothing can be added to its queue.
    queue: Option<WeakUnboundedSender<Outgoing>>,
    last_xid: u32,
    waiting: HashMap<u32, SyncSender<Outcome>>,
}

impl Reverse {
    pub(crate) fn open(&self, queue: &UnboundedSender<Outgoing>) {
        self.0.lock().queue = Some(queue.downgrade());
    }

    pub(crate) fn close(&self) {
        *self.0.lock() = Calls::default();
    }

    /// A reply that nobody waits for is dropped.
    pub(crate) fn deliver(&self, xid: u32, outcome: Outcome) {
        if let Some(caller) = self.0.lock().waiting.remove(&xid) {
            drop(caller.try_send(outcome));
        }
    }
}

impl Connection {
    /// Calls the peer, and blocks for its results. The caller bounds how many are under way.
    pub fn call_back(
        &self,
        (procedure, credential): (Procedure, &Credential),
        args: Encoder,
        patience: Duration,
    ) -> Result<Bytes, ClientError> {
        let (sender, receiver) = sync_channel(1);
        let mut calls = self.reverse.0.lock();
        let queue = calls.queue.as_ref().and_then(WeakUnboundedSender::upgrade);
        let queue = queue.filter(|_| !self.is_muted());
        let queue = queue.ok_or(io::Error::from(ErrorKind::NotConnected))?;
        calls.last_xid = calls.last_xid.wrapping_add(1);
        let xid = calls.last_xid;
        calls.waiting.insert(xid, sender);
        drop(calls);
        drop(queue.send(Outgoing::new(
            message::call(xid, procedure, credential, args),
            None,
            None,
        )));
        drop(queue);
        let outcome = receiver.recv_timeout(patience);
        self.reverse.0.lock().waiting.remove(&xid);
        Ok(outcome.map_err(io::Error::other)??)
    }
}
