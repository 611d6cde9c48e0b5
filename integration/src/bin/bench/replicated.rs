//! What replication costs a reader, and one writer in its own directories.

use std::time::{Duration, Instant};

use integration::wire::{COMMON_ATTRS, Client, Open, OpenFile};
use integration::{Cell, Server};
use nfs4_proto::{Filehandle, Op, Status};

use crate::Report;
use crate::report::median;
use crate::traffic::Sent;

const ROUNDS: usize = 101;
const ROUND_TIME: Duration = Duration::from_millis(50);
const READ_BYTES: u32 = 4096;
const FILE_BYTES: u64 = 8 << 20;
/// A primary gives its role up after a minute.
const QUIET_TIME: Duration = Duration::from_secs(62);
const IDLE_TIME: Duration = Duration::from_secs(5);
/// Far more than the disks take, so that the time of an update tells its round trips.
const ROUND_TRIP: Duration = Duration::from_millis(200);

pub(crate) fn run(report: &mut Report) {
    let cell = Cell::new(4);
    cell["a"].admin().run("create alone --on a");
    for (name, servers) in [("near", "a b c"), ("one-far", "a b d")] {
        cell.replicate(name, servers);
    }
    reads(report, &cell["a"]);
    let far = cell["d"].host.port().delay(50);
    cell["a"].admin().wait_for_view("one-far", "a b d");
    let mut writers = ["near", "one-far", "alone"].map(|name| Writer::new(&cell["a"], name));
    let rates =
        Vec::from_iter((0..ROUNDS).map(|_| writers.each_mut().map(|it| rate(|| it.update()))));
    report.figure("updates, three near", median(rates.iter().map(|it| it[0])).round(), "/s");
    report.figure("  over one location", median(rates.iter().map(|it| it[0] / it[2])), "");
    report.at_least(
        "one at 100 ms, over three near",
        median(rates.iter().map(|it| it[1] / it[0])),
        "",
        0.8,
    );
    drop((far, cell));
    round_trips(report);
}

/// How often `work` can be done in a second. It returns how many things it has done.
fn rate(mut work: impl FnMut() -> u32) -> f64 {
    let (started, mut count) = (Instant::now(), 0);
    while started.elapsed() < ROUND_TIME {
        count += work();
    }
    f64::from(count) / started.elapsed().as_secs_f64()
}

fn visit(server: &Server, name: &str) -> (Client, Filehandle) {
    let mut client = server.wire_client();
    let root = client.lookup_path(format!("/example/.filesets/{name}")).expect("no such fileset");
    (client, root)
}

fn reads(report: &mut Report, server: &Server) {
    let mut readers = ["alone", "near"].map(|name| {
        let (mut client, root) = visit(server, name);
        let file = client.open(&root, "file", Open::create(0o644)).expect("cannot create");
        for offset in (0..FILE_BYTES).step_by(1 << 20) {
            client.write(&file, offset, vec![1; 1 << 20]).expect("cannot write");
        }
        (client, root, file, 0)
    });
    let data = |(client, _, file, offset): &mut Reader| {
        *offset = (*offset + 1021 * u64::from(READ_BYTES)) % FILE_BYTES;
        client.read(file, *offset, READ_BYTES).map(drop)
    };
    let names = |(client, root, ..): &mut Reader| {
        client.on(root, [Op::Lookup("file".into()), Op::Getattr(COMMON_ATTRS.to_words())]).ok()
    };
    let (_, as_primary) = compare(&mut readers, data);
    std::thread::sleep(QUIET_TIME);
    let idle = packet_rate(server, || std::thread::sleep(IDLE_TIME)).0;
    let (busy, ((count, data), (_, names))) =
        packet_rate(server, || (compare(&mut readers, data), compare(&mut readers, names)));
    report.figure("4 KiB reads, replicated", count.round(), "/s");
    report.at_least("  over one location", data, "", 0.95);
    report.figure("  the same, just after a write", as_primary, "");
    report.at_least("LOOKUP + GETATTR, likewise", names, "", 0.95);
    report.figure("packets to peers, idle", idle.round(), "/s");
    report.figure("packets to peers, reading", busy.round(), "/s");
    report.at_most(
        "  more for each read",
        ((busy - idle).max(0.0) / count * 100.0).round() / 100.0,
        "",
        0.0,
    );
}

/// With the fileset's root, a file in it, and where that was last read.
type Reader = (Client, Filehandle, OpenFile, u64);

/// The second's rate, and that over the first's.
fn compare(
    readers: &mut [Reader; 2],
    read: impl Fn(&mut Reader) -> Result<(), Status>,
) -> (f64, f64) {
    let round =
        |_| readers.each_mut().map(|it| rate(|| read(it).map(|()| 1).expect("cannot read")));
    let rates = Vec::from_iter((0..ROUNDS).map(round));
    (median(rates.iter().map(|it| it[1])), median(rates.iter().map(|it| it[1] / it[0])))
}

/// The client is on the server's own host, so all that leaves that is for peers.
fn packet_rate<T>(server: &Server, work: impl FnOnce() -> T) -> (f64, T) {
    let sent = || Sent::by(server).packets;
    let (before, started) = (sent(), Instant::now());
    let result = work();
    ((sent() - before) / started.elapsed().as_secs_f64(), result)
}

fn round_trips(report: &mut Report) {
    let cell = Cell::new(3);
    cell.replicate("far", "a b c");
    let _far =
        ["b", "c"].map(|name| cell[name].host.port().delay(ROUND_TRIP.as_millis() as u32 / 2));
    cell["a"].admin().wait_for_view("far", "a b c");
    let mut writer = Writer::new(&cell["a"], "far");
    writer.waits.clear();
    (0..25).for_each(|_| _ = writer.update());
    let count = writer.waits.len() as f64;
    report.figure(
        "update, others 200 ms away",
        median(writer.waits.iter().map(|it| it.as_secs_f64() * 1000.0)),
        "ms",
    );
    let trips = writer.waits.iter().map(|wait| wait.div_duration_f64(ROUND_TRIP).floor());
    report.at_most("  round trips for each", trips.sum::<f64>() / count, "", 1.0);
}

struct Writer {
    client: Client,
    home: Filehandle,
    made: u32,
    waits: Vec<Duration>,
}

impl Writer {
    fn new(server: &Server, name: &str) -> Self {
        let (mut client, root) = visit(server, name);
        let home = client.mkdir(&root, "home").expect("cannot make a directory");
        Self { client, home, made: 0, waits: Vec::new() }
    }

    fn timed<T>(&mut self, update: impl FnOnce(&mut Client) -> Result<T, Status>) -> T {
        let (started, result) = (Instant::now(), update(&mut self.client));
        self.waits.push(started.elapsed());
        result.expect("an update has failed")
    }

    /// Returns the number of updates, all of them stable.
    fn update(&mut self) -> u32 {
        self.made += 1;
        let (home, name) = (self.home.clone(), self.made.to_string());
        let dir = self.timed(|client| client.mkdir(&home, name));
        let file = self.timed(|client| client.open(&dir, "new", Open::create(0o644)));
        self.timed(|client| client.write(&file, 0, [1; 4096]));
        self.client.close(file).expect("cannot close");
        self.timed(|client| client.rename((&dir, "new"), (&dir, "done")));
        4
    }
}
