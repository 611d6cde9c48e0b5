//! What streams are made of.

use serde::{Deserialize, Serialize};

use crate::{Key, Position, ServerId, Stamp};

/// The store's description of an update. The machine clones it, so that must be cheap.
pub trait Payload: Clone {
    fn size_bytes(&self) -> u64;
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Entry<P> {
    pub origin: ServerId,
    pub stamp: Stamp,
    /// All that the origin had when it made the entry. Every location applies that first.
    pub after: Position,
    pub body: Body<P>,
}

/// Only `Update` concerns the store. The rest have no meaning outside their own epoch.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Body<P> {
    /// The origin is the primary of `keys`, and becomes that of `born`. `forwarded` says that the
    /// writer is a client of another location.
    Update {
        keys: Vec<Key>,
        born: Vec<Key>,
        forwarded: bool,
        payload: P,
    },
    /// The origin queues for `keys`. Of two claims that cross, the one with the lower `rank` stays.
    Claim {
        keys: Vec<Key>,
        rank: u64,
    },
    /// The origin ends these claims. All its updates under them are agreed.
    Release {
        claims: Vec<(Key, Stamp)>,
    },
    /// The origin makes no update until the barrier claims in `after` have ended.
    Halt,
    /// Every member is to reply.
    Ask,
    Reply {
        asker: ServerId,
        ask: Stamp,
    },
}

impl<P: Payload> Entry<P> {
    /// Roughly what it takes in memory. Windows, batches and the tail are measured by this.
    pub fn size_bytes(&self) -> u64 {
        const HEAD_BYTES: u64 = 256;
        const KEY_BYTES: u64 = 32;
        let (keys, payload_bytes) = match &self.body {
            Body::Update { keys, born, payload, .. } => {
                (keys.len() + born.len(), payload.size_bytes())
            }
            Body::Claim { keys, .. } => (keys.len(), 0),
            Body::Release { claims } => (claims.len(), 0),
            _ => (0, 0),
        };
        HEAD_BYTES + KEY_BYTES * keys as u64 + payload_bytes
    }
}

impl<P> Entry<P> {
    /// Whether it is the very next of its stream at `position`, and all its causes are there.
    pub(crate) fn fits(&self, position: &Position) -> bool {
        position.get(self.origin) == self.after.get(self.origin) && position.covers(&self.after)
    }

    pub(crate) fn is_well_formed(&self) -> bool {
        let before = self.after.get(self.origin);
        before.number.checked_add(1) == Some(self.stamp.number) && before.epoch <= self.stamp.epoch
    }
}
