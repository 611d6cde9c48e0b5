//! Servers joining and leaving.

use std::net::TcpListener;
use std::time::Duration;

use integration::{Cell, Daemon, Network, wait_until};
use nfs4_proto::Status;

use crate::{leader, listing, locations};

fn voter_count(cell: &Cell, asked: &str) -> usize {
    cell[asked].admin().servers("role").split(' ').filter(|role| !role.ends_with("learner")).count()
}

#[test]
fn voters_grow_to_three_and_five_and_shrink_again() {
    let mut cell = Cell::new(1);
    for voters in [1, 3, 3, 5, 5] {
        cell.grow(|daemon| daemon);
        wait_until(&format!("there are {voters} voters"), || voter_count(&cell, "a") == voters);
    }
    assert_eq!(cell["f"].admin().json("status")["problems"], serde_json::json!([]));
    for (name, voters) in [("a", 5), ("b", 3), ("c", 3), ("d", 1), ("e", 1)] {
        cell["f"].admin().run(&format!("server remove {name}"));
        wait_until(&format!("there are {voters} voters"), || voter_count(&cell, "f") == voters);
    }
    assert_eq!(cell["f"].admin().servers("role"), "f=leader");
    cell["f"].admin().refused("server remove f", "last server");
}

#[test]
fn a_token_works_once_and_for_a_limited_time() {
    let cell = Cell::new(1);
    let (admin, host) = (cell["a"].admin(), cell.network.host("new"));
    let joining =
        |name: &str, token: &str| Daemon::on(&host).args(["--name", name, "--join", token]);
    let (token, brief) = (admin.run("server invite"), admin.run("server invite --expires 1s"));

    assert!(joining("a", &token).refused().contains("has a server a already"));
    assert!(joining("b", &token[..token.len() - 3]).refused().contains("not a whole token"));
    assert!(
        joining("b", &token)
            .args(["--cell", "exampel"])
            .refused()
            .contains("which the token is for")
    );
    let mut joined = joining("b", &token).start();
    joined.restart();
    drop(joined);
    assert!(joining("c", &token).refused().contains("has been used, by b; get another"));
    std::thread::sleep(Duration::from_secs(1));
    assert!(joining("c", &brief).refused().contains("has expired; get another"));
    assert_eq!(admin.servers("filesets"), "a=0 b=0");
}

#[test]
fn a_token_is_not_shown_to_another_cell_at_the_same_address() {
    let mut cell = Cell::new(1);
    let token = cell["a"].admin().run("server invite");
    cell["a"].daemon.kill();
    let impostor = Daemon::on(&cell["a"].host).args(["--cell", "example"]).start();
    let said = Daemon::on(&cell.network.host("new")).args(["--join", &token]).refused();
    assert!(said.contains("does not belong to this cell"), "{said}");
    assert_eq!(impostor.admin().json("cell list")[0]["servers"], 1);
}

#[test]
fn a_removed_server_is_refused_until_it_is_invited_again() {
    let mut cell = Cell::new(3);
    cell["c"].promote("data", "/data");
    cell["a"].admin().run(&format!("pool add disk {} --on c", cell["c"].dir("disk").display()));
    cell["a"].admin().run("create home --on c --pool disk --at /home");
    cell["a"]
        .admin()
        .refused("server remove c", "c holds data, home; run `glamour-admin server drain c` first");
    cell["c"].admin().refused("server remove c", "run this command on another server");
    cell["c"].daemon.kill();
    cell["a"].admin().run("server remove c --force --yes");
    assert_eq!(cell["b"].admin().json("show data")["kind"], "lost");

    // It was away, and learns of it from its peers.
    cell["c"].daemon.start();
    cell["c"].daemon.wait_for_log("has been removed from the cell example");
    cell["c"].admin().refused("status", "has been removed");
    let mut client = cell["c"]
        .host
        .enter(|| integration::wire::Client::connect_reserved(cell["c"].daemon.address(), 0));
    wait_until("it serves nothing", || client.lookup_path("/example") == Err(Status::Stale));
    cell["c"].daemon.kill();
    assert!(cell["c"].daemon.start_refused().contains("has been used"));

    let token = cell["a"].admin().run("server invite");
    cell["c"].daemon.set_args(["--join", &token]);
    cell["c"].daemon.start();
    assert_eq!(cell["c"].admin().servers("state"), "a=up b=up c=up");
    assert_eq!(listing(&mut cell["c"].wire_client(), "/example/data"), "origin");
    assert_eq!(cell["a"].admin().run("check home"), "no damage found");
}

