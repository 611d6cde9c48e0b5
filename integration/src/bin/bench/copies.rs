//! Replicas and releases between two servers, beside `rsync -az` of the same trees.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use integration::wire::Open;
use integration::{Cell, Scratch, output_of, run_in};

use crate::report::median;
use crate::{Report, trees};

const FIRST_COPIES: usize = 3;
const RELEASES: usize = 7;
const FILES: usize = 200_000;
const CHANGED_FILES: usize = 10;
const BIG_FILE_BYTES: u64 = 200_000_000;

pub(crate) fn run(report: &mut Report) {
    let tree = std::env::var_os("TREE").expect("set TREE to an unpacked kernel source tree");
    first_copy(report, &PathBuf::from(tree));
    small_release(report);
    insertion(report);
}

/// Seconds, with nothing left for the disk to do from before.
fn timed<T>(work: impl FnOnce() -> T) -> f64 {
    rustix::fs::sync();
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

/// Both ends are on this machine and nothing is encrypted, which favours rsync.
fn rsync(from: &Path, to: &Path) {
    output_of(Command::new("rsync").args(["-az", "--no-whole-file"]).arg(from.join("")).arg(to));
    output_of(Command::new("sync").arg("--file-system").arg(to));
}

fn first_copy(report: &mut Report, tree: &Path) {
    let (cell, copies) = (Cell::new(2), Scratch::new());
    let admin = cell["a"].admin();
    admin.run(&format!("promote managed --dir '{}'", tree.display()));
    admin.run("migrate managed a");
    admin.run(&format!("promote plain --dir '{}'", tree.display()));
    let mut times = [const { Vec::new() }; 3];
    for round in 0..FIRST_COPIES {
        times[0].push(timed(|| rsync(tree, &copies.join(round.to_string()))));
        for (source, times) in ["plain", "managed"].into_iter().zip(&mut times[1..]) {
            times.push(timed(|| admin.run(&format!("replica {source} copy --on b"))));
            admin.run("destroy copy --yes");
        }
    }
    let [by_rsync, plain, managed] = times.map(median);
    report.figure("first copy, rsync", by_rsync, "s");
    report.at_most("  from in place, over that", plain / by_rsync, "", 1.0);
    report.at_most("  from managed, over that", managed / by_rsync, "", 1.0);
}

fn small_release(report: &mut Report) {
    let (cell, copy) = (Cell::new(2), Scratch::new());
    let (admin, tree) = (cell["a"].admin(), trees::managed(&cell["a"], "source", FILES));
    admin.run("replica source copy --on b");
    rsync(&tree, copy.path());
    let (mut client, mut times) = (cell["a"].wire_client(), [const { Vec::new() }; 2]);
    for round in 0..RELEASES {
        for number in (round..FILES).step_by(FILES / CHANGED_FILES) {
            let ((dir, name), text) = (trees::place_of(number), "changed\n".repeat(100));
            fs::write(tree.join(&dir).join(&name), &text).expect("cannot write");
            let dir = client.lookup_path(format!("/example/source/{dir}")).expect("no directory");
            let file = client.open(&dir, name, Open::WRITE).expect("cannot open a file");
            client.write(&file, 0, text).and_then(|_| client.close(file)).expect("cannot write");
        }
        times[0].push(timed(|| rsync(&tree, copy.path())));
        times[1].push(timed(|| admin.run("release copy")));
    }
    let [by_rsync, release] = times.map(median);
    report.figure("10 of 200,000 files, rsync", by_rsync, "s");
    report.figure("  release", release, "s");
    report.at_most("  over rsync", release / by_rsync, "", 0.05);
}

fn insertion(report: &mut Report) {
    let cell = Cell::new(2);
    let (admin, dir) = (cell["a"].admin(), cell["a"].dir("plain"));
    run_in(&dir, &format!("head -c {BIG_FILE_BYTES} /dev/urandom >big"));
    cell["a"].promote("plain", "/plain");
    admin.run("create managed --on a");
    let load = || {
        output_of(
            Command::new("bash")
                .current_dir(&dir)
                .args(["-c", r#"tar c big | "$@""#, "bash"])
                .arg(integration::binary("glamour-admin"))
                .arg("--state")
                .arg(cell["a"].daemon.state_dir())
                .args(["load", "managed", "--yes"]),
        )
    };
    load();
    for source in ["plain", "managed"] {
        admin.run(&format!("replica {source} {source}-copy --on b"));
    }
    run_in(&dir, "{ printf 1234567; cat big; } >new; mv new big");
    load();
    for source in ["plain", "managed"] {
        let before = link_bytes(&cell);
        admin.run(&format!("release {source}-copy"));
        let share = (link_bytes(&cell) - before) as f64 / BIG_FILE_BYTES as f64;
        report.at_most(&format!("7 bytes inserted, from {source}"), 100.0 * share, "%", 1.0);
    }
}

/// All that has passed the destination's network interface, in both directions.
fn link_bytes(cell: &Cell) -> u64 {
    let table = output_of(cell["b"].host.command("cat").arg("/proc/net/dev"));
    let counters = table.lines().find_map(|line| line.trim().strip_prefix("eth0:"));
    let counters = counters.expect("no eth0").split_whitespace();
    counters.step_by(8).map(|bytes| bytes.parse::<u64>().expect("not a number")).sum()
}
