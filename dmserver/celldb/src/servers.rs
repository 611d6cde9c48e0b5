//! What the database says of servers, and of their directories.

use std::collections::BTreeMap;
use std::path::PathBuf;

use ipnet::IpNet;
use names::{Host, Label};
use peer::{Address, Fingerprint};
use serde::{Deserialize, Serialize};

use crate::{Fileset, Rule, ServerId, Tier};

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
