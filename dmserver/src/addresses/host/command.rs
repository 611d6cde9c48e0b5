//! `--address-command`: the operator's program, for networks in which ARP cannot move an address.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use celldb::Cidr;
use rustix::fs::{Access, access};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::state_dir::make_private_dir;

const TIMEOUT: Duration = Duration::from_secs(60);
const RECHECK: Duration = Duration::from_millis(5);

#[derive(Clone)]
pub(super) struct AddressCommand {
    pub program: PathBuf,
    /// Has an empty file for each address that has been added and not removed.
    pub notes: PathBuf,
}

impl AddressCommand {
    pub(super) fn check(&self) -> Result<(), String> {
        match access(&self.program, Access::EXEC_OK) {
            Ok(()) if self.program.is_file() => Ok(()),
            _ => Err(format!(
                "its --address-command {} is not a program that it can run",
                self.program.display()
            )),
        }
    }

    fn note_of(&self, cidr: Cidr) -> PathBuf {
        self.notes.join(cidr.to_string().replace('/', "_"))
    }

    /// One that ended after the next holder's would take the address back, so it is killed when it
    /// is no longer wanted.
    pub(super) fn add(&self, cidr: Cidr, is_wanted: &dyn Fn() -> bool) -> Result<(), String> {
        // A full disk must not keep the address down.
        let _ = make_private_dir(&self.notes).and_then(|()| fs::File::create(self.note_of(cidr)));
        self.run("add", cidr, is_wanted)
    }

    pub(super) fn remove(&self, cidr: Cidr) -> Result<(), String> {
        self.run("remove", cidr, &|| true).map(|()| drop(fs::remove_file(self.note_of(cidr))))
    }

    /// Those that a daemon which was killed has left.
    pub(super) fn leftovers(&self) -> Vec<Cidr> {
        let names =
            fs::read_dir(&self.notes).into_iter().flatten().flatten().map(|it| it.file_name());
        names.filter_map(|name| name.to_str()?.replace('_', "/").parse().ok()).collect()
    }

    /// What the program prints goes to the daemon's log.
    fn run(&self, verb: &str, cidr: Cidr, is_wanted: &dyn Fn() -> bool) -> Result<(), String> {
        let failed = |how: &dyn std::fmt::Display| {
            format!("`{} {verb} {cidr}` {how}", self.program.display())
        };
        let broken = |cause| failed(&format_args!("cannot be run: {cause}"));
        // The daemon's own umask is 0.
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", r#"umask 022; exec "$0" "$@""#])
            .arg(&self.program)
            .args([verb, &cidr.to_string()]);
        let mut child = command
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(std::io::stderr())
            .spawn()
            .map_err(broken)?;
        let started = Instant::now();
        while started.elapsed() < TIMEOUT && is_wanted() {
            match child.try_wait().map_err(broken)? {
                Some(status) if status.success() => return Ok(()),
                Some(status) => return Err(failed(&format_args!("has failed ({status})"))),
                None => thread::sleep(RECHECK),
            }
        }
        let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
        child.wait().map_err(broken)?;
        if is_wanted() {
            Err(failed(&format_args!("has not ended within {} s", TIMEOUT.as_secs())))
        } else {
            Ok(())
        }
    }
}
