//! One promise a test.

use super::sim::{Sim, Work};
use super::store::Change;
use super::{A, B, C, object, servers};
use crate::{Answer, BadMessage, Config, Consistency, Effect, Intent, Key, Message};
use crate::{Proposal, ServerId, Via, View};

const X: Key = object(1);
const Y: Key = object(2);

fn cell_of(view: View) -> Sim {
    let config = Config {
        window_bytes: 16 << 10,
        tail_bytes: 8 << 10,
        batch_bytes: 4 << 10,
        ..Config::default()
    };
    let mut sim = Sim::new(0, 3, config, view, None);
    settle(&mut sim);
    sim
}

fn cell() -> Sim {
    cell_of(View::new(servers(3), None, Consistency::Synchronized))
}

fn settle(sim: &mut Sim) {
    assert!(sim.run_until(20_000, Sim::is_settled), "{:?}", sim.view);
}

fn write(keys: &[Key]) -> Work {
    Work::Write { keys: keys.to_vec(), stable: true }
}

fn writes_of(sim: &mut Sim, at: ServerId, key: Key) -> usize {
    sim.server(at).host.store().unwrap().history(key).len()
}

#[test]
fn the_role_follows_the_writer_and_ends_when_it_is_idle_and_others_read() {
    let mut sim = cell();
    sim.perform(A, write(&[X]));
    sim.perform(B, write(&[X]));
    assert!(sim.server(A).host.machine.is_primary(X));
    (0..2).for_each(|_| _ = sim.perform(B, write(&[X])));
    assert!(sim.server(B).host.machine.is_primary(X));
    sim.perform(B, write(&[Y]));
    sim.run_for(Config::default().idle_ms + 500);
    assert!(sim.server(B).host.machine.is_primary(X));
    sim.perform(C, Work::Read(Y));
    sim.run_for(500);
    assert!(sim.servers.iter().all(|server| !server.host.machine.is_claimed(X)));
}

#[test]
fn a_busy_primary_keeps_its_role_against_an_occasional_writer() {
    let mut sim = cell();
    for at in [A, B].repeat(10) {
        sim.perform(at, write(&[X]));
        assert!(sim.server(A).host.machine.is_primary(X));
    }
}

#[test]
fn busy_neighbours_do_not_starve_a_far_writer_of_two_objects() {
    let mut sim = cell();
    sim.server(C).delays_ms.fill(50);
    let far = sim.submit(C, write(&[X, Y]));
    while !sim.has_acknowledged(far) {
        assert!(sim.now_ms < 1000);
        sim.submit(A, write(&[X]));
        sim.submit(B, write(&[Y]));
        sim.run_for(2);
    }
}

#[test]
fn a_survey_ends_when_every_member_has_replied() {
    let mut sim = cell();
    let now = sim.clock(A);
    let ticket = sim.server(A).host.machine.ask(now, Intent::Survey, Via::Client);
    for (from, to) in [(A, B), (A, C), (B, A), (C, A)] {
        let message = sim.server(from).host.machine.next_message(now, to).unwrap();
        sim.server(to).host.machine.receive(now, from, message).unwrap();
    }
    let expected = Effect::Answer(ticket, Answer::Surveyed);
    assert!(std::iter::from_fn(|| sim.server(A).host.next_effect()).any(|it| it == expected));
}

#[test]
fn a_cancelled_request_holds_nothing_up() {
    let mut sim = cell();
    let now = sim.clock(A);
    let machine = &mut sim.server(A).host.machine;
    let ticket = machine.ask(now, Intent::Barrier, Via::Client);
    assert!(machine.cancel(now, ticket));
    sim.run_for(60);
    assert!(sim.perform(B, write(&[X])) < 10);
}

#[test]
fn without_a_majority_nothing_is_acknowledged() {
    let mut sim = cell();
    sim.perform(A, write(&[X]));
    sim.cut_power(B, 30_000);
    sim.cut_power(C, 30_000);
    let stable = sim.submit(A, write(&[X]));
    sim.run_for(Config::default().lease_ms);
    let unstable = sim.submit(A, Work::Write { keys: vec![X], stable: false });
    sim.run_for(25_000);
    assert!(!sim.has_acknowledged(stable) && !sim.has_acknowledged(unstable));
    assert!(sim.run_until(10_000, Sim::is_idle));
    assert!(sim.has_acknowledged(stable) && sim.has_acknowledged(unstable));
}

#[test]
fn a_cut_off_location_serves_reads_only_in_ordered() {
    for (mode, serves) in [(Consistency::Ordered, true), (Consistency::Synchronized, false)] {
        let mut sim = cell_of(View::new(servers(3), None, mode));
        sim.isolate(C, 10_000);
        sim.run_for(3000);
        let read = sim.submit(C, Work::Read(X));
        sim.run_for(3000);
        assert_eq!(sim.has_acknowledged(read), serves);
    }
}

