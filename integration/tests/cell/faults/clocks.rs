//! A wall clock that jumps.

use std::thread::sleep;
use std::time::Duration;

use integration::{Cell, Daemon, DaemonBuilder, Network, Server, wait_until};
use serde_json::Value;

use crate::leader;

const YEAR: i64 = 365 * 86_400;
/// Several rounds of the leader's upkeep, for what must not happen.
const A_WHILE: Duration = Duration::from_millis(1200);

fn cell(servers: usize) -> Cell {
    Cell::on(Network::new(), servers, DaemonBuilder::with_own_clock)
}

fn snapshots(server: &Server, fileset: &str) -> Vec<Value> {
    server.admin().json(&format!("show {fileset}"))["snapshots"].as_array().unwrap().clone()
}

#[test]
fn servers_join_and_trust_each_other_whatever_their_clocks_say() {
    let mut cell = cell(1);
    for ahead in [-20 * YEAR, 20 * YEAR] {
        cell["a"].daemon.set_clock_ahead(ahead);
        cell["a"].daemon.restart();
        cell.grow(DaemonBuilder::with_own_clock);
    }
    cell["b"].daemon.set_clock_ahead(-20 * YEAR);
    cell["b"].daemon.restart();
    cell["b"].admin().run("create home --on c --at /home");
    cell.wait_until_healthy();
}

#[test]
fn no_step_of_the_clock_prolongs_or_revives_a_token() {
    let cell = cell(1);
    let (a, host) = (&cell["a"], cell.network.host("new"));
    let refusal = |token: &str| Daemon::on(&host).args(["--name", "b", "--join", token]).refused();
    let outlived = a.admin().run("server invite");
    a.daemon.set_clock_ahead(YEAR);
    let from_the_future = a.admin().run("server invite --expires 1s");
    a.daemon.set_clock_ahead(0);
    sleep(Duration::from_secs(1) + A_WHILE);
    assert!(refusal(&from_the_future).contains("has expired"));
    assert!(refusal(&outlived).contains("get another"));
}

#[test]
fn a_schedule_goes_on_after_a_step_either_way() {
    let cell = cell(1);
    let a = &cell["a"];
    a.admin().run("create home --at /home");
    a.admin().run("schedule add home --every 1s --keep 1 --name tick");
    for ahead in [YEAR, 0, -YEAR] {
        a.daemon.set_clock_ahead(ahead);
        for _ in 0..2 {
            let before = snapshots(a, "home");
            wait_until("the schedule has run", || snapshots(a, "home") != before);
        }
    }
}

#[test]
fn neither_a_step_nor_a_leader_with_another_clock_expires_a_snapshot() {
    let mut cell = cell(3);
    cell["c"].admin().run("create home --on c --at /home");
    // No period of this length ends while the test runs.
    cell["c"].admin().run("schedule add home --every 10000d --keep 1 --name rare");
    wait_until("the schedule has run", || snapshots(&cell["c"], "home").len() == 1);
    let kept = snapshots(&cell["c"], "home");
    sleep(A_WHILE);
    for ahead in [-40 * YEAR, 40 * YEAR] {
        cell.names().iter().for_each(|name| cell[name].daemon.set_clock_ahead(ahead));
        sleep(A_WHILE);
    }
    let old = leader(&cell["c"]);
    cell[&old].daemon.set_clock_ahead(0);
    cell[&old].daemon.restart();
    cell["c"].admin().run("create other --on c");
    sleep(A_WHILE);
    assert_eq!(snapshots(&cell["c"], "home"), kept);
}
