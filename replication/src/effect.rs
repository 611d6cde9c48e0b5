//! What the driver does for the machine, and what it keeps for it.

use crate::{Answer, Entry, Epoch, Position, Proposal, ServerId, Ticket};

/// Effects are begun in order. `Apply` and `Log` are also finished before the next is begun.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Effect<P> {
    Answer(Ticket, Answer),
    /// Apply another server's entry to the store and log it, as one record.
    Apply(Entry<P>),
    /// Log this server's entry. If it is an update, the store's record of it is that same record.
    Log(Entry<P>),
    /// Put the epoch and all that is logged on disk, and then call `synced`. One runs at a time.
    Sync(Epoch),
    /// The logged entries up to here are no longer needed as a tail.
    Trim(Position),
    /// Have the cell decide this. There is no answer but a new view, and it is repeated if need be.
    Propose(Proposal),
    /// Record on disk that the copy has no position and no tail. Make it equal to a snapshot of
    /// this server's, record that snapshot's position on disk, and call `copied`.
    Copy(ServerId),
}

/// What a location finds on its disk when it starts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Stored<P> {
    /// That of the last `Sync`, or zero.
    pub epoch: Epoch,
    /// Exactly what the store holds. None at a new location, a witness, during a `Copy`, or if the
    /// disk is known to have lost or damaged any of it.
    pub position: Option<Position>,
    /// The entries since the last `Trim` or `Copy`, in the order logged.
    pub tail: Vec<Entry<P>>,
}
