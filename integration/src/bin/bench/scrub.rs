//! What the scrub costs clients, and how the cost of `check` and of the scrub follows what is stored.

use std::time::{Duration, Instant};
use std::{fs, thread};

use integration::wire::{Client, Open, OpenFile};
use integration::{Admin, Cell, Network, Server, wait_until};
use nfs4_proto::{StableHow, Status};

use crate::Report;
use crate::report::median;

const ROUNDS: usize = 15;
const TURN: Duration = Duration::from_millis(500);
/// Large writes stall at each checkpoint, so a turn must span several.
const LONG_TURN: Duration = Duration::from_millis(2500);
/// The servers look for due filesets every two seconds.
const SETTLING_TIME: Duration = Duration::from_millis(3500);
const FILE_BYTES: u64 = 512 << 20;
const SMALL_FILES: usize = 5000;
const SNAPSHOTS: usize = 200;

type Work = fn(&mut Client, &OpenFile, u64) -> Result<(), Status>;

const WORK: [(&str, Duration, Work); 4] = [
    ("4 KiB read", TURN, |client, file, at| client.read(file, at, 4096).map(drop)),
    ("1 MiB read", TURN, |client, file, at| client.read(file, at, 1 << 20).map(drop)),
    ("4 KiB stable write", TURN, |client, file, at| client.write(file, at, [2; 4096]).map(drop)),
    ("1 MiB write", LONG_TURN, |client, file, at| {
        client.write_as(StableHow::Unstable, file, at, vec![3; 1 << 20]).map(drop)
    }),
];

pub(crate) fn run(report: &mut Report) {
    foreground(report);
    for (name, files) in [("", SMALL_FILES), (", ten times the files", 10 * SMALL_FILES)] {
        snapshots(report, name, files);
    }
}

fn foreground(report: &mut Report) {
    let cell = Cell::new(3);
    let (admin, address) = (cell["a"].admin(), Network::SPARE_IPV4);
    cell.replicate("home", "a b c");
    admin.run(&format!("address add {address}/24 --on a"));
    let socket = format!("{address}:2049").parse().expect("a socket address");
    let mut client = cell["a"].host.enter(|| Client::connect_reserved(socket, 2));
    client.establish().expect("cannot make a session");
    let file = fill(&mut client, SMALL_FILES, FILE_BYTES);
    let (mut ratios, mut scrub_rates) = (Vec::new(), Vec::new());
    for round in 0..ROUNDS {
        let mut measure = |setting: &str| {
            admin.run(&format!("cell set scrub_every=1s scrub_rate={setting}"));
            thread::sleep(SETTLING_TIME);
            let (started, before) = (Instant::now(), disk_reads(&cell["b"]));
            let rates = WORK.map(|(_, turn, work)| rate(turn, |at| work(&mut client, &file, at)));
            (rates, (disk_reads(&cell["b"]) - before) / started.elapsed().as_secs_f64())
        };
        let first = (round % 2 == 0).then(|| measure("off"));
        let with = measure("16M");
        let without = first.unwrap_or_else(|| measure("off"));
        ratios.push(Vec::from_iter(
            with.0.iter().zip(without.0).map(|(with, without)| with / without),
        ));
        scrub_rates.push(with.1 - without.1);
    }
    report.at_least("the scrub reads meanwhile", median(scrub_rates) / 1e6, "MB/s", 1.0);
    for (index, (name, ..)) in WORK.iter().enumerate() {
        let ratio = median(ratios.iter().map(|it| it[index]));
        eprintln!("{name}: {:.2?}", Vec::from_iter(ratios.iter().map(|it| it[index])));
        report.at_least(&format!("{name}, with over without"), ratio, "", 0.9);
    }
}

/// Returns the large file.
fn fill(client: &mut Client, small_files: usize, bytes: u64) -> OpenFile {
    let root = client.lookup_path("/example/.filesets/home").expect("no such fileset");
    for number in 0..small_files {
        let file = client.open(&root, number.to_string(), Open::create(0o644));
        let file = file.expect("cannot create");
        client.write_as(StableHow::Unstable, &file, 0, [1; 100]).expect("cannot write");
        client.close(file).expect("cannot close");
    }
    let file = client.open(&root, "large", Open::create(0o644)).expect("cannot create");
    for offset in (0..bytes).step_by(1 << 20) {
        client.write(&file, offset, vec![1; 1 << 20]).expect("cannot write");
    }
    file
}

/// `work` is given scattered offsets.
fn rate(turn: Duration, mut work: impl FnMut(u64) -> Result<(), Status>) -> f64 {
    let (started, mut count) = (Instant::now(), 0_u32);
    while started.elapsed() < turn {
        work((u64::from(count) * (37 << 20)) % FILE_BYTES).expect("a request has failed");
        count += 1;
    }
    f64::from(count) / started.elapsed().as_secs_f64()
}

/// The bytes that the daemon has had the disk read.
fn disk_reads(server: &Server) -> f64 {
    let io = fs::read_to_string(format!("/proc/{}/io", server.daemon.pid())).expect("no counts");
    let bytes = io.lines().find_map(|line| line.strip_prefix("read_bytes: ")?.parse().ok());
    bytes.expect("no count of reads")
}

fn snapshots(report: &mut Report, name: &str, files: usize) {
    let cell = Cell::new(1);
    let admin = cell["a"].admin();
    admin.run("create home --on a");
    fill(&mut cell["a"].wire_client(), files, 64 << 20);
    admin.run("snapshot home@0");
    let one = costs(&admin);
    (1..SNAPSHOTS).for_each(|number| _ = admin.run(&format!("snapshot home@{number}")));
    let many = costs(&admin);
    report.figure(&format!("check{name}"), one[0], "s");
    report.at_most("  200 equal snapshots over one", many[0] / one[0], "", 2.0);
    report.at_most("  the same, bytes of the scrub", many[1] / one[1], "", 1.1);
}

/// The seconds that `check` takes, and the bytes that a pass of the scrub reads.
fn costs(admin: &Admin) -> [f64; 2] {
    let time = |_| {
        let started = Instant::now();
        admin.run("check home");
        started.elapsed().as_secs_f64()
    };
    let seconds = median((0..5).map(time));
    let last = || admin.json("show home")["locations"][0]["scrub"].clone();
    let before = last();
    admin.run("cell set scrub_every=1s scrub_rate=1G");
    wait_until("a pass has ended", || last() != before);
    admin.run("cell set scrub_rate=off");
    [seconds, last()["verified_bytes"].as_f64().expect("no result")]
}
