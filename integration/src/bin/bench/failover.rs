//! What applications on the Linux client see while a service address moves, with default settings.

use std::process::Command;
use std::time::{Duration, Instant, SystemTime};
use std::{env, thread};

use integration::{Cell, Fault, Guest, Job, Network, Process, Version, package_file, quote};

use crate::Report;
use crate::report::median;

const ADDRESS: &str = Network::SPARE_IPV4;
const ROUNDS: usize = 20;
const DISK_ROUNDS: usize = 6;
const DISK_MIB: u64 = 512;
const UNPLANNED: [Fault; 4] = [Fault::Kill, Fault::DeadLink, Fault::Pause, Fault::Partition];
const SOAK_TIME: Duration = Duration::from_secs(30 * 60);
const LOAD_TIME: Duration = Duration::from_secs(10 * 60);
/// For the clients to be at work again.
const REST: Duration = Duration::from_millis(500);

fn set_up() -> (Cell, [Guest; 2]) {
    set_up_in(Cell::new(3))
}

fn set_up_in(cell: Cell) -> (Cell, [Guest; 2]) {
    cell.replicate("home", "a b c");
    cell["a"].admin().run(&format!("address add {ADDRESS}/24 --on a"));
    let guests = [Version::V4_2, Version::V4_0].map(|version| {
        let guest = cell.network.guest();
        guest.mount(version, &format!("{ADDRESS}:/example/home"), "/mnt");
        guest
    });
    (cell, guests)
}

fn start<'a>(guest: &'a Guest, program: &str, arguments: &str) -> Job<'a> {
    let program = quote(package_file("workloads").join(program));
    let mut job = guest.spawn(&format!("exec /usr/bin/python3 -IS {program} {arguments}"));
    ask(&mut job, "progress");
    job
}

fn ask(job: &mut Job, line: &str) -> String {
    job.tell(line);
    job.read_line()
}

