//! Answers the NFS server's questions from the latest tree.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use celldb::{Server, ServerId, Standing, filesets_dir};
use fileset::FilesetId;
use locate::{Locator, Reference};
use names::Host;
use nfs4d::{Cell, Fileset, Location, ServiceIdentity, Unlocatable};
use parking_lot::RwLock;

use crate::Member;
use crate::load::Load;
use crate::ranking::{Candidate, rank};
use crate::tree::{ROOT, Tree, Whereabouts};

pub(crate) struct Namespace {
    pub tree: RwLock<Arc<Tree>>,
    pub service: ServiceIdentity,
    /// `--advertise`. Without it, this server goes by the address at which the client reached it.
    pub advertise: Option<Host>,
    pub locator: Locator,
    pub load: Arc<Load>,
}

impl Namespace {
    fn own_host(&self, local: SocketAddr) -> String {
        self.advertise.as_ref().map_or_else(|| local.ip().to_string(), Host::bare)
    }

    fn servers(&self, member: &Member, holders: &[ServerId], peer: SocketAddr) -> Vec<Server> {
        let mut all = member.roster().servers.clone();
        all.retain(|server| server.standing != Standing::Removed);
        let candidates =
            all.iter().filter(|server| holders.contains(&server.id)).filter_map(|server| {
                let health = member.health(server.id);
                let own_load =
                    (server.id == member.id).then(|| self.load.requests_per_second(Instant::now()));
                let requests_per_second = own_load.unwrap_or(health.requests_per_second);
                (!health.is_down).then_some(Candidate { server, requests_per_second })
            });
        let ranked =
            rank(&all, candidates.collect(), peer.ip(), member.database().cell.referrals.into());
        ranked.iter().filter_map(|id| all.iter().find(|server| server.id == *id).cloned()).collect()
    }

    fn external(&self, member: &Member, reference: &Reference) -> Vec<Location> {
        let targets = self.locator.locate(reference).unwrap_or_default().into_iter();
        let locations = targets
            .map(|target| Location { host: target.host.bare(), path: target.path.names().into() });
        locations.take(member.database().cell.referrals.into()).collect()
    }
}

impl Cell for Namespace {
    fn root(&self) -> FilesetId {
        ROOT
    }

    fn fileset(&self, id: FilesetId) -> Option<Arc<Fileset>> {
        self.tree.read().get(&id).map(|entry| entry.fileset.clone())
    }

    fn locations(
        &self,
        id: FilesetId,
        peer: SocketAddr,
        local: SocketAddr,
    ) -> Result<Vec<Location>, Unlocatable> {
        let tree = self.tree.read().clone();
        let entry = tree.get(&id).ok_or(Unlocatable)?;
        let locations = match (&entry.whereabouts, &entry.member) {
            (Whereabouts::Everywhere(path), _) => {
                vec![Location { host: self.own_host(local), path: path.clone() }]
            }
            (Whereabouts::External(reference), Some(member)) => self.external(member, reference),
            (Whereabouts::On { path, servers }, Some(member)) => {
                let path = [&[member.cell.name.to_name(), filesets_dir()], &path[..]].concat();
                let host = |server: Server| {
                    if server.id == member.id {
                        self.own_host(local)
                    } else {
                        server.endpoints.advertise.bare()
                    }
                };
                let hosts = self.servers(member, servers, peer).into_iter().map(host);
                hosts.map(|host| Location { host, path: path.clone() }).collect()
            }
            (_, None) => Vec::new(),
        };
        if locations.is_empty() { Err(Unlocatable) } else { Ok(locations) }
    }

    fn service(&self, _local: SocketAddr) -> ServiceIdentity {
        self.service.clone()
    }
}
