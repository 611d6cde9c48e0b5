//! Answers the NFS server's questions from the latest tree.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use celldb::{Database, Server, ServerId, ServiceAddress, Standing, filesets_dir};
use fileset::FilesetId;
use locate::{Locator, Reference};
use names::Host;
use nfs4d::{
    Cell, Copies, Enquiry, Fileset, Holder, Location, Reach, ServiceIdentity, Undelivered,
    Unlocatable,
};
use parking_lot::RwLock;
use peer::CallError;

use crate::Member;
use crate::addresses::Doors;
use crate::load::Load;
use crate::messages::Forward;
use crate::ranking::{Candidate, rank};
use crate::reporter::Running;
use crate::tree::{Entry, ROOT, Tree, Whereabouts};

pub(crate) struct Namespace {
    pub tree: RwLock<Arc<Tree>>,
    pub service: ServiceIdentity,
    /// `--advertise`. Without it, this server goes by the address at which the client reached it.
    pub advertise: Option<Host>,
    pub locator: Locator,
    pub load: Arc<Load>,
    pub doors: Arc<Doors>,
    pub running: Running,
}

impl Namespace {
    fn own_host(&self, local: SocketAddr) -> String {
        let advertised = self.advertise.as_ref().filter(|_| self.doors.at(local.ip()).is_none());
        advertised.map_or_else(|| local.ip().to_string(), Host::bare)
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

    fn hosts(&self, member: &Member, holders: &[ServerId], enquiry: Enquiry) -> Vec<String> {
        let database = member.database();
        let host = |server: Server| match service_address(&database, server.id, enquiry) {
            Some(address) => address.to_string(),
            None if server.id == member.id && !enquiry.is_forwarded => self.own_host(enquiry.local),
            None => server.endpoints.advertise.bare(),
        };
        self.servers(member, holders, enquiry.peer).into_iter().map(host).collect()
    }

    pub(crate) fn is_in_cell(&self, id: FilesetId, member: &Member) -> bool {
        let tree = self.tree.read();
        tree.get(&id)
            .and_then(|entry| entry.member.as_ref())
            .is_some_and(|it| it.cell.id == member.cell.id)
    }

    pub(crate) fn has(&self, id: FilesetId) -> bool {
        self.tree.read().contains_key(&id)
    }

    pub(crate) fn is_held(&self, id: FilesetId) -> bool {
        self.tree.read().get(&id).is_some_and(|entry| entry.fileset.store.is_some())
    }

    /// The filesets here whose roots depend on the permissions of directories above them.
    pub(crate) fn held_with_mount_paths(&self) -> Vec<FilesetId> {
        let tree = self.tree.read().clone();
        let filesets = tree.values().map(|entry| &entry.fileset);
        filesets
            .filter(|it| it.store.is_some() && it.mount_paths.is_some())
            .map(|it| it.id)
            .collect()
    }

    /// The fileset itself, or the one that it is a snapshot of.
    pub(crate) fn whole_of(&self, id: FilesetId, database: &Database) -> Option<FilesetId> {
        match &self.tree.read().get(&id)?.whereabouts {
            Whereabouts::On { path, .. } if path.len() > 1 => {
                Some(database.fileset_named(&path[0].to_string().parse().ok()?)?.id)
            }
            _ => Some(id),
        }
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

    fn may_have_missed(&self, id: FilesetId) -> bool {
        const PATIENCE: Duration = Duration::from_secs(2);
        let deadline = Instant::now() + PATIENCE;
        let members = self.running.get().map(|(node, _)| node.members()).unwrap_or_default();
        while !self.has(id) && members.iter().any(|member| member.may_be_behind()) {
            if Instant::now() >= deadline {
                return true;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        false
    }

    fn locations(&self, id: FilesetId, enquiry: Enquiry) -> Result<Vec<Location>, Unlocatable> {
        let tree = self.tree.read().clone();
        let entry = tree.get(&id).ok_or(Unlocatable)?;
        let locations = match (&entry.whereabouts, &entry.member) {
            (Whereabouts::Everywhere(path), _) => {
                vec![Location { host: self.own_host(enquiry.local), path: path.clone() }]
            }
            (Whereabouts::External(reference), Some(member)) => self.external(member, reference),
            (Whereabouts::On { path, servers }, Some(member)) => {
                let path = [&[member.cell.name.to_name(), filesets_dir()], &path[..]].concat();
                let hosts = match (enquiry.sent_to, entry.fileset.reach) {
                    (Some(Holder(to)), _) => new_hosts(member, ServerId(to)),
                    (_, Reach::Forward) if enquiry.is_forwarded => {
                        vec![enquiry.local.ip().to_string()]
                    }
                    (_, Reach::Forward) => vec![self.own_host(enquiry.local)],
                    _ => self.hosts(member, servers, enquiry),
                };
                hosts.into_iter().map(|host| Location { host, path: path.clone() }).collect()
            }
            (_, None) => Vec::new(),
        };
        if locations.is_empty() { Err(Unlocatable) } else { Ok(locations) }
    }

    fn holder(&self, id: FilesetId) -> Option<Holder> {
        let is_away =
            |it: &&Entry| it.fileset.store.is_none() || it.fileset.copies == Copies::Behind;
        match self.tree.read().get(&id).filter(is_away)? {
            Entry {
                whereabouts: Whereabouts::On { servers, .. }, member: Some(member), ..
            } => holder_among(member, servers).map(|server| Holder(server.0)),
            _ => None,
        }
    }

    fn send(
        &self,
        about: FilesetId,
        Holder(to): Holder,
        message: Bytes,
        timeout: Duration,
    ) -> Result<Bytes, Undelivered> {
        let member = self.tree.read().get(&about).and_then(|entry| entry.member.clone());
        // A request that waited for a dead server would hold up the client's others.
        let member = member.filter(|member| !member.health(ServerId(to)).is_silent());
        let member = member.ok_or(Undelivered::NotSent)?;
        match member.call_with(ServerId(to), &Forward { from: member.id }, &message, timeout) {
            Ok(((), reply)) => Ok(reply),
            Err(CallError::Lost(..)) => Err(Undelivered::Lost),
            Err(_) => Err(Undelivered::NotSent),
        }
    }

    fn account(&self, served: &nfs4d::Served) {
        self.load.account(served);
    }

    fn own_service(&self) -> ServiceIdentity {
        self.service.clone()
    }
}

/// The best of a server's for a client: the one that it is using, or else one on its network.
fn service_address(database: &Database, server: ServerId, enquiry: Enquiry) -> Option<IpAddr> {
    let (client, held) =
        (enquiry.peer.ip(), database.addresses.values().filter(|it| it.holder == server));
    let usable = held.filter(|it| it.ip().is_ipv4() == client.is_ipv4());
    let best = usable.min_by_key(|it| {
        (it.ip() != enquiry.local.ip(), !it.cidr.0.contains(&client), it.home != server)
    });
    best.map(ServiceAddress::ip)
}

/// The same for all clients and for as long as it answers, since it has their opens.
fn holder_among(member: &Member, servers: &[ServerId]) -> Option<ServerId> {
    servers.iter().find(|&&id| !member.health(id).is_silent()).or(servers.first()).copied()
}

/// A client that cannot look a name up would lose its mount, so the addresses follow it.
fn new_hosts(member: &Member, holder: ServerId) -> Vec<String> {
    let roster = member.roster();
    let Some(server) = roster.servers.iter().find(|server| server.id == holder) else {
        return Vec::new();
    };
    let address = server.endpoints.nfs();
    let resolved = address.resolve().unwrap_or_default().into_iter().map(|it| it.ip().to_string());
    let mut hosts = Vec::from_iter(std::iter::once(address.host.bare()).chain(resolved));
    hosts.dedup();
    hosts
}