#[test]
fn writes_resume_within_two_seconds_of_losing_their_primary() {
    let three = View::new(servers(3), None, Consistency::Synchronized);
    for view in [three, View::new(servers(2), Some(C), Consistency::Synchronized)] {
        let mut sim = cell_of(view);
        sim.perform(A, write(&[X]));
        sim.cut_power(A, 60_000);
        assert!(sim.perform(B, write(&[X, Y])) < 2000);
        assert_eq!(writes_of(&mut sim, B, X), 2);
    }
}

#[test]
fn a_lost_unstable_write_changes_the_verifier() {
    let mut sim = cell();
    sim.perform(A, write(&[X]));
    sim.isolate(A, 3000);
    sim.perform(A, Work::Write { keys: vec![X], stable: false });
    sim.run_for(5000);
    sim.perform(A, Work::Commit(X));
    let [.., written, committed] = sim.history.as_slice() else { panic!("no history") };
    assert_eq!((written.seen.len(), committed.seen.len()), (2, 1));
    assert_ne!(written.epoch, committed.epoch);
    assert_eq!(sim.copies, 1);
}

#[test]
fn a_returning_location_needs_a_copy_only_if_the_tail_is_too_short() {
    for (missed, copies) in [(3, 0), (100, 1)] {
        let mut sim = cell();
        sim.cut_power(C, 4000);
        (0..missed).for_each(|_| _ = sim.perform(A, write(&[X])));
        assert_eq!(sim.view.members, [A, B].into());
        settle(&mut sim);
        assert_eq!((sim.copies, writes_of(&mut sim, C, X)), (copies, missed));
    }
}

#[test]
fn after_a_total_power_cut_each_stream_comes_from_whoever_has_most() {
    let mut sim = cell();
    sim.perform(A, write(&[X]));
    sim.perform(B, write(&[Y]));
    sim.run_for(10);
    sim.cut_link(A, B, 20);
    sim.cut_link(B, A, 20);
    sim.server(C).sync_ms = 100;
    sim.submit(A, write(&[X]));
    sim.submit(B, write(&[Y]));
    sim.run_for(10);
    assert_eq!((writes_of(&mut sim, A, Y), writes_of(&mut sim, B, X)), (1, 1));
    [A, B, C].into_iter().for_each(|at| sim.cut_power(at, 100));
    sim.run_for(200);
    settle(&mut sim);
    assert_eq!((writes_of(&mut sim, C, X), writes_of(&mut sim, C, Y), sim.copies), (2, 2, 0));
}

#[test]
fn nothing_is_applied_on_top_of_an_update_that_was_never_agreed() {
    let mut sim = cell();
    sim.perform(C, write(&[X]));
    sim.isolate(C, 60_000);
    sim.submit(C, write(&[X]));
    sim.perform(A, write(&[X, Y]));
    // `C` is brought in while the holders cannot compare their copies.
    sim.server(B).sync_ms = 600;
    for other in [A, B] {
        sim.cut_link(C, other, 0);
        sim.cut_link(other, C, 0);
    }
    let epoch = sim.view.epoch;
    assert!(sim.decide(&Proposal::Reform { epoch, members: servers(3), witnessed: false }));
    settle(&mut sim);
    assert_eq!((sim.copies, writes_of(&mut sim, C, X)), (1, 2));
}

#[test]
fn a_member_that_lost_its_disk_is_copied_anew() {
    let mut sim = cell();
    sim.perform(A, write(&[X]));
    sim.cut_power(B, 100);
    sim.server(B).host.erase();
    settle(&mut sim);
    assert_eq!((sim.copies, writes_of(&mut sim, B, X)), (1, 1));
}

/// The simulation itself checks the bound on memory, after every event.
#[test]
fn a_slow_member_shows_as_lag_and_is_dropped_until_it_keeps_up() {
    let mut sim = cell();
    sim.server(C).sync_ms = 8000;
    (0..10).for_each(|_| _ = sim.perform(A, write(&[X])));
    let [a, b, c] = [A, B, C].map(|it| sim.server(it).host.machine.durable().unwrap().clone());
    assert!(b.behind(&a) == 0 && c.behind(&a) >= 10, "{a:?} {b:?} {c:?}");
    for _ in 0..1000 {
        sim.perform(A, write(&[X]));
        sim.run_for(30);
    }
    assert_eq!((sim.view.epoch.0, &sim.view.members), (2, &[A, B].into()));
    assert!(sim.server(A).host.tail.len() < 100);
    sim.server(C).sync_ms = 1;
    settle(&mut sim);
}

