//! What the servers of an idle cell send each other, as it grows in servers and in filesets.

use std::thread::sleep;
use std::time::{Duration, Instant};

use integration::{Cell, Server};

use crate::Report;
use crate::traffic::Sent;

const SIZES: [usize; 4] = [3, 6, 12, 24];
const REPLICATED: usize = 20;
const SETTLING_TIME: Duration = Duration::from_secs(3);
const IDLE_TIME: Duration = Duration::from_secs(10);

pub(crate) fn run(report: &mut Report) {
    let mut cell = Cell::new(0);
    for size in SIZES {
        (cell.names().len()..size).for_each(|_| cell.grow(|daemon| daemon));
        let leader = cell.wait_until_healthy()["leader"].as_str().expect("no leader").to_owned();
        let other = cell.names().into_iter().rfind(|name| *name != leader).expect("no other");
        let [leader, other] = idle_rates([&cell[&leader], &cell[&other]]);
        show(report, &format!("{size} servers, the leader"), leader);
        show(report, &format!("{size} servers, another"), other);
    }
    drop(cell);

    let cell = Cell::new(3);
    let (admin, [bare]) = (cell["a"].admin(), idle_rates([&cell["c"]]));
    let plan_bytes = || {
        let before = Sent::by(&cell["c"]);
        admin.run("balance --dry-run");
        Sent::by(&cell["c"]).bytes - before.bytes
    };
    let for_none = plan_bytes();
    (0..10 * REPLICATED).for_each(|number| _ = admin.run(&format!("create f{number} --on c")));
    let for_each = (plan_bytes() - for_none) / (10 * REPLICATED) as f64;
    report.figure("a plan, for each fileset", for_each.round(), "bytes");
    (0..REPLICATED).for_each(|number| cell.replicate(&format!("r{number}"), "a b c"));
    let [busy] = idle_rates([&cell["c"]]);
    show(report, "each fileset on three servers", busy.over(bare, REPLICATED as f64));
}

fn idle_rates<const N: usize>(servers: [&Server; N]) -> [Sent; N] {
    sleep(SETTLING_TIME);
    let (before, started) = (servers.map(Sent::by), Instant::now());
    sleep(IDLE_TIME);
    std::array::from_fn(|at| {
        Sent::by(servers[at]).over(before[at], started.elapsed().as_secs_f64())
    })
}

fn show(report: &Report, name: &str, rate: Sent) {
    report.figure(name, rate.packets.round(), "packets/s");
    report.figure("", rate.bytes.round(), "bytes/s");
}
