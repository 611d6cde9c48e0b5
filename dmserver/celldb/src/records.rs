//! What the database holds, jobs apart.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use fileset::managed::Offer;
use fileset::{FilesetGeneration, FilesetId, ObjectRef};
use ipnet::IpNet;
use locate::Reference;
use names::{CellPath, Host, Label};
use peer::{Address, Fingerprint};
use serde::{Deserialize, Serialize};

use crate::{
    Carving, Consistency, Copies, JobId, Managed, Nursery, Policy, Redirect, Replica, ServerId,
    Tier, Wishes,
};

/// Seconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct UnixTime(pub u64);

impl UnixTime {
    /// The next value of a counter that must grow and should also tell the time.
    pub fn after(self, previous: Self) -> Self {
        self.max(Self(previous.0 + 1))
    }
}

/// An `--allow` rule, stored as its text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule(pub nfs4d::Rule);

impl FromStr for Rule {
    type Err = nfs4d::RuleError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

names::serde_as_text!(Rule);

/// A fileset's `uid_map` or `gid_map`, stored as its text.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct IdMap(pub nfs4d::IdMap);

impl FromStr for IdMap {
    type Err = nfs4d::IdMapError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl fmt::Display for IdMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

names::serde_as_text!(IdMap);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IdMaps {
    pub users: IdMap,
    pub groups: IdMap,
}

impl IdMaps {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

pub fn rules(list: &[Rule]) -> nfs4d::Rules {
    nfs4d::Rules::new(list.iter().map(|rule| rule.0.clone()).collect())
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CellSettings {
    /// Empty for loopback only.
    pub allow: Vec<Rule>,
    /// The most locations that one referral lists.
    pub referrals: u8,
    /// Grows whenever a fileset, or a junction outside any fileset, comes or goes.
    pub layout_changed: UnixTime,
    #[serde(default)]
    pub redirect: Redirect,
    #[serde(default)]
    pub policy: Policy,
    #[serde(default)]
    pub nurseries: Vec<Nursery>,
}

impl Default for CellSettings {
    fn default() -> Self {
        Self {
            allow: Vec::new(),
            referrals: 5,
            layout_changed: UnixTime::default(),
            redirect: Redirect::default(),
            policy: Policy::default(),
            nurseries: Vec::new(),
        }
    }
}

/// Clients follow referrals and migrations to no other.
pub const NFS_PORT: u16 = 2049;

/// How a server is reached.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoints {
    pub peer: Address,
    /// What referrals call it.
    pub advertise: Host,
    pub nfs_port: u16,
}

impl Endpoints {
    /// Where clients are sent.
    pub fn nfs(&self) -> Address {
        Address { host: self.advertise.clone(), port: self.nfs_port }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    Member,
    /// Still a peer, until it no longer votes.
    Leaving,
    /// The record stays, so that the server can be told why it is refused.
    Removed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Server {
    /// Of this membership. A server that is removed and joins again gets another.
    pub id: ServerId,
    pub name: Label,
    pub key: Fingerprint,
    pub standing: Standing,
    /// Equal in all memberships of one state directory.
    #[serde(default)]
    pub machine: Option<Fingerprint>,
    pub endpoints: Endpoints,
    pub site: Option<Label>,
    /// Clients in these networks are at the server's site.
    pub subnets: Vec<IpNet>,
    #[serde(default)]
    pub tier: Tier,
    /// The policy gives it nothing. A drain leaves it so.
    #[serde(default)]
    pub is_closed: bool,
    /// Beside the one in its state directory.
    pub pools: BTreeMap<Label, Directory>,
    /// Its `--allow` flags at its last start. They are applied again only when they change.
    pub declared_allow: Vec<Rule>,
}

impl Server {
    pub fn new(id: ServerId, name: Label, key: Fingerprint, endpoints: Endpoints) -> Self {
        let (site, subnets, pools, declared_allow) = Default::default();
        Self {
            id,
            name,
            key,
            standing: Standing::Member,
            machine: None,
            endpoints,
            site,
            subnets,
            tier: Tier::default(),
            is_closed: false,
            pools,
            declared_allow,
        }
    }

    /// A server without a site is one by itself.
    pub fn shares_site_with(&self, other: &Self) -> bool {
        self.id == other.id || self.site.is_some() && self.site == other.site
    }

    /// The pool that its copy of a fileset goes to unless another is named.
    pub fn usual_pool(&self, fileset: &Fileset) -> Label {
        let alike = fileset.pool().filter(|pool| self.pools.contains_key(*pool));
        alike.cloned().unwrap_or_else(default_pool)
    }
}

/// The servers that list the narrowest subnet around a client.
pub fn nearest_to<'a>(
    client: std::net::IpAddr,
    servers: impl Iterator<Item = &'a Server> + Clone,
) -> Vec<&'a Server> {
    let closeness = |server: &Server| {
        server.subnets.iter().filter(|net| net.contains(&client)).map(IpNet::prefix_len).max()
    };
    let best = servers.clone().filter_map(closeness).max();
    servers.filter(|server| best.is_some() && closeness(server) == best).collect()
}

/// The pool in a server's state directory.
pub fn default_pool() -> Label {
    "default".parse().expect("a valid name")
}

/// A directory on a server, without symbolic links in its path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Directory {
    /// The highest directory above it on the same file system.
    pub top: PathBuf,
    pub path: PathBuf,
}

impl Directory {
    /// Whether serving this serves `other` too. An export stops at other file systems.
    pub fn contains(&self, other: &Self) -> bool {
        self.top == other.top && other.path.starts_with(&self.path)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.contains(other) || other.contains(self)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Backing {
    /// A directory that `promote` named.
    InPlace(Directory),
    /// A directory that `--export` names. It is served only while the flag is given.
    Exported(Directory),
    /// A directory of another fileset on the same server.
    Subtree {
        of: FilesetId,
        root: ObjectRef,
    },
    Managed {
        pool: Label,
    },
}

impl Backing {
    pub fn directory(&self) -> Option<&Directory> {
        match self {
            Self::InPlace(directory) | Self::Exported(directory) => Some(directory),
            Self::Subtree { .. } | Self::Managed { .. } => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub server: ServerId,
    pub backing: Backing,
    /// Of a replica, the release that it serves.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub release: Option<FilesetId>,
    /// Its files are in a pool that it shares with its last server, and may not have been claimed yet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offer: Option<Offer>,
}

impl Location {
    pub fn new(server: ServerId, backing: Backing) -> Self {
        Self { server, backing, release: None, offer: None }
    }

    /// `None` unless it is managed.
    pub fn pool(&self) -> Option<&Label> {
        match &self.backing {
            Backing::Managed { pool } => Some(pool),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fileset {
    pub id: FilesetId,
    pub generation: FilesetGeneration,
    pub name: Label,
    /// Empty if its server was removed, or no longer exports it.
    pub locations: Vec<Location>,
    /// Those on servers that have been removed, and may join again.
    #[serde(default)]
    pub stranded: Vec<Location>,
    /// In place of the cell's rules, unless empty.
    pub allow: Vec<Rule>,
    /// Grows whenever a junction inside it comes or goes.
    pub layout_changed: UnixTime,
    /// While it is mounted nowhere, administrators confined to this subtree may still use it.
    pub keeper: Option<CellPath>,
    /// Clients wait, while a job does what they must not see half of.
    #[serde(default)]
    pub paused: bool,
    #[serde(default)]
    pub managed: Managed,
    /// In place of the cell's.
    #[serde(default)]
    pub redirect: Option<Redirect>,
    /// The last job that migrated it or began to replicate it, or did so to the fileset that it was
    /// later promoted out of.
    #[serde(default)]
    pub moved_by: Option<JobId>,
    #[serde(default)]
    pub carving: Option<Carving>,
    #[serde(default)]
    pub replica: Option<Replica>,
    /// Former locations, which serve their clients until they have passed them on.
    #[serde(default)]
    pub leaving: Vec<Location>,
    /// Set while a read/write fileset is on several servers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copies: Option<Copies>,
    #[serde(default)]
    pub consistency: Consistency,
    #[serde(default, skip_serializing_if = "IdMaps::is_empty")]
    pub ids: IdMaps,
    #[serde(default, skip_serializing_if = "Wishes::is_empty")]
    pub wishes: Wishes,
}

impl Fileset {
    pub fn new(id: FilesetId, name: Label, location: Location, now: UnixTime) -> Self {
        let (generation, allow, keeper, paused, managed) = Default::default();
        Self {
            id,
            generation,
            name,
            locations: vec![location],
            stranded: Vec::new(),
            allow,
            layout_changed: now,
            keeper,
            paused,
            managed,
            redirect: None,
            moved_by: None,
            carving: None,
            replica: None,
            leaving: Vec::new(),
            copies: None,
            consistency: Consistency::default(),
            ids: IdMaps::default(),
            wishes: Wishes::default(),
        }
    }

    /// `None` unless it is managed.
    pub fn pool(&self) -> Option<&Label> {
        self.locations.iter().find_map(Location::pool)
    }

    /// Equal for filesets that promotes have cut from one.
    pub fn lineage(&self) -> FilesetId {
        let whole = self.locations.iter().find_map(|location| match location.backing {
            Backing::Subtree { of, .. } => Some(of),
            _ => None,
        });
        self.managed.lineage.or(whole).unwrap_or(self.id)
    }

    pub fn is_up_to_date(&self, location: &Location) -> bool {
        match &self.copies {
            Some(Copies { view, .. }) => view.current().any(|it| it == location.server),
            None => location.release == self.replica.as_ref().map(|replica| replica.release.id),
        }
    }

    /// The locations that clients are sent to.
    pub fn offered(&self) -> impl Iterator<Item = &Location> {
        self.locations.iter().filter(|location| self.is_up_to_date(location))
    }

    /// What a server has of it, a location that is leaving included.
    pub fn copy_on(&self, server: ServerId) -> Option<&Location> {
        self.locations.iter().chain(&self.leaving).find(|location| location.server == server)
    }

    pub fn location_on(&self, server: ServerId) -> Option<&Location> {
        self.locations.iter().find(|location| location.server == server)
    }
}

/// A path inside a fileset, or inside the cell's own directories if `within` is `None`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place {
    pub within: Option<FilesetId>,
    pub path: CellPath,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    Fileset(FilesetId),
    External(Reference),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Junction {
    pub place: Place,
    pub target: Target,
    /// The server whose `--export` or `--refer` flag made it.
    pub declared_by: Option<ServerId>,
    /// It leads to the very directory that it covers, which would show again without it.
    #[serde(default)]
    pub covers_subtree: bool,
}

/// What an administrator may do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Authority {
    pub read_only: bool,
    /// `None` for the whole cell.
    pub subtree: Option<CellPath>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admin {
    pub name: Label,
    pub key: Fingerprint,
    pub authority: Authority,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    /// Of the token's secret.
    pub fingerprint: Fingerprint,
    pub expires: UnixTime,
    pub used_by: Option<Label>,
}
