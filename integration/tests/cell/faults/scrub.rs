//! The background scrub.

use integration::{Cell, Network, run_in, wait_until};
use serde_json::Value;

use super::copies::{damage, dumped, wait_for_kept_snapshot};
use crate::replication::{Visitor, make_differ, three_locations};

const HTTP: &str = "127.0.0.1:8049";
const OFTEN: &str = "cell set scrub_every=1s";

fn last_scrub(cell: &Cell, server: &str) -> Value {
    let shown = cell["a"].admin().json("show home");
    let mut locations = shown["locations"].as_array().unwrap().iter();
    locations.find(|it| it["server"] == server).unwrap()["scrub"].clone()
}

/// Leaves the file in a snapshot only, and on disk.
fn store_in_snapshot(cell: &Cell) {
    let mut a = Visitor::at(&cell["a"]);
    a.put("f", ["x".repeat(50_000), "needle".into(), "y".repeat(50_000)].concat());
    cell["a"].admin().run("snapshot home@early");
    a.client.remove(&a.root, "f").unwrap();
    cell["a"].admin().run("check home");
}

#[test]
fn the_scrub_mends_a_block_that_nobody_reads_and_remembers_its_result() {
    let mut cell = Cell::on(Network::new(), 3, |daemon| daemon.args(["--http", HTTP]));
    cell.replicate("home", "a b c");
    store_in_snapshot(&cell);
    damage(&cell["b"], "pool/*.blocks/*", "needle");
    assert_eq!(last_scrub(&cell, "b"), Value::Null);
    let admin = cell["a"].admin();
    admin.run(OFTEN);
    cell["b"].daemon.wait_for_log("mended 1 damaged blocks");
    wait_until("a pass has ended", || {
        last_scrub(&cell, "b")["verified_bytes"].as_u64() > Some(100_000)
    });
    admin.run("cell set scrub_rate=off");
    assert!(admin.run("show home").contains(" verified, "));
    let metric = |name: &str| -> f64 {
        let metrics = cell["b"].host.get(HTTP.parse().unwrap(), "/metrics", &[]).body;
        let prefix = format!("glamour_scrub_{name} ");
        metrics.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok()).expect(name)
    };
    wait_until("the metrics show the pass", || metric("verified_bytes_total") > 100_000.0);
    assert_eq!([metric("mended_blocks_total"), metric("problems")], [1.0, 0.0]);
    assert!(metric("oldest_timestamp_seconds") > 0.0);
    wait_until("the result is saved", || cell["b"].daemon.state_dir().join("scrub.toml").exists());
    cell["b"].daemon.restart();
    cell.wait_until_healthy();
    assert_eq!(last_scrub(&cell, "b")["problems"], serde_json::json!([]));
}

#[test]
fn status_names_damage_that_the_scrub_cannot_mend_until_it_is_gone() {
    let cell = Cell::new(1);
    let admin = cell["a"].admin();
    admin.run("create home --on a");
    store_in_snapshot(&cell);
    damage(&cell["a"], "pool/*.blocks/*", "needle");
    admin.refused("cell set scrub_every=0s", "scrub_rate=off stops the scrub");
    admin.refused("cell set scrub_rate=fast", "cannot set scrub_rate");
    admin.run(OFTEN);
    wait_until("status names it", || admin.run("status").contains("damaged blocks"));
    admin.run("destroy home@early --yes");
    cell.wait_until_healthy();
}

#[test]
fn the_scrub_finds_a_damaged_journal_before_a_restart_needs_it() {
    let cell = three_locations();
    Visitor::at(&cell["a"]).put("f", "needle");
    cell["a"].admin().run("check home");
    damage(&cell["b"], "pool/*/journal.*/*", "needle");
    cell["a"].admin().run(OFTEN);
    cell["b"].daemon.wait_for_log("is damaged, so this location no longer counts as current");
    cell.wait_until_healthy();
    assert_eq!(Visitor::at(&cell["b"]).get("f"), b"needle");
}

#[test]
fn a_location_that_differs_is_repaired_from_the_majority_and_what_it_had_is_kept() {
    let mut cell = three_locations();
    make_differ(&mut cell, "b");
    let admin = cell["a"].admin();
    admin.run("snapshot home@differs");
    admin.run(OFTEN);
    wait_for_kept_snapshot(&cell, "a", "b");
    admin.run("cell set scrub_rate=off");
    cell.wait_until_healthy();
    let mut b = Visitor::at(&cell["b"]);
    assert_eq!([b.get("f"), b.get(".snapshot/differs/f")], [b"two"; 2]);
    cell.grow(|daemon| daemon);
    for command in ["unplace home b", "migrate home d --from b", "server drain b"] {
        admin.refused(command, "only b has the snapshot home@kept-");
    }
    assert_eq!(dumped(&cell["a"], "kept-1", "f"), "one");
    admin.run("check home");
}

#[test]
fn two_locations_that_differ_are_left_to_the_operator() {
    let mut cell = Cell::new(2);
    cell.replicate("home", "a b");
    make_differ(&mut cell, "b");
    let admin = cell["a"].admin();
    admin.run(OFTEN);
    wait_until("status says so", || admin.run("status").contains("no majority agrees with either"));
    assert_eq!(admin.json("show home")["view"]["members"], serde_json::json!(["a", "b"]));
    admin.run("unplace home b");
    admin.run("place home b");
    cell.wait_until_healthy();
    assert_eq!(Visitor::at(&cell["b"]).get("f"), b"two");
}

#[test]
fn a_read_only_replica_and_its_source_mend_each_other_and_a_lost_location_is_refilled() {
    let mut cell = Cell::new(3);
    let admin = cell["a"].admin();
    admin.run("create home --on a");
    let contents =
        ["needle".into(), "x".repeat(50_000), "thread".into(), "y".repeat(50_000)].concat();
    Visitor::at(&cell["a"]).put("f", &contents);
    admin.run("replica home copy --on b");
    damage(&cell["a"], "pool/*.blocks/*", "needle");
    damage(&cell["b"], "pool/*.blocks/*", "thread");
    admin.run(OFTEN);
    ["a", "b"].into_iter().for_each(|name| _ = cell[name].daemon.wait_for_log("mended 1 damaged"));
    admin.run("place copy c");
    let overwrite = "for db in pool/*/meta.db; do printf damaged | dd of=$db bs=1 seek=5000 conv=notrunc status=none; done";
    for (name, fault) in [("b", "rm -r pool/*/"), ("c", overwrite)] {
        cell[name].daemon.terminate();
        run_in(cell[name].daemon.state_dir(), fault);
        cell[name].daemon.start();
        cell[name].daemon.wait_for_log("is lost or damaged, and will be copied again");
        wait_until("both serve", || admin.run("show copy").matches("(serving").count() == 2);
        let mut client = cell[name].wire_client();
        let root = client.lookup_path("/example/.filesets/copy").unwrap();
        assert!(crate::get(&mut client, &root, "f").unwrap() == contents.as_bytes());
    }
    admin.run("check");
}
