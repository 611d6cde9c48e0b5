use fileset::FilesetId;
use nfs4_proto::{CallbackOp, SEQUENCE_CB_PATH_DOWN, SEQUENCE_RECALLABLE_STATE_REVOKED};

use super::*;

const ANSWERED: Arrival = Arrival::Answered(Status::Ok, true);

fn offer(peer: Peer, file: FileKey, share: Share) -> Offer {
    let kind = if share == READ { DelegationKind::Read } else { DelegationKind::Write };
    let (client, fileset, handle, access) = (peer.id, FilesetId(1), "handle".into(), share.access);
    Offer { client, file, kind, fileset, handle, change: 1, uid: 0, access }
}

impl World {
    /// Makes every call that is due, and returns those that are not mere probes.
    fn call_back(&mut self, arrival: Arrival) -> Vec<(ClientId, CallbackOp)> {
        let mut calls = Vec::new();
        while self.state.hire_courier() {
            while let Some(trip) = self.state.begin_trip() {
                calls.extend(trip.errand.op.clone().map(|op| (trip.client, op)));
                self.state.end_trip(trip, arrival, self.now);
            }
        }
        calls
    }

    fn recalled(&mut self, arrival: Arrival) -> Vec<Stateid> {
        let recalled = |(_, op)| match op {
            CallbackOp::Recall(args) => args.stateid,
            other => panic!("{other:?}"),
        };
        self.call_back(arrival).into_iter().map(recalled).collect()
    }

    fn join_callable(&mut self, name: &'static str, minor_version: u32) -> Peer {
        let peer = self.join(name, minor_version);
        self.call_back(ANSWERED);
        peer
    }

    /// Opens the file and closes it again.
    fn delegated(&mut self, peer: Peer, file: FileKey, share: Share) -> Option<Use> {
        let handle = self.open(peer, file, share).unwrap();
        let granted = self.grant(|state, now| Ok(state.delegate(&offer(peer, file, share), now)));
        self.close(&handle).unwrap();
        granted.unwrap().map(|stateid| peer.presenting(stateid, file))
    }

    fn intrude(&mut self, by: Peer, intrusion: Intrusion) -> Result<()> {
        self.grant(|state, now| state.clear_way(FILE, (Some(by.id), intrusion), now))
    }

    fn pass_with(&mut self, time: Duration, peers: &[Peer]) {
        for _ in 0..time.as_secs() {
            peers.iter().for_each(|&peer| self.renew(peer).unwrap());
            self.pass(SECOND);
        }
    }
}

#[test]
fn readers_share_a_file_and_a_writer_waits_for_them_all() {
    on_both(|world, minor_version| {
        let [a, b, c] = ["a", "b", "c"].map(|name| world.join_callable(name, minor_version));
        let held = [a, b].map(|peer| world.delegated(peer, FILE, READ).unwrap());
        assert_fails(world.io(held[0], SHARE_WRITE), Status::Openmode);
        assert_eq!(world.recalled(ANSWERED), []);
        for (used, recalls) in held.into_iter().zip([2, 0]) {
            assert_fails(world.open(c, FILE, WRITE), Status::Delay);
            assert_eq!(world.recalled(ANSWERED).len(), recalls);
            world.io(used, SHARE_READ).unwrap();
            world.state.return_delegation(used, world.now).unwrap();
            assert_fails(world.io(used, SHARE_READ), Status::BadStateid);
            // The writer has not come back yet, and must not find new ones.
            assert!(world.delegated(c, FILE, READ).is_none());
        }
        let writer = world.open(c, FILE, WRITE).unwrap();
        world.pass_with(LEASE, &[a, c]);
        assert!(world.delegated(a, FILE, READ).is_none());
        world.close(&writer).unwrap();
        assert!(world.delegated(a, FILE, READ).is_some());
    });
}

#[test]
fn each_kind_is_recalled_by_what_it_must_be_and_no_more() {
    use Intrusion::{Alteration, Question, Unlinking, Use};
    let no_readers = Share { access: SHARE_READ, deny: SHARE_READ };
    // From another client, from the holder, and from a holder that is Linux: for reading, and for writing.
    let cases = [
        (Use(READ), [false, false, false], [true, false, true]),
        (Use(WRITE), [true, false, true], [true, false, true]),
        (Use(no_readers), [true, false, true], [true, false, true]),
        (Question(SHARE_READ), [false, false, false], [true, false, false]),
        (Question(SHARE_WRITE), [true, false, false], [true, false, false]),
        (Alteration, [true, false, true], [true, false, false]),
        (Unlinking, [true, true, true], [true, true, true]),
    ];
    for (intrusion, of_reader, of_writer) in cases {
        for (share, expected) in [(READ, of_reader), (BOTH, of_writer)] {
            let recalls =
                [("a", false), ("a", true), ("Linux NFSv4.1 a", true)].map(|(name, own)| {
                    let mut world = World::new();
                    let [holder, other] = [name, "b"].map(|name| world.join_callable(name, 1));
                    world.delegated(holder, FILE, share).unwrap();
                    world.intrude(if own { holder } else { other }, intrusion).is_err()
                });
            assert_eq!(recalls, expected, "{intrusion:?} against {share:?}");
        }
    }
}

