//! Serving a fileset that another server holds.
//!
//! The server that the client talks to, the *front*, keeps its session and lease. It sends each run
//! of operations on such a fileset to the *holder*, with the caller's address and credential. The
//! holder applies the fileset's rules and keeps all opens and locks, so they exclude whichever way
//! their clients came.

mod ask;
mod front;
mod holder;
mod place;
mod relay;
mod route;

pub(crate) use front::{ask_holders, root_attrs, send_on, send_whole};
pub(crate) use route::{Attempt, Lead, attempt};
