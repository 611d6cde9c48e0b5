//! One host goes past each limit, while another keeps working and the server has little memory.

use std::io::{Read, Write};
use std::net::TcpStream;

use integration::wire::{Client, Lock, Open};
use integration::{Cell, Network};
use nfs4_proto::{Op, Status};

const CONNECTIONS: usize = 300;
const CLIENTS: usize = 20;
const OPENS: usize = 400;

fn is_closed(mut stream: &TcpStream) -> bool {
    stream.set_read_timeout(Some(integration::PATIENCE)).unwrap();
    stream
        .read(&mut [0])
        .map_or_else(|it| it.kind() == std::io::ErrorKind::ConnectionReset, |count| count == 0)
}

#[test]
fn floods_are_refused_while_another_client_works() {
    let limits = [
        ("connections-per-host", CONNECTIONS),
        ("clients-per-host", CLIENTS),
        ("opens-per-host", OPENS),
        ("stall-seconds", 10),
    ];
    let cell = Cell::on(Network::new(), 1, |daemon| {
        let flags = limits.map(|(key, value)| format!("--limit={key}={value}"));
        daemon.under(["prlimit", "--data=419430400"]).args(flags)
    });
    let (server, host) = (&cell["a"], cell.network.host("flood"));
    server.admin().run("create data --at /data");
    let mut bystander = server.wire_client();
    let root = bystander.lookup_path("/example/data").unwrap();
    let mut works = |name: &str| {
        let mut file = bystander.open(&root, name, Open::create(0o666)).unwrap();
        bystander.write(&file, 0, vec![7; 1 << 20]).unwrap();
        bystander.lock(&mut file, Lock::write(0, 1)).unwrap();
        server.wire_client().lookup(&root, name).unwrap();
    };
    let address = server.daemon.address();
    let connect = || host.enter(|| TcpStream::connect(address)).unwrap();
    let client = || host.enter(|| Client::connect_reserved(address, 1));

    let mut oversized = connect();
    oversized.write_all(&[0xff; 4]).unwrap();
    assert!(is_closed(&oversized));
    drop(oversized);
    let stalled = Vec::from_iter((0..CONNECTIONS + 50).map(|_| {
        let mut stream = connect();
        stream.set_nonblocking(true).unwrap();
        drop(stream.write(&[&[0x80, 0x10, 0, 0][..], &[0; 1 << 16]].concat()));
        stream.set_nonblocking(false).map(|()| stream).unwrap()
    }));
    assert!(is_closed(&connect()));
    server.daemon.wait_for_log("connections are the limit for one host");
    works("beside connections");
    assert!(is_closed(&stalled[0]));
    drop(stalled);

    let mut hoarders = Vec::from_iter((0..CLIENTS).map(|_| client()));
    hoarders.iter_mut().for_each(|it| it.establish().unwrap());
    assert_eq!(client().exchange_id().err(), Some(Status::Delay));
    assert_eq!(hoarders[0].compound(vec![Op::Putrootfh; 200]).ok(), Err(Status::TooManyOps));
    works("beside clients");

    let mut file = hoarders[0].open(&root, "beside clients", Open::BOTH).unwrap();
    let mut locks =
        (1..=OPENS as u64).map(|at| hoarders[0].lock(&mut file, Lock::write(2 * at, 1)));
    assert_eq!(locks.find_map(Result::err), Some(Status::Nospc));
    assert_eq!(hoarders[1].open(&root, "beside clients", Open::READ).err(), Some(Status::Nospc));
    works("beside locks");
}
