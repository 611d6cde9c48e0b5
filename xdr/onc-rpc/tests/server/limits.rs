use std::collections::HashSet;
use std::time::Duration;

use onc_rpc::{Client, Limits, Rejection};
use xdr_codec::Encoder;

use crate::fixture::*;

const NEVER: Duration = Duration::from_secs(3600);

/// Room for `records` in each of the four pools, and no timeout to come to the rescue.
fn scarce_memory(records: usize) -> Limits {
    let limits = Limits { record_timeout: NEVER, write_timeout: NEVER, ..Limits::default() };
    Limits { buffered_bytes: 4 * records * limits.record_bytes, ..limits }
}

/// Asks for far more than socket buffers hold, and reads none of it.
fn stall(client: &mut Client) {
    for _ in 0..64 {
        client.send(ZEROS, raw(words(&[1 << 20]))).unwrap();
    }
}

#[test]
fn calls_beyond_the_limit_wait_their_turn() {
    let server = Server::with(Limits { calls_per_connection: 3, ..Limits::default() });
    let mut client = server.client();
    let sent: HashSet<u32> = (0..20).map(|_| client.send(WAIT, Encoder::new()).unwrap()).collect();
    (0..3).for_each(|_| drop(next(&server.started)));
    assert_quiet(&server.started);
    server.open_gate();
    assert_eq!(sent, (0..20).map(|_| client.receive().unwrap().xid).collect());
}

#[test]
fn calls_wait_for_room_for_their_replies() {
    let server = Server::with(scarce_memory(1));
    let mut clients = [(); 3].map(|()| server.client());
    let xids = clients.each_mut().map(|client| client.send(WAIT, Encoder::new()).unwrap());
    (0..2).for_each(|_| drop(next(&server.started)));
    assert_quiet(&server.started);
    server.open_gate();
    assert_eq!(xids, clients.each_mut().map(|client| client.receive().unwrap().xid));
}

#[test]
fn a_record_may_reach_the_limit_but_not_pass_it() {
    let server = Server::with(Limits { record_bytes: 1000, ..Limits::default() });
    let mut client = server.client();
    assert_echoes(&mut client, 1000 - 40);
    assert_eq!(client.call(ZEROS, raw(words(&[976]))).unwrap().len(), 976);
    client.send(ZEROS, raw(words(&[980]))).unwrap();
    assert_eq!(client.receive().unwrap().outcome, Err(Rejection::SystemError));

    write(&mut client, &[&words(&[1000])[..], &[0; 1000], &words(&[1])].concat());
    assert_closed(&mut client);
}

#[test]
fn a_connection_beyond_the_limit_is_closed_until_another_ends() {
    let server = Server::with(Limits { connections: 1, ..Limits::default() });
    let mut first = server.client();
    assert_echoes(&mut first, 4);
    assert_closed(&mut server.client());
    drop(first);
    next(&server.ended);
    // The program hears of the end a moment before the place is free.
    assert!((0..5000).any(|_| server.client().call(ECHO, Encoder::new()).is_ok()));
}

#[test]
fn a_half_sent_record_times_out_but_an_idle_connection_does_not() {
    let server = Server::with(Limits { record_timeout: QUIET, ..Limits::default() });
    let mut idle = server.client();
    assert_echoes(&mut idle, 4);
    for half in [&[0x80][..], &words(&[100, 1])] {
        let mut client = server.client();
        write(&mut client, half);
        assert_closed(&mut client);
    }
    assert_echoes(&mut idle, 4);
}

#[test]
fn a_peer_that_takes_no_replies_is_dropped() {
    let server = Server::with(Limits { write_timeout: QUIET, ..Limits::default() });
    let mut client = server.client();
    stall(&mut client);
    next(&server.ended);
    assert!((0..64).any(|_| client.receive().is_err()));
}

#[test]
fn stalled_and_half_sent_connections_do_not_starve_another() {
    let server = Server::with(scarce_memory(4));
    let mut stalled = [(); 3].map(|()| server.client());
    stalled.iter_mut().for_each(stall);
    let mut half_sent = [(); 7].map(|()| server.client());
    for client in &mut half_sent {
        write(client, &[&words(&[1 << 20])[..], &[0; 20_000]].concat());
    }
    assert_quiet(&server.ended);
    let mut client = server.client();
    (0..4).for_each(|_| assert_echoes(&mut client, 1 << 20));
}

#[test]
fn claiming_a_large_record_takes_no_memory_from_others() {
    let server = Server::with(scarce_memory(1));
    let mut claimants = [(); 8].map(|()| server.client());
    claimants.iter_mut().for_each(|client| write(client, &words(&[1 << 20, 0])));
    assert_quiet(&server.ended);
    assert_echoes(&mut server.client(), 1 << 20);
}
