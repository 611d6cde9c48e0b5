//! Service addresses: their commands, who answers at them, and requests that are sent twice.

use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use integration::wire::{COMPOUND, Client, Open, WHOLE_FILE, connect_from, fattr};
use integration::{Cell, Fault, Host, Network, Scratch, output_of, wait_until};
use nfs4_proto::{CreateArgs, CreateType, Op, Status};

use crate::{listing, locations};

const ADDRESS: &str = Network::SPARE_IPV4;

type Update<'a> = &'a dyn Fn(&mut Client) -> Result<(), Status>;

fn with_address(on: &str) -> Cell {
    let cell = Cell::new(3);
    cell.replicate("home", "a b c");
    cell["a"].admin().run(&format!("address add {ADDRESS}/24 --on {on}"));
    cell
}

fn has_address(host: &Host) -> bool {
    output_of(host.command("ip").arg("address")).contains(ADDRESS)
}

/// From one port each time, as Linux connects. The last connection from it must have been closed.
fn connect(host: &Host, port: u16) -> TcpStream {
    let server = SocketAddr::new(ADDRESS.parse().unwrap(), 2049);
    host.enter(|| connect_from((host.ipv4(), port).into(), server)).unwrap()
}

/// The client goes on over a new connection, with its old session or id.
fn reconnect(client: &mut Client, host: &Host, port: u16) {
    client.reconnect(connect(host, 1000));
    client.reconnect(connect(host, port));
}

#[test]
fn status_says_what_survives_and_referrals_name_the_address() {
    let mut cell = Cell::new(3);
    let admin = cell["a"].admin();
    cell.replicate("home", "b c");
    cell.replicate("safe", "a b c");
    cell.wait_until_healthy();
    assert_eq!(
        admin.run(&format!("address add {ADDRESS}/24 --on b")),
        format!("{ADDRESS} survives the loss of any 1 server")
    );
    let outlooks = || admin.run("status").rsplit("\n\n").next().unwrap().to_owned();
    assert_eq!(
        outlooks(),
        format!(
            "{ADDRESS} on b survives the loss of any 1 server\nhome stops if b or c is lost\nsafe survives the loss of any 1 server"
        )
    );
    let mut referral = locations(&cell["a"], "/example/home").unwrap();
    referral.sort();
    assert_eq!(
        referral,
        [format!("{ADDRESS}:/example/.filesets/home"), cell["c"].source("/example/.filesets/home")]
    );
    let records = admin.run("dns-records example.org");
    assert!(
        records.ends_with(&format!("IN A {ADDRESS}")) && records.lines().count() == 2,
        "{records}"
    );

    admin.refused(&format!("address add {ADDRESS}"), "already");
    admin.refused(&format!("address add {}", cell["c"].host.ipv4()), "is the own address of c");
    let stranger = cell.network.host("stranger");
    admin.refused(&format!("address add {}", stranger.ipv4()), "a machine has");
    admin.refused("address add 198.51.100.1/24", "none of its interfaces is on the network");
    admin.refused("address move 192.0.2.201 a", "has no address 192.0.2.201");
    admin.refused(&format!("address remove {ADDRESS}"), "--yes");
    admin.refused("server remove b", ADDRESS);
    assert_eq!(admin.attempt("address add 192.0.2.0/24").status.code(), Some(2));

    cell.inflict(Fault::Kill, "b");
    assert_eq!(cell.holder_of(ADDRESS, "b"), "c");
    admin.wait_for_view("safe", "a c");
    assert_eq!(
        outlooks(),
        format!(
            "{ADDRESS} on c stops if a or c is lost\nhome is not being served\nsafe stops if a or c is lost"
        )
    );
    admin.run(&format!("address remove {ADDRESS} --yes"));
    wait_until("the address is gone", || !has_address(&cell["c"].host));
}

