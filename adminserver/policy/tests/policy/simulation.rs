//! Large cells, balanced round after round by the real policy.

use std::time::{Duration, Instant};

use celldb::Policy;
use fastrand::Rng;
use policy::{Observation, plan};

use crate::fixture::{GIB, add, apply, cell, loads};

const MOVES_AT_ONCE: usize = 64;

/// Loads and sizes have long tails, and the first servers have most of the filesets.
fn skewed(servers: usize, filesets: usize, sites: usize, rng: &mut Rng) -> Observation {
    let mut cell = cell(servers);
    for (index, server) in cell.servers.iter_mut().enumerate() {
        server.site = (sites > 0).then(|| index % sites);
        (server.pools[0].total_bytes, server.pools[0].available_bytes) =
            (20_000 * GIB, 20_000 * GIB);
    }
    for _ in 0..filesets {
        let load = (rng.f64().max(1e-9).powf(-1.0 / 1.2) * 2.0).min(1000.0);
        let bytes = ((rng.f64().max(1e-9).powf(-1.0 / 1.5)).min(200.0) * GIB as f64) as u64;
        let on = (rng.f64().powf(1.5) * servers as f64) as usize;
        let users =
            (sites > 0).then(|| if rng.f64() < 0.8 { on % sites } else { rng.usize(..sites) });
        add(&mut cell, &[on], load, bytes).demand = Vec::from_iter(users.map(|it| (it, load)));
    }
    cell
}

fn busiest_over_mean(cell: &Observation) -> f64 {
    let loads = loads(cell);
    loads.iter().copied().fold(0.0, f64::max) * loads.len() as f64 / loads.iter().sum::<f64>()
}

/// What the policy sees is the steady load with up to `noise` of each fileset's added or taken away.
fn observed(cell: &Observation, noise: f64, rng: &mut Rng) -> Observation {
    let mut seen = cell.clone();
    for fileset in &mut seen.filesets {
        let factor = 1.0 + noise * (2.0 * rng.f64() - 1.0);
        fileset.locations.iter_mut().for_each(|at| at.load *= factor);
        fileset.demand.iter_mut().for_each(|it| it.1 *= factor);
    }
    seen
}

/// Goes on until ten rounds in a row have moved nothing. Returns how busy the busiest server then is.
fn settle(mut cell: Observation, noise: f64, rng: &mut Rng) -> f64 {
    let (before, mut has_moved) = (busiest_over_mean(&cell), vec![false; cell.filesets.len()]);
    let (mut quiet, mut rounds, mut slowest) = (0, 0, Duration::ZERO);
    while quiet < 10 {
        let seen = (noise > 0.0).then(|| observed(&cell, noise, rng));
        let started = Instant::now();
        let moves = plan(seen.as_ref().unwrap_or(&cell), &Policy::default(), MOVES_AT_ONCE).moves;
        (slowest, rounds) = (slowest.max(started.elapsed()), rounds + 1);
        quiet = if moves.is_empty() { quiet + 1 } else { 0 };
        for step in moves {
            let fileset = apply(&mut cell, step.action);
            assert!(!std::mem::replace(&mut has_moved[fileset], true), "moved twice: {step:?}");
        }
    }
    let (after, moved) = (busiest_over_mean(&cell), has_moved.iter().filter(|&&it| it).count());
    println!(
        "busiest over mean: {before:.2}, then {after:.2}; {moved} moves in {rounds} rounds, the slowest planned in {slowest:.0?}"
    );
    after
}

#[test]
fn two_hundred_servers_come_within_a_fifth_of_the_mean_and_nothing_moves_twice() {
    let rng = &mut Rng::with_seed(1);
    assert!(settle(skewed(200, 100_000, 0, rng), 0.0, rng) <= 1.2);
}

#[test]
fn so_do_they_at_four_sites_with_a_fifth_of_the_users_elsewhere() {
    let rng = &mut Rng::with_seed(2);
    assert!(settle(skewed(200, 100_000, 4, rng), 0.0, rng) <= 1.2);
}

#[test]
fn noise_in_the_measurements_moves_nothing_twice() {
    for seed in 0..8 {
        let rng = &mut Rng::with_seed(seed);
        assert!(settle(skewed(12, 6000, 0, rng), 0.2, rng) <= 1.2, "seed {seed}");
    }
}
