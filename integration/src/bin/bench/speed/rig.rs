//! The servers that are compared, all on one disk.

use std::net::SocketAddr;

use integration::wire::Client;
use integration::{Daemon, DaemonBuilder, Ganesha, Host, Network, Scratch};
use nfs4_proto::Filehandle;

use super::worker::{Worker, furnish};

pub(super) const HOMES: usize = 8;

/// A directory that a server exports, furnished for [`Worker`]s.
pub(super) struct Export {
    pub name: &'static str,
    pub pid: u32,
    pub root: Filehandle,
    host: Host,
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
        let in_place = Export::new("in place", &host, daemon.pid(), "/local/dir");
        let managed = Export::new("managed", &host, daemon.pid(), "/local/managed");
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
        let export = Export::new("Ganesha", &host, ganesha.pid(), "/export");
        Self { export, _ganesha: ganesha, _dir: dir }
    }
}

impl Export {
    fn new(name: &'static str, host: &Host, pid: u32, path: &str) -> Self {
        let mut export = Self { name, pid, root: Filehandle::new(), host: host.clone() };
        let mut client = export.client();
        export.root = client.lookup_path(path).expect("no such export");
        furnish(&mut client, &export.root, HOMES).expect("cannot make the files");
        export
    }

    /// On the server's own host.
    pub(super) fn client(&self) -> Client {
        let address = SocketAddr::from((self.host.ipv4(), 2049));
        let mut client = self.host.enter(|| Client::connect(address, 1));
        client.establish().expect("the server gave no session");
        client
    }

    pub(super) fn workers(&self, count: usize) -> Vec<Worker> {
        let worker = |number| Worker::new(self.client(), &self.root, number % HOMES);
        (0..count).map(worker).collect::<Result<_, _>>().expect("cannot open a file")
    }
}
