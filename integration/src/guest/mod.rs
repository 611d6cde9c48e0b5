//! The Linux client: a stock Debian kernel under QEMU.

mod job;
mod machine;
mod python;

use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;
use std::{fmt, thread};

use parking_lot::Mutex;

pub use job::{Job, Outcome};
use machine::Machine;
pub use python::Python;

use crate::process::print_log;
use crate::{PATIENCE, Port, package_file};

/// Machines that earlier tests left clean. Booting one and warming its caches takes longer than
/// most tests do.
static SPARES: Mutex<Vec<Machine>> = Mutex::new(Vec::new());

/// Fails unless the kernel is left knowing no NFS server.
const RESET: &str = "cd /
    umount --all --types nfs,nfs4 --no-canonicalize --internal-only
    while [[ $(</proc/fs/nfsfs/servers) == *v4* ]]; do sleep 0.1; done
    find /run/test /mnt -xdev -mindepth 1 -delete
    echo 'address flush dev eth0
          link set eth0 down' | ip -batch -";

const KERNEL_FAULTS: [&str; 5] =
    ["Oops", "BUG", "WARNING:", "general protection fault", "migration recovery failed"];
/// Linux tries for 10 s to end a client that has an open which it could not close.
const RESET_PATIENCE: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kernel {
    V6_12,
    V6_1,
}

impl Kernel {
    fn series(self) -> &'static str {
        match self {
            Self::V6_12 => "6.12",
            Self::V6_1 => "6.1",
        }
    }
}

/// A version of NFS. It displays as the value of the mount option `vers`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V4_0,
    V4_1,
    V4_2,
}

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "4.{}", *self as u8)
    }
}

/// `text` as one word of a shell script.
pub fn quote(text: impl AsRef<OsStr>) -> String {
    format!("'{}'", text.as_ref().to_string_lossy().replace('\'', r"'\''"))
}

/// A machine on a [`Network`](crate::Network) that runs bash scripts as root.
///
/// Scripts have the functions of `guest/prelude.sh`, end at the first command that fails, and
/// start in an empty directory of the guest's own. The guest reads this machine's files at their
/// usual paths, but caches them: what a test makes goes through [`give`](Self::give).
///
/// Drop a guest before its servers, so that it can unmount and serve another test. A test that
/// changes more than `/mnt` and its own directory calls [`never_reuse`](Self::never_reuse).
pub struct Guest {
    /// `None` only while being dropped.
    machine: Option<Machine>,
    port: Port,
    reusable: bool,
    /// How much of the machine's log belongs to earlier tests.
    old_log_lines: usize,
}

impl Guest {
    pub(crate) fn attach(kernel: Kernel, port: Port) -> Self {
        static GUESTS: AtomicU32 = AtomicU32::new(0);
        let spare = SPARES.lock().extract_if(.., |machine| machine.kernel == kernel).next();
        let machine = spare.unwrap_or_else(|| Machine::boot(kernel));
        machine.connect(&port);
        // Clients with one host name would present one owner, and evict each other.
        let name = format!("client-{}", GUESTS.fetch_add(1, Ordering::Relaxed));
        let old_log_lines = machine.log().lines().count();
        let guest = Self { machine: Some(machine), port, reusable: true, old_log_lines };
        guest.run(&guest.port.configuration(&name));
        guest
    }

    pub fn port(&self) -> &Port {
        &self.port
    }

    /// Has the machine switched off on drop, with no unmounting.
    pub fn never_reuse(&mut self) {
        self.reusable = false;
    }

    /// Runs a script, which must succeed within [`PATIENCE`]. Returns its standard output without
    /// the last newline.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        self.run_within(PATIENCE, script)
    }

    #[track_caller]
    pub fn run_within(&self, limit: Duration, script: &str) -> String {
        Job::start(self.machine(), "run", script).finish_within(limit)
    }

    /// Starts a script in the background.
    pub fn spawn(&self, script: &str) -> Job<'_> {
        Job::start(self.machine(), "spawn", script)
    }

    /// Starts a process that the test steers line by line.
    pub fn python(&self) -> Python<'_> {
        Python(
            self.spawn(&format!(
                "exec /usr/bin/python3 -IS {}",
                quote(package_file("guest/repl.py"))
            )),
        )
    }

    /// Mounts `source`, which is `HOST:/PATH`, at the directory `target`, which is made if need be.
    #[track_caller]
    pub fn mount(&self, version: Version, source: &str, target: &str) {
        self.mount_with(&format!("vers={version}"), source, target);
    }

    #[track_caller]
    pub fn mount_with(&self, options: &str, source: &str, target: &str) {
        let (options, source, target) = (quote(options), quote(source), quote(target));
        self.run(&format!("mount --mkdir -t nfs4 -o retry=0,{options} {source} {target}"));
    }

    /// Copies a file to the guest, past its caches. Returns the copy's path there.
    pub fn give(&self, file: &Path) -> String {
        self.machine().share(file)
    }

    /// How many times the mount at `target` has sent the operation and had no error for an answer.
    /// The names are those of `/proc/self/mountstats`, such as `READ_PLUS`.
    #[track_caller]
    pub fn successes(&self, target: &str, operation: &str) -> u64 {
        let statistics = self.run(r#"echo "$(</proc/self/mountstats)""#);
        successes_in(&statistics, target, operation)
            .unwrap_or_else(|| panic!("no count of {operation} for {target} in:\n{statistics}"))
    }

    fn machine(&self) -> &Machine {
        self.machine.as_ref().expect("only drop takes the machine")
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let Some(machine) = self.machine.take() else { return };
        let log: String = machine.log().split_inclusive('\n').skip(self.old_log_lines).collect();
        let has_crashed = KERNEL_FAULTS.iter().any(|sign| log.contains(sign));
        if thread::panicking() || has_crashed {
            print_log(&format!("kernel of the guest at {}", self.port.ipv4()), &log);
            assert!(thread::panicking(), "the guest's kernel has found a fault in itself");
        } else if self.reusable {
            if Job::start(&machine, "run", RESET).wait(RESET_PATIENCE) == Some(0) {
                machine.disconnect(&self.port);
                SPARES.lock().push(machine);
            } else {
                // Not `eprintln!`, which a test that passes does not show.
                let test = thread::current().name().unwrap_or_default().to_owned();
                let _ = writeln!(io::stderr(), "note: {test} leaves a guest that cannot be reused");
            }
        }
    }
}

/// An operation's first counter is how often it was sent, and its last how often it failed.
fn successes_in(statistics: &str, target: &str, operation: &str) -> Option<u64> {
    let heading = format!(" mounted on {target} with fstype nfs");
    let mount = statistics.split("\ndevice ").find(|mount| mount.contains(&heading))?;
    let line =
        mount.lines().find_map(|line| line.trim().strip_prefix(operation)?.strip_prefix(':'))?;
    let counters: Vec<u64> =
        line.split_whitespace().map_while(|counter| counter.parse().ok()).collect();
    Some(counters.first()? - counters.last()?)
}