#[test]
fn a_server_that_has_lost_an_address_neither_answers_nor_keeps_it() {
    let mut cell = with_address("a");
    let host = cell.network.host("client");
    for (fault, port) in [Fault::Partition, Fault::Pause, Fault::Kill].into_iter().zip(700..) {
        cell.wait_until_healthy();
        let victim = cell.holder_of(ADDRESS, "");
        // No announcement reaches a client on the server's own machine.
        let stream = connect(&cell[&victim].host, port);
        stream.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
        let (watched, mut stranded) = (stream.try_clone().unwrap(), Client::new(stream, 0));
        stranded.lookup_path("/example").unwrap();
        cell.inflict(fault, &victim);
        let heir = cell.holder_of(ADDRESS, &victim);
        wait_until("the old holder's machine has let go", || !has_address(&cell[&victim].host));
        cell.repair(fault, &victim);
        output_of(
            cell[&victim].host.command("ip").args(["route", "add", "local", ADDRESS, "dev", "lo"]),
        );
        watched.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
        assert!(stranded.try_compound(vec![Op::Putrootfh]).is_err(), "{fault:?}");
        output_of(
            cell[&victim].host.command("ip").args(["route", "del", "local", ADDRESS, "dev", "lo"]),
        );

        let mut client = Client::new(connect(&host, port), 1);
        client.establish().unwrap();
        let clients = cell[&heir].admin().json("clients");
        assert!(
            clients
                .as_array()
                .unwrap()
                .iter()
                .any(|it| it["server"] == *heir && it["through"] == ADDRESS)
        );
    }
}

#[test]
fn an_update_that_is_sent_again_after_a_move_has_its_first_outcome() {
    let cell = with_address("a");
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    admin.run("create lone --on a --at /lone");
    let mut servers = ["b", "c", "a"].into_iter().cycle();
    for (minor_version, fileset) in [(1, "home"), (0, "home"), (1, "lone"), (0, "lone")] {
        let (mut client, path) = (
            Client::new(connect(&host, 700), minor_version),
            format!("/example/.filesets/{fileset}"),
        );
        client.establish().unwrap();
        let root = cell["a"].wire_client().lookup_path(&path).unwrap();
        let updates: [Update; 4] = [
            &|client| client.mkdir(&root, "dir").map(drop),
            &|client| client.rename((&root, "dir"), (&root, "moved")),
            &|client| client.remove(&root, "moved"),
            &|client| {
                client.open(&root, format!("file{minor_version}"), Open::create(0o444)).map(drop)
            },
        ];
        for (index, update) in updates.into_iter().enumerate() {
            // A 4.0 open would be followed by its confirmation, which is then the last request.
            if (minor_version, index) == (0, 3) {
                client.compound(exclusive_open(&client, &root)).ok().unwrap();
            } else {
                update(&mut client).unwrap();
            }
            admin.run(&format!("address move {ADDRESS} {}", servers.next().unwrap()));
            reconnect(&mut client, &host, 700);
            match client.resend().ok() {
                Ok(()) => assert_eq!(minor_version, 0),
                Err(Status::Badsession | Status::StaleClientid) => {
                    client.establish().unwrap();
                    update(&mut client).unwrap();
                }
                Err(status) => {
                    panic!("update {index} of {fileset} on 4.{minor_version}: {status:?}")
                }
            }
            client.establish().unwrap();
            assert!(matches!(update(&mut client), Err(Status::Exist | Status::Noent)), "{index}");
        }
        assert!(listing(&mut cell["a"].wire_client(), &path).ends_with("file1"));
    }
}

#[test]
fn so_has_one_whose_address_moves_on_before_each_retry() {
    let cell = with_address("a");
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    let root = cell["a"].wire_client().lookup_path("/example/home").unwrap();
    let mut client = Client::new(connect(&host, 700), 1);
    let move_to = |client: &mut Client, server: &str| {
        admin.run(&format!("address move {ADDRESS} {server}"));
        reconnect(client, &host, 700);
    };
    client.establish().unwrap();
    client.mkdir(&root, "dir").unwrap();
    move_to(&mut client, "b");
    assert_eq!(client.resend().ok(), Err(Status::Badsession));
    move_to(&mut client, "c");
    move_to(&mut client, "a");
    client.establish().unwrap();
    let made = client.mkdir(&root, "dir");
    assert!(made.is_ok(), "{made:?}");

    move_to(&mut client, "b");
    client.establish().unwrap();
    assert_eq!(client.mkdir(&root, "dir").err(), Some(Status::Exist));
}

