//! Locks and share reservations on a fileset that other servers serve too.
//!
//! Each server decides among its own clients as ever. Before it grants anything that keeps others
//! out, it has the fileset's [`Arbiter`] add that to its **tenure** of the file, which the other
//! servers respect. Afterwards it shrinks the tenure to the truth.
//!
//! A client of a service address has a tenure to itself, as a [`Party`]. Whichever server it
//! reclaims at adopts that, so the arbiter's record is all that a survivor needs.
//!
//! This is the contract. `arbitration` is this server's side of it.

use std::sync::Arc;

use fileset::{Lock, ObjectRef, Store};
use serde::{Deserialize, Serialize};

use crate::{ServiceId, Term};

/// Calls block, and those about tenures never overlap for one file. A tenure is that of the party,
/// or without one, of all the clients of this server's own addresses.
pub trait Arbiter: Send + Sync {
    /// Unless it is refused, no other server grants what conflicts with `want` until `settle`.
    fn reserve(
        &self,
        file: ObjectRef,
        party: Option<&Party>,
        held: &Tenure,
        want: Want,
    ) -> fileset::Result<Ruling>;

    /// Whether another's tenure is in the way.
    fn test(&self, file: ObjectRef, party: Option<&Party>, want: Want) -> fileset::Result<Ruling>;

    fn settle(
        &self,
        file: ObjectRef,
        party: Option<&Party>,
        held: &Tenure,
    ) -> fileset::Result<Ruling>;

    /// Puts in this server's charge what the party's client held under an earlier id.
    fn adopt(&self, file: ObjectRef, party: &Party) -> fileset::Result<Ruling>;

    /// Those whose tenures may be in this server's charge. Does no I/O.
    fn parties(&self, file: ObjectRef) -> Vec<Party>;

    /// Does no I/O.
    fn standing(&self, file: ObjectRef) -> Standing;

    /// The fileset for a request that has a term or a ticket. It makes no update once the term is over,
    /// and none twice for a ticket. It records both of the tickets.
    fn store_for(
        &self,
        term: Option<Term>,
        tickets: Option<(ServiceId, [u64; 2])>,
    ) -> Option<Arc<dyn Store>>;

    /// `None` unless the ticket's update has been made. Then gives the object that it made, if any.
    fn outcome_of(
        &self,
        service: ServiceId,
        ticket: u64,
        may_be_repeat: bool,
    ) -> fileset::Result<Option<Option<ObjectRef>>>;
}

/// A client of a service address.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Party {
    pub term: Term,
    pub name: Vec<u8>,
    pub uses_sessions: bool,
    /// Changes when the client restarts.
    pub verifier: [u8; 8],
    /// Its client id at the server that has its opens.
    pub record: u64,
}

impl Party {
    /// Whether they are one client, perhaps at different times.
    pub fn is_namesake_of(&self, other: &Self) -> bool {
        (self.term.service, self.uses_sessions, &self.name)
            == (other.term.service, other.uses_sessions, &other.name)
    }
}

/// What the clients of one server hold on a file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenure {
    /// A sum of NFS's `SHARE_READ` and `SHARE_WRITE`.
    pub deny: u32,
    pub locks: Vec<Lock>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Want {
    Lock(Lock),
    /// Is granted only if the tenure has it still.
    Reclaim(Lock),
    Share {
        access: u32,
        deny: u32,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ruling {
    Granted,
    Adopted(Tenure),
    /// With the lock that is in the way, if it is one.
    Refused(Option<Lock>),
    /// The other servers have ended this one's tenure. That lasts until it settles for nothing.
    Lost,
}

/// What the arbiter knows of a file without asking anyone.
#[derive(Clone, Copy, Debug, Default)]
pub struct Standing {
    pub may_have_tenure: bool,
    pub is_lost: bool,
    /// It has been out of touch for a lease, and may not know what it has lost.
    pub may_be_forgotten: bool,
    /// The ways of opening that a tenure may deny, unless this server's own clients have it.
    pub doubted: u32,
    /// What other servers' opens deny.
    pub denied: u32,
}
