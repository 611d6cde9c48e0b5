//! The setting that most tests start from: one server, one export and one client.

use std::path::Path;
use std::process::Command;

use integration::{
    Daemon, DaemonBuilder, Guest, Host, Kernel, Network, PATIENCE, Python, Scratch, Version,
    output_of, package_file,
};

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

/// `dir` is served as `/local/data`. The fields are in the order in which they must be dropped.
pub(crate) struct Rig<Dir = Scratch> {
    pub(crate) client: Guest,
    pub(crate) daemon: Daemon,
    pub(crate) dir: Dir,
    pub(crate) host: Host,
    pub(crate) network: Network,
}

impl Rig {
    /// An empty export on a [`trusting`] server, mounted at `/mnt`.
    pub(crate) fn new(version: Version) -> Self {
        Self::start(Scratch::new(), trusting).mounted(version)
    }
}

impl<Dir: AsRef<Path>> Rig<Dir> {
    /// Nothing is mounted yet.
    pub(crate) fn start(dir: Dir, configure: impl FnOnce(DaemonBuilder) -> DaemonBuilder) -> Self {
        Self::start_with(Kernel::V6_12, dir, configure)
    }

    pub(crate) fn start_with(
        kernel: Kernel,
        dir: Dir,
        configure: impl FnOnce(DaemonBuilder) -> DaemonBuilder,
    ) -> Self {
        let network = Network::new();
        let host = network.host("server");
        let daemon = configure(Daemon::on(&host).export("data", &dir)).start();
        Self { client: network.guest_with(kernel), daemon, dir, host, network }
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

    /// How `mount` names `path` on this server.
    pub(crate) fn source(&self, path: &str) -> String {
        format!("{}:{path}", self.host.ipv4())
    }

    /// Runs a script on the client, in `/mnt`.
    #[track_caller]
    pub(crate) fn on_client(&self, script: &str) -> String {
        self.client.run(&format!("cd /mnt; {script}"))
    }

    /// Runs a script in the exported directory itself, behind the daemon's back.
    #[track_caller]
    pub(crate) fn on_server(&self, script: &str) -> String {
        run_in(&self.dir, script)
    }
}

/// Runs a script on this machine, with the same functions and strictness as in a guest.
#[track_caller]
pub(crate) fn run_in(dir: impl AsRef<Path>, script: &str) -> String {
    let mut bash = Command::new("bash");
    bash.args(["-c", &format!(r#"source "$1"; strict; umask 022; {script}"#), "bash"]);
    output_of(bash.arg(package_file("guest/prelude.sh")).current_dir(dir)).trim_end().to_owned()
}

/// A process that has `path` open for reading and writing, as `f`. The file is made if need be.
#[track_caller]
pub(crate) fn opener<'guest>(guest: &'guest Guest, path: &str) -> Python<'guest> {
    let mut process = guest.python();
    process.run(&format!("f = os.open({path:?}, os.O_RDWR | os.O_CREAT, 0o644)"));
    process
}
