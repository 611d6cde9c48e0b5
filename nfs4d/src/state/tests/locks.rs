//! Byte-range locks.

use nfs4_proto::LockType;

use super::*;

#[test]
fn locks_conflict_when_they_overlap_and_one_is_exclusive() {
    for (held, wanted, range, expected) in [
        (Shared, Shared, bytes(10, 19), Ok(())),
        (Shared, Exclusive, bytes(19, 30), Err(Status::Denied)),
        (Exclusive, Shared, bytes(0, 10), Err(Status::Denied)),
        (Exclusive, Exclusive, bytes(0, 9), Ok(())),
        (Exclusive, Exclusive, bytes(20, u64::MAX), Ok(())),
    ] {
        on_both(|w, minor| {
            let a = w.join("a", minor);
            let [mut one, mut other] =
                ["one", "other"].map(|name| w.open_as(a, a.opener(name, BOTH), FILE).unwrap());
            w.lock(&mut one, held, bytes(10, 19)).unwrap();
            assert_eq!(
                w.lock(&mut other, wanted, range),
                expected,
                "{held:?} {wanted:?} {range:?}"
            );
        });
    }
}

#[test]
fn a_denial_names_the_part_of_the_lock_that_is_left() {
    on_both(|w, minor| {
        let (a, b) = (w.join("a", minor), w.join("b", minor));
        let mut held = w.hold(a, FILE, Range::ALL).unwrap();
        w.unlock(&mut held, bytes(10, 19)).unwrap();
        w.lock(&mut held, Shared, bytes(0, 4)).unwrap();
        let mut test = |peer: Peer, range| {
            let denied = w.state.test_lock(peer.id, b"owner", FILE, (Exclusive, range), w.now);
            denied.unwrap().map(|d| (d.kind, d.offset, d.length, ClientId(d.owner.client_id)))
        };
        let shown = if minor == 0 { ClientId(0) } else { a.id };
        assert_eq!(test(b, bytes(0, 0)), Some((LockType::Read, 0, 5, shown)));
        assert_eq!(test(b, bytes(9, 19)), Some((LockType::Write, 5, 5, shown)));
        assert_eq!(test(b, bytes(10, 20)), Some((LockType::Write, 20, u64::MAX, shown)));
        assert_eq!((test(b, bytes(10, 19)), test(a, Range::ALL)), (None, None));
    });
}

#[test]
fn a_lock_needs_an_open_with_its_access() {
    on_both(|w, minor| {
        let a = w.join("a", minor);
        let mut reader = w.open(a, FILE, READ).unwrap();
        assert_fails(w.lock(&mut reader, Exclusive, Range::ALL), Status::Openmode);
        assert_eq!(w.lock(&mut reader, Shared, Range::ALL), Ok(()));
        assert_fails(w.io(reader.lock.unwrap(), SHARE_WRITE), Status::Openmode);
    });
}

#[test]
fn closing_ends_the_locks() {
    on_both(|w, minor| {
        let (a, b) = (w.join("a", minor), w.join("b", minor));
        let held = w.hold(a, FILE, Range::ALL).unwrap();
        assert_fails(w.state.close(held.lock.unwrap(), w.now), Status::BadStateid);
        w.close(&held).unwrap();
        assert_fails(w.io(held.lock.unwrap(), SHARE_READ), Status::BadStateid);
        assert!(w.hold(b, FILE, Range::ALL).is_ok());
    });
}

#[test]
fn a_lock_stateid_is_let_go_only_without_locks() {
    on_both(|w, minor| {
        let a = w.join("a", minor);
        let mut held = w.hold(a, FILE, Range::ALL).unwrap();
        let let_go = |w: &mut World, held: &Handle| match minor {
            0 => w.state.release_lock_owner(a.id, b"owner", w.now),
            _ => w.state.free_stateid(a.id, held.lock.unwrap().stateid),
        };
        assert_fails(let_go(w, &held), Status::LocksHeld);
        w.unlock(&mut held, Range::ALL).unwrap();
        assert_eq!(let_go(w, &held), Ok(()));
        assert_fails(w.lock(&mut held, Shared, Range::ALL), Status::BadStateid);
    });
}

#[test]
fn a_busy_locker_costs_few_writes_of_the_journal() {
    on_both(|w, minor| {
        let a = w.join("a", minor);
        let mut held = w.open(a, FILE, BOTH).unwrap();
        for byte in 0..1000 {
            w.lock(&mut held, Exclusive, bytes(byte, byte)).unwrap();
            w.unlock(&mut held, bytes(byte, byte)).unwrap();
            w.pass(SECOND / 100);
        }
        assert_eq!(w.journal_writes, 2);
        w.pass(SECOND);
        assert!(w.journal.is_empty());
    });
}
