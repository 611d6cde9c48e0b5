//! What can be asked of a cell.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use fileset::FilesetId;
use locate::Reference;
use names::{CellPath, Label, SnapshotName};
use peer::Fingerprint;
use serde::{Deserialize, Serialize};

use crate::{
    Admin, Cidr, CopyOptions, Creation, Directory, Endpoints, JobId, Migration, Nursery, Rule,
    Schedule, Server, ServerId, UnixTime,
};

/// Displays as the command that asks for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Invite {
        fingerprint: Fingerprint,
        valid_seconds: u64,
    },
    SetServer {
        name: Label,
        settings: Vec<Setting>,
    },
    RemoveServer {
        name: Label,
        force: bool,
    },
    AddPool {
        name: Label,
        directory: PathBuf,
        on: Label,
    },
    RemovePool {
        name: Label,
        on: Label,
    },
    SetCell {
        settings: Vec<Setting>,
    },
    AddAdmin(Admin),
    RemoveAdmin {
        name: Label,
    },
    PromoteDirectory {
        name: Label,
        directory: PathBuf,
        on: Label,
        at: Option<CellPath>,
    },
    Destroy {
        name: Label,
        force: bool,
    },
    Set {
        name: Label,
        settings: Vec<Setting>,
    },
    Mount {
        name: Label,
        at: CellPath,
    },
    MountExternal {
        reference: Reference,
        at: CellPath,
    },
    Unmount {
        at: CellPath,
    },
    Create {
        name: Label,
        on: Label,
        at: Option<CellPath>,
        creation: Creation,
    },
    PromotePath {
        name: Label,
        path: CellPath,
    },
    Demote {
        name: Label,
        force: bool,
    },
    Snapshot(SnapshotName),
    DestroySnapshot(SnapshotName),
    Restore(SnapshotName),
    Fork {
        from: SnapshotName,
        name: Label,
        at: Option<CellPath>,
    },
    AddSchedule {
        name: Label,
        schedule: Schedule,
    },
    RemoveSchedule {
        name: Label,
        schedule: Option<Label>,
    },
    Check(Option<Label>),
    Cancel(JobId),
    Replica {
        source: Label,
        name: Label,
        on: Label,
        at: Option<CellPath>,
        options: CopyOptions,
    },
    Release {
        name: Label,
        limit_bytes_per_second: Option<u64>,
    },
    Place {
        name: Label,
        on: Label,
        options: CopyOptions,
    },
    PlaceWitness {
        name: Label,
        on: Label,
    },
    Unplace {
        name: Label,
        on: Label,
    },
    Migrate(Migration),
    Cutover(JobId),
    Drain {
        name: Label,
        to: Option<Label>,
        limit_bytes_per_second: Option<u64>,
    },
    AddAddress {
        cidr: Cidr,
        on: Label,
    },
    MoveAddress {
        address: IpAddr,
        to: Label,
    },
    RemoveAddress(IpAddr),
    SetPolicy {
        settings: Vec<Setting>,
    },
    AddNursery(Nursery),
    RemoveNursery(CellPath),
    /// The rest come from servers, never from administrators.
    Found {
        server: Box<Server>,
        allow: Vec<Rule>,
    },
    Join {
        invitation: Fingerprint,
        server: Box<Server>,
    },
    Declare(Box<Declaration>),
    RunSchedule {
        name: Label,
        schedule: Label,
        period: UnixTime,
    },
    CatchUp {
        name: Label,
        on: Label,
    },
    /// A replica's location no longer has that release.
    LoseRelease {
        name: Label,
        on: ServerId,
        release: FilesetId,
    },
    /// Names all the snapshots in which a location keeps what was overruled.
    RecordKept {
        name: Label,
        on: ServerId,
        snapshots: Vec<FilesetId>,
    },
}

/// `KEY=VALUE`, as yet unchecked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Setting {
    pub key: String,
    pub value: String,
}

