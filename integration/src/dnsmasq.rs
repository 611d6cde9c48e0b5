//! Running Debian's dnsmasq as a name server.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread;

use crate::process::{print_log, read_log};
use crate::{Host, Process, Scratch, wait_until};

/// The name server of `.test`, on port 53 of a host. It refuses other names and forwards nothing.
pub struct Dnsmasq {
    process: Option<Process>,
    host: Host,
    scratch: Scratch,
}

impl Dnsmasq {
    /// `records` are lines of dnsmasq.conf, such as `host-record=a.example.test,192.0.2.1`,
    /// `srv-host=NAME,TARGET,PORT,PRIORITY,WEIGHT` or `local-ttl=60`. The TTL is otherwise 0.
    #[track_caller]
    pub fn start(host: &Host, records: &[&str]) -> Self {
        let mut server = Self { process: None, host: host.clone(), scratch: Scratch::new() };
        fs::write(server.resolv_conf_file(), server.resolv_conf()).expect("cannot write");
        server.restart(records);
        server
    }

    /// Serves `records` in place of the earlier ones, whether it was running or not.
    #[track_caller]
    pub fn restart(&mut self, records: &[&str]) {
        self.stop();
        let configuration = self.scratch.join("dnsmasq.conf");
        fs::write(&configuration, records.join("\n") + "\n").expect("cannot write");
        let mut command = self.host.command("/usr/sbin/dnsmasq");
        command.arg(format!("--conf-file={}", configuration.display()));
        command.args(["--no-daemon", "--no-resolv", "--no-hosts", "--local=/test/"]);
        command.args(["--log-queries", "--log-facility=-"]);
        let log = File::create(self.scratch.join("log")).expect("cannot make a file");
        let mut process = Process::spawn(command.stdin(Stdio::null()).stderr(log));
        wait_until("dnsmasq has started", || {
            assert_eq!(process.exit_status(), None, "dnsmasq ended: {}", self.log());
            self.log().contains("started, version")
        });
        self.process = Some(process);
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    pub fn address(&self) -> IpAddr {
        self.host.ipv4().into()
    }

    /// The text of a resolv.conf that names only this server.
    pub fn resolv_conf(&self) -> String {
        format!("nameserver {}\n", self.address())
    }

    /// A file with that text.
    pub fn resolv_conf_file(&self) -> PathBuf {
        self.scratch.join("resolv.conf")
    }

    /// A command that runs on `host` and finds this server in `/etc/resolv.conf`.
    pub fn client_command(&self, host: &Host, program: impl AsRef<OsStr>) -> Command {
        host.command_resolving_with(&self.resolv_conf_file(), program)
    }

    /// How often it was asked for the `kind` of record (`TXT`, say) at `name` since it last started.
    pub fn queries(&self, kind: &str, name: &str) -> usize {
        self.log().matches(&format!("query[{kind}] {name} ")).count()
    }

    fn log(&self) -> String {
        read_log(&self.scratch.join("log"))
    }
}

impl Drop for Dnsmasq {
    fn drop(&mut self) {
        if thread::panicking() {
            print_log("dnsmasq", &self.log());
        }
    }
}
