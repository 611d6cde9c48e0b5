//! Network and host-name namespaces.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, AsRawFd};
use std::process::{Command, Stdio};
use std::{panic, process, thread};

use rustix::thread::move_into_link_name_space;

use crate::{Process, output_of};

/// A network stack and a host name of its own. It has no name anywhere on the machine, so tests
/// cannot collide, and the kernel frees it with the last descriptor and process.
pub(crate) struct Namespace {
    network: File,
    host_name: File,
}

impl Namespace {
    pub(crate) fn new() -> Self {
        assert!(rustix::process::geteuid().is_root(), "network namespaces need root: sudo ./test");
        let mut founder = Process::spawn(
            Command::new("unshare")
                .args(["--net", "--uts", "sh", "-c", "echo; read -r _"])
                .stdin(Stdio::piped())
                .stdout(Stdio::piped()),
        );
        let (_input, mut output) = founder.take_pipes();
        output.read_exact(&mut [0]).expect("unshare could not make a network namespace");
        let open =
            |kind| File::open(format!("/proc/{}/ns/{kind}", founder.id())).expect("no namespace");
        Self { network: open("net"), host_name: open("uts") }
    }

    /// What `ip ... netns` calls this namespace.
    pub(crate) fn path(&self) -> String {
        path_of(&self.network)
    }

    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", self.path()));
        command.arg(format!("--uts={}", path_of(&self.host_name)));
        command.arg("--").arg(program);
        command
    }

    /// Runs `ip` with `arguments`, which are split at spaces.
    #[track_caller]
    pub(crate) fn ip(&self, arguments: &str) {
        output_of(self.command("ip").args(arguments.split_whitespace()));
    }

    /// Runs `work` on a thread that is inside the namespace.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            for namespace in [&self.network, &self.host_name] {
                move_into_link_name_space(namespace.as_fd(), None)
                    .expect("cannot enter a namespace");
            }
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|cause| panic::resume_unwind(cause))
    }
}

fn path_of(file: &File) -> String {
    format!("/proc/{}/fd/{}", process::id(), file.as_raw_fd())
}
