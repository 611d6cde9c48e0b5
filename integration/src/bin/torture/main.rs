//! The torture run: clients and an operator use a cell while its disks, clocks and network fail.
//!
//! It meets the servers only through NFS and `glamour-admin`, and knows none of their formats.
//! Every check is an assertion. The first panic of any thread ends the run and keeps its logs.

mod admins;
mod clients;
mod faults;
mod final_checks;
mod logs;
mod model;
mod operator;
mod rig;
mod workloads;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};
use fastrand::Rng;

use crate::faults::{Injector, Kind};
use crate::logs::note;
use crate::model::Fileset;
use crate::operator::Operator;
use crate::rig::{REPLICATED, Rig, SINGLE};
use crate::workloads::race;

/// Runs clients against a cell whose disks, clocks and network fail, and checks every reply.
#[derive(Parser)]
struct Options {
    /// Decides the faults and each client's choices, but not their timing [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// For how long new faults begin
    #[arg(long, default_value = "2m", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// The kinds of faults, with commas between [default: all]
    #[arg(long, value_delimiter = ',')]
    faults: Vec<Kind>,
    /// Has Linux guests be the clients
    #[arg(long)]
    linux: bool,
    /// Where the directory of logs is made. It is kept if the run fails [default: $TMPDIR]
    #[arg(long)]
    logs: Option<PathBuf>,
}

fn main() {
    let options = Options::parse();
    let seed = options.seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
    let kinds = if options.faults.is_empty() { Kind::value_variants() } else { &options.faults };
    logs::begin(options.logs.unwrap_or_else(std::env::temp_dir), seed);
    let mut rng = Rng::with_seed(seed);

    let mut rig = Rig::new();
    let admins = rig.admins();
    // Linux caches, splits and repeats requests unseen, and a single copy may show an update that
    // is not yet on its disk. So neither promises that overlapping requests are linearizable.
    let filesets = [Fileset::new(REPLICATED, !options.linux), Fileset::new(SINGLE, false)];
    for fileset in &filesets {
        workloads::populate(fileset, &mut admins.client(fileset.name, "a"), &mut rng);
    }
    let race = &race::populate(&mut admins.client(REPLICATED, "a"));
    // Only now, so that two locations are filled by transfer and laid out unlike the first.
    rig.replicate();

    let guests = if options.linux { clients::linux::boot(&rig.cell.network) } else { Vec::new() };
    let agents = Vec::from_iter(guests.iter().map(clients::linux::Agent::start));
    let operator = Operator::new(&admins, &filesets);
    let is_over = &AtomicBool::new(false);
    thread::scope(|scope| {
        let mut agents = agents.iter().cycle();
        for workload in &workloads::WORKLOADS {
            let fileset = filesets.iter().find(|it| it.name == workload.fileset).expect("no model");
            for (index, server) in workload.servers.iter().enumerate() {
                let name = format!("{}{index}@{server}", workload.name);
                let (host, address) = (rig.cell.network.host("client"), admins.address(server));
                let mut client: Box<dyn clients::Client> = match agents.next() {
                    Some(agent) => Box::new(agent.client(&name, &host, address, fileset.name)),
                    None => Box::new(clients::Wire::new(&name, host, address, fileset.name)),
                };
                let rng = rng.fork();
                scope.spawn(move || workload.run(fileset, &mut *client, index, rng, is_over));
            }
        }
        for server in race::SERVERS {
            let (host, address) = (rig.cell.network.host("client"), admins.address(server));
            let mut client =
                clients::Wire::new(&format!("race@{server}"), host, address, REPLICATED);
            let rng = rng.fork();
            scope.spawn(move || race::run(race, &mut client, rng, is_over));
        }
        let (operator, operator_rng) = (&operator, rng.fork());
        scope.spawn(move || operator.run(operator_rng, is_over));
        let deadline = Instant::now() + options.duration;
        Injector::new(&mut rig, operator, rng.fork()).run(kinds, deadline);
        note!("the faults have stopped");
        admins.wait_until_healthy();
        is_over.store(true, Ordering::Relaxed);
    });
    drop(agents);
    drop(guests);

    final_checks::run(&mut rig, &filesets, race, &operator);
    drop(rig);
    logs::end();
}
