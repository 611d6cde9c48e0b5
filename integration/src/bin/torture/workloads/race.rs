//! Clients at several servers race for the same few names, with no turns.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use integration::NameRace;

use crate::clients::Wire;
use crate::logs::{self, count};
use crate::rig::SERVICE;

/// There is a client at each of these.
pub(crate) const SERVERS: [&str; 5] = [SERVICE, "a", "b", "c", "d"];
const DIRECTORIES: [&str; 2] = ["race-left", "race-right"];
/// Requests come in bursts, so that they meet without keeping the servers busy.
const BURST_STEPS: u32 = 4;
const PAUSE_MS_MAX: u64 = 200;

pub(crate) fn populate(client: &mut Wire) -> NameRace {
    NameRace::new(DIRECTORIES.map(|name| client.mkdir(name)))
}

pub(crate) fn run(race: &NameRace, client: &mut Wire, mut rng: Rng, is_over: &AtomicBool) {
    while !is_over.load(Ordering::Relaxed) {
        for _ in 0..BURST_STEPS {
            race.step(client, &mut rng).unwrap_or_else(|it| logs::fail("the race for names", it));
            count("steps in the race for names");
        }
        sleep(Duration::from_millis(rng.u64(..PAUSE_MS_MAX)));
    }
}

pub(crate) fn check(race: &NameRace, client: &mut Wire) {
    race.check_names(client).unwrap_or_else(|it| logs::fail("the race for names", it));
}
