//! The transport: broken records, fragments, many calls at once, and IPv6.

use std::collections::HashMap;
use std::io::{ErrorKind, Write};
use std::net::Shutdown;

use integration::wire::{COMPOUND, Client, Open, Reply, bytes, walk};
use nfs4_proto::*;
use onc_rpc::{ClientError, Procedure, Rejection};
use xdr_codec::Encoder;

use crate::rig::*;

const LAST_FRAGMENT: u32 = 1 << 31;

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub(crate) fn raw(encoded: impl AsRef<[u8]>) -> Encoder {
    let mut out = Encoder::new();
    out.put_raw(bytes(encoded));
    out
}

#[track_caller]
fn assert_closed(client: &mut Client, case: &str) {
    let kind = client.rpc.receive_record().expect_err(case).kind();
    assert!(
        matches!(kind, ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset),
        "{case}: {kind}"
    );
}

#[test]
fn a_broken_record_closes_only_its_own_connection() {
    let rig = Rig::start();
    let (mut bystander, root) = rig.mount(1);
    let endless = [words(&[1 << 16]), vec![0; 1 << 16]].concat().repeat(32);
    for (case, sent) in [
        ("oversized", words(&[u32::MAX])),
        ("oversized in fragments", endless),
        ("empty", words(&[LAST_FRAGMENT])),
        ("not RPC", b"GET / HTTP/1.1\r\n\r\n".to_vec()),
        ("neither call nor reply", words(&[LAST_FRAGMENT | 8, 1, 7])),
    ] {
        let mut client = rig.connect(0);
        // The server may hang up before it has all been sent.
        let _ = client.rpc.stream().write_all(&sent);
        assert_closed(&mut client, case);
        assert!(bystander.getattr(&root).is_ok(), "{case}");
    }
}

#[test]
fn a_record_that_stops_halfway_holds_up_nobody() {
    let rig = Rig::start();
    let mut stalled = Vec::from_iter((0..50).map(|_| rig.connect(0)));
    for client in &mut stalled {
        client.rpc.stream().write_all(&words(&[LAST_FRAGMENT | 1 << 20, 1, 0])).unwrap();
    }
    let (mut bystander, root) = rig.mount(1);
    assert_eq!(bystander.on(&root, [lookup("file"), write(0, vec![1; 1 << 20])]).ok(), Ok(()));
    stalled[0].rpc.stream().shutdown(Shutdown::Write).unwrap();
    assert_closed(&mut stalled[0], "truncated");
}

#[test]
fn a_compound_that_is_cut_anywhere_gets_an_error_and_changes_nothing() {
    let rig = Rig::start();
    let (mut client, root) = rig.mount(0);
    let whole =
        client.encode(&[Op::Putfh(root), lookup("file"), write(0, "overwritten!")]).into_bytes();
    for length in 0..whole.len() {
        match client.rpc.call(COMPOUND, raw(&whole[..length])) {
            Ok(reply) => assert_eq!(Reply::decode(reply).status, Status::Badxdr, "{length} bytes"),
            Err(ClientError::Rejected(Rejection::GarbageArgs)) => {}
            Err(error) => panic!("{length} bytes: {error}"),
        }
    }
    assert_eq!(rig.contents("file"), b"contents");
}

#[test]
fn a_claimed_length_allocates_nothing() {
    let rig = Rig::start();
    let mut client = rig.connect(0);
    for args in [&[u32::MAX][..], &[0, 0, u32::MAX]] {
        let outcome = client.rpc.call(COMPOUND, raw(words(args)));
        assert!(
            matches!(outcome, Err(ClientError::Rejected(Rejection::GarbageArgs))),
            "{outcome:?}"
        );
    }
    for opcode in [Opcode::Lookup, Opcode::Getattr, Opcode::TestStateid] {
        let reply = client.compound_raw(raw(words(&[0, 1, 1, opcode as u32, u32::MAX])));
        assert_eq!(reply.status, Status::Badxdr, "{opcode:?}");
    }
    assert!(rig.daemon.peak_rss_bytes() < 200 << 20);
}

