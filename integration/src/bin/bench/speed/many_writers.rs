//! 500 filesets that write at once to disks that are slow to sync, beside one with as many writers.

use std::thread;
use std::time::Duration;

use integration::wire::{Client, Open, OpenFile, patiently};
use integration::{Cell, Network};

use super::pattern::{self, BLOCK_BYTES};
use super::rig::{add_service_address, client_at};
use super::round::Rounds;
use crate::Report;

const WRITERS: usize = 500;
const ROUNDS: usize = 3;
const ROUND: Duration = Duration::from_secs(3);
/// How many filesets are made at once.
const MAKERS: usize = 10;

/// Makes each sync 5 ms longer. Syncs that run at once overlap, as they do when the kernel merges
/// a disk's flushes.
const SLOW_SYNCS: &str = "strace --daemonize --follow-forks --seccomp-bpf --output=/dev/null \
    --trace=fsync,fdatasync --inject=fsync,fdatasync:delay_exit=5ms";

pub(crate) fn run(report: &mut Report) {
    for (copies, servers) in [("one copy", &["a"][..]), ("three copies", &["a", "b", "c"])] {
        let cell = Cell::on(Network::new(), 3, |it| it.under(SLOW_SYNCS.split_whitespace()));
        make_filesets(&cell, servers);
        let (server, address) = (&cell["a"], add_service_address(&cell));
        let writer = |fileset: usize, name: String| {
            let mut client = client_at(&server.host, address);
            let path = format!("/example/.filesets/f{fileset}");
            let root = patiently(|| client.lookup_path(&path)).expect("no such fileset");
            let file = patiently(|| client.open(&root, &name, Open::create(0o644)));
            (client, file.expect("cannot create"))
        };
        let mut sides = [
            Vec::from_iter((0..WRITERS).map(|number| writer(number, "alone".into()))),
            Vec::from_iter((0..WRITERS).map(|number| writer(0, number.to_string()))),
        ];
        let mut results = <[Rounds; 2]>::default();
        for _ in 0..ROUNDS {
            for (writers, rounds) in sides.iter_mut().zip(&mut results) {
                rounds.run((writers, server.daemon.pid()), ROUND, write);
            }
        }
        report.figure(&format!("{WRITERS} filesets, {copies}"), results[0].rate().round(), "/s");
        report.figure("  over one fileset", results[0].over(&results[1]), "");
    }
}

fn make_filesets(cell: &Cell, servers: &[&str]) {
    let admin = &cell["a"].admin();
    let make = |number| {
        admin.run(&format!("create f{number} --on a"));
        servers[1..].iter().for_each(|on| _ = admin.run(&format!("place f{number} {on}")));
    };
    thread::scope(|scope| {
        for first in 0..MAKERS {
            scope.spawn(move || (first..WRITERS).step_by(MAKERS).for_each(make));
        }
    });
}

fn write((client, file): &mut (Client, OpenFile)) -> bool {
    let written = patiently(|| client.write(file, 0, pattern::slice(0, BLOCK_BYTES)));
    assert_eq!(written.map(|it| it.count as usize), Ok(BLOCK_BYTES));
    true
}
