//! A switch with hosts and guests on it, and the faults that it can have.

use std::ffi::OsStr;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::{env, thread};

use crate::namespace::Namespace;
use crate::{Delay, Guest, Kernel, Process, output_of};

/// Addresses above this are never handed out, so tests may use them as they like.
const MAX_PORTS: u8 = 199;

/// One Ethernet segment with documentation addresses (RFC 5737, RFC 3849) and no way out.
///
/// With `TEST_CAPTURE=DIR` in the environment, its traffic is saved as `DIR/TEST.pcap`.
pub struct Network {
    switch: Arc<Namespace>,
    ports: AtomicU8,
    _capture: Option<Process>,
}

impl Network {
    pub const IPV4_SUBNET: &str = "192.0.2.0/24";
    pub const IPV6_SUBNET: &str = "2001:db8::/64";
    /// No port has these, so a cell can take them as service addresses.
    pub const SPARE_IPV4: &str = "192.0.2.200";
    pub const SPARE_IPV6: &str = "2001:db8::200";

    #[expect(clippy::new_without_default, reason = "making a network is no default value")]
    pub fn new() -> Self {
        let switch = Arc::new(Namespace::new());
        switch.ip("link add switch up type bridge mcast_snooping 0");
        let capture = env::var_os("TEST_CAPTURE").map(|dir| capture(&switch, dir.as_ref()));
        Self { switch, ports: AtomicU8::new(0), _capture: capture }
    }

    /// Adds a host with the given host name.
    pub fn host(&self, name: &str) -> Host {
        let (port, namespace) = (self.next_port(), Arc::new(Namespace::new()));
        self.switch.ip(&format!(
            "link add {} type veth peer eth0 netns {}",
            port.device(),
            namespace.path()
        ));
        port.plug();
        output_of(namespace.command("sh").args(["-ec", &port.configuration(name)]));
        Host { port, namespace }
    }

    /// Adds a guest with Linux 6.12.
    pub fn guest(&self) -> Guest {
        self.guest_with(Kernel::V6_12)
    }

    pub fn guest_with(&self, kernel: Kernel) -> Guest {
        Guest::attach(kernel, self.next_port())
    }

    /// Silently drops all traffic between two ports, until [`heal`](Self::heal).
    pub fn partition(&self, one: &Port, other: &Port) {
        let pair = format!("{{ {}, {} }}", one.device(), other.device());
        self.drop_between(&pair, &pair);
    }

    /// As [`partition`](Self::partition), but only what the others send to `to` is dropped.
    pub fn cut<'a>(&self, others: impl Iterator<Item = &'a Port>, to: &Port) {
        let others = Vec::from_iter(others.map(Port::device)).join(", ");
        self.drop_between(&format!("{{ {others} }}"), &to.device());
    }

    fn drop_between(&self, from: &str, to: &str) {
        output_of(self.switch.command("nft").arg(format!(
            "add table bridge faults; \
             add chain bridge faults cuts {{ type filter hook forward priority 0; }}; \
             add rule bridge faults cuts iifname {from} oifname {to} drop"
        )));
    }

    /// Ends every partition.
    pub fn heal(&self) {
        output_of(self.switch.command("nft").arg("flush ruleset"));
    }

    fn next_port(&self) -> Port {
        let number = self.ports.fetch_add(1, Ordering::Relaxed) + 1;
        assert!(number <= MAX_PORTS, "a network has only {MAX_PORTS} ports");
        Port { switch: self.switch.clone(), number }
    }
}

fn capture(switch: &Namespace, dir: &Path) -> Process {
    let file = dir.join(format!("{}.pcap", thread::current().name().unwrap_or("test")));
    let mut tcpdump = switch.command("tcpdump");
    tcpdump.args(["--immediate-mode", "-U", "-B65536", "-Zroot", "-iswitch", "-w"]).arg(file);
    Process::spawn(tcpdump.stdin(Stdio::null()).stderr(Stdio::null()))
}

/// Where a host or a guest is plugged in, and the addresses that go with the place.
#[derive(Clone)]
pub struct Port {
    pub(crate) switch: Arc<Namespace>,
    number: u8,
}

impl Port {
    pub fn ipv4(&self) -> Ipv4Addr {
        Ipv4Addr::new(192, 0, 2, self.number)
    }

    pub fn ipv6(&self) -> Ipv6Addr {
        Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, self.number.into())
    }

    /// Loses every packet from now on. The link stays up, so neither end is told.
    pub fn unplug(&self) {
        self.switch.ip(&format!("link set {} nomaster", self.device()));
    }

    pub fn plug(&self) {
        self.switch.ip(&format!("link set {} master switch up", self.device()));
    }

    /// Holds every packet back for so long, each way, until the result is dropped. The port is then
    /// unplugged.
    pub fn delay(&self, one_way_ms: u32) -> Delay {
        Delay::new(self, one_way_ms)
    }

    pub(crate) fn device(&self) -> String {
        format!("port{}", self.number)
    }

    /// The shell commands by which the machine at this port takes its name and addresses.
    pub(crate) fn configuration(&self, host_name: &str) -> String {
        let (name, ipv4, ipv6) = (crate::quote(host_name), self.ipv4(), self.ipv6());
        format!(
            "printf %s {name} >/proc/sys/kernel/hostname
             echo 0 >/proc/sys/net/ipv6/conf/eth0/accept_dad
             echo 'link set lo up
                   link set eth0 up
                   address add {ipv4}/24 dev eth0
                   address add {ipv6}/64 dev eth0 nodad' | ip -batch -"
        )
    }
}

/// A machine on a [`Network`]. It has its own addresses and host name, and this machine's files.
#[derive(Clone)]
pub struct Host {
    port: Port,
    namespace: Arc<Namespace>,
}

impl Host {
    pub fn port(&self) -> &Port {
        &self.port
    }

    pub fn ipv4(&self) -> Ipv4Addr {
        self.port.ipv4()
    }

    pub fn ipv6(&self) -> Ipv6Addr {
        self.port.ipv6()
    }

    /// A command that runs on this host: for [`output_of`], or for [`Process::spawn`].
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.namespace.command(program)
    }

    /// As [`Host::command`], with `file` in place of `/etc/resolv.conf`.
    pub(crate) fn command_resolving_with(
        &self,
        file: &std::path::Path,
        program: impl AsRef<OsStr>,
    ) -> Command {
        let mut command = self.command("unshare");
        command.args(["--mount", "sh", "-ec", r#"mount --bind "$0" /etc/resolv.conf; exec "$@""#]);
        command.arg(file).arg(program);
        command
    }

    /// Runs `work` on this host. Sockets that it makes stay there, whichever thread uses them.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.namespace.enter(work)
    }
}
