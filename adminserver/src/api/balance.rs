//! What the commands show of load and of the policy. The promise of [`super::views`] holds here too.

use std::net::IpAddr;

use celldb::{Goal, Siting};
use names::{CellPath, Label};
use serde::{Deserialize, Serialize};

/// Each list has the busiest first. Work counts at the server that has the fileset.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LoadView {
    pub servers: Vec<LoadEntry>,
    /// Of the clients.
    pub sites: Vec<LoadEntry>,
    pub filesets: Vec<LoadEntry>,
    pub clients: Vec<LoadEntry>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LoadEntry {
    /// Of a client, its address.
    pub name: String,
    /// A server's site, a fileset's servers, or what a client calls itself.
    pub detail: String,
    pub requests_per_second: f64,
    pub bytes_per_second: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PlanView {
    /// The most urgent first.
    pub moves: Vec<MoveView>,
    pub hot: Vec<HotFileset>,
    /// What the policy has had to leave out, in words.
    pub obstacles: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MoveView {
    pub command: String,
    pub goal: Goal,
    pub fileset: Option<Label>,
    pub address: Option<IpAddr>,
    /// `None` for a new location or witness.
    pub from: Option<Label>,
    pub to: Label,
    /// About how much it copies.
    pub bytes: u64,
    pub reason: String,
}

/// One with more load than a server's share.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HotFileset {
    pub fileset: Label,
    pub load: f64,
    /// The directory that is worth promoting, if any is, and its part of the requests, from 0 to 1.
    pub subtree: Option<CellPath>,
    pub share: Option<f64>,
}

/// A directory in which `mkdir` makes a fileset.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NurseryView {
    pub path: CellPath,
    /// Its own, or else the cell's.
    pub placement: Siting,
    pub pool: Label,
    pub quota_bytes: Option<u64>,
    /// Of the directory itself.
    pub uid: u32,
    pub gid: u32,
    pub mode: u32,
    pub filesets: usize,
    pub most: u32,
}
