//! Read/write replication of one fileset, as a state machine.
//!
//! Each location, and the witness, runs a [`Machine`]. Its driver gives it requests, messages,
//! views and the time, and carries out the [`Effect`]s that it returns. The cell keeps the
//! fileset's [`View`], and changes it only by [`View::decide`].
//!
//! This crate has no socket, file, thread or clock, and does not know what an update does.
//! `docs/replication-protocol.md` has the protocol and the driver's duties.

mod config;
mod effect;
mod entry;
mod ids;
mod machine;
mod message;
mod peer;
mod position;
mod queue;
mod request;
mod tail;
#[cfg(test)]
mod tests;
mod view;

pub use config::Config;
pub use effect::{Effect, Stored};
pub use entry::{Body, Entry, Payload};
pub use ids::{Epoch, Incarnation, Key, ObjectId, ServerId, Ticket, Time};
pub use machine::Machine;
pub use message::{BadMessage, Message, Pulled, Report, Standing, VERSION};
pub use position::{Position, Stamp};
pub use request::{Answer, Intent, Receipt, Update, Via};
pub use view::{Consistency, Proposal, Refusal, Servers, Start, View};
