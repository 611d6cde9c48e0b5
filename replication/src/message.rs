//! The one message that peers exchange. Any may be lost, repeated or overtaken.

use serde::{Deserialize, Serialize};

use crate::{Entry, Epoch, Incarnation, Position, ServerId, Stamp, Time};

pub const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Message<P> {
    pub version: u32,
    pub epoch: Epoch,
    /// The sender has lately heard from the receiver. This exposes a link that works one way.
    pub hears_you: bool,
    pub standing: Standing,
    pub report: Option<Report>,
    /// The latest `Report::sent` from the receiver. Returning it grants a lease.
    pub echo: Option<Time>,
    /// Asks for what follows this position.
    pub pull: Option<Position>,
    pub pulled: Option<Pulled>,
    pub entries: Vec<Entry<P>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Standing {
    #[default]
    Sound,
    /// It has forgotten what it did in this epoch, and needs another.
    Restarted,
    /// Its copy is incomplete.
    Copying,
}

/// A member's progress. Within an epoch every field only grows.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Report {
    /// Of the first report, if the member has restarted on an older disk and reported again.
    pub incarnation: Option<Incarnation>,
    pub sent: Time,
    pub applied: Position,
    pub durable: Position,
    /// Somebody waits for the sender's stream to be on disk up to here.
    pub urgent: Stamp,
    /// Every member has the sender's stream on disk up to here.
    pub everywhere: Stamp,
}

/// The answer to a pull.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Pulled {
    Part,
    All,
    /// The tail does not lead on from this position: it is too old, or was never agreed.
    Unreachable(Position),
}

/// Why a message was ignored, for the driver's log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadMessage {
    #[error("it has replication version {0}, and this server speaks {VERSION}")]
    Version(u32),
    #[error("server {} is neither another location nor the witness", .0.0)]
    Stranger(ServerId),
    #[error("an entry's stamp is impossible")]
    Entry,
}

impl Report {
    pub(crate) fn merge(&mut self, other: &Self) {
        self.incarnation = self.incarnation.or(other.incarnation);
        self.sent = self.sent.max(other.sent);
        self.applied.merge(&other.applied);
        self.durable.merge(&other.durable);
        self.urgent = self.urgent.max(other.urgent);
        self.everywhere = self.everywhere.max(other.everywhere);
    }
}

impl<P> Message<P> {
    pub(crate) fn check(&self) -> Result<(), BadMessage> {
        if self.version != VERSION {
            return Err(BadMessage::Version(self.version));
        }
        let possible = |entry: &Entry<P>| entry.is_well_formed() && entry.stamp.epoch <= self.epoch;
        if self.entries.iter().all(possible) { Ok(()) } else { Err(BadMessage::Entry) }
    }
}