fn exclusive_open(client: &Client, dir: &nfs4_proto::Filehandle) -> Vec<Op> {
    let owner = nfs4_proto::StateOwner { client_id: client.client_id, name: "owner".into() };
    let (Open { access, deny, create }, claim) =
        (Open::create(0o444), nfs4_proto::OpenClaim::Name("file0".into()));
    vec![
        Op::Putfh(dir.clone()),
        Op::Open(nfs4_proto::OpenArgs {
            seqid: 0,
            share_access: access,
            share_deny: deny,
            owner,
            create,
            claim,
        }),
    ]
}

#[test]
fn a_lock_that_is_not_reclaimed_ends_with_the_reclaims() {
    let mut cell = with_address("a");
    let host = cell.network.host("client");
    let mut client = Client::new(connect(&host, 700), 1);
    client.establish().unwrap();
    let root = client.lookup_path("/example/.filesets/home").unwrap();
    let mut files =
        ["kept", "dropped"].map(|name| client.open(&root, name, Open::create(0o666)).unwrap());
    files.iter_mut().for_each(|file| client.lock(file, WHOLE_FILE).unwrap());
    let denying =
        client.open(&root, "denied", Open::create(0o666).denying(nfs4_proto::SHARE_WRITE)).unwrap();
    cell.inflict(Fault::Kill, "a");
    cell.holder_of(ADDRESS, "a");
    cell["b"].admin().wait_for_view("home", "b c");

    let mut rival = cell["c"].wire_client();
    let mut theirs = ["kept", "dropped"].map(|name| rival.open(&root, name, Open::BOTH).unwrap());
    theirs
        .iter_mut()
        .for_each(|file| assert_eq!(rival.lock(file, WHOLE_FILE), Err(Status::Denied)));
    assert_eq!(rival.open(&root, "denied", Open::WRITE), Err(Status::ShareDenied));
    reconnect(&mut client, &host, 700);
    client.establish_for_reclaim().unwrap();
    let [mut kept, _] = files.map(|file| client.reclaim(&file).unwrap());
    client.reclaim_lock(&mut kept, WHOLE_FILE).unwrap();
    let mut never_locked = client.reclaim(&denying).unwrap();
    assert_eq!(client.reclaim_lock(&mut never_locked, WHOLE_FILE), Err(Status::ReclaimBad));
    client.reclaim_complete().unwrap();

    wait_until("the lock has ended", || rival.lock(&mut theirs[1], WHOLE_FILE).is_ok());
    assert_eq!(rival.lock(&mut theirs[0], WHOLE_FILE), Err(Status::Denied));
    assert_eq!(rival.open(&root, "denied", Open::WRITE), Err(Status::ShareDenied));
}

#[test]
fn a_lock_can_be_reclaimed_after_its_location_has_been_taken_away() {
    let cell = with_address("c");
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    let mut client = Client::new(connect(&host, 700), 1);
    client.establish().unwrap();
    let root = client.lookup_path("/example/.filesets/home").unwrap();
    let mut file = client.open(&root, "f", Open::create(0o666)).unwrap();
    client.lock(&mut file, WHOLE_FILE).unwrap();
    let mut rival = cell["a"].wire_client();
    let mut theirs = rival.open(&root, "f", Open::BOTH).unwrap();
    // The second leaves one location, which has no ledger.
    for (from, to) in [("c", "b"), ("b", "a")] {
        admin.run(&format!("address move {ADDRESS} {to}"));
        let job = admin.begin(&format!("unplace home {from}"));
        // Long enough for it to end, and for the others to clear up after it.
        std::thread::sleep(Duration::from_secs(3));
        assert!(rival.lock(&mut theirs, WHOLE_FILE).is_err());
        reconnect(&mut client, &host, 700);
        client.establish_for_reclaim().unwrap();
        file = client.reclaim(&file).unwrap();
        client.reclaim_lock(&mut file, WHOLE_FILE).unwrap();
        client.reclaim_complete().unwrap();
        assert_eq!(admin.ended(job)["state"], "done");
    }
    wait_until("it is refused", || rival.lock(&mut theirs, WHOLE_FILE) == Err(Status::Denied));
}

