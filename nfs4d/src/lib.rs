//! The NFSv4 server: COMPOUND, attributes, permissions, clients, sessions, opens and locks, for
//! minor versions 0 (RFC 7530), 1 (RFC 8881) and 2 (RFC 7862, RFC 8276).
//!
//! [`Server`] is an ONC RPC program. It reaches files through [`fileset::Store`] and everything
//! else through [`Cell`], so it may not know how a fileset is stored, how servers agree on where it
//! is, or how a request arrived.
//!
//! To follow a request, start at `compound`, then the operation's file under `ops`. What clients
//! hold is decided in `state`, which has no I/O and no clock.

mod admission;
mod attrs;
mod caller;
mod cell;
mod compound;
mod journal;
mod junction;
mod limits;
mod node;
mod open_files;
mod ops;
mod replay_cache;
mod request;
mod rules;
mod server;
mod state;
mod status;

pub use cell::{Cell, Fileset, Location, ServiceIdentity, Unlocatable};
pub use journal::JournalError;
pub use junction::{Fallback, Junctions, MountPoint};
pub use rules::{Rule, RuleError, Rules};
pub use server::{Server, Settings};
pub use state::{ClientSummary, Incarnation};
