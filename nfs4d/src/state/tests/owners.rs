//! The turns of 4.0's owners.

use nfs4_proto::{OpResult, Opcode};

use super::*;

fn turn(seqid: u32) -> TurnRequest {
    TurnRequest { seqid, digest: seqid.into() }
}

fn ended(status: Status) -> Replay {
    Replay { result: OpResult::Other(Opcode::Open, status), handle: None }
}

impl World {
    fn begin(&mut self, peer: Peer, request: TurnRequest) -> Result<Turn> {
        self.state.begin_open_turn(peer.id, b"owner", request, self.now)
    }

    #[track_caller]
    fn in_turn<T>(
        &mut self,
        peer: Peer,
        seqid: u32,
        status: Status,
        body: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let Ok(Turn::Run(id)) = self.begin(peer, turn(seqid)) else {
            panic!("{seqid} is not next")
        };
        let outcome = body(self);
        self.state.end_turn(id, turn(seqid), Some(ended(status)), self.now);
        outcome
    }
}

/// A confirmed owner whose last turn was `seqid`.
fn world_at(seqid: u32) -> (World, Peer, Handle) {
    let mut w = World::new();
    let a = w.join("a", 0);
    let open = w.in_turn(a, seqid, Status::Ok, |w| w.open(a, FILE, BOTH).unwrap());
    (w, a, open)
}

#[test]
fn only_the_last_request_is_replayed_and_only_the_next_is_run() {
    let (mut w, a, _) = world_at(5);
    assert_eq!(w.begin(a, turn(5)), Ok(Turn::Replay(ended(Status::Ok))));
    for wrong in [TurnRequest { digest: 99, ..turn(5) }, turn(4), turn(7)] {
        assert_fails(w.begin(a, wrong), Status::BadSeqid);
    }
    w.in_turn(a, 6, Status::Ok, |w| assert_fails(w.begin(a, turn(6)), Status::Delay));
}

#[test]
fn an_error_uses_up_a_turn_unless_the_client_will_not_count_it() {
    let (mut w, a, _) = world_at(5);
    w.in_turn(a, 6, Status::BadStateid, |_| ());
    w.in_turn(a, 6, Status::Noent, |_| ());
    assert_eq!(w.begin(a, turn(6)), Ok(Turn::Replay(ended(Status::Noent))));
}

#[test]
fn the_number_wraps_to_zero_or_to_one() {
    for next in [0, 1] {
        let (mut w, a, _) = world_at(u32::MAX);
        assert!(matches!(w.begin(a, turn(next)), Ok(Turn::Run(_))));
    }
}

#[test]
fn a_close_is_replayed_until_its_idle_owner_is_forgotten() {
    let (mut w, a, open) = world_at(5);
    w.in_turn(a, 6, Status::Ok, |w| w.close(&open).unwrap());
    let again = |w: &mut World| w.state.begin_stateid_turn(open.open.stateid, turn(6));
    assert_eq!(again(&mut w), Ok(Turn::Replay(ended(Status::Ok))));
    w.pass(LEASE + SECOND);
    assert_fails(again(&mut w), Status::BadStateid);
}

#[test]
fn an_open_that_is_never_confirmed_leaves_nothing_behind() {
    let abandonments: [fn(&mut World, Peer); 2] =
        [|w, _| w.pass(LEASE + SECOND), |w, a| w.in_turn(a, 50, Status::Noent, |_| ())];
    for abandon in abandonments {
        let mut w = World::new();
        let a = w.join("a", 0);
        let request = a.opener("owner", SOLE_WRITER);
        let opened = w.in_turn(a, 5, Status::Ok, |w| w.open_unconfirmed(request, FILE).unwrap());
        assert_fails(w.io(a.presenting(opened.stateid, FILE), SHARE_READ), Status::BadStateid);
        w.pass(SECOND);
        abandon(&mut w, a);
        w.pass(SECOND);
        assert_eq!((w.retained_files(), w.journal.len()), (0, 0));
    }
}
