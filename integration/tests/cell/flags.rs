//! `--export`, `--refer` and `--allow` on a server of a cell.

use std::fs;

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
    daemon.admin().run("cell set allow=::1");
    daemon.restart();
    assert_eq!(cell_rules(&daemon), r#"["::1"]"#);
    daemon.set_args(["--allow", "127.0.0.1"]);
    daemon.restart();
    assert_eq!(cell_rules(&daemon), r#"["127.0.0.1"]"#);
    daemon.set_args([""; 0]);
    daemon.restart();
    assert_eq!(cell_rules(&daemon), "[]");
}

fn cell_rules(daemon: &Daemon) -> String {
    daemon.admin().json("cell list")[0]["allow"].to_string()
}

#[test]
fn a_second_server_is_warned_that_its_rules_replace_the_cells() {
    let mut cell = Cell::new(2);
    cell["b"].daemon.set_args(["--allow", "192.0.2.100"]);
    cell["b"].daemon.restart();
    cell["b"].daemon.wait_for_log("--allow replaces the rules of the whole cell example");
    assert!(!cell["a"].daemon.log().contains("--allow replaces"));
    let audit = fs::read_to_string(cell["b"].daemon.state_dir().join("audit.log")).unwrap();
    assert!(audit.contains("glamourd --allow 192.0.2.100"), "{audit}");
}

#[test]
fn a_server_joins_only_with_the_cells_own_rules_or_none() {
    let cell = Cell::new(1);
    let (admin, host) = (cell["a"].admin(), cell.network.host("b"));
    admin.run("cell set allow=192.0.2.100");
    let token = admin.run("server invite");
    let joining = |rule| Daemon::on(&host).args(["--name", "b", "--join", &token]).allow(rule);
    assert!(joining("192.0.2.0/24").refused().contains("--allow differs from the cell's rules"));
    assert_eq!(cell_rules(&cell["a"].daemon), r#"["192.0.2.100"]"#);

    let mut joined = joining("192.0.2.100").start();
    admin.run("cell set allow=192.0.2.101");
    joined.restart();
    joined.wait_for_log("--allow is not in force");
    assert_eq!(cell_rules(&joined), r#"["192.0.2.101"]"#);
}

#[test]
fn a_flag_that_reaches_a_server_after_a_command_has_superseded_it_changes_nothing() {
    let mut cell = Cell::new(2);
    let restart_with_flag = |daemon: &mut Daemon| {
        daemon.set_args(["--allow", "192.0.2.0/25"]);
        daemon.restart();
        cell_rules(daemon)
    };
    assert_eq!(restart_with_flag(&mut cell["a"].daemon), r#"["192.0.2.0/25"]"#);
    cell["a"].admin().run("cell set allow=192.0.2.100");
    assert_eq!(restart_with_flag(&mut cell["b"].daemon), r#"["192.0.2.100"]"#);
}

#[test]
fn a_flag_that_waited_for_a_quorum_does_not_overrule_a_command_given_meanwhile() {
    let mut cell = Cell::new(3);
    cell.isolate("c");
    cell["c"].daemon.set_args(["--allow", "192.0.2.0/25"]);
    cell["c"].daemon.restart();
    cell["c"].daemon.wait_for_log("the changed flags are not yet in force");
    let job = cell["a"].admin().begin("cell set allow=192.0.2.100");
    cell.network.heal();
    cell["a"].admin().ended(job);
    cell["c"].daemon.wait_for_log("--allow is not in force");
    assert_eq!(cell_rules(&cell["c"].daemon), r#"["192.0.2.100"]"#);
}

#[test]
fn dropping_the_flag_keeps_the_rules_of_a_later_command() {
    let mut daemon = Daemon::on_loopback().allow("127.0.0.0/8").start();
    daemon.admin().run("cell set allow=127.0.0.1(ro)");
    daemon.set_args([""; 0]);
    daemon.restart();
    assert_eq!(cell_rules(&daemon), r#"["127.0.0.1(ro)"]"#);
}

#[test]
fn a_server_that_first_started_without_its_token_is_told_of_its_two_cells() {
    let cell = Cell::new(1);
    let mut daemon = Daemon::on(&cell.network.host("b")).args(["--name", "b"]).start();
    daemon.set_args(["--join", &cell["a"].admin().run("server invite")]);
    daemon.restart();
    daemon.wait_for_log("is in the cell example, but also in local");
}
