//! Reclaiming after the server has crashed.

use super::*;

const HELD: Range = bytes(10, 19);

/// `a` holds [`HELD`] of [`FILE`] when the server crashes, and `b` arrives first afterwards.
fn crash_under_a_lock(w: &mut World, minor: u32) -> (Peer, Peer) {
    let a = w.join("a", minor);
    w.hold(a, FILE, HELD).unwrap();
    w.crash();
    (a, w.join("b", minor))
}

#[test]
fn only_what_was_held_waits_and_only_until_it_is_reclaimed() {
    on_both(|w, minor| {
        let (a, b) = crash_under_a_lock(w, minor);
        w.hold(b, OTHER_FILE, Range::ALL).unwrap();
        w.hold(b, FILE, bytes(20, 29)).unwrap();
        assert_fails(w.hold(b, FILE, bytes(19, 19)), Status::Grace);
        let a = w.come_back(a);
        let mut held = w.reclaim_hold(a, FILE, HELD).unwrap();
        assert_fails(w.hold(b, FILE, HELD), Status::Denied);
        w.unlock(&mut held, HELD).unwrap();
        assert!(w.hold(b, FILE, HELD).is_ok());
    });
}

#[test]
fn ids_from_before_the_crash_are_stale() {
    let mut w = World::new();
    let a = w.join("a", 0);
    let open = w.open(a, FILE, READ).unwrap().open;
    w.crash();
    w.join("b", 0);
    assert_fails(w.renew(a), Status::StaleClientid);
    assert_fails(w.io(open, SHARE_READ), Status::StaleStateid);
}

#[test]
fn a_deny_open_keeps_out_only_what_it_denied() {
    on_both(|w, minor| {
        let a = w.join("a", minor);
        w.open(a, FILE, SOLE_WRITER).unwrap();
        w.crash();
        let b = w.join("b", minor);
        w.open(b, FILE, READ).unwrap();
        assert_fails(w.open(b, FILE, WRITE), Status::Grace);
        assert_fails(w.io(b.presenting(ANONYMOUS, FILE), SHARE_WRITE), Status::Grace);
        let a = w.come_back(a);
        w.reclaim(a, FILE, SOLE_WRITER).unwrap();
        assert_fails(w.open(b, FILE, WRITE), Status::ShareDenied);
    });
}

#[test]
fn nothing_is_reclaimed_that_was_not_held() {
    on_both(|w, minor| {
        let newcomer = w.establish("first run", 0, minor);
        assert_fails(w.reclaim(newcomer, FILE, READ), Status::NoGrace);
        let (a, _) = crash_under_a_lock(w, minor);
        let (a, thief) = (w.come_back(a), w.establish("thief", 0, minor));
        assert_fails(w.reclaim_hold(thief, FILE, HELD), Status::ReclaimBad);
        assert_fails(w.reclaim_hold(a, FILE, bytes(10, 20)), Status::ReclaimBad);
        assert_fails(w.reclaim(a, OTHER_FILE, SOLE_WRITER), Status::ReclaimBad);
    });
}

#[test]
fn a_client_with_sessions_reclaims_first_and_gives_up_the_rest() {
    let mut w = World::new();
    let (a, b) = crash_under_a_lock(&mut w, 1);
    let a = w.come_back(a);
    assert_fails(w.open(a, OTHER_FILE, READ), Status::Grace);
    w.done_reclaiming(a);
    assert_fails(w.state.reclaim_complete(a.id), Status::CompleteAlready);
    assert_fails(w.reclaim(a, FILE, BOTH), Status::NoGrace);
    assert!(w.hold(b, FILE, HELD).is_ok());
}

/// The first edge condition of RFC 7530, 9.6.3.4.
#[test]
fn a_lock_lost_before_the_crash_is_not_given_back() {
    on_both(|w, minor| {
        let (a, b) = (w.join("a", minor), w.join("b", minor));
        w.hold(a, FILE, HELD).unwrap();
        w.pass(LEASE + SECOND);
        let taken = w.hold(b, FILE, HELD).unwrap();
        w.close(&taken).unwrap();
        w.crash();
        let a = w.come_back(a);
        assert_fails(w.reclaim_hold(a, FILE, HELD), Status::ReclaimBad);
    });
}

#[test]
fn a_deny_open_lost_before_the_crash_is_not_given_back() {
    let intrusions: [fn(&mut World, Peer) -> Result<()>; 2] = [
        |w, b| w.open(b, FILE, WRITE).map(drop),
        |w, b| w.io(b.presenting(ANONYMOUS, FILE), SHARE_WRITE),
    ];
    for intrude in intrusions {
        on_both(|w, minor| {
            let (a, b) = (w.join("a", minor), w.join("b", minor));
            w.open(a, FILE, SOLE_WRITER).unwrap();
            w.pass(LEASE + SECOND);
            intrude(w, b).unwrap();
            w.crash();
            let a = w.come_back(a);
            assert_fails(w.reclaim(a, FILE, SOLE_WRITER), Status::ReclaimBad);
        });
    }
}

