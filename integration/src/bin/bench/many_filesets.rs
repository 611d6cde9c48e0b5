//! A cell of 10,000 filesets beside one of 10: the speed of LOOKUP, and the daemon's memory.

use std::fs;
use std::time::{Duration, Instant};

use integration::wire::{Client, bytes};
use integration::{Daemon, Scratch};
use nfs4_proto::{Filehandle, Op};

use crate::Report;
use crate::report::median;

const ROUNDS: usize = 41;
const ROUND_TIME: Duration = Duration::from_millis(250);
/// The last few are added by command, to time that. The others come from the configuration.
const PROMOTED: usize = 10;

struct Subject {
    client: Client,
    cell: Filehandle,
    count: usize,
    next: usize,
    promote_time: Duration,
    daemon: Daemon,
    _dirs: Scratch,
}

impl Subject {
    fn start(count: usize) -> Self {
        let dirs = Scratch::new();
        let dir = |index: usize| dirs.join(format!("f{index}"));
        for dir in (0..count).map(dir) {
            fs::create_dir(&dir)
                .and_then(|()| fs::write(dir.join("file"), ""))
                .expect("cannot make a fileset");
        }
        let exports = String::from_iter((PROMOTED..count).map(|index| format!("'f{index}',")));
        fs::write(dirs.join("config"), format!("export = [{exports}]")).expect("cannot write");
        let daemon = Daemon::on_loopback()
            .allow("127.0.0.0/8(insecure,no_root_squash)")
            .args(["--config"])
            .args([dirs.join("config")])
            .start();
        let started = Instant::now();
        for index in 0..PROMOTED {
            daemon
                .admin()
                .run(&format!("promote f{index} --dir {} --at /f{index}", dir(index).display()));
        }
        let promote_time = started.elapsed() / PROMOTED as u32;
        let mut client = Client::connect(daemon.address(), 1);
        let cell = client
            .establish()
            .and_then(|()| client.lookup_path("/local"))
            .expect("cannot reach the cell");
        Self { client, cell, count, next: 0, promote_time, daemon, _dirs: dirs }
    }

    /// Crosses a junction and finds a file behind it. The stride visits every fileset, out of order.
    fn look_up(&mut self) {
        self.next = (self.next + 7919) % self.count;
        let ops =
            [Op::Lookup(bytes(format!("f{}", self.next))), Op::Lookup(bytes("file")), Op::Getfh];
        self.client.on(&self.cell, ops).ok().expect("LOOKUP failed");
    }

    fn rate(&mut self) -> f64 {
        let (started, mut done) = (Instant::now(), 0.0);
        while started.elapsed() < ROUND_TIME {
            self.look_up();
            done += 1.0;
        }
        done / started.elapsed().as_secs_f64()
    }
}

pub(crate) fn run(report: &mut Report) {
    let [mut small, mut large] = [10, 10_000].map(Subject::start);
    (0..large.count).for_each(|_| [&mut small, &mut large].into_iter().for_each(Subject::look_up));
    let rounds = Vec::from_iter((0..ROUNDS).map(|_| (small.rate(), large.rate())));
    report.figure(
        "LOOKUP, 10 filesets",
        median(rounds.iter().map(|round| round.0)).round(),
        "a second",
    );
    report.figure(
        "LOOKUP, 10,000 filesets",
        median(rounds.iter().map(|round| round.1)).round(),
        "a second",
    );
    report.at_most(
        "time of a LOOKUP, 10,000 over 10",
        median(rounds.iter().map(|(small, large)| small / large)),
        "",
        1.1,
    );
    assert_eq!(large.daemon.admin().json("list").as_array().map(Vec::len), Some(large.count));
    report.at_most("peak memory, 10,000", large.daemon.peak_rss_bytes() as f64 / 1e6, "MB", 300.0);
    report.figure("promote, 10", small.promote_time.as_secs_f64(), "s");
    report.figure("promote, 10,000", large.promote_time.as_secs_f64(), "s");
    let started = Instant::now();
    large.daemon.restart();
    report.figure("restart, 10,000", started.elapsed().as_secs_f64(), "s");
}
