//! What happens when a table is full.

use super::*;
use crate::limits::{
    CLIENTS, CONNECTIONS_PER_SESSION, SESSIONS_PER_CLIENT, SLOTS_PER_SESSION, STATE,
};

#[test]
fn a_full_client_table_sheds_only_the_unconfirmed_and_the_lapsed() {
    let mut w = World::new();
    w.state.host_limits.clients = CLIENTS + 1;
    let offer = |w: &mut World, name: &str| w.set_client_id(ROOT, owner(name, 0));
    for number in 1..CLIENTS {
        let confirmation = offer(&mut w, &number.to_string()).unwrap();
        w.state.confirm_client_id(ROOT, confirmation, w.now).unwrap();
    }
    let [shed, kept] = ["shed", "kept"].map(|name| offer(&mut w, name).unwrap());
    assert_fails(w.state.confirm_client_id(ROOT, shed, w.now), Status::StaleClientid);
    w.state.confirm_client_id(ROOT, kept, w.now).unwrap();
    assert_fails(offer(&mut w, "late"), Status::Delay);
    w.pass(LEASE + SECOND);
    offer(&mut w, "late").unwrap();
    assert_eq!(w.state.clients.len(), CLIENTS);
}

#[test]
fn sessions_slots_and_connections_are_limited() {
    let mut w = World::new();
    let id = w.exchange_id(ROOT, owner("a", 0)).unwrap().client;
    let greedy = || ChannelAttrs { slots: u32::MAX, ..CHANNEL };
    let last = SESSIONS_PER_CLIENT as u32;
    for sequence in 1..=last {
        assert_eq!(w.create_session(id, sequence, greedy()).unwrap().fore.slots, SLOTS_PER_SESSION);
    }
    assert_fails(w.create_session(id, last + 1, greedy()), Status::Nospc);
    let session = w.state.clients[&id].sessions[0];
    for number in 0..CONNECTIONS_PER_SESSION as u64 {
        w.state.bind(&session, ConnectionId(100 + number), nfs4_proto::Direction::Fore).unwrap();
    }
    assert_fails(w.state.destroy_session(&session, CONNECTION), Status::ConnNotBoundToSession);
    w.assert_drains();
}

#[test]
fn a_client_at_its_limit_can_only_let_go_and_others_go_on() {
    on_both(|w, minor| {
        let (a, b) = (w.join("a", minor), w.join("b", minor));
        let mut held = w.hold(a, FILE, bytes(0, 9)).unwrap();
        let (share, other) = (w.state.host_limits.state, [198, 51, 100, 1].into());
        let both = w.state.holdings(b.id);
        let each = hosts::Holdings { clients: 1, slots: both.slots / 2, ..both };
        *w.state.holdings_mut(a.id) = each;
        w.state.client_mut(b.id).charged_to = other;
        *w.state.holdings_mut(b.id) = hosts::Holdings { weight: 0, ..each };
        w.state.reweigh(a.id, 0, share);
        assert_fails(w.open(a, OTHER_FILE, READ), Status::Resource);
        assert_fails(w.lock(&mut held, Shared, bytes(20, 29)), Status::Resource);
        assert_fails(w.unlock(&mut held, bytes(4, 5)), Status::Resource);
        assert_eq!(w.unlock(&mut held, bytes(0, 5)), Ok(()));
        assert!(w.close(&held).is_ok() && w.hold(b, FILE, Range::ALL).is_ok());
        w.state.reweigh(a.id, share, 0);
    });
}

#[test]
fn courtesy_ends_when_the_tables_are_crowded() {
    let mut w = World::new();
    let (lapsed, live) = (w.join("lapsed", 1), w.join("live", 1));
    w.state.reweigh(live.id, 0, STATE);
    assert_fails(w.open(lapsed, FILE, READ), Status::Resource);
    w.pass(LEASE);
    w.renew(live).unwrap();
    w.pass(SECOND);
    assert_eq!([w.renew(lapsed), w.renew(live)], [Err(Status::Expired), Ok(())]);
}
