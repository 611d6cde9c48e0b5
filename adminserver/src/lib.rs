//! Decides what a cell should be: its database on Raft and SQLite, the rules for changing it, and
//! the jobs that carry changes out.
//!
//! A command arrives at any server ([`api`], `service`, `commands`). One that only looks is answered
//! there (`looks`, `doctor`). A change goes to the `leader`, where a pure function turns it into plain
//! writes (`decide`). Raft agrees on the writes, never on the command, so servers of different
//! versions cannot come to differ. The leader also starts jobs of its own (`schedules`, `balance`).
//! The dashboard (`console`) and the name server (`dns`) show the cell and change nothing.
//!
//! It may not touch a fileset or a client: each server's `dmserver` does that.

pub mod api;
mod archives;
mod audit;
mod balance;
mod cell;
mod commands;
mod console;
mod decide;
mod dns;
mod doctor;
mod doorway;
mod invitations;
mod joining;
mod leader;
mod looks;
mod operator;
mod peers;
mod raft;
mod recovery;
mod schedules;
mod service;
mod voters;

pub use cell::Cell;
pub use console::{Access, Console};
pub use dns::{Domain, Responder};
pub use raft::stored_database;
pub use service::AdminServer;

/// An error on its way to an operator, as one line.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// The types of all messages, for `fuzz/`.
#[cfg(any(fuzzing, clippy))]
pub fn list_messages(catalog: &mut impl dmserver::fuzzing::Catalog) {
    catalog.json::<leader::Lead>();
    catalog.json::<joining::Join>();
    raft::list_messages(catalog);
    api::list_messages(catalog);
}
