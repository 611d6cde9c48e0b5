//! The servers that are compared, all on one disk.

use std::net::{Ipv4Addr, SocketAddr};

use integration::wire::Client;
use integration::{Cell, Daemon, DaemonBuilder, Ganesha, Host, Network, Scratch};
use nfs4_proto::Filehandle;

use super::worker::{Worker, furnish};

pub(super) const HOMES: usize = 8;

/// A directory that a server exports, furnished for [`Worker`]s.
pub(super) struct Export {
    pub name: &'static str,
    pub pid: u32,
    pub root: Filehandle,
    host: Host,
    address: Ipv4Addr,
}

pub(super) struct Glamour {
    pub in_place: Export,
    pub managed: Export,
    pub daemon: Daemon,
    _dir: Scratch,
}

impl Glamour {
    pub(super) fn start(network: &Network) -> Self {
        Self::start_with(network, |daemon| daemon)
    }

    pub(super) fn start_with(
        network: &Network,
        configure: impl FnOnce(DaemonBuilder) -> DaemonBuilder,
    ) -> Self {
        let (host, dir) = (network.host("glamour"), Scratch::new());
        let rule = format!("{}(no_root_squash,insecure)", Network::IPV4_SUBNET);
        let daemon = configure(Daemon::on(&host)).allow(&rule).export("dir", dir.path()).start();
        daemon.admin().run("create managed --at /managed");
        let in_place = Export::new("in place", (&host, host.ipv4()), daemon.pid(), "/local/dir");
        let managed = Export::new("managed", (&host, host.ipv4()), daemon.pid(), "/local/managed");
        Self { in_place, managed, daemon, _dir: dir }
    }
}

pub(super) struct Rival {
    pub export: Export,
    _ganesha: Ganesha,
    _dir: Scratch,
}

impl Rival {
    pub(super) fn start(network: &Network) -> Self {
        let (host, dir) = (network.host("ganesha"), Scratch::new());
        let ganesha = Ganesha::start(&host, dir.path());
        let export = Export::new("Ganesha", (&host, host.ipv4()), ganesha.pid(), "/export");
        Self { export, _ganesha: ganesha, _dir: dir }
    }
}

impl Export {
    pub(super) fn new(
        name: &'static str,
        (host, address): (&Host, Ipv4Addr),
        pid: u32,
        path: &str,
    ) -> Self {
        let mut export = Self { name, pid, root: Filehandle::new(), host: host.clone(), address };
        let mut client = export.client();
        export.root = client.lookup_path(path).expect("no such export");
        furnish(&mut client, &export.root, HOMES).expect("cannot make the files");
        export
    }

    /// On the server's own host.
    pub(super) fn client(&self) -> Client {
        client_at(&self.host, self.address)
    }

    pub(super) fn workers(&self, count: usize) -> Vec<Worker> {
        let worker = |number| Worker::new(self.client(), &self.root, number % HOMES);
        (0..count).map(worker).collect::<Result<_, _>>().expect("cannot open a file")
    }
}

pub(super) fn client_at(host: &Host, address: Ipv4Addr) -> Client {
    let mut client = host.enter(|| Client::connect(SocketAddr::from((address, 2049)), 1));
    client.establish().expect("the server gave no session");
    client
}

/// Puts an address on the server `a`, and admits the clients of [`client_at`].
pub(super) fn add_service_address(cell: &Cell) -> Ipv4Addr {
    let admin = cell["a"].admin();
    admin.run(&format!("cell set allow={}(no_root_squash,insecure)", Network::IPV4_SUBNET));
    admin.run(&format!("address add {}/24 --on a", Network::SPARE_IPV4));
    Network::SPARE_IPV4.parse().expect("it is an address")
}