#[test]
fn a_server_that_was_away_catches_up_from_a_snapshot_and_a_leader_that_it_never_met() {
    let mut cell = Cell::new(3);
    cell["c"].daemon.kill();
    cell.grow(|daemon| daemon);
    cell.grow(|daemon| daemon);
    wait_until("there are five voters", || voter_count(&cell, "a") == 5);
    let admin = cell[&leader(&cell["d"])].admin();
    // More than the log keeps.
    for count in 0..650 {
        admin.run(&format!("--no-wait cell set referrals={}", count % 10 + 1));
    }
    cell["d"].promote("late", "/late");
    // Each hands the lead on as it stops, and comes back as a follower.
    wait_until("a newcomer leads", || {
        let name = leader(&cell["d"]);
        let is_old = name.as_str() < "c";
        if is_old {
            cell[&name].daemon.terminate();
            cell[&name].daemon.start();
        }
        !is_old
    });
    cell["c"].daemon.start();
    wait_until("c has caught up", || listing(&mut cell["c"].wire_client(), "/example") == "late");
    assert_eq!(
        locations(&cell["c"], "/example/late").unwrap(),
        [cell["d"].source("/example/.filesets/late")]
    );
}

#[test]
fn a_server_without_listen_finds_the_address_that_its_cell_can_reach() {
    let cell = Cell::on(Network::new(), 2, |daemon| daemon.without_listen());
    let expected = format!("a={} b={}", cell["a"].host.ipv4(), cell["b"].host.ipv4());
    assert_eq!(cell["b"].admin().servers("host"), expected);
    assert_eq!(cell["a"].admin().servers("state"), "a=up b=up");
}

#[test]
fn a_peer_port_in_use_stops_the_daemon() {
    let network = Network::new();
    let host = network.host("a");
    let _taken = host.enter(|| TcpListener::bind((host.ipv4(), 2050)).unwrap());
    assert!(Daemon::on(&host).refused().contains(":2050: the port is in use"));
}

#[test]
fn a_server_that_moves_finds_a_leader_that_it_has_not_heard_of() {
    let mut cell = Cell::new(4);
    cell["d"].daemon.kill();
    let old = leader(&cell["a"]);
    cell[&old].daemon.terminate();
    cell[&old].daemon.start();
    let address = cell["d"].host.ipv6();
    cell["d"].daemon.set_address((address, 2049).into());
    cell["d"].daemon.start();
    assert!(cell["a"].admin().servers("host").ends_with(&format!("d=[{address}]")));
}

#[test]
fn a_server_that_is_put_back_from_a_backup_catches_up_and_does_not_stop_the_leader() {
    let mut cell = Cell::new(3);
    let (state, backup) = (cell["c"].daemon.state_dir(), cell["c"].dir("backup"));
    cell["c"].daemon.terminate();
    integration::run_in(&state, &format!("rm admin.sock; cp -a . {}", backup.display()));
    cell["c"].daemon.start();
    cell["c"].promote("data", "/data");
    cell["c"].daemon.kill();
    integration::run_in(&state, &format!("rm -r ./*; cp -a {}/. .", backup.display()));
    cell["c"].daemon.start();
    cell["a"].admin().run("mount data /again");
    wait_until("c has caught up", || {
        listing(&mut cell["c"].wire_client(), "/example") == "again data"
    });
}

/// Slow, because the first start waits to be reached.
#[cfg(feature = "full")]
#[test]
fn a_join_with_a_wrong_address_is_finished_with_the_right_one() {
    let cell = Cell::new(1);
    let (host, token) = (cell.network.host("b"), cell["a"].admin().run("server invite"));
    let flags = ["--name", "b", "--join", &token];
    let nobody = cell.network.host("nobody").ipv4().to_string();
    let mut daemon =
        Daemon::on(&host).without_listen().args(flags).args(["--advertise", &nobody]).stopped();
    assert!(
        daemon.start_refused().contains(&format!("the cell does not reach it at {nobody}:2050"))
    );
    daemon.set_args([&flags[..], &["--advertise", &host.ipv4().to_string()]].concat());
    daemon.start();
    assert_eq!(daemon.admin().servers("state"), "a=up b=up");
}
