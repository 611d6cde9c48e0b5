//! The names of things, and the time.

use serde::{Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta] $name:ident)*) => {$(
        #[$doc]
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        pub struct $name(pub u64);
    )*};
}

number! {
    /// A server of the cell.
    ServerId
    /// An object of the fileset. No id is ever given to a second object.
    ObjectId
    /// Counts a fileset's views, from 1.
    Epoch
    /// One run of a machine, from its making to its server's restart. The driver draws it at random.
    Incarnation
    /// A request, until its last answer.
    Ticket
    /// Milliseconds on one server's clock, which never goes back and runs on during a pause.
    Time
}

impl Time {
    pub(crate) fn plus(self, span_ms: u64) -> Self {
        Self(self.0.saturating_add(span_ms))
    }
}

/// What a server can be the primary of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Key {
    /// A file's or directory's contents and attributes.
    Object(ObjectId),
    /// A file's locks and deny-opens, which a request names alone. They are apart from the object
    /// so that locking a file does not take it from whoever is writing it.
    Locks(ObjectId),
    /// The right to give a directory another parent.
    Moves,
    /// The right to stop all streams. Only [`Intent::Barrier`](crate::Intent::Barrier) takes it.
    Barrier,
}
