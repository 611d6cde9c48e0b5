//! Throughput beside NFS-Ganesha's, and beside that of bare TCP.
//!
//! The other benchmarks that use the same servers and clients are here too.

mod bare;
mod churn;
mod crowd;
mod gluster;
mod lean;
mod many_writers;
mod pattern;
mod regression;
mod rig;
mod round;
mod three_copies;
mod worker;

use std::time::Duration;
use std::{env, process, thread};

use integration::Network;

use crate::Report;
use bare::Bare;
pub(crate) use churn::run as churn;
pub(crate) use crowd::run as crowd;
pub(crate) use many_writers::run as many_writers;
pub(crate) use regression::run as regression;
use rig::{Export, Glamour, HOMES, Rival};
use round::Rounds;
pub(crate) use three_copies::run as three_copies;
use worker::Worker;

const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_millis(400);
/// For what a sync leaves the disk to do.
const SETTLING: Duration = Duration::from_millis(200);

struct Row {
    name: &'static str,
    step: fn(&mut Worker),
    writes: bool,
    /// Over Ganesha's throughput with 8 clients, in place and managed.
    floors: [f64; 2],
    /// With one client.
    lone_floors: [f64; 2],
    /// For three copies, over one copy and over GlusterFS.
    replicated_floors: [f64; 2],
}

impl Row {
    const fn reading(
        name: &'static str,
        step: fn(&mut Worker),
        floors: [f64; 2],
        replicated_floors: [f64; 2],
    ) -> Self {
        Self { name, step, writes: false, floors, lone_floors: [0.9; 2], replicated_floors }
    }

    const fn writing(
        name: &'static str,
        step: fn(&mut Worker),
        floors: [f64; 2],
        replicated_floors: [f64; 2],
    ) -> Self {
        Self { writes: true, ..Self::reading(name, step, floors, replicated_floors) }
    }
}

const ROWS: [Row; 8] = [
    Row::reading("LOOKUP + GETATTR", Worker::look_up, [1.5, 1.5], [0.9, 10.0]),
    Row::reading("OPEN, CLOSE", Worker::open_and_close, [1.5, 1.5], [0.9, 10.0]),
    Row::reading("4 KiB random read", Worker::read_small, [1.5, 1.5], [0.9, 5.0]),
    Row::reading("1 MiB read", Worker::read_large, [1.5, 1.5], [0.9, 3.0]),
    Row::reading("list 500 entries", Worker::list, [1.0, 1.5], [0.9, 2.0]),
    Row::writing("1 MiB write, COMMIT every 64", Worker::write_large, [1.0, 1.0], [0.2, 1.2]),
    Row::writing("4 KiB FILE_SYNC write", Worker::write_small, [1.0, 1.0], [0.4, 2.5]),
    Row {
        lone_floors: [0.7, 0.9],
        ..Row::writing("create, write, close", Worker::create, [0.8, 2.0], [0.4, 5.0])
    },
];

struct Side<'a> {
    export: &'a Export,
    workers: Vec<Worker>,
}

pub(crate) fn run(report: &mut Report) {
    let network = Network::new();
    let (rival, glamour) = (Rival::start(&network), Glamour::start(&network));
    let mut sides = [&rival.export, &glamour.in_place, &glamour.managed]
        .map(|export| Side { export, workers: export.workers(HOMES) });
    for row in chosen_rows() {
        compare(report, row, &mut sides, (HOMES, row.floors));
        compare(report, row, &mut sides, (1, row.lone_floors));
    }
    sides.iter_mut().flat_map(|side| &mut side.workers).for_each(Worker::verify);
}

fn chosen_rows() -> impl Iterator<Item = &'static Row> {
    let wanted = env::var("ROWS").unwrap_or_default();
    assert!(ROWS.iter().any(|row| row.name.contains(&wanted)), "no row has {wanted:?} in its name");
    ROWS.iter().filter(move |row| row.name.contains(&wanted))
}

fn compare(
    report: &mut Report,
    row: &Row,
    sides: &mut [Side; 3],
    (clients, floors): (usize, [f64; 2]),
) {
    let (mut results, mut limit) = <([Rounds; 3], Rounds)>::default();
    let mut bare = bare_clients(row, &mut sides[1].workers[0], clients);
    sides.iter_mut().for_each(|side| side.work(row, clients, ROUND / 4, &mut Rounds::default()));
    for _ in 0..ROUNDS {
        for (side, rounds) in sides.iter_mut().zip(&mut results) {
            side.work(row, clients, ROUND, rounds);
        }
        limit.run((&mut bare, process::id()), ROUND / 2, |it| {
            it.ask().expect("bare TCP failed");
            true
        });
    }
    println!("\n{}, {clients} at once: bare TCP does {:.0} a second", row.name, limit.rate());
    for (side, rounds) in sides.iter().zip(&mut results) {
        println!(
            "  {:<9}{:>8.0} a second, {:>3.0}% of that; 99% within {:>6} µs; server CPU {:>6.1} µs each",
            side.export.name,
            rounds.rate(),
            100.0 * rounds.over(&limit),
            rounds.percentile_99_micros(),
            rounds.processor_micros(),
        );
    }
    for ((side, rounds), floor) in sides.iter().zip(&results).skip(1).zip(floors) {
        let name = format!("  {} over Ganesha", side.export.name);
        report.at_least(&name, rounds.over(&results[0]), "", floor);
    }
}

/// They exchange as many bytes as one step does with Glamour.
fn bare_clients(row: &Row, worker: &mut Worker, count: usize) -> Vec<Bare> {
    (worker.count, worker.lean.exchanges) = (0, Some(Vec::new()));
    (row.step)(worker);
    let exchanges = worker.lean.exchanges.take().expect("they were being kept");
    worker.commit();
    (0..count).map(|_| Bare::connect(&exchanges).expect("cannot connect")).collect()
}

impl Side<'_> {
    fn work(&mut self, row: &Row, clients: usize, length: Duration, rounds: &mut Rounds) {
        if row.writes {
            rustix::fs::sync();
            thread::sleep(SETTLING);
        }
        // Those that are left out must keep their leases.
        self.workers.iter_mut().for_each(Worker::look_up);
        rounds.run((&mut self.workers[..clients], self.export.pid), length, |worker| {
            (row.step)(worker);
            worker.count += 1;
            worker.is_committed()
        });
    }
}