#[test]
fn two_members_that_cannot_meet_do_not_keep_ousting_each_other() {
    let mut sim = cell();
    sim.cut_link(A, B, 60_000);
    sim.run_for(30_000);
    assert_eq!((sim.view.epoch.0, sim.view.members.len()), (2, 2));
}

#[test]
fn a_fileset_grows_and_moves_under_load() {
    let mut sim = cell_of(View::new(servers(1), None, Consistency::Synchronized));
    let consistency = Proposal::SetConsistency(Consistency::Ordered);
    for (at, change) in [
        (A, Proposal::Place(B)),
        (A, Proposal::Place(C)),
        (B, Proposal::Unplace(A)),
        (B, consistency),
        (C, Proposal::SetWitness(Some(A))),
    ] {
        assert!(sim.decide(&change));
        for _ in 0..100 {
            sim.run_for(10);
            assert!(sim.perform(at, write(&[X])) < 100, "after {change:?}");
        }
        assert_eq!(sim.view.members, sim.view.locations);
    }
    settle(&mut sim);
    assert_eq!(writes_of(&mut sim, B, X), 500);
}

/// A message from `A` to `B` with a claim in it.
fn claim_message(sim: &mut Sim) -> Message<Change> {
    let now = sim.clock(A);
    let machine = &mut sim.server(A).host.machine;
    machine.ask(now, Intent::Write(vec![X]), Via::Client);
    machine.next_message(now, B).unwrap()
}

#[test]
fn a_bad_message_is_refused() {
    let mut sim = cell();
    let (good, now) = (claim_message(&mut sim), sim.clock(B));
    let machine = &mut sim.server(B).host.machine;
    let newer = Message { version: 2, ..good.clone() };
    assert_eq!(machine.receive(now, A, newer), Err(BadMessage::Version(2)));
    assert_eq!(machine.receive(now, B, good.clone()), Err(BadMessage::Stranger(B)));
    let mut gapped = good.clone();
    gapped.entries[0].stamp.number += 1;
    assert_eq!(machine.receive(now, A, gapped), Err(BadMessage::Entry));
    assert!(!machine.is_claimed(X));
    let text = serde_json::to_string(&good).unwrap();
    assert_eq!(machine.receive(now, A, serde_json::from_str(&text).unwrap()), Ok(()));
    assert!(machine.is_claimed(X));
}

#[test]
fn no_number_in_a_message_causes_a_panic() {
    let mut sim = cell();
    sim.perform(A, write(&[Y]));
    let (mut message, now) = (claim_message(&mut sim), sim.clock(B));
    message.pull = message.report.as_ref().map(|report| report.applied.clone());
    let text = serde_json::to_string(&message).unwrap();
    let mut accepted = 0;
    for (index, _) in text.match_indices(|it: char| it.is_ascii_digit()) {
        for digits in ["0", "1", "2", "7", &u64::MAX.to_string()] {
            let changed = format!("{}{digits}{}", &text[..index], &text[index + 1..]);
            let Ok(changed) = serde_json::from_str(&changed) else { continue };
            let mut machine = sim.server(B).host.machine.clone();
            accepted += usize::from(machine.receive(now, A, changed).is_ok());
            machine.tick(now.plus(500));
            assert!(machine.next_message(now.plus(500), A).is_some());
            assert!(machine.durable().is_some());
        }
    }
    assert!(accepted > 50);
}

#[test]
fn a_holder_whose_disk_is_older_within_the_epoch_is_copied_again() {
    let mut sim = cell();
    sim.perform(A, write(&[X]));
    sim.run_for(500);
    let older = sim.server(B).host.save_disk();
    (0..200).for_each(|_| _ = sim.perform(A, write(&[X])));
    sim.run_for(500);
    sim.cut_power(B, 10);
    sim.server(B).host.replace_disk(older);
    sim.run_for(100);
    settle(&mut sim);
    assert_eq!((writes_of(&mut sim, B, X), sim.copies), (201, 1));
}

#[test]
fn an_emptied_holder_and_a_stale_copy_wait_for_the_intact_one() {
    let mut sim = cell();
    sim.cut_power(C, 5000);
    sim.perform(A, write(&[X]));
    assert!(sim.run_until(4000, |sim| sim.view.goes_on_without(C)));
    sim.perform(A, write(&[X]));
    sim.cut_power(A, 15_000);
    sim.cut_power(B, 10);
    sim.server(B).host.replace_disk(Default::default());
    assert!(!sim.run_until(14_000, |sim| sim.view.goes_on_without(A)));
    settle(&mut sim);
    assert_eq!([A, B, C].map(|at| writes_of(&mut sim, at, X)), [2; 3]);
}