#[test]
fn a_file_is_not_delegated_just_after_a_return_or_a_rename() {
    let mut world = World::new();
    let reader = world.join_callable("a", 1);
    let held = world.delegated(reader, FILE, READ).unwrap();
    world.state.return_delegation(held, world.now).unwrap();
    world.state.expect_change(OTHER_FILE, world.now);
    for file in [FILE, OTHER_FILE] {
        assert!(world.delegated(reader, file, READ).is_none());
    }
    world.pass_with(6 * SECOND, &[reader]);
    for file in [FILE, OTHER_FILE] {
        assert!(world.delegated(reader, file, READ).is_some());
    }
}

#[test]
fn none_is_granted_during_a_change_or_to_a_client_that_cannot_be_called() {
    let mut world = World::new();
    let peer = world.join("a", 0);
    world.call_back(Arrival::Unanswered);
    assert!(world.delegated(peer, FILE, READ).is_none());
    world.pass(LEASE / 2);
    assert!(world.delegated(peer, FILE, READ).is_none());
    world.call_back(ANSWERED);
    world.grant(|it, now| it.begin_intrusion(FILE, (None, Intrusion::Alteration), now)).unwrap();
    assert!(world.delegated(peer, FILE, READ).is_none());
    world.state.end_intrusion(FILE);
    assert!(world.delegated(peer, FILE, READ).is_some());
}

#[test]
fn a_4_0_client_is_called_only_at_its_own_address() {
    for (address, is_called) in
        [("127.0.0.1.4.0", true), ("192.0.2.1.4.0", false), ("127.0.0.1.0.0", false), ("x", false)]
    {
        let mut world = World::new();
        let callback_address = NetAddress { netid: "tcp".into(), address: address.into() };
        let (owner, callback_program, callback_ident) = (owner("a", 0), 1, 0);
        let args = SetclientidArgs { owner, callback_program, callback_address, callback_ident };
        let told = world.state.set_client_id(origin(0, ROOT), &args, world.now);
        let Ok(SetclientidRes::Ok(confirmation)) = told else { panic!("{told:?}") };
        world.state.confirm_client_id(ROOT, confirmation, world.now).unwrap();
        assert_eq!(world.state.hire_courier(), is_called, "{address}");
    }
}

#[test]
fn one_that_is_not_returned_is_revoked_after_a_lease_and_its_holder_is_told() {
    on_both(|world, minor_version| {
        let [a, b] = ["a", "b"].map(|name| world.join_callable(name, minor_version));
        let used = world.delegated(a, FILE, BOTH).unwrap();
        assert_fails(world.open(b, FILE, READ), Status::Delay);
        for _ in 0..2 {
            assert_eq!(world.recalled(Arrival::Unanswered), [used.stateid]);
            world.pass_with(LEASE / 2, &[a, b]);
        }
        assert_fails(world.open(b, FILE, READ), Status::Delay);
        world.now += SECOND;
        world.open(b, FILE, READ).unwrap();
        assert_eq!(world.journal, HashMap::new());
        if minor_version == 0 {
            assert_fails(world.state.check_callback_path(a.id, world.now), Status::CbPathDown);
            assert_fails(world.state.return_delegation(used, world.now), Status::BadStateid);
            world.state.check_callback_path(a.id, world.now).unwrap();
        } else {
            assert_fails(world.io(used, SHARE_READ), Status::DelegRevoked);
            let flags = world.state.delegation_flags(a.id, world.now);
            assert_eq!(flags, SEQUENCE_RECALLABLE_STATE_REVOKED);
            let is_unaware = |file| world.state.is_unaware((a.id, file), world.now);
            assert_eq!([FILE, OTHER_FILE].map(is_unaware), [true, false]);
            world.state.free_stateid(a.id, used.stateid).unwrap();
            assert!(!world.state.is_unaware((a.id, FILE), world.now));
            assert_eq!(world.state.delegation_flags(a.id, world.now), 0);
        }
    });
}

#[test]
fn a_lapsed_holder_loses_only_the_delegation_that_is_in_the_way() {
    on_both(|world, minor_version| {
        let [a, b] = ["a", "b"].map(|name| world.join_callable(name, minor_version));
        let held = [FILE, OTHER_FILE].map(|file| world.delegated(a, file, READ).unwrap());
        world.pass_with(LEASE + SECOND, &[b]);
        world.open(b, FILE, WRITE).unwrap();
        assert_eq!(held.map(|used| world.io(used, SHARE_READ).is_ok()), [false, true]);
    });
}

