//! A session's slots.

use bytes::Bytes;
use nfs4_proto::SequenceArgs;

use super::*;

/// A world with one session, and the first request on its first slot.
fn session() -> (World, SequenceRequest) {
    let mut w = World::new();
    let a = w.join("a", 1);
    let session = w.state.clients[&a.id].sessions[0];
    let args = SequenceArgs { session, sequence: 1, slot: 0, highest_slot: 0, cache_this: true };
    let (connection, request_bytes, reply_bytes) = (CONNECTION, 100, 100);
    let speaker = (Ipv4Addr::LOCALHOST.into(), ROOT);
    (
        w,
        SequenceRequest {
            args,
            speaker,
            connection,
            request_bytes,
            reply_bytes,
            operations: 2,
            digest: 1,
        },
    )
}

fn numbered(request: &SequenceRequest, slot: u32, sequence: u32) -> SequenceRequest {
    SequenceRequest { args: SequenceArgs { slot, sequence, ..request.args }, ..*request }
}

#[track_caller]
fn claim(w: &mut World, request: &SequenceRequest) -> SlotUse {
    match w.state.sequence(request, w.now) {
        Ok(Sequenced::Fresh(_, slot)) => slot,
        other => panic!("not fresh: {other:?}"),
    }
}

#[test]
fn a_retry_waits_for_the_first_reply_and_then_gets_it() {
    let ((mut w, first), reply) = (session(), Bytes::from("reply"));
    let slot = claim(&mut w, &first);
    assert_fails(w.state.sequence(&first, w.now), Status::Delay);
    assert_fails(w.state.sequence(&numbered(&first, 0, 2), w.now), Status::SeqMisordered);
    claim(&mut w, &numbered(&first, 1, 1));
    w.state.release_slot(&slot, Some(reply.clone()), w.now);
    assert_fails(
        w.state.sequence(&SequenceRequest { digest: 2, ..first }, w.now),
        Status::SeqFalseRetry,
    );
    assert_eq!(w.state.sequence(&first, w.now), Ok(Sequenced::Replay(reply)));
}

#[test]
fn a_retry_whose_reply_was_not_kept_is_not_run() {
    let (mut w, first) = session();
    let slot = claim(&mut w, &first);
    w.state.release_slot(&slot, None, w.now);
    assert!(matches!(w.state.sequence(&first, w.now), Ok(Sequenced::Uncached(_))));
}

#[test]
fn a_refused_request_leaves_its_slot_alone() {
    let (mut w, first) = session();
    let unknown = SequenceArgs { session: [0; 16], ..first.args };
    for (request, status) in [
        (numbered(&first, 0, 0), Status::SeqMisordered),
        (numbered(&first, 0, 2), Status::SeqMisordered),
        (numbered(&first, CHANNEL.slots, 1), Status::Badslot),
        (SequenceRequest { args: unknown, ..first }, Status::Badsession),
        (SequenceRequest { operations: 9, ..first }, Status::TooManyOps),
        (SequenceRequest { request_bytes: 4097, ..first }, Status::ReqTooBig),
        (SequenceRequest { reply_bytes: 4097, ..first }, Status::RepTooBig),
        (SequenceRequest { reply_bytes: 1025, ..first }, Status::RepTooBigToCache),
    ] {
        assert_fails(w.state.sequence(&request, w.now), status);
    }
    claim(&mut w, &first);
}

#[test]
fn a_session_may_end_under_a_running_request() {
    let (mut w, first) = session();
    let slot = claim(&mut w, &first);
    w.state.destroy_session(&slot.session, CONNECTION).unwrap();
    w.state.release_slot(&slot, None, w.now);
    assert_fails(w.state.sequence(&first, w.now), Status::Badsession);
    w.assert_drains();
}

#[test]
fn the_session_of_a_client_that_has_followed_a_move_ends_only_after_its_last_requests() {
    let (mut w, request) = session();
    let id = request.args.session;
    assert!(!w.state.has_stragglers(&id, w.now), "an ordinary unmount waits");

    let (mut w, request) = session();
    let (id, client) = (request.args.session, *w.state.clients.keys().next().unwrap());
    w.state.followed(client, FilesetId(1), w.now);
    for (pause, is_held) in [(Duration::ZERO, true), (SECOND, true), (SECOND, false)] {
        w.pass(pause);
        assert_eq!(w.state.has_stragglers(&id, w.now), is_held);
    }
    let _running = claim(&mut w, &request);
    assert!(w.state.has_stragglers(&id, w.now));
}

#[test]
fn a_lease_does_not_run_out_while_the_server_keeps_a_request_waiting() {
    let (mut w, request) = session();
    let slot = claim(&mut w, &request);
    w.pass(LEASE + COURTESY + SECOND);
    assert!(!w.state.has_lapsed(slot.client, w.now));
    assert_eq!(w.state.introduction(slot.client, w.now).unwrap().silent_ms, 0);
    w.state.release_slot(&slot, None, w.now);
    w.pass(LEASE);
    assert!(!w.state.has_lapsed(slot.client, w.now));
    w.pass(SECOND);
    assert!(w.state.has_lapsed(slot.client, w.now));
}
