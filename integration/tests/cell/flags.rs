//! `--export`, `--refer` and `--allow` on a server of a cell.

use integration::{Cell, Daemon, wait_until};
use nfs4_proto::Status;

use crate::{listing, locations};

#[test]
fn flags_show_on_every_server_and_go_when_they_are_dropped() {
    let mut cell = Cell::new(2);
    let exports =
        ["plain", "kept"].map(|name| format!("--export={}", cell["b"].dir(name).display()));
    let flags = [&exports[0], &exports[1], "--refer=/far=server://192.0.2.99:/x"];
    let restart_with = |cell: &mut Cell, flags: &[&str]| {
        cell["b"].daemon.set_args(flags);
        cell["b"].daemon.restart();
    };
    restart_with(&mut cell, &flags);
    assert_eq!(listing(&mut cell["a"].wire_client(), "/example"), "far kept plain");
    let handle = cell["b"].wire_client().lookup_path("/example/plain").unwrap();
    cell["a"].admin().refused("destroy plain --yes", "comes from an --export flag of b");
    cell["a"].admin().refused("unmount /far", "comes from a --refer flag of b");
    cell["a"].admin().run("mount kept /by-hand");

    restart_with(&mut cell, &[]);
    assert_eq!(listing(&mut cell["a"].wire_client(), "/example"), "by-hand kept");
    assert_eq!(locations(&cell["a"], "/example/by-hand"), Err(Status::Io));
    assert_eq!(cell["b"].wire_client().getattr(&handle).err(), Some(Status::Stale));

    restart_with(&mut cell, &flags);
    assert!(
        cell["b"].wire_client().getattr(&handle).is_ok()
            && cell["b"].wire_client().lookup_path("/example/by-hand").is_ok()
    );
}

#[test]
fn without_a_quorum_a_dropped_export_stops_at_once_and_a_new_one_waits() {
    let mut cell = Cell::new(2);
    let [old, new] =
        ["old", "new"].map(|name| format!("--export={}", cell["b"].dir(name).display()));
    cell["b"].daemon.set_args([old]);
    cell["b"].daemon.restart();
    let handle = cell["b"].wire_client().lookup_path("/example/old").unwrap();
    cell["a"].daemon.kill();
    cell["b"].daemon.set_args([new]);
    cell["b"].daemon.restart();
    cell["b"].daemon.wait_for_log("the changed flags are not yet in force");
    assert_eq!(cell["b"].wire_client().getattr(&handle).err(), Some(Status::Io));
    cell["a"].daemon.start();
    wait_until("the flags are in force", || {
        listing(&mut cell["b"].wire_client(), "/example") == "new"
    });
}

#[test]
fn an_export_whose_name_is_taken_stops_the_daemon() {
    let mut cell = Cell::new(2);
    cell["a"].promote("data", "/elsewhere");
    let export = format!("--export={}", cell["b"].dir("data").display());
    cell["b"].daemon.kill();
    cell["b"].daemon.set_args([export]);
    assert!(cell["b"].daemon.start_refused().contains("choose another with --export NAME=DIR"));
}

#[test]
fn allow_is_applied_when_it_changes_and_not_at_every_start() {
    let mut daemon = Daemon::on_loopback().allow("127.0.0.0/8(ro)").start();
    let rules = |daemon: &Daemon| daemon.admin().json("cell list")[0]["allow"].to_string();
    daemon.admin().run("cell set allow=::1");
    daemon.restart();
    assert_eq!(rules(&daemon), r#"["::1"]"#);
    daemon.set_args(["--allow", "127.0.0.1"]);
    daemon.restart();
    assert_eq!(rules(&daemon), r#"["127.0.0.1"]"#);
    daemon.set_args([""; 0]);
    daemon.restart();
    assert_eq!(rules(&daemon), "[]");
}

#[test]
fn a_second_server_is_warned_that_its_rules_replace_the_cells() {
    let mut cell = Cell::new(1);
    cell.grow(|daemon| daemon.allow("192.0.2.100"));
    cell["b"].daemon.wait_for_log("--allow replaces the rules of the whole cell example");
    assert!(!cell["a"].daemon.log().contains("--allow replaces"));
}

#[test]
fn a_server_that_first_started_without_its_token_is_told_of_its_two_cells() {
    let cell = Cell::new(1);
    let mut daemon = Daemon::on(&cell.network.host("b")).args(["--name", "b"]).start();
    daemon.set_args(["--join", &cell["a"].admin().run("server invite")]);
    daemon.restart();
    daemon.wait_for_log("is in the cell example, but also in local");
}
