//! The setting that most tests start from: one server, one export and one client.

use std::path::Path;

pub(crate) use integration::run_in;
use integration::wire::{Open, WHOLE_FILE};
use integration::{
    Daemon, DaemonBuilder, Disk, Guest, Host, Kernel, Network, PATIENCE, Python, Scratch, Server,
    Version, wait_until,
};
use nfs4_proto::Status;

/// Far longer than any step may take, so a test that has to wait out a lease fails.
const LONG_LEASE_SECONDS: u32 = 5 * PATIENCE.as_secs() as u32;

/// Lets every host of the network in, and lets root be root.
pub(crate) fn trusting(daemon: DaemonBuilder) -> DaemonBuilder {
    allowing("no_root_squash")(daemon).lease(LONG_LEASE_SECONDS)
}

/// Lets every host of the network in, with these options.
pub(crate) fn allowing(options: &str) -> impl FnOnce(DaemonBuilder) -> DaemonBuilder {
    move |daemon| daemon.allow(&format!("{}({options})", Network::IPV4_SUBNET))
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Store {
    InPlace,
    Managed,
    /// Managed, with two more locations, and behind a service address.
    ThreeCopies,
}

#[derive(Clone, Copy)]
pub(crate) struct Setup {
    pub(crate) version: Version,
    pub(crate) store: Store,
}

impl From<Version> for Setup {
    fn from(version: Version) -> Self {
        Self { version, store: Store::InPlace }
    }
}

/// `dir` is served as `/local/data`, or is the pool of a managed fileset there. The fields are in the
/// order in which they must be dropped.
pub(crate) struct Rig<Dir = Scratch> {
    pub(crate) client: Guest,
    pub(crate) daemon: Daemon,
    /// The servers of the other locations.
    others: Vec<(Daemon, Host)>,
    pub(crate) dir: Dir,
    pub(crate) host: Host,
    pub(crate) network: Network,
    pub(crate) store: Store,
}

impl Rig {
    /// An empty export on a [`trusting`] server, mounted at `/mnt`.
    pub(crate) fn new(setup: impl Into<Setup>) -> Self {
        Self::on(Scratch::new(), setup.into())
    }
}

impl<Dir: AsRef<Path>> Rig<Dir> {
    /// As [`Rig::new`], in `dir`.
    pub(crate) fn on(dir: Dir, setup: Setup) -> Self {
        Self::start_with(Kernel::V6_12, setup.store, dir, trusting).mounted(setup.version)
    }

    /// Nothing is mounted yet.
    pub(crate) fn start(dir: Dir, configure: impl FnOnce(DaemonBuilder) -> DaemonBuilder) -> Self {
        Self::start_with(Kernel::V6_12, Store::InPlace, dir, configure)
    }

    pub(crate) fn start_with(
        kernel: Kernel,
        store: Store,
        dir: Dir,
        configure: impl FnOnce(DaemonBuilder) -> DaemonBuilder,
    ) -> Self {
        let network = Network::new();
        let host = network.host("server");
        let daemon = Daemon::on(&host);
        let daemon =
            configure(if store == Store::InPlace { daemon.export("data", &dir) } else { daemon })
                .start();
        let (client, others) = (network.guest_with(kernel), Vec::new());
        let mut rig = Self { client, daemon, others, dir, host, network, store };
        if store != Store::InPlace {
            rig.admin(&format!("pool add disk {}/pool", rig.dir.as_ref().display()));
            rig.admin("create data --pool disk --at /data --mode 755");
            if store == Store::ThreeCopies {
                rig.replicate();
            }
            let host = rig.others.last().map_or(&rig.host, |(_, host)| host);
            rig.client.mount_with(
                "nosharecache,actimeo=0,lookupcache=none",
                &format!("{}:/local/data", host.ipv4()),
                "/direct",
            );
        }
        rig
    }

    fn replicate(&mut self) {
        for name in ["second", "third"] {
            let host = self.network.host(name);
            let daemon = Daemon::on(&host).lease(LONG_LEASE_SECONDS);
            let daemon = daemon.args(["--join", &self.admin("server invite")]).start();
            self.admin(&format!("place data {name} --pool default"));
            self.others.push((daemon, host));
        }
        self.admin(&format!("address add {}/24 --on server", Network::SPARE_IPV4));
    }

    /// Runs a command of `glamour-admin` that must succeed.
    #[track_caller]
    pub(crate) fn admin(&self, line: &str) -> String {
        self.daemon.admin().run(line)
    }

    /// Mounts the export at `/mnt`.
    #[track_caller]
    pub(crate) fn mounted(self, version: Version) -> Self {
        self.client.mount(version, &self.source("/local/data"), "/mnt");
        self
    }

    /// Mounts the export at `/mnt` so that every look at a name or an attribute asks the server.
    #[track_caller]
    pub(crate) fn mounted_uncached(self, version: Version) -> Self {
        let options = format!("vers={version},actimeo=0,lookupcache=none");
        self.client.mount_with(&options, &self.source("/local/data"), "/mnt");
        self
    }

    /// A second guest, with the export mounted at `/mnt`.
    #[track_caller]
    pub(crate) fn another_client(&self, version: Version) -> Guest {
        let guest = self.network.guest();
        guest.mount(version, &self.source("/local/data"), "/mnt");
        guest
    }

    /// How `mount` names `path` on this server, or at the service address if there is one.
    pub(crate) fn source(&self, path: &str) -> String {
        match self.store {
            Store::ThreeCopies => format!("{}:{path}", Network::SPARE_IPV4),
            _ => format!("{}:{path}", self.host.ipv4()),
        }
    }

    /// Runs a script on the client, in `/mnt`.
    #[track_caller]
    pub(crate) fn on_client(&self, script: &str) -> String {
        self.client.run(&format!("cd /mnt; {script}"))
    }

    /// Runs a script in the exported directory itself, behind the daemon's back. A managed fileset
    /// has none, so it is reached through a second mount that shares no cache with the first. With
    /// three copies, that mount is from another location.
    #[track_caller]
    pub(crate) fn on_server(&self, script: &str) -> String {
        match self.store {
            Store::InPlace => run_in(&self.dir, script),
            _ => self.client.run(&format!("cd /direct; {script}")),
        }
    }
}

/// Returns once the guest's mount at `target` talks to `server`. Meanwhile it does `work`.
#[track_caller]
pub(crate) fn wait_until_mounted_from(
    guest: &Guest,
    target: &str,
    server: &Server,
    mut work: impl FnMut(),
) {
    let (target, address) = (format!(" {target} nfs4 "), format!(",addr={} ", server.host.ipv4()));
    wait_until(&format!("{target} is mounted from {}", server.name), || {
        work();
        let mounts = guest.run(r#"echo "$(</proc/mounts)""#);
        mounts.lines().any(|line| line.contains(&target) && line.contains(&address))
    });
}

/// A disk with about this much room for files. A pool also needs some for its log and its reserve.
pub(crate) fn disk_with(room_mib: u64, setup: Setup) -> Disk {
    Disk::ext4(room_mib + if setup.store == Store::InPlace { 0 } else { 16 })
}

/// A process that has `path` open for reading and writing, as `f`. The file is made if need be.
#[track_caller]
pub(crate) fn opener<'guest>(guest: &'guest Guest, path: &str) -> Python<'guest> {
    let mut process = guest.python();
    process.run(&format!("f = os.open({path:?}, os.O_RDWR | os.O_CREAT, 0o644)"));
    process
}

/// Whether the server, which holds the fileset, keeps a new client from locking a file in its root.
#[track_caller]
pub(crate) fn is_locked(server: &Server, fileset: &str, name: &str) -> bool {
    let mut client = server.wire_client();
    let root = client.lookup_path(format!("/example/.filesets/{fileset}")).unwrap();
    let mut file = client.open(&root, name, Open::BOTH).unwrap();
    let outcome = client.lock(&mut file, WHOLE_FILE);
    client.close(file).unwrap();
    assert!(matches!(outcome, Ok(()) | Err(Status::Denied | Status::Grace)), "{outcome:?}");
    outcome.is_err()
}
