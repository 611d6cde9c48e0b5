//! What the commands show. As JSON these are `--json`'s output, which scripts depend on: add fields
//! and values, and never rename or remove one.

use std::net::IpAddr;
use std::path::PathBuf;

use celldb::{Cidr, Consistency, Placement, Problem, Redirect, Tier, Traffic};
pub use dmserver::ScrubResult;
use ipnet::IpNet;
use names::{CellPath, Host, Label, SnapshotName};
use peer::Address;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub cell: Label,
    /// The server that answered.
    pub server: Label,
    pub quorum: bool,
    pub leader: Option<Label>,
    pub servers: Vec<ServerView>,
    pub filesets: usize,
    pub running_jobs: usize,
    /// In words. Empty if all is well.
    pub problems: Vec<String>,
    #[serde(default)]
    pub addresses: Vec<AddressView>,
    /// Filesets that would fare alike are in one entry.
    #[serde(default)]
    pub survival: Vec<FilesetOutlook>,
}

/// Which failures something would survive, with the servers that are down now staying so.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Outlook {
    pub is_served: bool,
    /// It goes on by itself if any so many more servers are lost.
    pub tolerates: usize,
    /// The servers without any one of which it stops.
    pub needs: Vec<String>,
    /// The same in words.
    pub summary: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FilesetOutlook {
    pub filesets: Vec<Label>,
    #[serde(flatten)]
    pub outlook: Outlook,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AddressView {
    pub address: IpAddr,
    pub cidr: Cidr,
    /// The one that it is assigned to now.
    pub server: String,
    /// The one that it returns to.
    pub home: String,
    /// Those that could take it over, best first.
    pub standbys: Vec<String>,
    #[serde(flatten)]
    pub outlook: Outlook,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServerView {
    pub name: Label,
    pub state: ServerState,
    pub role: Role,
    /// What referrals call it.
    pub host: Host,
    pub nfs_port: u16,
    pub peer_address: Address,
    pub site: Option<Label>,
    pub subnets: Vec<IpNet>,
    #[serde(default)]
    pub tier: Tier,
    /// The policy gives it nothing.
    #[serde(default)]
    pub closed: bool,
    pub filesets: usize,
    /// These three are `None` unless it is up.
    pub revision: Option<u64>,
    /// Equal on all servers whose copies of the cell's database are equal.
    #[serde(default)]
    pub database_digest: Option<String>,
    pub clients: Option<usize>,
    pub requests_per_second: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ServerState {
    Up,
    /// It answers NFS, but not its peers.
    CutOff,
    Down,
    Leaving,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Leader,
    Voter,
    Learner,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FilesetView {
    /// For an external junction, its reference.
    pub name: String,
    pub kind: FilesetKind,
    pub paths: Vec<CellPath>,
    pub locations: Vec<LocationView>,
    /// Its own or inherited. Empty if the cell's rules apply.
    pub allow: Vec<String>,
    /// The fileset whose rules it inherits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allow_from: Option<Label>,
    /// Empty without one.
    pub uid_map: String,
    pub gid_map: String,
    /// The fileset whose id maps it inherits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub maps_from: Option<Label>,
    /// Those inside it.
    pub junctions: Vec<JunctionView>,
    /// Its own setting, or else the cell's.
    pub redirect: Redirect,
    /// `None` unless it is a replica.
    pub release: Option<ReleaseView>,
    /// The names of its replicas.
    pub replicas: Vec<Label>,
    /// The rest is for managed filesets.
    pub quota_bytes: Option<u64>,
    /// These two only from `show`, and only if its server answers.
    pub used_bytes: Option<u64>,
    pub objects: Option<u64>,
    pub placement: Vec<Placement>,
    /// Oldest first.
    pub snapshots: Vec<SnapshotView>,
    /// The fileset whose schedules it inherits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schedules_from: Option<Label>,
    /// What it was forked from.
    pub origin: Option<SnapshotName>,
    #[serde(default)]
    pub consistency: Option<Consistency>,
    /// `None` unless it is a read/write fileset on several servers.
    #[serde(default)]
    pub view: Option<Membership>,
    /// The policy does not move it.
    #[serde(default)]
    pub pinned: bool,
    /// How many locations the policy keeps.
    #[serde(default)]
    pub wanted_locations: Option<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Membership {
    pub epoch: u64,
    /// The locations that are current.
    pub members: Vec<String>,
    pub witness: Option<String>,
    /// It goes on by itself if any so many of its servers are lost now.
    pub tolerates: usize,
    /// The servers without any one of which it stops.
    pub needs: Vec<String>,
    /// Which failures it would survive, in words.
    #[serde(default)]
    pub summary: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReleaseView {
    /// `None` if the source has been destroyed.
    pub source: Option<Label>,
    /// Counts from 1.
    pub number: u64,
    /// In seconds since 1970.
    pub taken: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotView {
    pub name: Label,
    /// In seconds since 1970.
    pub taken: u64,
    pub schedule: Option<Label>,
    /// For one in which a location keeps what the others overruled, that location's server.
    pub only_on: Option<String>,
    /// Directories that were filesets of their own at the time, and have been demoted since.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lacks: Vec<CellPath>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScheduleView {
    pub fileset: Label,
    pub name: Label,
    pub every_seconds: u64,
    pub keep: u32,
    pub snapshots: usize,
    /// The fileset that the schedule belongs to, if that is another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inherited_from: Option<Label>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FilesetKind {
    InPlace,
    Managed,
    Replica,
    #[default]
    External,
    /// The cell's own directories, which every server has.
    Namespace,
    /// It has no location.
    Lost,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LocationView {
    /// A server's name; for an external junction, a host.
    pub server: String,
    pub state: LocationState,
    /// On the server's disk; for an external junction, in its NFS namespace.
    pub directory: Option<PathBuf>,
    pub pool: Option<Label>,
    pub problem: Option<String>,
    /// How many updates and other entries its disk lacks that another location's has. Only from `show`.
    #[serde(default)]
    pub lag: Option<u64>,
    /// The last pass of the scrub over it. Only from `show`.
    pub scrub: Option<ScrubResult>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LocationState {
    Serving,
    /// It lacks the latest release, or is out of the view, and clients are not sent to it.
    Behind,
    /// Its requests wait for a majority of the locations, or for the cell to change the view.
    Waiting,
    /// Its server is up and cannot open it.
    Failed,
    Down,
    Unknown,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JunctionView {
    /// From the fileset's root.
    pub path: CellPath,
    pub target: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Whereabouts {
    pub path: CellPath,
    pub kind: FilesetKind,
    /// A fileset's name or a reference. `None` among the cell's own directories.
    pub fileset: Option<String>,
    /// From the fileset's root.
    pub inner_path: CellPath,
    pub locations: Vec<LocationView>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClientView {
    pub server: Label,
    pub address: IpAddr,
    pub name: String,
    pub version: String,
    pub silent_seconds: u64,
    pub opens: usize,
    pub locks: usize,
    pub delegations: usize,
    /// It talks to another server, which forwards its requests to this one.
    pub forwarded: bool,
    /// The service address that it talks to.
    #[serde(default)]
    pub through: Option<IpAddr>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolView {
    pub server: Label,
    pub name: Label,
    pub directory: PathBuf,
    pub total_bytes: Option<u64>,
    pub available_bytes: Option<u64>,
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CellView {
    pub name: Label,
    pub servers: usize,
    pub filesets: usize,
    /// Empty for loopback only.
    pub allow: Vec<String>,
    pub referrals: u8,
    pub redirect: Redirect,
    pub scrub: celldb::ScrubSettings,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AdminView {
    pub name: Label,
    pub read_only: bool,
    pub subtree: Option<CellPath>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobView {
    pub id: u64,
    pub command: String,
    pub by: String,
    /// In seconds since 1970.
    pub started: u64,
    pub state: JobState,
    pub steps_done: usize,
    /// What a running job is doing or waiting for.
    pub doing: Option<String>,
    pub error: Option<String>,
    /// What a check found.
    pub problems: Vec<Problem>,
    /// What it has copied so far.
    pub traffic: Option<Traffic>,
    /// About how much the running step has to copy, if that is known.
    pub total_bytes: Option<u64>,
    /// It has copied everything, and waits for `job cutover`.
    pub held: bool,
    #[serde(default)]
    pub cancellable: bool,
    /// The servers that hold up a change of who is admitted, and go by the old rules meanwhile.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub not_in_force_on: Vec<String>,
    /// Why the policy has started it.
    #[serde(default)]
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JobState {
    Running,
    Done,
    Failed,
    Cancelled,
}

/// One of the things that `doctor` looks into.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Check {
    pub name: String,
    /// Empty if all is well.
    pub findings: Vec<Finding>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub problem: String,
    pub remedy: String,
}