#[test]
fn a_4_0_client_whose_address_moves_between_two_reclaims_is_told_to_begin_again() {
    let cell = with_address("a");
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    admin.run("create lone --on a --at /lone");
    let mut client = Client::new(connect(&host, 700), 0);
    client.establish().unwrap();
    let mut files = ["home", "lone"].map(|name| {
        let root =
            cell["a"].wire_client().lookup_path(format!("/example/.filesets/{name}")).unwrap();
        let mut file = client.open(&root, "f", Open::create(0o666)).unwrap();
        client.lock(&mut file, WHOLE_FILE).map(|()| file).unwrap()
    });
    for to in ["b", "c"] {
        admin.run(&format!("address move {ADDRESS} {to}"));
        reconnect(&mut client, &host, 700);
        for file in files.iter_mut().filter(|_| to == "c") {
            assert_eq!(client.reclaim_lock(file, WHOLE_FILE), Err(Status::StaleClientid));
        }
        client.establish_for_reclaim().unwrap();
        files = files.map(|file| client.reclaim(&file).unwrap());
    }
    files.iter_mut().for_each(|file| client.reclaim_lock(file, WHOLE_FILE).unwrap());
}

#[test]
fn a_server_without_the_capability_says_so_and_can_use_a_command() {
    let scratch = Scratch::new();
    let (program, record) = (scratch.join("move"), scratch.join("record"));
    std::fs::write(
        &program,
        format!("#!/bin/sh\necho \"$(hostname) $*\" >>{}\n", record.display()),
    )
    .unwrap();
    std::fs::write(&record, "").unwrap();
    for (file, mode) in [(&program, 0o755), (&record, 0o666)] {
        std::fs::set_permissions(file, PermissionsExt::from_mode(mode)).unwrap();
    }
    let mut cell = Cell::on(Network::new(), 2, |daemon| daemon.user(4242));
    let admin = cell["a"].admin();
    admin.refused(&format!("address add {ADDRESS}/24"), "lacks CAP_NET_ADMIN");

    for name in ["a", "b"] {
        // The platform routes the address to one machine, and each has it all the time.
        output_of(cell[name].host.command("ip").args(["address", "add", ADDRESS, "dev", "lo"]));
        cell[name].daemon.set_args([
            "--address-command".as_ref(),
            program.as_os_str(),
            "--allow".as_ref(),
            Network::IPV4_SUBNET.as_ref(),
        ]);
        cell[name].daemon.restart();
    }
    cell.wait_until_healthy();
    assert_eq!(
        admin.run(&format!("address add {ADDRESS}/24")),
        format!("{ADDRESS} stops if a is lost; failing over takes three servers")
    );
    admin.run(&format!("address move {ADDRESS} b"));
    assert_eq!(
        std::fs::read_to_string(&record).unwrap(),
        format!("a add {ADDRESS}/24\na remove {ADDRESS}/24\nb add {ADDRESS}/24\n")
    );

    // Neither could take over from the other, so the holder does not depend on it.
    wait_until("b needs no other", || {
        admin.json("address list")[0]["needs"] == serde_json::json!(["b"])
    });
    cell["a"].daemon.kill();
    cell["b"].daemon.wait_for_log("server a does not answer");
    std::thread::sleep(Duration::from_millis(1500));
    Client::new(connect(&cell["b"].host, 700), 0).lookup_path("/example").unwrap();

    cell["a"].daemon.start();
    cell["b"].daemon.kill();
    cell["a"].daemon.wait_for_log("server b does not answer");
    wait_until("a misses b", || admin.servers("state") == "a=up b=down");
    admin.refused(&format!("address move {ADDRESS} a"), "without b");
    cell["b"].daemon.start();
    cell.holder_of(ADDRESS, "a");
    let calls = std::fs::read_to_string(&record).unwrap();
    assert!(calls.ends_with(&format!("b remove {ADDRESS}/24\nb add {ADDRESS}/24\n")), "{calls}");
}

