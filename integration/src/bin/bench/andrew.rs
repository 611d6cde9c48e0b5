//! A run in the style of the Andrew benchmark, through the Linux client: at a location whose
//! fellows are 40 ms away, and on a server that is 40 ms away itself.

use std::time::{Duration, Instant};

use integration::{Cell, Guest, Server, Version};

use crate::Report;
use crate::stopwatch::{Call, Stopwatch};

const ROUND_TRIP: Duration = Duration::from_millis(40);
const DIRECTORIES: usize = 20;
const PATIENCE: Duration = Duration::from_secs(900);

/// Eighty small C files, in the guest's own memory.
const SOURCE: &str = r#"mkdir /tmp/source; cd /tmp/source
    for d in $(seq 20); do
        mkdir $d
        for f in 1 2 3 4; do seq -f "int f_${d}_${f}_%.0f(int x) { return x + 1; }" 60 >$d/$f.c; done
    done
    echo 'int main(void) { return 0; }' >1/main.c
    cc -o /tmp/warm 1/*.c"#;

/// Each has a new mount, and so empty caches.
const PHASES: [(&str, &str); 5] = [
    ("mkdir", "mkdir $(seq 20)"),
    ("copy", "for d in $(seq 20); do cp /tmp/source/$d/* $d; done"),
    ("stat", "find . -type f -printf '%s\\n' | wc -l"),
    ("read", "cat */* | wc"),
    ("build", "cc -c 1/*.c && cc -o program *.o && ./program"),
];

pub(crate) fn run(report: &mut Report) {
    let cell = Cell::new(3);
    cell.replicate("replicated", "a b c");
    cell["a"].admin().run("create distant --on b");
    let _far =
        ["b", "c"].map(|name| cell[name].host.port().delay(ROUND_TRIP.as_millis() as u32 / 2));
    cell["a"].admin().wait_for_view("replicated", "a b c");
    let guest = cell.network.guest();
    guest.run_within(PATIENCE, SOURCE);
    let distant = phases(&cell, &guest, &cell["b"], "distant");
    let replicated = phases(&cell, &guest, &cell["a"], "replicated");
    for (((name, _), (far_time, far_calls)), (time, calls)) in
        PHASES.iter().zip(distant).zip(replicated)
    {
        let updates = calls.iter().filter(|call| call.is_update).count();
        report.figure(&format!("{name}, distant server"), far_time.as_secs_f64(), "s");
        report.figure("  round trips", round_trips(&far_calls), "");
        report.figure(&format!("{name}, replicated"), time.as_secs_f64(), "s");
        report.figure("  calls", calls.len() as f64, "");
        report.figure("  updates", updates as f64, "");
        let limit = match *name {
            "mkdir" => DIRECTORIES,
            "stat" | "read" => 0,
            _ => updates,
        };
        report.at_most("  round trips", round_trips(&calls), "", limit as f64);
    }
}

fn round_trips(calls: &[Call]) -> f64 {
    calls.iter().map(|call| call.wait.div_duration_f64(ROUND_TRIP).floor()).sum()
}

fn phases(
    cell: &Cell,
    guest: &Guest,
    server: &Server,
    fileset: &str,
) -> [(Duration, Vec<Call>); 5] {
    let relay = cell.network.host(fileset);
    let (watch, target) =
        (Stopwatch::start(&relay, server.daemon.address()), format!("/mnt/{fileset}"));
    guest.mount(Version::V4_2, &format!("{}:/example/.filesets/{fileset}", relay.ipv4()), &target);
    guest.run(&format!("mkdir {target}/own"));
    PHASES.map(|(_, script)| {
        guest.run(&format!("sync; umount {target}"));
        guest.mount(
            Version::V4_2,
            &format!("{}:/example/.filesets/{fileset}/own", relay.ipv4()),
            &target,
        );
        watch.take();
        let started = Instant::now();
        guest.run_within(PATIENCE, &format!("cd {target}; {script}"));
        (started.elapsed(), watch.take())
    })
}
