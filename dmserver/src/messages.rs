//! What servers ask of each other's `dmserver`, which has the procedures 1 to 99.
//!
//! A message that only one module deals with is declared there. `fuzzing.rs` lists them all.

use std::net::IpAddr;
use std::path::PathBuf;

use celldb::{JobId, ServerId};
use fileset::FilesetId;
use fileset::managed::Offer;
use names::Label;
use peer::Message;
use serde::{Deserialize, Serialize};

use crate::{Activity, Roster};

#[derive(Serialize, Deserialize)]
pub(crate) struct Ping {
    pub roster_revision: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Pong {
    pub revision: u64,
    pub requests_per_second: u64,
    /// If it is newer than the caller's.
    pub roster: Option<Roster>,
}

impl Message for Ping {
    const PROCEDURE: u32 = 1;
    type Reply = Pong;
}

/// Answers when the server's clients see this revision, or after a short while if they do not.
#[derive(Serialize, Deserialize)]
pub struct AwaitServed {
    pub revision: u64,
}

impl Message for AwaitServed {
    const PROCEDURE: u32 = 2;
    type Reply = bool;
}

/// Asks for what only the server itself knows.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct GetDetails {
    pub with_clients: bool,
    pub usage_of: Option<FilesetId>,
}

impl Message for GetDetails {
    const PROCEDURE: u32 = 3;
    type Reply = Details;
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Details {
    pub revision: u64,
    pub requests_per_second: u64,
    pub client_count: usize,
    pub clients: Vec<ClientInfo>,
    pub faults: Vec<Fault>,
    /// Why its copy of the database is not being kept up to date.
    pub trouble: Option<String>,
    /// Of its copy of the database.
    pub digest: Option<String>,
    /// Why its state directory cannot be written.
    pub state_disk_fault: Option<String>,
    pub pools: Vec<PoolUsage>,
    pub usage: Option<FilesetUsage>,
    /// Of the fileset whose usage was asked for.
    pub scrub: Option<crate::ScrubResult>,
    pub scrub_totals: crate::ScrubTotals,
    /// The replicated filesets whose requests wait for other servers.
    #[serde(default)]
    pub waiting: Vec<FilesetId>,
    /// What its disk has of the fileset whose usage was asked for, if that is replicated.
    #[serde(default)]
    pub position: Option<replication::Position>,
    #[serde(default)]
    pub addresses: Vec<AddressReport>,
    #[serde(default)]
    pub lease_seconds: Option<u64>,
}

/// A service address as one server sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AddressReport {
    pub address: IpAddr,
    pub is_serving: bool,
    /// Why it could not hold it.
    pub obstacle: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClientInfo {
    /// What the client calls itself, with all but printable ASCII escaped.
    pub name: String,
    pub address: IpAddr,
    pub minor_version: u32,
    pub silent_seconds: u64,
    pub opens: usize,
    pub locks: usize,
    #[serde(default)]
    pub delegations: usize,
    #[serde(default)]
    pub is_forwarded: bool,
    /// The service address that it talks to.
    #[serde(default)]
    pub through: Option<IpAddr>,
}

/// Something that the database asks of a server and that it cannot do at present.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fault {
    pub fileset: FilesetId,
    /// The fileset as a whole is not being served.
    pub is_outage: bool,
    pub cause: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolUsage {
    pub name: Label,
    pub directory: PathBuf,
    /// Why the pool is not open, or has failed.
    pub problem: Option<String>,
    /// `None` if it has a problem.
    pub total_bytes: Option<u64>,
    pub available_bytes: Option<u64>,
}

/// Of a managed fileset, as its quota counts.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct FilesetUsage {
    pub used_bytes: u64,
    pub objects: u64,
}

/// The payload is a message from one NFS server to another.
#[derive(Serialize, Deserialize)]
pub(crate) struct Forward {
    pub from: ServerId,
}

impl Message for Forward {
    const PROCEDURE: u32 = 6;
    const IS_URGENT: bool = true;
    type Reply = ();
}

/// The payload is part of a fileset that a job brings to the server.
#[derive(Serialize, Deserialize)]
pub(crate) struct Consignment {
    pub job: JobId,
    pub fileset: FilesetId,
    pub contents: Contents,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Contents {
    /// A message of the transfer engine.
    Files,
    /// Opens and locks. They come last, and complete the copy.
    Clients,
}

impl Message for Consignment {
    const PROCEDURE: u32 = 7;
    type Reply = ();
}

/// Asks about a pool that is to get a fileset.
#[derive(Serialize, Deserialize)]
pub(crate) struct Appraise {
    pub pool: Label,
    pub offer: Option<Offer>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Appraisal {
    pub available_bytes: u64,
    /// The pool in which it sees the very files that are offered.
    pub shared: Option<Label>,
}

impl Message for Appraise {
    const PROCEDURE: u32 = 8;
    type Reply = Appraisal;
}

#[derive(Serialize, Deserialize)]
pub struct GetActivity {
    pub job: JobId,
}

impl Message for GetActivity {
    const PROCEDURE: u32 = 9;
    type Reply = Option<Activity>;
}
