//! Answers a 4.0 client's retransmission with the first reply.
//!
//! 4.0 has no sessions, and its owners' sequence numbers cover only opens and locks. Without this,
//! a RENAME whose reply was lost with its connection would run again and fail.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hashlink::LruCache;
use onc_rpc::Call;
use parking_lot::{Condvar, Mutex};
use xdr_codec::Encoder;

use crate::limits;
use crate::reply::{copy_of, raw};
use crate::sender::{Sender, fingerprint};

const RECHECK: Duration = Duration::from_secs(1);

/// A client that reconnects uses the same port again.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    peer: SocketAddr,
    xid: u32,
    digest: u64,
}

struct Entry {
    started: Instant,
    /// `None` while the first request runs.
    reply: Option<Bytes>,
}

pub(crate) struct ReplayCache {
    entries: Mutex<LruCache<Key, Entry>>,
    finished: Condvar,
    hasher: RandomState,
}

impl ReplayCache {
    pub(crate) fn new() -> Self {
        let entries = Mutex::new(LruCache::new(limits::REPLAYS));
        Self { entries, finished: Condvar::new(), hasher: RandomState::new() }
    }

    pub(crate) fn run_once(
        &self,
        call: &Call,
        sender: Sender,
        execute: impl FnOnce() -> Encoder,
    ) -> Encoder {
        let key = self.key(call, sender);
        if let Some(reply) = self.claim(key) {
            return raw(reply);
        }
        let mut running = Running { cache: self, key, reply: None };
        let reply = execute();
        running.reply =
            (reply.len() <= limits::CACHED_REPLY_BYTES as usize).then(|| copy_of(&reply));
        reply
    }

    fn key(&self, call: &Call, sender: Sender) -> Key {
        let digest = self.hasher.hash_one((sender, fingerprint(&call.args)));
        Key { peer: call.connection.peer, xid: call.xid, digest }
    }

    /// Returns the earlier reply, waiting for it if need be, or else marks the request as running.
    fn claim(&self, key: Key) -> Option<Bytes> {
        let mut entries = self.entries.lock();
        while let Some(entry) =
            entries.get(&key).filter(|e| e.started.elapsed() < limits::REPLAY_AGE)
        {
            if entry.reply.is_some() {
                return entry.reply.clone();
            }
            self.finished.wait_for(&mut entries, RECHECK);
        }
        entries.insert(key, Entry { started: Instant::now(), reply: None });
        None
    }
}

/// Wakes those who wait for a request, however it ends.
struct Running<'a> {
    cache: &'a ReplayCache,
    key: Key,
    reply: Option<Bytes>,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let mut entries = self.cache.entries.lock();
        match self.reply.take() {
            None => entries.remove(&self.key),
            reply => entries.insert(self.key, Entry { started: Instant::now(), reply }),
        };
        self.cache.finished.notify_all();
    }
}
