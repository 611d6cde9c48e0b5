//! A request that is sent twice happens once.

use std::fs;
use std::net::{Ipv4Addr, TcpStream};

use integration::wire::{Client, Open, WHOLE_FILE, connect_from, fattr};
use nfs4_proto::*;

use crate::rig::*;

#[test]
fn a_retried_rename_gets_its_first_reply_on_a_new_connection() {
    on_every_version(|rig, client, root| {
        let server = rig.daemon.address();
        client.reconnect(connect_from((Ipv4Addr::LOCALHOST, 0).into(), server).unwrap());
        let first = client.on(root, [Op::Savefh, rename("file", "moved")]);
        assert_eq!(first.status, Status::Ok);
        fs::write(rig.path("file"), "newer").unwrap();
        // Only 4.0 needs the same port, as Linux gives it.
        let local = client.rpc.stream().local_addr().unwrap();
        client.reconnect(TcpStream::connect(server).unwrap());
        if client.minor_version == 0 {
            client.reconnect(connect_from(local, server).unwrap());
        }
        assert_eq!(client.resend(), first);
        assert_eq!(rig.contents("moved"), b"contents");
    });
}

#[test]
fn the_same_request_with_a_new_number_runs_again() {
    on_every_version(|_, client, root| {
        assert_eq!(client.remove(root, "file"), Ok(()));
        assert_fails(client.remove(root, "file"), Status::Noent);
    });
}

/// Sends `ops` under the session's next number, without moving on from it.
fn on_slot(client: &mut Client, cache_this: bool, ops: &[Op]) -> Vec<Status> {
    let sequence = Op::Sequence(client.session.unwrap().next(cache_this));
    let reply = client.compound_bare([&[sequence], ops].concat());
    reply.results.iter().map(OpResult::status).collect()
}

#[test]
fn a_false_retry_is_neither_run_nor_acknowledged() {
    let rig = Rig::start();
    let (mut client, root) = rig.mount(1);
    fs::write(rig.path("kept"), "").unwrap();
    let first = [Op::Putfh(root.clone()), remove("file")];
    assert_eq!(on_slot(&mut client, true, &first), [Status::Ok; 3]);
    for (case, uid, ops) in [
        ("other operations", 0, [Op::Putfh(root.clone()), lookup("kept")]),
        ("other arguments", 0, [Op::Putfh(root.clone()), remove("kept")]),
        ("another user", 7, first.clone()),
    ] {
        client.set_user(uid, 0, &[]);
        assert_eq!(on_slot(&mut client, true, &ops), [Status::SeqFalseRetry], "{case}");
    }
    assert!(rig.path("kept").exists());
}

#[test]
fn a_retry_may_report_another_highest_slot() {
    let rig = Rig::start();
    let (mut client, root) = rig.mount(1);
    let args = client.session.unwrap().next(true);
    let [first, second] = [0, 5].map(|highest_slot| {
        let sequence = Op::Sequence(SequenceArgs { highest_slot, ..args });
        client.compound_bare(vec![sequence, Op::Putfh(root.clone()), remove("file")])
    });
    assert_eq!((first.status, &first), (Status::Ok, &second));
}

#[test]
fn a_retry_whose_reply_was_not_kept_says_so() {
    let rig = Rig::start();
    for (ops, expected) in [
        (vec![Op::Putrootfh], Status::RetryUncachedRep),
        (vec![Op::Other(Opcode::Illegal)], Status::OpIllegal),
        (vec![Op::Renew(0)], Status::Notsupp),
    ] {
        let (mut client, _) = rig.mount(1);
        on_slot(&mut client, false, &ops);
        assert_eq!(on_slot(&mut client, false, &ops), [Status::Ok, expected]);
    }
}

#[test]
fn an_owners_last_request_is_replayed_under_any_xid() {
    let rig = Rig::start();
    let (mut client, root) = rig.mount(0);
    let mut file = client.open(&root, "file", Open::BOTH).unwrap();
    client.lock(&mut file, WHOLE_FILE).unwrap();
    let (kind, stateid) = (LockType::Write, file.lock_stateid.unwrap());
    let unlock =
        Op::Locku(LockuArgs { kind, seqid: file.lock_seqid, stateid, offset: 0, length: 1 });
    let open = Op::Open(OpenArgs {
        seqid: file.seqid,
        share_access: SHARE_BOTH,
        share_deny: 0,
        owner: file.owner.clone(),
        create: Some(CreateHow::Guarded(fattr(&[]))),
        claim: OpenClaim::Name("new".into()),
    });
    let close = Op::Close(CloseArgs { seqid: file.seqid + 1, stateid: file.stateid });
    for (handle, op) in [(&file.handle, unlock), (&root, open), (&file.handle, close)] {
        let [first, second] = [(); 2].map(|()| client.on(handle, [op.clone(), Op::Getfh]));
        assert_eq!((first.status, &first), (Status::Ok, &second));
    }
}

#[test]
fn an_exclusive_create_knows_its_own_file_also_after_a_restart() {
    on_every_version(|rig, client, root| {
        let attrs = fattr(&[(Attr::Mode, &0o640_u32)]);
        let how = |verifier| match client.minor_version {
            0 => CreateHow::Exclusive(verifier),
            _ => CreateHow::ExclusiveWithAttrs(VerifierAndAttrs { verifier, attrs: attrs.clone() }),
        };
        let [own, other] =
            [[0xf1; 8], [0xf2; 8]].map(|v| Open { create: Some(how(v)), ..Open::BOTH });
        let made = client.open(root, "new", own.clone()).unwrap().handle;
        for _ in ["before", "after"] {
            let (mut client, _) = rig.mount(client.minor_version);
            assert_eq!(client.open(root, "new", own.clone()).unwrap().handle, made);
            assert_fails(client.open(root, "new", other.clone()), Status::Exist);
            assert_fails(client.open(root, "file", own.clone()), Status::Exist);
            rig.daemon.restart();
        }
    });
}
