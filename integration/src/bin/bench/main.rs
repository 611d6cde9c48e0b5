//! Benchmarks of the release build. `./bench NAME` builds what is needed, and runs one.

mod andrew;
mod big_directory;
mod chatter;
mod copies;
mod failover;
mod hand_over;
mod linux;
mod many_filesets;
mod many_managed;
mod replicated;
mod report;
mod scrub;
mod speed;
mod stopwatch;
mod traffic;
mod trees;

use std::env;
use std::process::ExitCode;

use report::Report;

type Scenario = fn(&mut Report);

const SCENARIOS: &[(&str, Scenario)] = &[
    ("andrew", andrew::run),
    ("big-directory", big_directory::run),
    ("chatter", chatter::run),
    ("churn", speed::churn),
    ("copies", copies::run),
    ("crowd", speed::crowd),
    ("failover", failover::stalls),
    ("failover-disks", failover::failed_disks),
    ("failover-load", failover::load),
    ("failover-soak", failover::soak),
    ("hand-over", hand_over::run),
    ("linux", linux::run),
    ("many-filesets", many_filesets::run),
    ("many-managed", many_managed::run),
    ("many-writers", speed::many_writers),
    ("regression", speed::regression),
    ("replicated", replicated::run),
    ("scrub", scrub::run),
    ("speed", speed::run),
    ("three-copies", speed::three_copies),
];

fn main() -> ExitCode {
    let arguments = Vec::from_iter(env::args().skip(1));
    let scenario = SCENARIOS.iter().find(|(name, _)| arguments == [*name]);
    let (Some((_, run)), Some(_)) = (scenario, env::var_os("GLAMOUR_BIN_DIR")) else {
        let names = Vec::from_iter(SCENARIOS.iter().map(|(name, _)| *name));
        eprintln!("usage: ./bench {}", names.join("|"));
        return ExitCode::from(2);
    };
    let mut report = Report::default();
    run(&mut report);
    report.exit_code()
}
