//! What a client is told, and is allowed, once a fileset has left its server.

use integration::wire::{Client, Open, WHOLE_FILE};
use integration::{Cell, wait_until};
use nfs4_proto::{Attr, AttrSet, Op, SEQUENCE_LEASE_MOVED, Status};

use crate::{follow, listing};

#[test]
fn a_client_gets_lease_moved_and_only_its_probe_gets_moved() {
    let cell = Cell::new(2);
    cell["a"].admin().run("create data --on a --at /data");
    let [mut old, mut new] = [0, 1].map(|minor_version| cell["a"].wire_client_of(minor_version));
    let root = old.lookup_path("/example/data").unwrap();
    cell["a"].admin().run("migrate data b");
    let is_flagged = |reply: &integration::wire::Reply| {
        reply.sequence.unwrap().flags & SEQUENCE_LEASE_MOVED != 0
    };

    assert_eq!(old.renew(), Err(Status::LeaseMoved));
    assert!(is_flagged(&new.compound(Vec::new())));
    for client in [&mut old, &mut new] {
        client.mkdir(&root, format!("by{}", client.minor_version)).unwrap();
        assert_eq!(client.on(&root, [Op::Getfh]).status, Status::Moved);
    }
    let reply = new.on(&root, [Op::Getattr(AttrSet::of(&[Attr::FsLocations]).to_words())]);
    let locations = reply.attrs().unwrap().fs_locations().locations;
    assert_eq!(
        Vec::from_iter(locations.iter().map(|it| &it.servers[0])),
        [&cell["b"].host.ipv4().to_string()]
    );
    assert!(!is_flagged(&reply));

    // A request that was queued during the switch takes the new session to the old server.
    let mut follower = follow(&new, &cell["b"]);
    follower.reconnect(
        cell["a"]
            .host
            .enter(|| integration::wire::connect_from_reserved_port(cell["a"].daemon.address()))
            .unwrap(),
    );
    follower.mkdir(&root, "queued").unwrap();
    assert_eq!(listing(&mut cell["b"].wire_client(), "/example/data"), "by0 by1 queued");
}

#[test]
fn a_probe_gets_no_moved_while_the_destination_is_down() {
    let mut cell = Cell::new(3);
    cell["a"].admin().run("create data --on a --at /data");
    let mut client = cell["a"].wire_client();
    let root = client.lookup_path("/example/data").unwrap();
    cell["a"].admin().run("migrate data b");
    cell["b"].daemon.kill();
    assert_eq!(client.on(&root, [Op::Getfh]).handle(), Ok(root.clone()));
    assert_eq!(client.getattr(&root).err(), Some(Status::Delay));
    cell["b"].daemon.start();
    wait_until("the probe gets MOVED", || {
        let status = client.on(&root, [Op::Getfh]).status;
        // The destination has restarted, so the client is made to reclaim.
        if status == Status::Badsession {
            client.establish().unwrap();
        }
        status == Status::Moved
    });
}

#[test]
fn a_probe_with_a_lost_client_id_gets_no_moved() {
    let cell = Cell::new(2);
    cell["a"].admin().run("create data --on a --at /data");
    let mut client = cell["a"].wire_client_of(0);
    let root = client.lookup_path("/example/data").unwrap();
    cell["a"].admin().run("migrate data b");
    let statuses = [!client.client_id, client.client_id]
        .map(|id| client.on(&root, [Op::Getfh, Op::Renew(id)]).status);
    assert_eq!(statuses, [Status::StaleClientid, Status::Moved]);
}

#[test]
fn a_4_0_client_id_is_not_given_away_and_counts_only_where_a_fileset_has_moved() {
    let cell = Cell::new(1);
    cell["a"].admin().run("create data --on a --at /data");
    cell["a"].admin().run("create open --on a --at /open");
    cell["a"].admin().run("set open allow=192.0.2.0/24(insecure,no_root_squash)");
    let (host, address) = (cell.network.host("client"), cell["a"].daemon.address());
    let high = || host.enter(|| std::net::TcpStream::connect(address).unwrap());
    let (mut kernel, mut user) =
        (host.enter(|| Client::connect_reserved(address, 0)), Client::new(high(), 0));
    let open = kernel.establish().and_then(|()| kernel.lookup_path("/example/open")).unwrap();
    let mut file = kernel.open(&open, "f", Open::create(0o666)).unwrap();
    kernel.lock(&mut file, WHOLE_FILE).unwrap();
    let seen = user.establish().and_then(|()| user.open(&open, "f", Open::BOTH)).unwrap();
    assert_eq!(user.test_lock(&seen, WHOLE_FILE).unwrap().unwrap().owner.client_id, 0);

    let data = kernel.lookup_path("/example/data").unwrap();
    kernel.reconnect(high());
    assert_eq!(kernel.open(&data, "f", Open::create(0o644)).err(), Some(Status::Access));
}

/// Linux connects a mount that it has migrated from a high port.
#[test]
fn a_high_port_is_secure_only_with_a_secret_that_was_told_on_a_low_one() {
    let cell = Cell::new(2);
    cell["a"].admin().run("create data --on a --at /data");
    cell["a"].admin().run("create open --on a --at /open");
    cell["a"].admin().run("set open allow=192.0.2.0/24(insecure)");
    cell["a"].admin().run("migrate data b");
    let (host, elsewhere) = (cell.network.host("client"), cell.network.host("other"));
    let address = cell["b"].daemon.address();
    let high =
        |host: &integration::Host| host.enter(|| std::net::TcpStream::connect(address).unwrap());
    for minor_version in [0, 1] {
        let mut kernel = host.enter(|| Client::connect_reserved(address, minor_version));
        let root = kernel.establish().and_then(|()| kernel.lookup_path("/example/data")).unwrap();
        let mut user = Client::new(high(&host), minor_version);
        user.establish().unwrap();
        assert_eq!(user.open(&root, "f", Open::create(0o644)).err(), Some(Status::Access));

        kernel.reconnect(high(&elsewhere));
        let session = kernel.session;
        let refusal = if minor_version == 0 { Status::Access } else { Status::Badsession };
        assert_eq!(kernel.open(&root, "f", Open::create(0o644)).err(), Some(refusal));
        kernel.session = session;
        kernel.reconnect(high(&host));
        if minor_version == 0 {
            assert_eq!(kernel.getattr(&root).err(), Some(Status::LeaseMoved));
            kernel.on(&root, [Op::Getfh, Op::Renew(kernel.client_id)]).ok().unwrap();
        }
        kernel.getattr(&root).unwrap();
        assert!(user.getattr(&root).is_err());
    }
}
