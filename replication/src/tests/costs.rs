//! What requests cost in messages and in virtual time. Syncs take 1 ms.

use super::sim::{Sim, Work};
use super::{A, B, C, object, servers};
use crate::{Config, Consistency, Key, View};

const DIR: Key = object(1);

/// `A` and `B` are `near_ms` apart one way, and `C` is `far_ms` from both.
fn cell(near_ms: u64, far_ms: u64, mode: Consistency) -> Sim {
    let mut sim = Sim::new(0, 3, Config::default(), View::new(servers(3), None, mode), None);
    sim.server(A).delays_ms = vec![0, near_ms, far_ms];
    sim.server(B).delays_ms = vec![near_ms, 0, far_ms];
    sim.server(C).delays_ms = vec![far_ms, far_ms, 0];
    assert!(sim.run_until(2000, Sim::is_settled));
    sim.run_for(1000);
    sim
}

fn write(key: Key, stable: bool) -> Work {
    Work::Write { keys: vec![key], stable }
}

/// Makes a directory with files in it as a client would, and returns the time taken.
fn fill_directory(sim: &mut Sim, id: u64, files: u64) -> u64 {
    let dir = object(id);
    let mut total_ms = sim.perform(A, Work::Create { dir: DIR, new: dir });
    for new in (1..=files).map(|file| object(id + file)) {
        let steps =
            [Work::Create { dir, new }, write(new, false), Work::Commit(new), Work::Read(new)];
        total_ms += steps.into_iter().map(|work| sim.perform(A, work)).sum::<u64>();
    }
    total_ms
}

#[test]
fn reads_of_quiet_files_send_nothing() {
    let mut sim = cell(20, 20, Consistency::Synchronized);
    sim.perform(A, write(DIR, true));
    sim.run_for(Config::default().linger_ms + 500);
    let before = sim.messages;
    for at in [A, B, C].repeat(100) {
        assert_eq!(sim.perform(at, Work::Read(DIR)), 0);
    }
    assert_eq!(sim.messages, before);
}

#[test]
fn becoming_primary_takes_one_round_trip_and_each_update_one() {
    let mut sim = cell(20, 20, Consistency::Synchronized);
    assert_eq!(sim.perform(A, write(DIR, true)), 40 + 41);
    assert_eq!(sim.perform(A, write(DIR, true)), 41);
    assert_eq!(sim.perform(A, write(DIR, false)), 0);
    assert_eq!(sim.perform(A, Work::Read(DIR)), 0);
    sim.perform(A, Work::Commit(DIR));
    // New objects need no claim: one round trip for the directory, and two for each file.
    assert!(fill_directory(&mut sim, 100, 10) <= 21 * 42);
}

#[test]
fn an_update_is_one_message_to_each_peer_and_one_back() {
    let mut sim = cell(2, 2, Consistency::Synchronized);
    sim.perform(A, write(DIR, true));
    let (before, with_entries, begun_ms) = (sim.messages, sim.messages_with_entries, sim.now_ms);
    (0..200).for_each(|_| _ = sim.perform(A, write(DIR, true)));
    let beats_between_others = 2 * ((sim.now_ms - begun_ms) / Config::default().beat_ms + 1);
    assert_eq!(sim.messages_with_entries - with_entries, 200 * 2);
    assert!(sim.messages - before <= 200 * 4 + beats_between_others + 2);
}

#[test]
fn concurrent_updates_share_their_round_trip() {
    let mut sim = cell(20, 20, Consistency::Synchronized);
    sim.perform(A, write(DIR, true));
    (0..100).for_each(|_| _ = sim.submit(A, write(DIR, true)));
    assert!(sim.run_until(43, Sim::is_idle));
}

#[test]
fn a_far_member_costs_a_writer_under_a_fifth_of_its_speed() {
    for mode in [Consistency::Synchronized, Consistency::Ordered] {
        let time_ms = |far_ms| -> u64 {
            let mut sim = cell(1, far_ms, mode);
            (1..=10).map(|dir| fill_directory(&mut sim, dir * 100, 20)).sum()
        };
        let (near_ms, far_ms) = (time_ms(1), time_ms(100));
        assert!(near_ms * 100 >= far_ms * 80, "{near_ms} ms and {far_ms} ms in {mode:?}");
    }
}

#[test]
fn ordered_claims_wait_only_for_the_nearest_majority() {
    assert_eq!(cell(1, 100, Consistency::Ordered).perform(A, write(DIR, true)), 2 + 3);
}
