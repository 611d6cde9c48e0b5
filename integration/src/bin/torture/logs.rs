//! What a run writes down, and what it says when it ends.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::{panic, process};

use integration::history::Violation;
pub(crate) use integration::history::time_of_day as now;
use parking_lot::Mutex;

static DIRECTORY: OnceLock<PathBuf> = OnceLock::new();
static COUNTS: Mutex<BTreeMap<String, u64>> = Mutex::new(BTreeMap::new());

/// Adds a line to the timeline, and prints it.
macro_rules! note {
    ($($argument:tt)*) => { eprint!("{}", $crate::logs::append("timeline", &format!($($argument)*))) };
}

/// Adds a line to the timeline only.
macro_rules! detail {
    ($($argument:tt)*) => { drop($crate::logs::append("timeline", &format!($($argument)*))) };
}

pub(crate) use {detail, note};

/// Makes the directory of logs, and has any panic end the process.
pub(crate) fn begin(parent: PathBuf, seed: u64) {
    fs::create_dir_all(&parent).expect("cannot make a directory");
    let made = tempfile::Builder::new().prefix(&format!("torture-{seed}.")).tempdir_in(parent);
    let kept = DIRECTORY.get_or_init(|| made.expect("cannot make a directory").keep()).display();
    note!("seed {seed}, with logs in {kept}");
    panic::set_hook(Box::new(move |failure| {
        // Never released, so that only the first failure is reported.
        static FIRST: Mutex<()> = Mutex::new(());
        let _first = FIRST.lock();
        eprint!("{}", append("failure", &failure.to_string()));
        note!("FAILED with --seed {seed}. The logs are in {kept}");
        // The harness's janitors stop the servers and remove their disks.
        process::exit(1);
    }));
}

/// Says what a run that has passed did, and removes its logs.
pub(crate) fn end() {
    let counts = Vec::from_iter(COUNTS.lock().iter().map(|(what, n)| format!("{n:>9} {what}")));
    note!("PASSED\n{}", counts.join("\n"));
    fs::remove_dir_all(directory()).expect("cannot remove the logs");
}

pub(crate) fn directory() -> &'static Path {
    DIRECTORY.get().expect("the run has not begun")
}

/// Counts something for the summary.
pub(crate) fn count(what: &str) {
    *COUNTS.lock().entry(what.into()).or_default() += 1;
}

/// Ends the run because of the requests for `what`, and keeps their history.
pub(crate) fn fail(what: &str, violation: Violation) -> ! {
    append("history", &format!("{what}\n{}", violation.requests));
    panic!("{what} has given a wrong answer. {}", violation.summary);
}

/// Returns the line as it was written.
pub(crate) fn append(file: &str, text: &str) -> String {
    let line = format!("{} {text}\n", now());
    let file = File::options().create(true).append(true).open(directory().join(file));
    if let Err(error) = file.and_then(|mut file| file.write_all(line.as_bytes())) {
        eprintln!("cannot write to the logs: {error}");
    }
    line
}
