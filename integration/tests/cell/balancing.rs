//! Load accounts, and the policy at work in a real cell.

use std::time::{SystemTime, UNIX_EPOCH};

use integration::wire::Client;
use integration::{Admin, Cell, Network, wait_until};
use nfs4_proto::{Attr, AttrSet, Filehandle, Op};
use serde_json::Value;

use crate::put;

/// Keeps objects equally busy.
struct User(Client, Vec<Filehandle>);

impl User {
    fn of(cell: &Cell, server: &str, paths: &[&str]) -> Self {
        let mut client = cell[server].wire_client();
        let find = |path| client.lookup_path(format!("/example/.filesets/{path}")).unwrap();
        let handles = paths.iter().map(find).collect();
        Self(client, handles)
    }

    #[track_caller]
    fn works_until(&mut self, what: &str, mut condition: impl FnMut() -> bool) {
        wait_until(what, || {
            for handle in self.1.iter().cycle().take(20 * self.1.len()) {
                let size = Op::Getattr(AttrSet::of(&[Attr::Size]).to_words());
                self.0.on(handle, [size]).attrs().unwrap();
            }
            condition()
        });
    }
}

fn jobs_of_the_policy(admin: &Admin) -> Vec<Value> {
    let all = admin.json("job list").as_array().cloned().unwrap();
    all.into_iter().filter(|job| job["by"] == "policy").collect()
}

fn seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

#[test]
fn load_is_evened_out_when_asked_for_and_then_nothing_moves() {
    let (cell, names) = (Cell::new(2), ["w", "x", "y", "z"]);
    let admin = cell["a"].admin();
    names.iter().for_each(|name| _ = admin.run(&format!("create {name} --on a")));
    admin.run("cell set redirect=forward");
    admin.run("set w pin=on");
    admin.run("policy set half_life=2s min_load=1 rest=1s tolerance=30");
    let mut user = User::of(&cell, "a", &names);
    let planned = || admin.json("balance --dry-run")["moves"].as_array().cloned().unwrap();
    user.works_until("two moves are planned", || planned().len() == 2);
    assert!(admin.run("balance --dry-run").contains("a has a load of "));
    let top = admin.json("top");
    assert_eq!(
        (&top["servers"][0]["name"], &top["filesets"][3]["detail"]),
        (&"a".into(), &"a".into())
    );
    assert_eq!(top["clients"][0]["name"], cell["a"].host.ipv4().to_string());

    let hour = seconds() / 3600;
    admin.run(&format!(
        "policy set balance=on window={}:00-{}:00",
        (hour + 3) % 24,
        (hour + 4) % 24
    ));
    let later = seconds() + 3;
    user.works_until("some rounds have passed", || seconds() > later);
    assert_eq!(admin.servers("filesets"), "a=4 b=0");

    admin.run("policy set window= limit=1M");
    user.works_until("it is even", || admin.servers("filesets") == "a=2 b=2");
    let later = seconds() + 5;
    user.works_until("some rounds have passed", || seconds() > later);
    let jobs = jobs_of_the_policy(&admin);
    assert_eq!((jobs.len(), admin.holders("w"), planned()), (2, "a".into(), vec![]));
    assert!(jobs[0]["reason"].as_str().unwrap().starts_with("a has a load of "));
}

#[test]
fn the_directory_that_divides_a_hot_fileset_is_named() {
    let cell = Cell::new(2);
    let (admin, mut client) = (cell["a"].admin(), cell["b"].wire_client());
    admin.run("create data --on b --at /data");
    admin.run("policy set half_life=2s min_load=1");
    let root = client.lookup_path("/example/data").unwrap();
    for dir in ["big", "one", "two"] {
        let dir = client.mkdir(&root, dir).unwrap();
        ["f", "g"].iter().for_each(|name| put(&mut client, &dir, name, "x"));
    }
    let mut user = User::of(&cell, "b", &["data/big/f", "data/big/g", "data/one/f", "data/two/f"]);
    user.works_until("it is named", || {
        admin.json("balance --dry-run")["hot"][0]["subtree"] == "/data/big"
    });
    assert!(admin.run("balance --dry-run").contains("promote NAME --path /data/big"));
}

#[test]
fn what_a_removed_server_had_is_made_again_and_an_unplace_is_not_undone() {
    let mut cell = Cell::new(4);
    let admin = cell["a"].admin();
    cell.replicate("home", "a b c");
    cell.replicate("pair", "a b");
    let mut client = cell["a"].wire_client();
    let root = client.lookup_path("/example/home").unwrap();
    put(&mut client, &root, "f", "kept");
    for line in
        ["place pair c --witness", "replica home ro --on b", "place ro c", "policy set balance=on"]
    {
        admin.run(line);
    }
    cell["c"].daemon.kill();
    admin.run("server remove c --force --yes");
    admin.wait_for_view("home", "a b d");
    wait_until("all is there again", || {
        admin.holders("ro").split(' ').count() == 2
            && admin.json("show pair")["view"]["witness"] == "d"
    });
    let mut client = cell["d"].wire_client();
    let root = client.lookup_path("/example/home").unwrap();
    assert_eq!(crate::get(&mut client, &root, "f").unwrap(), b"kept");
    admin.run("unplace home b");
    assert_eq!(admin.json("balance --dry-run")["moves"], Value::Array(Vec::new()));
}

#[test]
fn balance_moves_what_is_cold_and_evens_out_addresses_and_use_brings_a_fileset_back() {
    let cell = Cell::new(3);
    let admin = cell["a"].admin();
    for line in [
        "server set c tier=slow",
        "create old --on a",
        "set old redirect=forward",
        "policy set cold_after=1s rest=1s half_life=2s min_load=1 goals=tiers",
    ] {
        admin.run(line);
    }
    wait_until("it is cold", || admin.run("balance").contains("nobody has used it"));
    assert_eq!(admin.holders("old"), "c");
    for address in [Network::SPARE_IPV4, "192.0.2.201"] {
        admin.run(&format!("address add {address}/24 --on a"));
    }
    admin.run("policy set goals=tiers,addresses cold_after=1day balance=on");
    wait_until("an address has moved", || admin.json("address list")[0]["home"] == "b");
    User::of(&cell, "a", &["old"]).works_until("it is back", || admin.holders("old") != "c");
}

#[test]
fn a_plan_knows_the_size_after_a_load_and_a_cancelled_move_rests() {
    let (cell, dir) = (Cell::new(2), integration::Scratch::new());
    let admin = cell["a"].admin();
    for line in [
        "server set b tier=slow",
        "create old --on a",
        "policy set cold_after=1s half_life=1s moves=1 limit=64K",
    ] {
        admin.run(line);
    }
    let planned_bytes = || admin.json("balance --dry-run")["moves"][0]["bytes"].as_u64();
    wait_until("it is cold", || planned_bytes().is_some());
    integration::run_in(&dir, "head -c 8M /dev/urandom >f; tar -cf f.tar f");
    let archive = std::fs::File::open(dir.join("f.tar")).unwrap();
    assert!(admin.command("load old").stdin(archive).status().unwrap().success());
    wait_until("it has grown", || planned_bytes() >= Some(8 << 20));

    admin.run("policy set balance=on");
    wait_until("it is moving", || !jobs_of_the_policy(&admin).is_empty());
    let first = jobs_of_the_policy(&admin).remove(0);
    admin.run(&format!("job cancel {}", first["id"]));
    admin.ended(first["id"].as_u64().unwrap());
    assert_eq!((planned_bytes(), jobs_of_the_policy(&admin).len()), (None, 1));
}
