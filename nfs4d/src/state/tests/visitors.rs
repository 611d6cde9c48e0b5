//! Clients whose state has come from another server.

use fileset::FilesetId;

use super::*;

const FILESET: FilesetId = FilesetId(1);

/// A server with another lease, on the same clock.
fn other_server(w: &World, lease: Duration) -> World {
    let state = State::new(Incarnation(1000), lease, None, w.now);
    World { state, now: w.now, ..World::new() }
}

fn hand_over(from: &World, to: &mut World) {
    let service = origin(0, ROOT).service;
    for packed in from.state.pack_opens(&[FILE].into(), from.now) {
        to.state.unpack_opens((FILESET, &service), &packed, to.now).unwrap();
    }
    to.state.welcome(FILESET, to.now);
}

#[test]
fn of_two_runs_of_a_client_the_later_prevails() {
    on_both(|w, minor| {
        let mut source = other_server(w, LEASE);
        let dead = source.join("a", minor);
        source.hold(dead, FILE, Range::ALL).unwrap();
        [&mut source, w].into_iter().for_each(|it| it.pass(SECOND));
        let (live, rival) = (w.reboot(dead), w.join("b", minor));
        w.done_reclaiming(live);
        w.hold(live, OTHER_FILE, Range::ALL).unwrap();
        hand_over(&source, w);
        assert_fails(w.hold(rival, OTHER_FILE, Range::ALL), Status::Denied);
        let held = w.hold(rival, FILE, bytes(0, 0)).unwrap();
        w.close(&held).unwrap();

        [&mut source, w].into_iter().for_each(|it| it.pass(SECOND));
        let newest = source.reboot(live);
        source.done_reclaiming(newest);
        source.hold(newest, FILE, Range::ALL).unwrap();
        hand_over(&source, w);
        assert_fails(w.hold(rival, FILE, Range::ALL), Status::Denied);
        w.hold(rival, OTHER_FILE, Range::ALL).unwrap();
    });
}

#[test]
fn a_client_keeps_the_longer_lease_that_it_was_told() {
    for minor in [0, 1] {
        let mut source = World::new();
        let (mut w, a) = (other_server(&source, LEASE / 3), source.join("a", minor));
        source.hold(a, FILE, Range::ALL).unwrap();
        hand_over(&source, &mut w);
        w.pass(LEASE);
        let rival = w.join("b", minor);
        assert_fails(w.hold(rival, FILE, Range::ALL), Status::Denied);
        w.pass(SECOND);
        w.hold(rival, FILE, Range::ALL).unwrap();
    }
}

#[test]
fn another_principal_cannot_take_a_visitors_name() {
    let mut source = World::new();
    let (mut w, a) = (other_server(&source, LEASE), source.join("a", 0));
    source.hold(a, FILE, Range::ALL).unwrap();
    hand_over(&source, &mut w);
    assert_fails(w.set_client_id(STRANGER, owner("a", 1)), Status::ClidInuse);
}

#[test]
fn who_depends_on_a_server_is_unknown_for_a_lease_after_its_restart() {
    let mut w = World::new();
    assert_eq!(w.state.dependents(w.now), Some(Vec::new()));
    w.crash();
    w.pass(LEASE - SECOND);
    assert_eq!(w.state.dependents(w.now), None);
    w.pass(SECOND);
    assert_eq!(w.state.dependents(w.now), Some(Vec::new()));
}

#[test]
fn a_client_is_not_sent_on_before_it_has_reclaimed() {
    on_both(|w, minor| {
        let a = w.join("a", minor);
        w.hold(a, FILE, Range::ALL).unwrap();
        w.crash();
        let a = w.come_back(a);
        assert!(w.state.is_about_to_reclaim(a.id, w.now));
        w.reclaim_hold(a, FILE, Range::ALL).unwrap();
        w.done_reclaiming(a);
        w.pass(2 * SECOND);
        assert!(!w.state.is_about_to_reclaim(a.id, w.now));
    });
}
