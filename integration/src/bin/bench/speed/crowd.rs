//! Whether many connections, opens or locks make each request dearer.

use std::slice;

use integration::Network;
use integration::wire::{Client, Lock, Open, OpenFile};
use nfs4_proto::{Filehandle, Status};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::rig::{Export, Glamour, HOMES};
use super::round::Rounds;
use super::worker::Worker;
use super::{ROUND, ROUNDS};
use crate::Report;

const CONNECTIONS: usize = 1000;
const HELD: [u64; 2] = [1_000, 10_000];

pub(crate) fn run(report: &mut Report) {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).expect("cannot raise");
    let network = Network::new();
    let glamour = Glamour::start(&network);
    for export in [&glamour.in_place, &glamour.managed] {
        connections(report, export);
    }
    report.at_most("peak memory", glamour.daemon.peak_rss_bytes() as f64 / 1e6, "MB", 500.0);
    drop(glamour);
    holdings(report);
}

fn connections(report: &mut Report, export: &Export) {
    let mut workers = export.workers(CONNECTIONS);
    println!("{CONNECTIONS} connections over {HOMES}, {}", export.name);
    type Step = fn(&mut Worker);
    let steps: [(&str, Step); 2] =
        [("  LOOKUP + GETATTR", Worker::look_up), ("  4 KiB random read", Worker::read_small)];
    for (name, step) in steps {
        let [mut few, mut many] = <[Rounds; 2]>::default();
        for _ in 0..ROUNDS {
            for (count, rounds) in [(HOMES, &mut few), (CONNECTIONS, &mut many)] {
                rounds.run((&mut workers[..count], export.pid), ROUND * 2, |worker| {
                    step(worker);
                    true
                });
            }
        }
        report.at_least(name, many.over(&few), "", 0.8);
    }
}

/// Each size has a server of its own, so that their rounds can alternate.
fn holdings(report: &mut Report) {
    let networks = HELD.map(|_| Network::new());
    let servers = networks.each_ref().map(Glamour::start);
    let mut hoarders = [0, 1].map(|side| {
        Hoarder::new(&servers[side].managed, HELD[side]).expect("cannot open and lock")
    });
    println!("with {} opens and locks of one file, over {}", HELD[1], HELD[0]);
    type Step = fn(&mut Hoarder) -> Result<(), Status>;
    let steps: [(&str, Step); 2] =
        [("  OPEN, CLOSE", Hoarder::open), ("  LOCK, LOCKU", Hoarder::lock)];
    for (name, step) in steps {
        let mut results = <[Rounds; 2]>::default();
        for side in [0, 1].into_iter().cycle().take(2 * ROUNDS) {
            let target = (slice::from_mut(&mut hoarders[side]), servers[side].daemon.pid());
            results[side].run(target, ROUND, |it| step(it).map(|()| true).expect("it was refused"));
        }
        report.at_least(name, results[1].over(&results[0]), "", 0.8);
    }
}

/// A client with many opens of one file, and as many locked ranges under one of them.
struct Hoarder {
    client: Client,
    home: Filehandle,
    file: OpenFile,
}

impl Hoarder {
    fn new(export: &Export, count: u64) -> Result<Self, Status> {
        let mut client = export.client();
        let home = client.lookup(&export.root, "home0")?;
        let mut file = client.open(&home, "data", Open::BOTH)?;
        for number in 1..=count {
            client.open(&home, "data", Open::READ)?;
            client.lock(&mut file, Lock::write(2 * number, 1))?;
        }
        Ok(Self { client, home, file })
    }

    fn open(&mut self) -> Result<(), Status> {
        self.client.open(&self.home, "data", Open::READ).and_then(|it| self.client.close(it))
    }

    fn lock(&mut self) -> Result<(), Status> {
        self.client.lock(&mut self.file, Lock::write(0, 1))?;
        self.client.unlock(&mut self.file, Lock::write(0, 1))
    }
}
