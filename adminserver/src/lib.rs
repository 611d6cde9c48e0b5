//! Decides what a cell should be: its database on Raft and SQLite, the rules for changing it, and
//! the jobs that carry changes out.
//!
//! A command arrives at any server ([`api`], `service`), is forwarded to the leader (`cell`), and is
//! turned there into plain writes by a pure function (`decide`). Raft agrees on the writes, never on
//! the command, so servers of different versions cannot come to differ.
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
mod joining;
mod looks;
mod pulse;
mod raft;
mod recovery;
mod schedules;
mod service;
mod voters;

pub use cell::Cell;
#[cfg(any(fuzzing, clippy))]
pub use cell::list_messages;
pub use console::{Access, Console};
pub use dns::{Domain, Responder};
pub use raft::stored_database;
pub use service::AdminServer;

/// An error on its way to an operator, as one line.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;

fn now() -> celldb::UnixTime {
    celldb::UnixTime(fileset::Timestamp::now().seconds as u64)
}
