//! The cell's database as values: its records, the writes that change them, and questions about
//! the namespace that they describe.
//!
//! `adminserver` decides what is written and `dmserver` acts on what it reads. This crate has no
//! I/O. Records are stored and sent as JSON, so a field's name is a stored format: add
//! fields with defaults, and never rename one.

mod access;
mod addresses;
mod change;
mod copies;
mod database;
mod filesets;
mod inheritance;
mod job;
mod managed;
mod moving;
mod paths;
mod policy;
mod servers;
mod settings;
mod time;

pub use access::{Admin, Authority, IdMap, IdMaps, Invitation, Rule, rules};
pub use addresses::{Cidr, Reassignment, ServiceAddress};
pub use change::{Change, Declaration, Export, Referral, Setting};
pub use copies::{Copies, Join};
pub use database::{Database, Draft, Key, Record, Write};
pub use filesets::{Backing, Fileset, Junction, Location, Place, Target};
pub use job::{Action, Job, JobId, Outcome, Problem, RequestId, Step, Verdict};
pub use managed::{
    Creation, Files, KeptSnapshot, Managed, Placement, Schedule, Snapshot, before_restore,
    snapshots_dir,
};
pub use moving::{
    Capture, Carving, CopyOptions, Destination, Migration, Move, Redirect, Release, Replica, Route,
    Spread, Traffic,
};
pub use paths::{Resolved, filesets_dir};
pub use policy::{BYTES_PER_REQUEST, Goal, Nursery, Policy, Siting, Tier, Window, Wishes};
pub use replication::{Consistency, ServerId};
pub use servers::{Directory, Endpoints, NFS_PORT, Server, Standing, default_pool, nearest_to};
pub use settings::{CellSettings, ScrubSettings};
pub use time::UnixTime;
