//! The rows of `speed` on three copies behind a service address, beside one copy and GlusterFS.

use std::fs;
use std::time::Duration;

use integration::{Cell, Network};

use super::gluster::Gluster;
use super::rig::{Export, HOMES, add_service_address};
use super::round::Rounds;
use super::worker::Worker;
use super::{Row, Side, chosen_rows};
use crate::Report;

const ROUNDS: usize = 3;
const ROUND: Duration = Duration::from_secs(1);
const LARGE_WRITES: u64 = 256;

pub(crate) fn run(report: &mut Report) {
    let (cell, network) = (Cell::new(3), Network::new());
    let gluster = Gluster::start(&network);
    cell["a"].admin().run("create one --on a --at /one");
    cell.replicate("three", "a b c");
    let (host, pid) = (&cell["a"].host, cell["a"].daemon.pid());
    let address = add_service_address(&cell);
    let one = Export::new("one copy", (host, host.ipv4()), pid, "/example/one");
    let three = Export::new("three copies", (host, address), pid, "/example/three");
    let mut sides = [&three, &one, &gluster.export]
        .map(|export| Side { export, workers: export.workers(HOMES) });
    chosen_rows().for_each(|row| compare(report, row, &mut sides));
    bytes_written(report, &cell, &mut sides[0].workers[0]);
    sides.iter_mut().flat_map(|side| &mut side.workers).for_each(Worker::verify);
}

fn compare(report: &mut Report, row: &Row, sides: &mut [Side; 3]) {
    let mut results = <[Rounds; 3]>::default();
    for _ in 0..ROUNDS {
        for (side, rounds) in sides.iter_mut().zip(&mut results) {
            side.work(row, HOMES, ROUND, rounds);
        }
    }
    println!();
    report.figure(row.name, results[0].rate().round(), "/s");
    for ((side, rounds), floor) in sides.iter().zip(&results).skip(1).zip(row.replicated_floors) {
        report.at_least(
            &format!("  over {}", side.export.name),
            results[0].over(rounds),
            "",
            floor,
        );
    }
}

/// What the busiest location sends to its disk for each byte of one client's large writes.
fn bytes_written(report: &mut Report, cell: &Cell, worker: &mut Worker) {
    let counts = || {
        // A location writes some of it after the client has had its answer.
        std::thread::sleep(Duration::from_secs(5));
        ["a", "b", "c"].map(|name| written_by(cell[name].daemon.pid()))
    };
    let before = counts();
    for count in 0..LARGE_WRITES {
        worker.count = count;
        worker.write_large();
    }
    worker.commit();
    let most = counts().into_iter().zip(before).map(|(after, before)| after - before).max();
    let ratio = most.expect("no server") as f64 / (LARGE_WRITES << 20) as f64;
    println!();
    report.at_most("disk bytes for each byte written", ratio, "", 1.2);
}

fn written_by(pid: u32) -> u64 {
    let counts = fs::read_to_string(format!("/proc/{pid}/io")).expect("the server has ended");
    let count = counts.lines().find_map(|line| line.strip_prefix("write_bytes: "));
    count.and_then(|it| it.parse().ok()).expect("the kernel does not count I/O")
}
