//! Getting, keeping and losing a client id.

use super::*;

#[test]
fn a_client_id_is_of_no_use_until_it_is_confirmed() {
    let mut w = World::new();
    let offer = w.set_client_id(ROOT, owner("a", 0)).unwrap();
    let id = ClientId(offer.client_id);
    assert_fails(w.state.renew(id, w.now), Status::StaleClientid);
    let guessed = ClientConfirmation { verifier: [0; 8], ..offer };
    assert_fails(w.state.confirm_client_id(ROOT, guessed, w.now), Status::StaleClientid);
    assert_fails(w.state.confirm_client_id(STRANGER, offer, w.now), Status::ClidInuse);
    for _retry in 0..2 {
        assert_eq!(w.state.confirm_client_id(ROOT, offer, w.now), Ok(()));
    }
    assert_eq!(w.state.renew(id, w.now), Ok(()));
}

#[test]
fn a_second_offer_voids_the_first() {
    let mut w = World::new();
    let [first, second] = [0, 0].map(|boot| w.set_client_id(ROOT, owner("a", boot)).unwrap());
    assert_fails(w.state.confirm_client_id(ROOT, first, w.now), Status::StaleClientid);
    assert_eq!(w.state.confirm_client_id(ROOT, second, w.now), Ok(()));
    let [first, second] = [0, 0].map(|boot| w.exchange_id(ROOT, owner("a", boot)).unwrap());
    assert_fails(w.create_session(first.client, first.sequence, CHANNEL), Status::StaleClientid);
    assert!(w.create_session(second.client, second.sequence, CHANNEL).is_ok());
    w.assert_drains();
}

#[test]
fn a_client_that_introduces_itself_again_keeps_its_id_and_state() {
    on_both(|w, minor| {
        let a = w.join("a", minor);
        let held = w.hold(a, FILE, Range::ALL).unwrap();
        assert_eq!(w.come_back(a).id, a.id);
        assert_eq!(w.io(held.lock.unwrap(), SHARE_WRITE), Ok(()));
    });
}

#[test]
fn a_rebooted_client_loses_its_state_when_its_new_id_is_confirmed() {
    on_both(|w, minor| {
        let (a, b) = (w.join("a", minor), w.join("b", minor));
        w.hold(a, FILE, Range::ALL).unwrap();
        w.set_client_id(ROOT, owner("a", 1)).unwrap();
        w.exchange_id(ROOT, owner("a", 1)).unwrap();
        assert_fails(w.hold(b, FILE, Range::ALL), Status::Denied);
        assert_ne!(w.reboot(a).id, a.id);
        assert!(w.hold(b, FILE, Range::ALL).is_ok());
    });
}

#[test]
fn a_name_in_use_is_refused_to_another_principal_until_its_lease_ends() {
    on_both(|w, minor| {
        let claim = |w: &mut World| match minor {
            0 => w.set_client_id(STRANGER, owner("a", 0)).map(drop),
            _ => w.exchange_id(STRANGER, owner("a", 0)).map(drop),
        };
        let a = w.join("a", minor);
        w.open(a, FILE, READ).unwrap();
        assert_fails(claim(w), Status::ClidInuse);
        w.pass(LEASE + SECOND);
        assert_eq!(claim(w), Ok(()));
    });
}

#[test]
fn one_name_is_two_clients_with_and_without_sessions() {
    let mut w = World::new();
    let (old, new) = (w.join("a", 0), w.join("a", 1));
    let held = w.hold(old, FILE, Range::ALL).unwrap();
    assert_fails(w.hold(new, FILE, Range::ALL), Status::Denied);
    assert_fails(w.io(new.presenting(held.open.stateid, FILE), SHARE_READ), Status::BadStateid);
    assert_fails(w.state.renew_without_session(new.id, w.now), Status::StaleClientid);
    assert_fails(w.create_session(old.id, 1, CHANNEL), Status::StaleClientid);
}

#[test]
fn an_update_needs_the_same_confirmed_client() {
    let mut w = World::new();
    let a = w.join("a", 1);
    let mut update = |principal, owner| {
        let offer = w.state.exchange_id(origin(1, principal), &owner, true, w.now)?;
        Ok((offer.client, offer.confirmed))
    };
    assert_eq!(update(ROOT, owner("a", 0)), Ok((a.id, true)));
    assert_eq!(update(ROOT, owner("b", 0)), Err(Status::Noent));
    assert_eq!(update(ROOT, owner("a", 1)), Err(Status::NotSame));
    assert_eq!(update(STRANGER, owner("a", 0)), Err(Status::Perm));
}

#[test]
fn a_session_is_created_exactly_once() {
    let mut w = World::new();
    let offer = w.exchange_id(ROOT, owner("a", 0)).unwrap();
    let mut create = |sequence| w.create_session(offer.client, sequence, CHANNEL);
    assert_fails(create(offer.sequence - 1), Status::SeqMisordered);
    let first = create(offer.sequence).unwrap();
    assert_eq!(create(offer.sequence), Ok(first.clone()));
    assert_fails(create(offer.sequence + 2), Status::SeqMisordered);
    assert_ne!(create(offer.sequence + 1).unwrap().session, first.session);
    assert_eq!(w.state.sessions.len(), 2);
}

#[test]
fn only_a_client_without_sessions_or_opens_is_destroyed() {
    let mut w = World::new();
    let a = w.join("a", 1);
    assert_fails(w.state.destroy_client(a.id), Status::ClientidBusy);
    let (open, session) = (w.open(a, FILE, READ).unwrap(), w.state.clients[&a.id].sessions[0]);
    assert_fails(w.state.destroy_session(&session, ConnectionId(2)), Status::ConnNotBoundToSession);
    w.state.destroy_session(&session, CONNECTION).unwrap();
    assert_fails(w.state.destroy_client(a.id), Status::ClientidBusy);
    w.close(&open).unwrap();
    assert_eq!(w.state.destroy_client(a.id), Ok(()));
    assert_fails(w.state.destroy_client(a.id), Status::StaleClientid);
}

#[test]
fn a_client_with_a_ticket_can_be_neither_shut_out_nor_replaced_by_one_without() {
    const PROVED: Principal = Principal::Kerberos(1);
    let mut w = World::new();
    let squatter = w.join("name", 1);
    let visitor = w.state.introduction(squatter.id, w.now).unwrap();
    let id = w.exchange_id(PROVED, owner("name", 1)).unwrap().client;
    assert_fails(w.create_session(id, 1, CHANNEL), Status::ClidInuse);
    w.state.confirm_client(id, w.now);
    let proved = w.done_reclaiming(Peer { id, ..squatter });
    w.open(proved, FILE, READ).unwrap();
    assert_fails(w.exchange_id(ROOT, owner("name", 2)), Status::ClidInuse);
    let service = origin(1, ROOT).service;
    assert_fails(w.state.receive_visitor(&service, &visitor, w.now), Status::Access);
}

#[test]
fn an_address_that_guesses_client_ids_must_wait_even_with_the_right_one() {
    let mut w = World::new();
    let (id, address) = (w.join("a", 0).id, Ipv4Addr::LOCALHOST.into());
    assert!((0..100).all(|_| w.state.admit_guess(address, id)));
    let admitted = (1..100).filter(|step| w.state.admit_guess(address, ClientId(id.0 ^ step)));
    assert_eq!(admitted.count(), 16);
    assert!(!w.state.admit_guess(address, id));
    assert!(w.state.admit_guess(Ipv4Addr::BROADCAST.into(), id));
    w.pass(SECOND);
    assert!(w.state.admit_guess(address, id));
}
