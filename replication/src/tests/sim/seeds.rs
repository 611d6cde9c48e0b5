//! Random runs. `REPLICATION_SEEDS=FIRST..END` chooses which.

use std::ops::Range;
use std::panic::catch_unwind;

use super::Sim;
use super::history::{self, Observation};
use crate::tests::{C, Flaw, servers};
use crate::{Config, Consistency, ServerId, View};

const SEEDS_IN_CI: Range<u64> = 0..300;
const FAULTS_MS: u64 = 8000;
const RECOVERY_MS: u64 = 15_000;
const JOBS_MAX: usize = 12;

/// Limits are small so that runs meet them.
fn config() -> Config {
    let (window_bytes, tail_bytes, batch_bytes) = (16 << 10, 4 << 10, 4 << 10);
    Config {
        window_bytes,
        tail_bytes,
        batch_bytes,
        idle_ms: 400,
        linger_ms: 1200,
        slow_ms: 2000,
        ..Config::default()
    }
}

fn cell(seed: u64, flaw: Option<Flaw>) -> Sim {
    let mode = [Consistency::Synchronized, Consistency::Ordered][(seed % 2) as usize];
    let (count, view) = match seed / 2 % 3 {
        0 => (3, View::new(servers(3), None, mode)),
        1 => (5, View::new(servers(5), None, mode)),
        _ => (3, View::new(servers(2), Some(C), mode)),
    };
    let mut sim = Sim::new(seed, count, config(), view, flaw);
    sim.vary_hardware();
    sim
}

impl Sim {
    fn submit_random_work(&mut self) -> u64 {
        let locations: Vec<ServerId> = self.view.locations.iter().copied().collect();
        let (at, work) = (self.random.pick(&locations), self.random_work());
        let job = self.submit(at, work);
        if self.server(at).off {
            self.jobs.remove(&job);
        }
        job
    }

    fn suffer(&mut self, loses_disks: bool) {
        let strike_permille = self.random.pick(&[5, 15, 40]);
        while self.now_ms < FAULTS_MS {
            if self.jobs.len() < JOBS_MAX {
                self.submit_random_work();
            }
            if self.random.below(1000) < strike_permille {
                self.strike();
            }
            if loses_disks && self.random.chance(3) {
                self.strike_disk();
            }
            let span_ms = self.random.below(40);
            self.run_for(span_ms);
        }
    }

    fn settle(&mut self) {
        for _ in 0..RECOVERY_MS / 100 {
            self.run_for(100);
            if self.is_settled() && self.jobs.values().all(|job| !self.view.has(job.at)) {
                return;
            }
        }
        panic!("not settled, with {} requests, in {:?}", self.jobs.len(), self.view);
    }

    fn make_progress(&mut self) {
        let jobs: Vec<u64> = (0..JOBS_MAX).map(|_| self.submit_random_work()).collect();
        self.settle();
        assert!(jobs.iter().all(|job| self.has_acknowledged(*job)), "a request failed in calm");
    }
}

fn run(seed: u64, flaw: Option<Flaw>) -> Sim {
    let mut sim = cell(seed, flaw);
    sim.suffer((seed / 6).is_multiple_of(2));
    sim.mend();
    // Long enough for every pause and outage to end, and for what they set off.
    sim.run_for(5000);
    sim.settle();
    sim.make_progress();
    let first = sim.view.locations.first().expect("a location");
    let end = sim.servers[first.0 as usize].host.store().expect("a whole copy");
    history::check(&sim.history, end, sim.view.epoch, sim.view.consistency);
    sim
}

fn chosen_seeds() -> Range<u64> {
    let Ok(text) = std::env::var("REPLICATION_SEEDS") else { return SEEDS_IN_CI };
    let (first, end) = text.split_once("..").expect("REPLICATION_SEEDS is FIRST..END");
    first.parse().expect("a first seed")..end.parse().expect("an end")
}

#[test]
fn random_faults_break_no_promise() {
    let (mut failed, mut observations, mut epochs, mut copies) = (Vec::new(), 0, 0, 0);
    for seed in chosen_seeds() {
        match catch_unwind(|| run(seed, None)) {
            Ok(sim) => {
                observations += sim.history.len();
                epochs += sim.view.epoch.0;
                copies += sim.copies;
            }
            Err(_) => failed.push(seed),
        }
    }
    println!("{observations} observations, {epochs} epochs, {copies} copies by delta");
    assert!(failed.is_empty(), "replay one with REPLICATION_SEEDS=SEED..SEED+1: {failed:?}");
}

/// In this run it has an update that was never agreed, and pulls from a member that is behind on the view.
#[test]
fn a_holder_that_was_left_out_does_not_keep_what_the_others_lack() {
    assert!(run(3837, None).copies > 0);
}

/// In this run a server returns with an older disk and an older view, whose epoch has started since.
#[test]
fn a_holder_that_enters_an_epoch_a_second_time_does_not_pass_for_current() {
    assert!(run(8128, None).copies > 0);
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |seed| -> (Vec<Observation>, u64) {
        let sim = run(seed, None);
        (sim.history, sim.messages)
    };
    assert_eq!(trace(2), trace(2));
    assert_ne!(trace(2), trace(8));
}

#[test]
fn the_simulation_finds_planted_bugs() {
    for flaw in [Flaw::GrantsItself, Flaw::AgreesAlone, Flaw::IgnoresLeases] {
        let caught = |seed| catch_unwind(|| run(seed, Some(flaw))).is_err();
        assert!(SEEDS_IN_CI.into_iter().any(caught), "{flaw:?} went unnoticed");
    }
}
