//! The NFSv4 server: COMPOUND, attributes, permissions, clients, sessions, opens, locks and
//! delegations, for minor versions 0 (RFC 7530), 1 (RFC 8881) and 2 (RFC 7862, RFC 8276).
//!
//! [`Server`] is an ONC RPC program. It reaches files through [`fileset::Store`] and everything
//! else through [`Cell`], so it may not know how a fileset is stored, how servers agree on where it
//! is, or how a request arrived.
//!
//! To follow a request, start at `compound`, then the operation's file under `ops`. What clients
//! hold is decided in `state`, which has no I/O and no clock. What concerns a fileset on another
//! server is in `forward` and `handover`, locks on a replicated one are in `arbiter` and
//! `arbitration`, and failover is in `service`, `retries` and `stand_in`.

mod acls;
mod admission;
mod alias;
mod arbiter;
mod arbitration;
mod attrs;
mod caller;
mod cell;
mod compound;
mod courier;
mod crossings;
mod delegations;
mod forward;
mod gate;
mod handover;
mod id_map;
mod journal;
mod junction;
mod limits;
mod local_locks;
mod mount_paths;
mod name_locks;
mod node;
mod nursery;
mod open_files;
mod ops;
mod reopens;
mod replay_cache;
mod reply;
mod request;
mod retries;
mod rules;
mod sender;
mod served;
mod server;
mod service;
mod stand_in;
mod state;
mod status;
mod survey;
mod term;
mod wire;

pub use alias::ObjectRules;
pub use arbiter::{Arbiter, Party, Ruling, Standing, Tenure, Want};
pub use cell::{
    Cell, Copies, Enquiry, Fileset, Holder, Location, Reach, ServiceIdentity, Undelivered,
    Unlocatable,
};
pub use fileset::Lock;
pub use gate::{Closed, Gate};
pub use handover::{Belongs, Departure, HandoverError};
pub use id_map::{IdMap, IdMapError, IdMaps};
pub use journal::JournalError;
pub use junction::{Fallback, Junctions, MountPoint};
pub use limits::HostLimits;
pub use mount_paths::{MountPath, MountPaths};
pub use nursery::{Nursery, Stillbirth};
pub use rules::{Rule, RuleError, Rules};
pub use served::Served;
pub use server::{Server, Settings};
pub use state::{ClientSummary, Incarnation};
pub use term::{ServiceId, Term};
