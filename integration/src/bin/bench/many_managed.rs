//! 10,000 managed filesets, made by command and each written to: what the daemon then holds.

use std::fs;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use integration::Daemon;
use integration::wire::{Client, Open};

use crate::Report;

const FILESETS: usize = 10_000;
const ADMINISTRATORS: usize = 50;
/// Longer than a fileset stays open without use.
const IDLE_TIME: Duration = Duration::from_secs(65);

pub(crate) fn run(report: &mut Report) {
    let mut daemon = Daemon::on_loopback().allow("127.0.0.0/8(insecure)").start();
    let (admin, started) = (daemon.admin(), Instant::now());
    let create = |first| {
        (first..FILESETS)
            .step_by(ADMINISTRATORS)
            .for_each(|n| drop(admin.run(&format!("create f{n} --at /f{n}"))))
    };
    thread::scope(|scope| {
        (0..ADMINISTRATORS).for_each(|first| drop(scope.spawn(move || create(first))))
    });
    report.figure("create 10,000, 50 at a time", started.elapsed().as_secs_f64().round(), "s");

    let mut client = Client::connect(daemon.address(), 1);
    client.establish().expect("no session");
    for n in 0..FILESETS {
        let root = client.lookup_path(format!("/local/f{n}")).expect("a fileset is missing");
        let file = client.open(&root, "file", Open::create(0o644)).expect("cannot create a file");
        client.write(&file, 0, "data").and_then(|_| client.close(file)).expect("cannot write");
    }
    drop(client);
    sleep(IDLE_TIME);
    report.at_most("peak memory", daemon.peak_rss_bytes() as f64 / 1e6, "MB", 300.0);
    report.figure("descriptors when idle", daemon.open_descriptors() as f64, "");
    let threads = fs::read_dir(format!("/proc/{}/task", daemon.pid())).expect("no such process");
    report.figure("threads when idle", threads.count() as f64, "");

    let started = Instant::now();
    daemon.restart();
    report.figure("restart", started.elapsed().as_secs_f64(), "s");
    report.at_most("memory after it", daemon.peak_rss_bytes() as f64 / 1e6, "MB", 300.0);
}