#[cfg(feature = "full")]
#[test]
fn an_address_returns_home_and_outlives_a_restart_of_the_whole_cell() {
    let mut cell = with_address("b");
    cell.inflict(Fault::Kill, "b");
    let heir = cell.holder_of(ADDRESS, "b");
    cell.repair(Fault::Kill, "b");
    assert_eq!(cell.holder_of(ADDRESS, &heir), "b");
    ["a", "b", "c"].into_iter().for_each(|name| cell.inflict(Fault::Kill, name));
    ["a", "c"].into_iter().for_each(|name| cell.repair(Fault::Kill, name));
    cell.holder_of(ADDRESS, "b");
    cell["a"].admin().run("server remove b --force --yes");
    Client::new(connect(&cell.network.host("client"), 700), 0).lookup_path("/example").unwrap();
}

#[test]
fn a_write_that_waits_at_a_paused_location_never_undoes_a_newer_one() {
    let mut cell = Cell::new(3);
    cell.replicate("home", "a b");
    let (admin, host) = (cell["c"].admin(), cell.network.host("client"));
    admin.run("place home c --witness");
    admin.run(&format!("address add {ADDRESS}/24 --on c"));
    let mut judge = cell["b"].wire_client();
    let root = judge.lookup_path("/example/.filesets/home").unwrap();
    crate::put(&mut judge, &root, "f", "first");
    let file = judge.lookup(&root, "f").unwrap();
    let write = |text| {
        wait_until("the write is answered", || {
            let (stateid, stable) =
                (integration::wire::ANONYMOUS_STATEID, nfs4_proto::StableHow::FileSync);
            let write = Op::Write(nfs4_proto::WriteArgs {
                stateid,
                offset: 0,
                stable,
                data: integration::wire::bytes(text),
            });
            let server = SocketAddr::new(ADDRESS.parse().unwrap(), 2049);
            let Ok(stream) = host.enter(|| integration::wire::connect_from_reserved_port(server))
            else {
                return false;
            };
            Client::new(stream, 0)
                .try_compound(vec![Op::Putfh(file.clone()), write])
                .is_ok_and(|it| it.ok().is_ok())
        });
    };
    write("early");
    cell.inflict(Fault::Pause, "a");
    ["stray", "newer"].into_iter().for_each(write);
    cell.repair(Fault::Pause, "a");
    cell.wait_until_healthy();
    admin.run("check home");
    assert_eq!(crate::get(&mut judge, &root, "f").unwrap(), b"newer");
}

#[test]
fn a_server_whose_command_fails_is_not_the_home_of_the_address() {
    let mut cell = with_address("a");
    cell["c"].daemon.set_args(["--address-command", "/bin/false"]);
    cell["c"].daemon.restart();
    cell.wait_until_healthy();
    cell["a"].admin().refused(&format!("address move {ADDRESS} c"), "The cell keeps the address");
    cell.holder_of(ADDRESS, "c");
    assert_ne!(cell["a"].admin().json("address list")[0]["home"], "c");
    for odd in ["192.0.2.52/0", "2001:db8::/64"] {
        assert_eq!(cell["a"].admin().attempt(&format!("address add {odd}")).status.code(), Some(2));
    }
}

#[test]
fn a_request_that_is_sent_again_while_it_runs_waits_for_its_outcome() {
    let mut cell = Cell::new(2);
    cell.replicate("home", "a b");
    let mut client = cell["a"].wire_client();
    let home = client.lookup_path("/example/home").unwrap();
    let create = CreateArgs { kind: CreateType::Directory, name: "d".into(), attrs: fattr(&[]) };
    let ops =
        [Op::Sequence(client.session.unwrap().next(true)), Op::Putfh(home), Op::Create(create)];
    let args = client.encode(&ops);
    cell.inflict(Fault::Pause, "b");
    for _ in 0..2 {
        client.rpc.send(COMPOUND, args.clone()).unwrap();
        std::thread::sleep(Duration::from_millis(200));
    }
    cell.repair(Fault::Pause, "b");
    let [first, second] = [(); 2].map(|()| client.rpc.receive().unwrap().outcome.unwrap());
    assert_eq!(first, second);
}
