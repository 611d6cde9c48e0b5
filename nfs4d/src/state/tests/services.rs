//! Clients of a service address, at its holder and at a fileset's.

use fileset::FilesetId;

use super::*;
use crate::{Copies, Holder, ServiceId, Term};

const SERVICE: ServiceId = ServiceId(50);
const AT: (ServiceId, FilesetId) = (SERVICE, FilesetId(1));

fn term(number: u64) -> Term {
    Term { service: SERVICE, number }
}

impl World {
    /// A client that is ready to reclaim.
    fn come_to(&mut self, number: u64) -> Peer {
        assert!(self.state.learn_term(term(number), self.now));
        let origin = Origin {
            service: SERVICE.identity().owner,
            term: Some(term(number)),
            ..origin(1, ROOT)
        };
        let offer = self.state.exchange_id(origin, &owner("a", 1), false, self.now).unwrap();
        self.create_session(offer.client, offer.sequence, CHANNEL).unwrap();
        Peer { id: offer.client, name: "a", boot: 1, minor_version: 1 }
    }

    fn receive(&mut self, front: &World, peer: Peer) -> Result<Peer> {
        let who = front.state.introduction(peer.id, front.now).unwrap();
        let id = self.state.receive_visitor(&origin(1, ROOT).service, &who, self.now)?;
        Ok(Peer { id, ..peer })
    }
}

fn front(w: &World, run: u32) -> World {
    World { state: State::new(Incarnation(run), LEASE, None, w.now), now: w.now, ..World::new() }
}

#[test]
fn a_holder_keeps_back_what_the_last_term_held_until_the_client_has_reclaimed() {
    let w = &mut World::new();
    let (mut old, mut new) = (front(w, 10), front(w, 11));
    let before = old.come_to(1);
    old.done_reclaiming(before);
    let (visitor, rival) = (w.receive(&old, before).unwrap(), w.join("b", 1));
    [FILE, OTHER_FILE]
        .into_iter()
        .for_each(|file| drop(w.hold(visitor, file, bytes(0, 9)).unwrap()));

    let after = new.come_to(2);
    let visitor = w.receive(&new, after).unwrap();
    assert_fails(w.receive(&old, before), Status::Delay);
    assert_fails(w.hold(rival, OTHER_FILE, bytes(0, 0)), Status::Grace);
    w.hold(rival, OTHER_FILE, bytes(10, 10)).unwrap();
    w.reclaim_hold(visitor, FILE, bytes(0, 9)).unwrap();

    new.done_reclaiming(after);
    w.receive(&new, after).unwrap();
    assert_fails(w.hold(rival, FILE, bytes(0, 0)), Status::Denied);
    w.hold(rival, OTHER_FILE, bytes(0, 0)).unwrap();
}

#[test]
fn clients_reclaim_when_another_location_serves_them_and_not_after_a_migration() {
    let w = &mut World::new();
    let peer = w.come_to(1);
    let place = |holder, copies| Place { holder: Some(Holder(holder)), copies };
    for place in [place(1, Copies::None), place(2, Copies::None), place(2, Copies::Writable)] {
        w.state.check_place(AT, place, w.now).unwrap();
    }
    for _ in 0..2 {
        assert_fails(w.state.check_place(AT, place(3, Copies::Writable), w.now), Status::Delay);
    }
    assert!(w.state.is_spent(term(1)));

    let next = w.come_to(2);
    assert_fails(w.renew(peer), Status::StaleClientid);
    w.state.check_place(AT, place(3, Copies::ReadOnly), w.now).unwrap();
    assert_fails(w.state.check_place(AT, place(4, Copies::ReadOnly), w.now), Status::Delay);
    assert_fails(w.renew(next), Status::StaleClientid);
    assert!(!w.state.is_spent(term(2)));
}

#[test]
fn a_lock_that_was_only_said_to_be_reclaimed_is_kept_for_the_real_reclaim() {
    let w = &mut World::new();
    let (first, place) = (w.come_to(1), Place { holder: None, copies: Copies::None });
    w.done_reclaiming(first);
    w.hold(first, FILE, Range::ALL).unwrap();
    let second = w.come_to(2);
    w.state.owe(AT, (Some(second.id), Ipv4Addr::LOCALHOST.into()), w.now).unwrap();
    w.done_reclaiming(second);
    assert_fails(w.state.check_place(AT, place, w.now), Status::Delay);

    w.state.redeem(AT.1, w.now);
    assert_fails(w.renew(second), Status::StaleClientid);
    w.state.check_place(AT, place, w.now).unwrap();
    let third = w.come_to(2);
    w.reclaim_hold(third, FILE, Range::ALL).unwrap();
}

#[test]
fn a_request_that_is_under_way_when_its_client_must_start_over_costs_it_no_lock() {
    let w = &mut World::new();
    let first = w.come_to(1);
    w.done_reclaiming(first);
    let held = w.hold(first, FILE, Range::ALL).unwrap();
    w.state.start_over(first.id, w.now);
    for used in [held.open, held.lock.unwrap()] {
        assert_fails(w.io(used, SHARE_READ), Status::Delay);
    }
    let second = w.come_to(1);
    w.reclaim_hold(second, FILE, Range::ALL).unwrap();
}
