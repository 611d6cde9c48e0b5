use onc_rpc::{
    AuthError, Client, ClientError, Credential, Procedure, REPLY_HEADER_BYTES, Rejection,
    SysCredential,
};
use xdr_codec::Encoder;

use crate::fixture::*;

const LAST: u32 = 1 << 31;
const ECHO_SEVEN: [u32; 11] = [9, 0, 2, PROGRAM, VERSION, ECHO.number, 0, 0, 0, 0, 7];

fn rejection(client: &mut Client, procedure: Procedure, args: Encoder) -> Rejection {
    match client.call(procedure, args) {
        Err(ClientError::Rejected(rejection)) => rejection,
        other => panic!("not rejected: {other:?}"),
    }
}

#[test]
fn calls_of_every_size_are_answered_over_ipv4_and_ipv6() {
    let server = Server::start();
    for address in [server.v4, server.v6] {
        let mut client = Client::connect(address).unwrap();
        for bytes in [0, 4, 16_344, 16_348, 200_000, 1 << 20] {
            assert_echoes(&mut client, bytes);
        }
    }
}

#[test]
fn replies_have_the_layout_of_rfc_5531() {
    let cases: [(&[u32], &[u32]); 10] = [
        (&ECHO_SEVEN, &[9, 1, 0, 0, 0, 0, 7]),
        (&[9, 0, 2, 1, VERSION, 1, 0, 0, 0, 0], &[9, 1, 0, 0, 0, 1]),
        (&[9, 0, 2, PROGRAM, 8, 1, 0, 0, 0, 0], &[9, 1, 0, 0, 0, 2, VERSION, VERSION]),
        (&[9, 0, 2, PROGRAM, VERSION, 99, 0, 0, 0, 0], &[9, 1, 0, 0, 0, 3]),
        (&[9, 0, 2, PROGRAM, VERSION, ZEROS.number, 0, 0, 0, 0], &[9, 1, 0, 0, 0, 4]),
        (&[9, 0, 2, PROGRAM, VERSION, FAIL.number, 0, 0, 0, 0], &[9, 1, 0, 0, 0, 5]),
        (&[9, 0, 3], &[9, 1, 1, 0, 2, 2]),
        (&[9, 0, 2, PROGRAM, VERSION, 1, 6, 0, 0, 0], &[9, 1, 1, 1, 1]),
        (&[9, 0, 2, PROGRAM, VERSION, 1, 1, 4, 0, 0, 0], &[9, 1, 1, 1, 1]),
        (&[9, 0, 2, PROGRAM, VERSION, 1, 0, 0, 0, u32::MAX], &[9, 1, 1, 1, 3]),
    ];
    assert_eq!(words(cases[0].1).len(), REPLY_HEADER_BYTES + 4);
    let server = Server::start();
    let mut client = server.client();
    for (call, reply) in cases {
        client.send_record(raw(words(call))).unwrap();
        assert_eq!(client.receive_record().unwrap(), words(reply), "{call:?}");
    }
}

#[test]
fn the_client_names_each_rejection() {
    let server = Server::start();
    let mut client = server.client();
    for (procedure, expected) in [
        (Procedure { program: 1, ..ECHO }, Rejection::NoSuchProgram),
        (Procedure { version: 1, ..ECHO }, Rejection::ProgramMismatch { low: 3, high: 3 }),
        (procedure(99), Rejection::NoSuchProcedure),
        (ZEROS, Rejection::GarbageArgs),
        (FAIL, Rejection::SystemError),
    ] {
        assert_eq!(rejection(&mut client, procedure, Encoder::new()), expected);
    }
}

#[test]
fn the_program_learns_who_calls_from_where() {
    let server = Server::start();
    let mut client = server.client();
    let sys = [1, 28, 77, 1, u32::from_be_bytes(*b"m\0\0\0"), 1000, 100, 1, 27];
    let call = words(&[&[9, 0, 2, PROGRAM, VERSION, WAIT.number], &sys[..], &[0, 0, 7]].concat());
    client.send_record(raw(call.clone())).unwrap();

    let seen = next(&server.started);
    let caller = SysCredential { uid: 1000, gid: 100, groups: vec![27], machine: b"m".into() };
    assert_eq!(seen.credential, Credential::Sys(caller));
    assert_eq!((seen.xid, seen.record_bytes, seen.args), (9, call.len(), words(&[7])));
    assert_eq!(seen.connection.peer, client.stream().local_addr().unwrap());
    assert_eq!(seen.connection.local, server.v4);
}

#[test]
fn a_credential_may_reach_its_bounds_but_not_pass_them() {
    let server = Server::start();
    let mut client = server.client();
    let sys = |groups, name_bytes| {
        let (groups, machine) = (vec![5; groups], vec![b'm'; name_bytes]);
        Credential::Sys(SysCredential { uid: 1, gid: 2, groups, machine })
    };
    for credential in [sys(17, 1), sys(1, 256)] {
        client.set_credential(credential);
        let refused = rejection(&mut client, ECHO, Encoder::new());
        assert_eq!(refused, Rejection::Auth(AuthError::BAD_CREDENTIAL));
    }
    client.set_credential(sys(16, 255));
    client.send(WAIT, Encoder::new()).unwrap();
    assert_eq!(next(&server.started).credential, sys(16, 255));
}

#[test]
fn fragments_of_any_size_make_one_call() {
    let server = Server::start();
    let mut client = server.client();
    for (payload_words, fragment_bytes) in [(0, 1), (50_000, 4001)] {
        let payload: Vec<u32> = (0..payload_words).collect();
        let call = words(&[&ECHO_SEVEN[..], &payload].concat());
        for fragment in call.chunks(fragment_bytes) {
            write(&mut client, &[&words(&[0, fragment.len() as u32]), fragment].concat());
        }
        write(&mut client, &words(&[LAST]));
        assert!(client.results_of(9).unwrap() == call[40..]);
    }
}

#[test]
fn a_stray_reply_is_ignored() {
    let server = Server::start();
    let mut client = server.client();
    client.send_record(raw(words(&[9, 1, 0, 0, 0, 0]))).unwrap();
    assert_echoes(&mut client, 4);
}

#[test]
fn what_is_not_rpc_closes_only_its_own_connection() {
    let server = Server::start();
    let mut bystander = server.client();
    let streams = [
        words(&[LAST]),
        words(&[LAST | 8, 9, 2]),
        words(&[LAST | 16, 9, 0, 2, PROGRAM]),
        words(&[u32::MAX]),
        words(&[0; 2000]),
        "GET / HTTP/1.1\r\n\r\n".into(),
    ];
    for stream in streams {
        let mut client = server.client();
        write(&mut client, &stream);
        assert_closed(&mut client);
        assert_echoes(&mut bystander, 4);
    }
}
