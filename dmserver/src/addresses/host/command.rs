//! `--address-command`: the operator's program, for networks in which ARP cannot move an address.

use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use celldb::Cidr;
use rustix::fs::{Access, access};

const TIMEOUT: Duration = Duration::from_secs(60);
const RECHECK: Duration = Duration::from_millis(5);

pub(super) fn check(program: &Path) -> Result<(), String> {
    match access(program, Access::EXEC_OK) {
        Ok(()) if program.is_file() => Ok(()),
        _ => Err(format!(
            "its --address-command {} is not a program that it can run",
            program.display()
        )),
    }
}

/// What the program prints goes to the daemon's log.
pub(super) fn run(program: &Path, verb: &str, cidr: Cidr) -> Result<(), String> {
    let failed =
        |how: &dyn std::fmt::Display| format!("`{} {verb} {cidr}` {how}", program.display());
    let broken = |cause| failed(&format_args!("cannot be run: {cause}"));
    // The daemon's own umask is 0.
    let mut command = Command::new("/bin/sh");
    command
        .args(["-c", r#"umask 022; exec "$0" "$@""#])
        .arg(program)
        .args([verb, &cidr.to_string()]);
    let mut child =
        command.stdin(Stdio::null()).stdout(std::io::stderr()).spawn().map_err(broken)?;
    let started = Instant::now();
    while started.elapsed() < TIMEOUT {
        match child.try_wait().map_err(broken)? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(failed(&format_args!("has failed ({status})"))),
            None => thread::sleep(RECHECK),
        }
    }
    child.kill().and_then(|()| child.wait()).map_err(broken)?;
    Err(failed(&format_args!("has not ended within {} s", TIMEOUT.as_secs())))
}
