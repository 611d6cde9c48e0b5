//! Ordinary programs on the Linux client, with each server in the same guest and on the same disk.

use std::fs::{self, File};
use std::process::Command;

use integration::{Ganesha, Scratch, binary, output_of, package_file, quote};

use crate::Report;
use crate::report::median;

const SERVERS: [&str; 4] = ["ganesha", "kernel", "in-place", "managed"];
const ROUNDS: usize = 3;
const DISK_BYTES: u64 = 2 << 30;

pub(crate) fn run(_: &mut Report) {
    let (io, disk) = (Scratch::new(), Scratch::new());
    let image = disk.join("image");
    File::create(&image).and_then(|it| it.set_len(DISK_BYTES)).expect("cannot make a disk");
    output_of(Command::new("mkfs.ext4").args(["-q", "-E", "lazy_itable_init=0"]).arg(&image));
    let archive =
        ["archive", "-o", &io.join("tree.tar").to_string_lossy(), "HEAD"].map(String::from);
    output_of(Command::new("git").current_dir(package_file("..")).args(archive));
    let ganesha = Ganesha::configuration("127.0.0.1", "/disk/ganesha".as_ref(), "/run".as_ref());
    let script = format!(
        "PATH={}:$PATH exec {} {ROUNDS} {}",
        quote(binary("glamourd").with_file_name("")),
        quote(package_file("workloads/compare")),
        SERVERS.join(" ")
    );
    let written = fs::write(io.join("ganesha.conf"), ganesha);
    written.and_then(|()| fs::write(io.join("run"), script)).expect("cannot write");
    let mut guest = Command::new(package_file("guest/linux-guest"));
    guest.arg("run").arg(io.join("run")).env("GUEST_DISK", &image).env("GUEST_MEMORY", "2G");
    let status = guest.env("GUEST_TIMEOUT", "3600").status().expect("cannot start the guest");
    assert!(status.success(), "the guest's script failed");
    print_table(&fs::read_to_string(io.join("results")).expect("no results"));
}

/// Each line has a workload, a server, milliseconds and calls.
fn print_table(results: &str) {
    let rows = Vec::from_iter(results.lines().map(|line| Vec::from_iter(line.split(' '))));
    let mut workloads = Vec::from_iter(rows.iter().map(|row| row[0]));
    workloads.truncate(rows.len() / SERVERS.len() / ROUNDS);
    println!("{:<12}{}", "", SERVERS.map(|it| format!("{it:>22}")).concat());
    for workload in workloads {
        let cells = SERVERS.map(|server| {
            let own = || rows.iter().filter(|row| row[..2] == [workload, server]);
            let figure =
                |at: usize| median(own().map(|row| row[at].parse().expect("not a number")));
            format!("{:>8.2} s {:>5} calls", figure(2) / 1000.0, figure(3))
        });
        println!("{workload:<12}{}", cells.concat());
    }
}