/// What a server's flags say.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Declaration {
    pub server: ServerId,
    pub endpoints: Endpoints,
    pub allow: Vec<Rule>,
    /// The cell's rules when the server started, if it has had to wait for a quorum since.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rules_at_start: Option<Vec<Rule>>,
    pub exports: Vec<Export>,
    pub referrals: Vec<Referral>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Export {
    /// The same at every start, so that handles work again if the flag is dropped and brought back.
    pub id: FilesetId,
    pub name: Label,
    pub directory: Directory,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Referral {
    pub path: CellPath,
    pub reference: Reference,
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs = |settings: &[Setting]| {
            String::from_iter(
                settings
                    .iter()
                    .map(|s| format!(" {}={}", s.key.escape_debug(), s.value.escape_debug())),
            )
        };
        let at_flag =
            |at: &Option<CellPath>| at.as_ref().map(|at| format!(" --at {at}")).unwrap_or_default();
        match self {
            Self::Invite { .. } => write!(f, "server invite"),
            Self::SetServer { name, settings } => write!(f, "server set {name}{}", pairs(settings)),
            Self::RemoveServer { name, .. } => write!(f, "server remove {name}"),
            Self::AddPool { name, directory, on } => {
                write!(f, "pool add {name} {directory:?} --on {on}")
            }
            Self::RemovePool { name, on } => write!(f, "pool remove {name} --on {on}"),
            Self::SetCell { settings } => write!(f, "cell set{}", pairs(settings)),
            Self::AddAdmin(Admin { name, authority, .. }) => {
                let read_only = if authority.read_only { " --read-only" } else { "" };
                write!(f, "admin add {name}{read_only}")?;
                authority.subtree.iter().try_for_each(|path| write!(f, " --subtree {path}"))
            }
            Self::RemoveAdmin { name } => write!(f, "admin remove {name}"),
            Self::PromoteDirectory { name, directory, on, at } => {
                write!(f, "promote {name} --dir {directory:?} --on {on}{}", at_flag(at))
            }
            Self::Destroy { name, .. } => write!(f, "destroy {name}"),
            Self::Set { name, settings } => write!(f, "set {name}{}", pairs(settings)),
            Self::Mount { name, at } => write!(f, "mount {name} {at}"),
            Self::MountExternal { reference, at } => write!(f, "mount --external {reference} {at}"),
            Self::Unmount { at } => write!(f, "unmount {at}"),
            Self::Create { name, on, at, .. } => {
                write!(f, "create {name} --on {on}{}", at_flag(at))
            }
            Self::PromotePath { name, path } => write!(f, "promote {name} --path {path}"),
            Self::Demote { name, .. } => write!(f, "demote {name}"),
            Self::Snapshot(name) => write!(f, "snapshot {name}"),
            Self::DestroySnapshot(name) => write!(f, "destroy {name}"),
            Self::Restore(name) => write!(f, "restore {name}"),
            Self::Fork { from, name, at } => write!(f, "fork {from} {name}{}", at_flag(at)),
            Self::AddSchedule { name, schedule } => {
                write!(f, "schedule add {name} --name {}", schedule.name)
            }
            Self::RemoveSchedule { name, .. } => write!(f, "schedule remove {name}"),
            Self::RunSchedule { name, schedule, .. } => {
                write!(f, "run the schedule {schedule} of {name}")
            }
            Self::Check(None) => write!(f, "check"),
            Self::Check(Some(name)) => write!(f, "check {name}"),
            Self::Cancel(job) => write!(f, "job cancel {job}"),
            Self::Replica { source, name, on, at, .. } => {
                write!(f, "replica {source} {name} --on {on}{}", at_flag(at))
            }
            Self::Release { name, .. } => write!(f, "release {name}"),
            Self::Place { name, on, .. } => write!(f, "place {name} {on}"),
            Self::PlaceWitness { name, on } => write!(f, "place {name} {on} --witness"),
            Self::Unplace { name, on } => write!(f, "unplace {name} {on}"),
            Self::Migrate(Migration { name, to, from, hold, .. }) => {
                let from = from.as_ref().map(|from| format!(" --from {from}")).unwrap_or_default();
                write!(f, "migrate {name} {to}{from}{}", if *hold { " --hold" } else { "" })
            }
            Self::Cutover(job) => write!(f, "job cutover {job}"),
            Self::Drain { name, to: None, .. } => write!(f, "server drain {name}"),
            Self::Drain { name, to: Some(to), .. } => write!(f, "server drain {name} --to {to}"),
            Self::AddAddress { cidr, on } => write!(f, "address add {cidr} --on {on}"),
            Self::MoveAddress { address, to } => write!(f, "address move {address} {to}"),
            Self::RemoveAddress(address) => write!(f, "address remove {address}"),
            Self::SetPolicy { settings } => write!(f, "policy set{}", pairs(settings)),
            Self::AddNursery(nursery) => write!(f, "autocreate add {}", nursery.path),
            Self::RemoveNursery(path) => write!(f, "autocreate remove {path}"),
            Self::CatchUp { name, on } => write!(f, "bring {name} on {on} up to date"),
            Self::LoseRelease { name, .. } => write!(f, "record that a location of {name} is lost"),
            Self::RecordKept { name, .. } => write!(f, "record the kept snapshots of {name}"),
            Self::Found { server, .. } => write!(f, "{} founds the cell", server.name),
            Self::Join { server, .. } => write!(f, "{} joins", server.name),
            Self::Declare(_) => write!(f, "apply the flags of glamourd"),
        }
    }
}
