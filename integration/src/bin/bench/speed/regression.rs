//! The rows of `speed`, for this build over another. Ganesha's rates vary too much to show a loss of 3%.

use std::env;
use std::path::Path;
use std::time::Duration;

use integration::Network;

use super::rig::{Glamour, HOMES};
use super::round::Rounds;
use super::worker::Worker;
use super::{Side, chosen_rows};
use crate::Report;

const ROUNDS: usize = 20;
const ROUND: Duration = Duration::from_millis(250);
const FLOOR: f64 = 0.97;

pub(crate) fn run(report: &mut Report) {
    let baseline = env::var_os("BASELINE").expect("set BASELINE to another build's glamourd");
    let networks = [Network::new(), Network::new()];
    let old = Glamour::start_with(&networks[0], |daemon| daemon.program(Path::new(&baseline)));
    let new = Glamour::start(&networks[1]);
    let mut pairs = [[&old.in_place, &new.in_place], [&old.managed, &new.managed]]
        .map(|pair| pair.map(|export| Side { export, workers: export.workers(HOMES) }));
    for row in chosen_rows() {
        for sides in &mut pairs {
            let mut results = <[Rounds; 2]>::default();
            sides.iter_mut().for_each(|side| side.work(row, HOMES, ROUND, &mut Rounds::default()));
            // Each goes first in every second round.
            for side in [0, 1, 1, 0].into_iter().cycle().take(2 * ROUNDS) {
                sides[side].work(row, HOMES, ROUND, &mut results[side]);
            }
            let name = format!("{}, {}", row.name, sides[0].export.name);
            report.at_least(&name, results[1].over(&results[0]), "", FLOOR);
        }
    }
    pairs.iter_mut().flatten().flat_map(|side| &mut side.workers).for_each(Worker::verify);
}
