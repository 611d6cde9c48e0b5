//! A cell of several servers, each on a host of its own.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::path::PathBuf;

use crate::wire::Client;
use crate::{Admin, Daemon, DaemonBuilder, Disk, Host, Network, Scratch};

/// The cell `example`, which trusts its whole network. Its servers are `a`, `b`, `c` and so on, and
/// are found by name: `cell["b"]`.
pub struct Cell {
    servers: Vec<Server>,
    pub network: Network,
}

pub struct Server {
    pub name: String,
    pub daemon: Daemon,
    pub host: Host,
    disk: Scratch,
    state_disk: Option<Disk>,
    pool_disks: BTreeMap<String, Disk>,
}

impl Cell {
    #[track_caller]
    pub fn new(count: usize) -> Self {
        Self::on(Network::new(), count, |daemon| daemon)
    }

    #[track_caller]
    pub fn on(
        network: Network,
        count: usize,
        configure: impl Fn(DaemonBuilder) -> DaemonBuilder,
    ) -> Self {
        let mut cell = Self { servers: Vec::new(), network };
        (0..count).for_each(|_| cell.grow(&configure));
        cell
    }

    /// Each server has its state directory, and so its default pool, on a [`Server::state_disk`].
    #[track_caller]
    pub fn on_disks(
        count: usize,
        size_mib: u64,
        configure: impl Fn(DaemonBuilder) -> DaemonBuilder,
    ) -> Self {
        let mut cell = Self::new(0);
        (0..count).for_each(|_| cell.grow_on(Disk::ext4(size_mib), &configure));
        cell
    }

    /// As [`Cell::grow`], with the state directory on `disk`.
    #[track_caller]
    pub fn grow_on(&mut self, disk: Disk, configure: impl FnOnce(DaemonBuilder) -> DaemonBuilder) {
        self.grow(|daemon| configure(daemon.state_in(disk.join("state"))));
        self.servers.last_mut().expect("it was just added").state_disk = Some(disk);
    }

    /// Adds a server, invited by the first that is running.
    #[track_caller]
    pub fn grow(&mut self, configure: impl FnOnce(DaemonBuilder) -> DaemonBuilder) {
        let name = char::from(b'a' + self.servers.len() as u8).to_string();
        let host = self.network.host(&name);
        let daemon = Daemon::on(&host).args(["--name", &name]);
        let inviter = self
            .servers
            .iter_mut()
            .find_map(|server| server.daemon.is_running().then(|| server.admin()));
        let daemon = match inviter {
            None => daemon
                .args(["--cell", "example"])
                .allow(&format!("{}(no_root_squash)", Network::IPV4_SUBNET)),
            Some(inviter) => daemon.args(["--join", &inviter.run("server invite")]),
        };
        self.servers.push(Server {
            name,
            daemon: configure(daemon).start(),
            host,
            disk: Scratch::new(),
            state_disk: None,
            pool_disks: BTreeMap::new(),
        });
    }

    /// Creates a managed fileset at `/NAME` on the servers, which are named with spaces between.
    #[track_caller]
    pub fn replicate(&self, name: &str, servers: &str) {
        let (first, others) = servers.split_once(' ').expect("fewer than two servers");
        let admin = self[first].admin();
        admin.run(&format!("create {name} --on {first} --at /{name}"));
        others.split(' ').for_each(|server| _ = admin.run(&format!("place {name} {server}")));
    }

    /// Cuts a server off from the others, and not from clients, until [`Network::heal`].
    pub fn isolate(&self, name: &str) {
        let others = self.servers.iter().filter(|server| server.name != name);
        others.for_each(|other| self.network.partition(self[name].host.port(), other.host.port()));
    }

    /// As [`Cell::isolate`], but what the server sends still arrives.
    pub fn deafen(&self, name: &str) {
        let others = self.servers.iter().filter(|server| server.name != name);
        self.network.cut(others.map(|other| other.host.port()), self[name].host.port());
    }

    pub fn names(&self) -> Vec<String> {
        self.servers.iter().map(|server| server.name.clone()).collect()
    }
}

impl Index<&str> for Cell {
    type Output = Server;

    fn index(&self, name: &str) -> &Server {
        self.servers.iter().find(|server| server.name == name).expect("no such server")
    }
}

impl IndexMut<&str> for Cell {
    fn index_mut(&mut self, name: &str) -> &mut Server {
        self.servers.iter_mut().find(|server| server.name == name).expect("no such server")
    }
}

impl Server {
    pub fn admin(&self) -> Admin {
        self.daemon.admin()
    }

    #[track_caller]
    pub fn state_disk(&self) -> &Disk {
        self.state_disk.as_ref().expect("the server's state is on no disk of its own")
    }

    /// Gives the server a pool, in the directory `pool` of `disk`.
    #[track_caller]
    pub fn add_pool(&mut self, name: &str, disk: Disk) {
        let dir = disk.join("pool");
        self.admin().run(&format!("pool add {name} {} --on {}", dir.display(), self.name));
        self.pool_disks.insert(name.into(), disk);
    }

    /// The disk that [`Server::add_pool`] was given.
    #[track_caller]
    pub fn pool_disk(&self, name: &str) -> &Disk {
        self.pool_disks.get(name).expect("no such pool")
    }

    /// A directory on this server, made if need be.
    pub fn dir(&self, name: &str) -> PathBuf {
        std::fs::create_dir_all(self.disk.join(name)).expect("cannot make a directory");
        self.disk.join(name)
    }

    /// Serves [`Server::dir`] of that name in place at `at`, with a file `origin` that has both names.
    #[track_caller]
    pub fn promote(&self, name: &str, at: &str) {
        std::fs::write(self.dir(name).join("origin"), format!("{name} on {}\n", self.name))
            .expect("cannot write");
        self.admin().run(&format!("promote {name} --dir {} --at {at}", self.dir(name).display()));
    }

    /// How `mount` names `path` on this server.
    pub fn source(&self, path: &str) -> String {
        format!("{}:{path}", self.host.ipv4())
    }

    /// A 4.1 client with a session, on the server's own host.
    #[track_caller]
    pub fn wire_client(&self) -> Client {
        self.wire_client_of(1)
    }

    #[track_caller]
    pub fn wire_client_of(&self, minor_version: u32) -> Client {
        let mut client =
            self.host.enter(|| Client::connect_reserved(self.daemon.address(), minor_version));
        client.establish().expect("the server gave no session");
        client
    }
}