#[test]
fn an_open_lost_to_a_deny_open_does_not_displace_it() {
    on_both(|w, minor| {
        let (a, b) = (w.join("a", minor), w.join("b", minor));
        w.open(a, FILE, WRITE).unwrap();
        w.pass(LEASE + SECOND);
        w.open(b, FILE, SOLE_WRITER).unwrap();
        w.crash();
        let (a, b) = (w.come_back(a), w.come_back(b));
        assert_fails(w.reclaim(a, FILE, WRITE), Status::ReclaimConflict);
        assert!(w.reclaim(b, FILE, SOLE_WRITER).is_ok());
    });
}

#[test]
fn a_deny_open_closed_just_before_the_crash_stops_no_reclaim() {
    on_both(|w, minor| {
        let (a, b) = (w.join("a", minor), w.join("b", minor));
        let denying = w.open(a, FILE, SOLE_WRITER).unwrap();
        w.close(&denying).unwrap();
        w.open(b, FILE, WRITE).unwrap();
        w.crash();
        let b = w.come_back(b);
        assert!(w.reclaim(b, FILE, WRITE).is_ok());
    });
}

/// The second edge condition of RFC 7530, 9.6.3.4.
#[test]
fn a_lock_lost_between_two_crashes_is_not_given_back() {
    on_both(|w, minor| {
        let (a, b) = crash_under_a_lock(w, minor);
        w.pass(LEASE);
        let taken = w.hold(b, FILE, HELD).unwrap();
        w.close(&taken).unwrap();
        w.crash();
        let a = w.come_back(a);
        assert_fails(w.reclaim_hold(a, FILE, HELD), Status::ReclaimBad);
    });
}

#[test]
fn a_second_crash_in_the_middle_of_reclaiming_loses_nothing() {
    on_both(|w, minor| {
        let a = w.join("a", minor);
        w.hold(a, OTHER_FILE, HELD).unwrap();
        w.hold(a, FILE, HELD).unwrap();
        w.crash();
        let a = w.come_back(a);
        w.reclaim_hold(a, FILE, bytes(10, 14)).unwrap();
        w.pass(LEASE / 2);
        w.crash();
        w.pass(LEASE - SECOND);
        let (a, b) = (w.come_back(a), w.join("b", minor));
        for file in [FILE, OTHER_FILE] {
            assert_fails(w.hold(b, file, bytes(19, 19)), Status::Grace);
            assert!(w.reclaim_hold(a, file, HELD).is_ok());
        }
    });
}

#[test]
fn a_late_holder_gets_back_what_nobody_asked_for() {
    on_both(|w, minor| {
        let (a, idle) = (w.join("a", minor), w.join("idle", minor));
        w.hold(a, OTHER_FILE, HELD).unwrap();
        w.hold(a, FILE, HELD).unwrap();
        w.crash();
        w.pass(LEASE * 10);
        let b = w.join("b", minor);
        w.hold(b, FILE, HELD).unwrap();
        let (a, idle) = (w.come_back(a), w.come_back(idle));
        assert_fails(w.reclaim_hold(a, FILE, HELD), Status::ReclaimConflict);
        assert!(w.reclaim_hold(a, OTHER_FILE, HELD).is_ok());
        assert_fails(w.reclaim(idle, FILE, READ), Status::NoGrace);
    });
}

#[test]
fn nobody_waits_for_a_holder_that_has_rebooted() {
    on_both(|w, minor| {
        let (a, b) = crash_under_a_lock(w, minor);
        let a = w.reboot(a);
        assert_fails(w.reclaim_hold(a, FILE, HELD), Status::ReclaimBad);
        assert!(w.hold(b, FILE, HELD).is_ok());
    });
}

#[test]
fn a_lock_taken_again_straight_after_a_reboot_survives() {
    on_both(|w, minor| {
        let a = w.join("a", minor);
        let held = w.hold(a, FILE, HELD).unwrap();
        w.close(&held).unwrap();
        let a = w.reboot(a);
        w.done_reclaiming(a);
        w.hold(a, FILE, HELD).unwrap();
        w.crash();
        let a = w.come_back(a);
        assert!(w.reclaim_hold(a, FILE, HELD).is_ok());
    });
}

#[test]
fn a_shorter_lease_does_not_cut_the_wait_for_holders() {
    on_both(|w, minor| {
        let a = w.join("a", minor);
        w.hold(a, FILE, HELD).unwrap();
        w.crash_to_lease(SECOND);
        w.pass(LEASE - SECOND);
        let b = w.join("b", minor);
        assert_fails(w.hold(b, FILE, HELD), Status::Grace);
    });
}