#[test]
fn only_version_4_and_its_two_procedures_are_served() {
    let rig = Rig::start();
    let mut client = rig.connect(0);
    let mut call = |procedure| {
        client.rpc.send(procedure, Encoder::new()).unwrap();
        client.rpc.receive().unwrap().outcome
    };
    assert_eq!(call(Procedure { number: PROC_NULL, ..COMPOUND }), Ok(bytes("")));
    assert_eq!(call(Procedure { number: 2, ..COMPOUND }), Err(Rejection::NoSuchProcedure));
    assert_eq!(
        call(Procedure { version: 3, ..COMPOUND }),
        Err(Rejection::ProgramMismatch { low: 4, high: 4 })
    );
}

#[test]
fn a_call_may_come_in_fragments_of_any_size() {
    let rig = Rig::start();
    let (mut client, root) = rig.mount(0);
    let header = words(&[77, 0, 2, NFS_PROGRAM, NFS_VERSION, PROC_COMPOUND, 0, 0, 0, 0]);
    let args = client.encode(&[walk(EXPORT), vec![Op::Getfh]].concat()).into_bytes();
    for size in [1, 7, 64] {
        for fragment in [&header[..], &args].concat().chunks(size) {
            let marked = [&words(&[fragment.len() as u32]), fragment].concat();
            client.rpc.stream().write_all(&marked).unwrap();
        }
        client.rpc.stream().write_all(&words(&[LAST_FRAGMENT])).unwrap();
        assert_eq!(Reply::decode(client.rpc.results_of(77).unwrap()).handle(), Ok(root.clone()));
    }
}

#[test]
fn each_of_many_calls_in_flight_gets_its_own_reply() {
    let rig = Rig::start();
    let (mut client, root) = rig.mount(0);
    let file = client.lookup(&root, "file").unwrap();
    let mut waiting: HashMap<u32, u8> = HashMap::from_iter((0..=u8::MAX).map(|byte| {
        let args = client.encode(&[
            Op::Putfh(file.clone()),
            write(byte.into(), [byte]),
            read(byte.into(), 1),
        ]);
        (client.rpc.send(COMPOUND, args).unwrap(), byte)
    }));
    while !waiting.is_empty() {
        let reply = client.rpc.receive().unwrap();
        let byte = waiting.remove(&reply.xid).expect("a reply to no call");
        assert_eq!(Reply::decode(reply.outcome.unwrap()).read().unwrap().data, [byte][..]);
    }
    assert_eq!(rig.contents("file"), Vec::from_iter(0..=u8::MAX));
}

#[test]
fn copies_of_a_request_that_race_each_other_run_once() {
    on_every_version(|rig, client, root| {
        let sequence = client.session.map(|session| Op::Sequence(session.next(true)));
        let ops =
            Vec::from_iter(sequence.into_iter().chain([Op::Putfh(root.clone()), remove("file")]));
        let args = client.encode(&ops);
        (0..20).for_each(|_| client.rpc.send_as(77, COMPOUND, args.clone()).unwrap());
        for _ in 0..20 {
            let status = Reply::decode(client.rpc.results_of(77).unwrap()).status;
            assert!(
                status == Status::Ok || status == Status::Delay && client.minor_version > 0,
                "{status:?}"
            );
        }
        assert!(!rig.path("file").exists());
    });
}

#[test]
fn files_are_served_over_ipv6() {
    let rig = Rig::with(&["--listen", "[::1]:0", "--allow", "::1(insecure)"]);
    let line = rig.daemon.wait_for_log("serving NFS on [::1]:");
    let mut client = Client::connect(line.rsplit(' ').next().unwrap().parse().unwrap(), 2);
    client.establish().unwrap();
    let root = client.lookup_path(EXPORT).unwrap();
    let file = client.open(&root, "file", Open::READ).unwrap();
    assert_eq!(client.read_to_end(&file).unwrap(), b"contents");
    assert_fails(rig.connect(2).establish(), Status::Access);
}