/// On each client, a process that holds a lock and makes one synchronous write after another.
struct Writers<'a>(&'a [Guest; 2], [Job<'a>; 2]);

impl<'a> Writers<'a> {
    fn start(guests: &'a [Guest; 2]) -> Self {
        Self(
            guests,
            [0, 1].map(|index| start(&guests[index], "stalls.py", &format!("/mnt/{index}"))),
        )
    }

    /// In seconds, since the last time. It returns when both have made a write.
    fn longest_stall(&mut self) -> f64 {
        self.1
            .iter_mut()
            .map(|job| ask(job, "progress").parse().expect("not a time"))
            .fold(0.0, f64::max)
    }

    fn verify(self, cell: &Cell, report: &Report) {
        for (index, mut job) in self.1.into_iter().enumerate() {
            ask(&mut job, "stop");
            let count = job.read_line();
            self.0[1 - index].run(&format!("forget; seq -f %0511.0f {count} | cmp - /mnt/{index}"));
            report.figure("records verified", count.parse().expect("not a count"), "");
        }
        cell["a"].admin().run("check home");
    }
}

/// With `leads`, the holder is also Raft's leader; without, it is not.
fn choose_victim(cell: &Cell, leads: bool) -> String {
    let leader = cell.wait_until_healthy()["leader"].clone();
    let victim =
        cell.names().into_iter().find(|name| (leader == **name) == leads).expect("no leader");
    cell["a"].admin().run(&format!("address move {ADDRESS} {victim}"));
    victim
}

/// The state disk of the address's holder, which has its pool too, gives errors or hangs.
pub(crate) fn failed_disks(report: &mut Report) {
    let (mut cell, guests) = set_up_in(Cell::on_disks(3, DISK_MIB, |daemon| daemon));
    let mut writers = Writers::start(&guests);
    for (name, hangs, limit) in [("gives errors", false, 3.0), ("hangs", true, 8.0)] {
        let mut stalls = Vec::new();
        for round in 0..DISK_ROUNDS {
            let victim = choose_victim(&cell, round % 2 == 1);
            writers.longest_stall();
            thread::sleep(REST);
            let disk = cell[&*victim].state_disk();
            let frozen = hangs.then(|| disk.freeze());
            if !hangs {
                disk.shut_down();
            }
            let stall = writers.longest_stall();
            cell.holder_of(ADDRESS, &victim);
            stalls.push(stall.max(writers.longest_stall()));
            eprintln!("the disk of {victim} {name}: {:.3} s", stalls[round]);
            drop(frozen);
            if !hangs {
                cell[&*victim].daemon.kill_if_running();
                cell[&*victim].state_disk().remount();
                cell[&*victim].daemon.start();
            }
        }
        let longest = stalls.iter().copied().fold(0.0, f64::max);
        report.at_most(&format!("longest stall, a disk {name}"), longest, "s", limit);
        report.figure("  median", median(stalls), "s");
    }
    cell.wait_until_healthy();
    writers.verify(&cell, report);
}

pub(crate) fn stalls(report: &mut Report) {
    let (mut cell, guests) = set_up();
    let mut writers = Writers::start(&guests);
    let (mut unplanned, mut planned, mut returns) = (Vec::new(), Vec::new(), Vec::new());
    for (round, fault) in
        UNPLANNED.into_iter().cycle().take(ROUNDS).chain([Fault::Stop; ROUNDS / 2]).enumerate()
    {
        let leads = round / UNPLANNED.len() % 2 == 1;
        let victim = choose_victim(&cell, leads);
        writers.longest_stall();
        thread::sleep(REST);
        cell.inflict(fault, &victim);
        let stall = writers.longest_stall();
        cell.holder_of(ADDRESS, &victim);
        let stall = stall.max(writers.longest_stall());
        eprintln!(
            "{fault:?} at {victim}{}: {stall:.3} s",
            if leads { ", which leads" } else { "" }
        );
        if fault == Fault::Stop { &mut planned } else { &mut unplanned }.push(stall);
        cell.repair(fault, &victim);
        cell.wait_until_healthy();
        returns.push(writers.longest_stall());
    }
    for _ in 0..ROUNDS / 2 {
        let holder = cell.holder_of(ADDRESS, "");
        let next = cell
            .names()
            .into_iter()
            .cycle()
            .skip_while(|it| *it != holder)
            .nth(1)
            .expect("endless");
        thread::sleep(REST);
        cell["a"].admin().run(&format!("address move {ADDRESS} {next}"));
        planned.push(writers.longest_stall());
        eprintln!("move to {next}: {:.3} s", planned[planned.len() - 1]);
    }
    let mut unplacings = Vec::new();
    for name in cell.names().into_iter().cycle().take(ROUNDS / 4) {
        // These are the two changes that `server drain` makes.
        let (admin, heir) = (cell["a"].admin(), if name == "a" { "b" } else { "a" });
        admin.run(&format!("address move {ADDRESS} {heir}"));
        admin.run(&format!("unplace home {name}"));
        unplacings.push(writers.longest_stall());
        admin.run(&format!("place home {name}"));
        returns.push(writers.longest_stall());
    }
    for (name, stalls, limit) in [
        ("unplanned", unplanned, 3.0),
        ("planned", planned, 1.0),
        ("as in a drain", unplacings, 1.0),
        ("at a server's return", returns, 1.0),
    ] {
        report.at_most(
            &format!("longest stall, {name}"),
            stalls.iter().copied().fold(0.0, f64::max),
            "s",
            limit,
        );
        report.figure("  median", median(stalls), "s");
    }
    writers.verify(&cell, report);
}

/// Each client also makes and removes names, and tries for the other's lock. Any error of theirs ends the run.
pub(crate) fn soak(report: &mut Report) {
    let clock = || SystemTime::UNIX_EPOCH.elapsed().expect("the clock is wrong").as_secs();
    let mut random =
        env::var("SEED").map_or_else(|_| clock(), |seed| seed.parse().expect("not a seed"));
    eprintln!("SEED={random}");
    let mut below = |limit: usize| {
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (random >> 33) as usize % limit
    };
    let (mut cell, guests) = set_up();
    let mut writers = Writers::start(&guests);
    let mut others = [0, 1]
        .map(|index| start(&guests[index], "records.py", &format!("churn /mnt/{}", 1 - index)));
    let (started, mut stalls) = (Instant::now(), Vec::new());
    while started.elapsed() < SOAK_TIME {
        let fault = UNPLANNED.get(below(UNPLANNED.len() + 1)).copied().unwrap_or(Fault::Stop);
        let (any, rest) =
            (cell.names().swap_remove(below(3)), Duration::from_millis(below(6000) as u64));
        let victim = if below(3) == 0 { any } else { cell.holder_of(ADDRESS, "") };
        cell.inflict(fault, &victim);
        // It may be back before anybody has missed it.
        thread::sleep(rest);
        cell.repair(fault, &victim);
        cell.wait_until_healthy();
        others.iter_mut().for_each(|job| drop(ask(job, "progress")));
        stalls.push(writers.longest_stall());
        eprintln!("{fault:?} at {victim} for {rest:?}: {:.3} s", stalls[stalls.len() - 1]);
        thread::sleep(Duration::from_millis(below(3000) as u64));
    }
    others.into_iter().for_each(|mut job| drop((ask(&mut job, "stop"), job.finish())));
    report.figure("faults", stalls.len() as f64, "");
    report.figure("longest stall", stalls.iter().copied().fold(0.0, f64::max), "s");
    report.figure("  median", median(stalls), "s");
    writers.verify(&cell, report);
}

pub(crate) fn load(report: &mut Report) {
    let (cell, guests) = set_up();
    let mut writers = Writers::start(&guests);
    let epoch = || cell["a"].admin().json("show home")["view"]["epoch"].as_f64().expect("no view");
    let (first_epoch, cores) = (epoch(), thread::available_parallelism().map_or(1, usize::from));
    let spin = |_| Process::spawn(Command::new("sh").args(["-c", "while :; do :; done"]));
    let spinners = Vec::from_iter((0..2 * cores).map(spin));
    thread::sleep(LOAD_TIME);
    report.figure("longest stall", writers.longest_stall(), "s");
    drop(spinners);
    let lapses =
        cell.names().into_iter().map(|name| cell[&name].daemon.log().matches("let go of").count());
    report.at_most("times the address was let go", lapses.sum::<usize>() as f64, "", 0.0);
    report.at_most("changes of view", epoch() - first_epoch, "", 0.0);
    writers.verify(&cell, report);
}
