//! The longest that a writer waits while its fileset moves.

use std::thread;
use std::time::{Duration, Instant};

use integration::wire::{Open, WHOLE_FILE};
use integration::{Cell, Server};
use nfs4_proto::Status;

use crate::report::median;
use crate::{Report, trees};

const MOVES: usize = 7;
const SIZES: [(&str, usize); 2] = [("small", 10_000), ("large", 100_000)];

pub(crate) fn run(report: &mut Report) {
    let cell = Cell::new(3);
    SIZES.iter().for_each(|(name, files)| drop(trees::managed(&cell["a"], name, *files)));
    let (mut pauses, mut longest) = ([const { Vec::new() }; 2], Duration::ZERO);
    for [from, to] in [["a", "b"], ["b", "a"]].into_iter().cycle().take(MOVES) {
        for ((name, _), pauses) in SIZES.iter().zip(&mut pauses) {
            rustix::fs::sync();
            let waits = waits_during_move(&cell[from], name, to);
            pauses.push(waits.at_hand_over.as_secs_f64());
            longest = longest.max(waits.longest);
        }
    }
    let [small, large] = pauses.map(median);
    report.at_most("pause, 10,000 files", small, "s", 1.0);
    report.at_most("pause, 100,000 files", large, "s", 1.0);
    report.at_most("  over the first", large / small, "", 1.0);
    report.at_most("longest write in any move", longest.as_secs_f64(), "s", 1.0);
}

struct Waits {
    at_hand_over: Duration,
    longest: Duration,
}

/// The writer holds a lock and makes one stable write after another. The first that the destination
/// answers, which its verifier shows, is the one that met the hand-over.
fn waits_during_move(source: &Server, name: &str, to: &str) -> Waits {
    let mut client = source.wire_client();
    let root = client.lookup_path(format!("/example/.filesets/{name}")).expect("no such fileset");
    let mut file = client.open(&root, "origin", Open::BOTH).expect("cannot open the file");
    client.lock(&mut file, WHOLE_FILE).expect("cannot lock");
    let verifier = client.write(&file, 0, "").expect("cannot write").verifier;
    let (admin, mut at_hand_over, mut longest) = (source.admin(), None, Duration::ZERO);
    thread::scope(|scope| {
        let moving = scope.spawn(|| admin.run(&format!("migrate {name} {to}")));
        for block in (0..256).cycle().take_while(|_| !moving.is_finished()) {
            let started = Instant::now();
            let mut tries = std::iter::repeat_with(|| client.write(&file, block << 12, [1; 4096]));
            let written =
                tries.find(|result| !matches!(result, Err(Status::Delay))).expect("endless");
            let (is_new, wait) =
                (written.expect("cannot write").verifier != verifier, started.elapsed());
            (at_hand_over, longest) = (at_hand_over.or(is_new.then_some(wait)), longest.max(wait));
        }
    });
    client.close(file).expect("cannot close the file");
    Waits { at_hand_over: at_hand_over.expect("no write reached the destination"), longest }
}