#[test]
fn a_holder_hears_when_its_back_channel_has_gone() {
    let mut world = World::new();
    let peer = world.join_callable("a", 1);
    world.delegated(peer, FILE, READ).unwrap();
    assert_eq!(world.state.delegation_flags(peer.id, world.now), 0);
    world.state.unbind(CONNECTION);
    assert_eq!(world.state.delegation_flags(peer.id, world.now), SEQUENCE_CB_PATH_DOWN);
}

#[test]
fn a_restart_keeps_a_delegated_file_back_until_its_holder_has_reclaimed() {
    on_both(|world, minor_version| {
        let a = world.join_callable("a", minor_version);
        world.delegated(a, FILE, BOTH).unwrap();
        world.delegated(a, OTHER_FILE, READ).unwrap();
        world.crash();
        let b = world.join_callable("b", minor_version);
        assert_fails(world.open(b, FILE, READ), Status::Grace);
        assert_fails(world.intrude(b, Intrusion::Unlinking), Status::Grace);
        assert_fails(world.open(b, OTHER_FILE, WRITE), Status::Grace);
        assert!(world.delegated(b, file(3), READ).is_none());

        let a = world.come_back(a);
        world.reclaim_hold(a, FILE, bytes(5, 9)).unwrap();
        let mut reclaim = |file, share| {
            world.grant(|state, now| Ok(state.reclaim_delegation(&offer(a, file, share), now)))
        };
        assert_eq!(reclaim(OTHER_FILE, BOTH), Ok(None));
        let stateid = reclaim(FILE, BOTH).unwrap().unwrap();
        assert_fails(world.open(b, OTHER_FILE, WRITE), Status::Grace);
        world.done_reclaiming(a);
        world.pass(5 * SECOND);
        world.open(b, OTHER_FILE, WRITE).unwrap();
        assert_fails(world.open(b, FILE, READ), Status::Delay);
        assert_eq!(world.recalled(ANSWERED), [stateid]);
    });
}

#[test]
fn an_embargo_recalls_all_and_grants_none() {
    on_both(|world, minor_version| {
        let peer = world.join_callable("a", minor_version);
        let used = world.delegated(peer, FILE, READ).unwrap();
        let embargo =
            |world: &mut World, space| world.grant(|it, now| it.embargo(Some(space), now));
        embargo(world, ObjectSpace(2)).unwrap();
        assert_fails(embargo(world, FILE.space), Status::Delay);
        assert_eq!(world.recalled(ANSWERED), [used.stateid]);
        world.state.return_delegation(used, world.now).unwrap();
        embargo(world, FILE.space).unwrap();
        assert!(world.delegated(peer, OTHER_FILE, READ).is_none());
    });
}

#[test]
fn a_waiter_is_woken_once_by_an_unlock_or_by_time() {
    let mut world = World::new();
    let [a, b] = ["a", "b"].map(|name| world.join_callable(name, 1));
    let mut holder = world.hold(a, FILE, Range::ALL).unwrap();
    let used = world.open(b, FILE, BOTH).unwrap().open;
    let (new_owner, kind, range) = (Some(&b"waiter"[..]), Exclusive, Range::ALL);
    let request =
        LockRequest { used, new_owner, kind, range, is_reclaim: false, needs_record: true };
    for unlocks in [false, true] {
        world.state.await_lock(request, "handle".into(), world.now);
        assert_eq!(world.call_back(ANSWERED), []);
        if unlocks {
            world.unlock(&mut holder, range).unwrap()
        } else {
            world.pass(SECOND)
        }
        let calls = world.call_back(ANSWERED);
        let [(to, CallbackOp::NotifyLock(args))] = &calls[..] else { panic!("{calls:?}") };
        assert_eq!((*to, &args.owner.name[..]), (b.id, &b"waiter"[..]));
    }
}

#[test]
fn nobody_waits_for_the_journal_after_a_return() {
    let mut world = World::new();
    let [a, b] = ["a", "b"].map(|name| world.join_callable(name, 1));
    let used = world.delegated(a, FILE, READ).unwrap();
    world.state.return_delegation(used, world.now).unwrap();
    world.state.tick(world.now + SECOND);
    let cleared = world.state.clear_way(FILE, (Some(b.id), Intrusion::Unlinking), world.now);
    assert_eq!(cleared, Ok(Grant::Decided(())));
}

#[test]
fn a_lock_that_outlasts_its_access_keeps_readers_undelegated() {
    let mut world = World::new();
    let [a, b] = ["a", "b"].map(|name| world.join_callable(name, 1));
    world.open(b, FILE, READ).unwrap();
    let holder = world.hold(b, FILE, Range::ALL).unwrap();
    world.state.downgrade(holder.open, READ, world.now).unwrap();
    assert!(world.delegated(a, FILE, READ).is_none());
}
