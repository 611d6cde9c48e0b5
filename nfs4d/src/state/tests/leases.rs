//! What silence costs a client.

use super::*;

#[test]
fn a_lock_is_safe_for_a_lease_after_any_use() {
    on_both(|w, minor| {
        let (a, b) = (w.join("a", minor), w.join("b", minor));
        let held = w.hold(a, FILE, Range::ALL).unwrap();
        for _ in 0..3 {
            w.pass(LEASE);
            assert_fails(w.hold(b, FILE, Range::ALL), Status::Denied);
            w.io(held.open, SHARE_READ).unwrap();
        }
    });
}

#[test]
fn a_lapsed_client_keeps_what_nobody_asked_for() {
    on_both(|w, minor| {
        let (a, b) = (w.join("a", minor), w.join("b", minor));
        let held = w.hold(a, FILE, bytes(0, 9)).unwrap();
        w.pass(LEASE + COURTESY);
        w.hold(b, FILE, bytes(10, 19)).unwrap();
        assert_eq!(w.io(held.lock.unwrap(), SHARE_WRITE), Ok(()));
        assert_fails(w.hold(b, FILE, bytes(9, 9)), Status::Denied);
    });
}

#[test]
fn a_lapsed_client_in_the_way_loses_everything() {
    on_both(|w, minor| {
        let (a, b) = (w.join("a", minor), w.join("b", minor));
        w.hold(a, FILE, Range::ALL).unwrap();
        let unrelated = w.open(a, OTHER_FILE, READ).unwrap();
        w.pass(LEASE + SECOND);
        w.hold(b, FILE, Range::ALL).unwrap();
        let lost = if minor == 0 { Status::Expired } else { Status::BadStateid };
        assert_fails(w.io(unrelated.open, SHARE_READ), lost);
        assert_fails(w.renew(a), Status::Expired);
        assert_eq!(w.retained_files(), 1);
    });
}

#[test]
fn an_unconfirmed_client_gets_no_courtesy() {
    let mut w = World::new();
    let offer = w.exchange_id(ROOT, owner("a", 0)).unwrap();
    w.pass(LEASE + SECOND);
    assert_fails(w.create_session(offer.client, offer.sequence, CHANNEL), Status::StaleClientid);
}

#[test]
fn an_operator_sees_who_holds_what() {
    let mut w = World::new();
    let a = w.join("a", 1);
    let mut held = w.hold(a, FILE, bytes(0, 0)).unwrap();
    w.lock(&mut held, Shared, bytes(5, 5)).unwrap();
    w.exchange_id(ROOT, owner("unconfirmed", 0)).unwrap();
    w.pass(SECOND);
    let (name, address) = (b"a".to_vec(), Ipv4Addr::LOCALHOST.into());
    let expected = ClientSummary {
        service: None,
        name,
        address,
        minor_version: 1,
        delegations: 0,
        silent_for: SECOND,
        opens: 1,
        locks: 2,
        is_forwarded: false,
    };
    assert_eq!(w.state.clients(w.now), [expected]);
}
