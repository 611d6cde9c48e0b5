use std::io::ErrorKind;
use std::net::{Shutdown, TcpStream};

use onc_rpc::Limits;
use xdr_codec::Encoder;

use crate::fixture::*;

#[test]
fn a_slow_call_does_not_hold_back_a_later_one() {
    let server = Server::start();
    let mut client = server.client();
    let slow = client.send(WAIT, Encoder::new()).unwrap();
    assert_echoes(&mut client, 4);
    server.open_gate();
    assert_eq!(client.receive().unwrap().xid, slow);
}

#[test]
fn many_blocked_calls_do_not_hold_back_another_client() {
    let server = Server::start();
    let mut blocked = [(); 10].map(|()| server.client());
    for client in &mut blocked {
        (0..10).for_each(|_| _ = client.send(WAIT, Encoder::new()).unwrap());
    }
    (0..100).for_each(|_| drop(next(&server.started)));
    assert_echoes(&mut server.client(), 4);
    server.open_gate();
    for client in &mut blocked {
        assert!((0..10).all(|_| client.receive().unwrap().outcome.is_ok()));
    }
}

#[test]
fn no_call_is_lost_among_busy_connections() {
    let server = Server::start();
    std::thread::scope(|scope| {
        for mut client in [(); 24].map(|()| server.client()) {
            scope.spawn(move || {
                for round in 0..100 {
                    // Some of these bursts end exactly where a read buffer does.
                    let (count, payload) = (1 + round % 8, vec![7; [4, 8148, 980][round % 3]]);
                    (0..count).for_each(|_| _ = client.send(ECHO, raw(payload.clone())).unwrap());
                    assert!(
                        (0..count).all(|_| client.receive().unwrap().outcome.unwrap() == payload)
                    );
                }
            });
        }
    });
}

#[test]
fn a_peer_that_half_closes_gets_its_answers_even_after_half_a_record() {
    let server = Server::start();
    let mut client = server.client();
    let xid = client.send(WAIT, Encoder::new()).unwrap();
    write(&mut client, &words(&[100, 1]));
    client.stream().shutdown(Shutdown::Write).unwrap();
    assert_quiet(&server.ended);
    server.open_gate();
    assert_eq!(client.receive().unwrap().xid, xid);
    assert_closed(&mut client);
}

#[test]
fn a_disconnect_is_announced_once_after_the_last_call_returns() {
    let server = Server::start();
    let mut client = server.client();
    client.send(WAIT, Encoder::new()).unwrap();
    let id = next(&server.started).connection.id;
    // Replies to a closed socket make the server's writes fail while the first call still runs.
    for _ in 0..4 {
        client.send(ZEROS, raw(words(&[1 << 20]))).unwrap();
    }
    drop(client);
    assert_quiet(&server.ended);
    server.open_gate();
    assert_eq!(next(&server.ended), id);
    assert_quiet(&server.ended);
}

#[test]
fn shutdown_answers_calls_in_flight_and_takes_no_more() {
    let mut server = Server::start();
    let (mut busy, mut idle) = (server.client(), server.client());
    assert_echoes(&mut idle, 4);
    let xid = busy.send(WAIT, Encoder::new()).unwrap();
    next(&server.started);

    server.stop();
    assert_closed(&mut idle);
    assert_eq!(TcpStream::connect(server.v4).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    assert_quiet(&server.returned);
    busy.send(ECHO, Encoder::new()).unwrap();

    server.open_gate();
    next(&server.returned);
    assert_eq!(busy.receive().unwrap().xid, xid);
    assert_closed(&mut busy);
    assert_eq!(server.ended.try_iter().count(), 2);
}

#[test]
fn shutdown_gives_up_on_a_call_that_hangs() {
    let mut server = Server::with(Limits { shutdown_wait: QUIET, ..Limits::default() });
    let mut client = server.client();
    client.send(WAIT, Encoder::new()).unwrap();
    next(&server.started);
    server.stop();
    next(&server.returned);
    assert_closed(&mut client);
}

#[test]
fn an_address_is_busy_while_served_and_free_straight_after() {
    let server = Server::start();
    let (address, mut client) = (server.v4, server.client());
    assert_echoes(&mut client, 4);
    assert_eq!(onc_rpc::bind(address).unwrap_err().kind(), ErrorKind::AddrInUse);
    drop(server);
    onc_rpc::bind(address).unwrap();
}

#[test]
fn a_server_calls_back_while_the_connection_lasts() {
    let server = Server::start();
    let mut client = server.client();
    client.send(WAIT, Encoder::new()).unwrap();
    let connection = next(&server.started).connection;
    let call_back = |patience| {
        connection.call_back((ECHO, &onc_rpc::Credential::None), raw(vec![7; 4]), patience)
    };
    assert!(call_back(QUIET).is_err());
    std::thread::scope(|scope| {
        let caller = scope.spawn(|| call_back(100 * QUIET));
        // The answer to the call that was given up must not be taken for the second's.
        for results in [[1; 4], [2; 4]] {
            let call = client.receive_record().unwrap();
            assert!(call.ends_with(&[7; 4]));
            let reply = [&call[..4], &1_u32.to_be_bytes(), &[0; 16], &results].concat();
            client.send_record(raw(reply)).unwrap();
        }
        assert_eq!(caller.join().unwrap().unwrap(), [2; 4][..]);
    });
    server.open_gate();
    drop(client);
    next(&server.ended);
    assert!(call_back(100 * QUIET).is_err());
}
