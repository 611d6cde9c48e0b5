//! Voters whose copy of the cell's database is older or differs, or whose disk fails.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use integration::{Cell, Server, wait_until};

use crate::{leader, listing};

fn database(server: &Server) -> PathBuf {
    let mut cells = fs::read_dir(server.daemon.state_dir().join("cells")).unwrap();
    cells.next().unwrap().unwrap().path().join("cell.db")
}

/// The database and the write-ahead log of a stopped server.
struct Saved([(PathBuf, Vec<u8>); 2]);

impl Saved {
    fn of(server: &Server) -> Self {
        let read = |path: PathBuf| (path.clone(), fs::read(path).unwrap_or_default());
        Self(["db", "db-wal"].map(|it| read(database(server).with_extension(it))))
    }

    /// Writes into the same files, so that nothing tells, as with an image of the disk.
    fn restore(&self) {
        self.0.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    }
}

fn sqlite(path: &Path, statements: &str) {
    assert!(Command::new("sqlite3").arg(path).arg(statements).output().unwrap().status.success());
}

fn create(server: &Server, name: &str) {
    let command = format!("create {name} --on {} --at /{name}", server.name);
    wait_until("the cell has a quorum", || server.admin().json("status")["quorum"] == true);
    server.admin().run(&command);
}

fn filesets(server: &Server) -> String {
    let list = server.admin().json("list");
    let names = list.as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap());
    Vec::from_iter(names).join(" ")
}

fn wait_until_all_have(cell: &Cell, expected: &str) {
    for name in cell.names() {
        wait_until(&format!("{name} has {expected}"), || filesets(&cell[&name]) == expected);
    }
    cell.wait_until_healthy();
    wait_until("all digests are equal", || {
        let status = cell["a"].admin().json("status");
        let servers = status["servers"].as_array().unwrap();
        let first = &servers[0]["database_digest"];
        first.is_string() && servers.iter().all(|it| it["database_digest"] == *first)
    });
}

/// Only a and b had `acknowledged`, and b is back on an older database. All are stopped.
fn after_a_change_that_only_a_has() -> Cell {
    let mut cell = Cell::new(3);
    create(&cell["a"], "first");
    cell["c"].daemon.terminate();
    cell["b"].daemon.terminate();
    let old = Saved::of(&cell["b"]);
    cell["b"].daemon.start();
    create(&cell["a"], "acknowledged");
    cell["a"].daemon.kill();
    cell["b"].daemon.kill();
    old.restore();
    cell
}

#[test]
fn a_voter_on_a_copy_of_its_state_does_not_vote_until_it_has_heard_from_the_others() {
    let mut cell = after_a_change_that_only_a_has();
    let path = database(&cell["b"]);
    fs::copy(&path, path.with_extension("copy")).unwrap();
    fs::rename(path.with_extension("copy"), &path).unwrap();
    cell["b"].daemon.start();
    cell["c"].daemon.start();
    cell["c"]
        .admin()
        .refused("create other --on c", "b may have lost a part of the cell's database");
    cell["a"].daemon.start();
    wait_until_all_have(&cell, "acknowledged first");
}

#[test]
fn a_majority_that_has_forgotten_a_change_takes_it_back_if_it_has_made_none() {
    let mut cell = after_a_change_that_only_a_has();
    cell["b"].daemon.start();
    cell["c"].daemon.start();
    wait_until("b and c elect a leader", || cell["c"].admin().json("status")["quorum"] == true);
    cell["a"].daemon.start();
    wait_until_all_have(&cell, "acknowledged first");
}

#[test]
fn a_copy_that_the_majority_overrules_is_replaced_and_kept() {
    let mut cell = after_a_change_that_only_a_has();
    cell["b"].daemon.start();
    cell["c"].daemon.start();
    create(&cell["c"], "other");
    cell["a"].daemon.start();
    wait_until_all_have(&cell, "first other");
    cell["a"].daemon.wait_for_log("will be replaced");
    let kept = database(&cell["a"]).with_file_name("overruled-1.db");
    let records = Command::new("sqlite3").arg(kept).arg("SELECT * FROM records").output().unwrap();
    assert!(String::from_utf8_lossy(&records.stdout).contains("acknowledged"));
}

#[test]
fn a_voter_that_is_behind_what_a_peer_remembers_neither_votes_nor_serves() {
    let mut cell = Cell::new(3);
    cell["b"].daemon.terminate();
    let old = Saved::of(&cell["b"]);
    cell["b"].daemon.start();
    create(&cell["b"], "first");
    // Each of Raft's messages says how far its sender has got.
    cell["a"].daemon.kill();
    create(&cell["b"], "second");
    cell["b"].daemon.kill();
    old.restore();
    cell["b"].daemon.launch();
    cell["b"].daemon.wait_for_log("is older than c remembers it");
    cell["c"]
        .admin()
        .refused("create other --on c", "b may have lost a part of the cell's database");
    assert_eq!(cell["b"].daemon.ready_line(), None);
    cell["a"].daemon.start();
    wait_until("b serves", || cell["b"].daemon.ready_line().is_some());
    wait_until_all_have(&cell, "first second");
}

#[test]
fn a_server_whose_database_is_missing_or_damaged_rejoins_by_itself() {
    let mut cell = Cell::new(3);
    create(&cell["a"], "first");
    type Damage = fn(&Path);
    let damages: [(&str, Damage); 3] = [
        ("a", |path| fs::remove_file(path).unwrap()),
        ("b", |path| sqlite(path, "UPDATE records SET record = replace(record, 'first', 'firsu')")),
        ("c", |path| sqlite(path, "UPDATE log SET entry = replace(entry, 'first', 'firsu')")),
    ];
    for (name, damage) in damages {
        cell[name].daemon.kill();
        damage(&database(&cell[name]));
        cell[name].daemon.start();
        assert_eq!(listing(&mut cell[name].wire_client(), "/example"), "first");
        assert_eq!(database(&cell[name]).with_file_name("damaged.db").exists(), name != "a");
    }
    cell["c"].daemon.wait_for_log("is damaged");
    // Two that have caught up are a majority again.
    cell["a"].daemon.kill();
    create(&cell["b"], "second");
    cell["a"].daemon.start();
    wait_until_all_have(&cell, "first second");
}

#[test]
fn the_only_voter_gets_its_database_back_from_a_learner() {
    let mut cell = Cell::new(2);
    create(&cell["a"], "first");
    cell["a"].daemon.kill();
    fs::remove_file(database(&cell["a"])).unwrap();
    cell["a"].daemon.start();
    create(&cell["a"], "second");
    wait_until_all_have(&cell, "first second");
}

#[test]
fn a_cell_is_recovered_when_one_voter_is_gone_and_another_has_lost_its_database() {
    let mut cell = Cell::new(3);
    create(&cell["c"], "first");
    cell["a"].daemon.kill();
    cell["b"].daemon.kill();
    fs::remove_file(database(&cell["b"])).unwrap();
    cell["b"].daemon.launch();
    cell["b"].daemon.wait_for_log("does not vote until it has caught up");
    assert_eq!(cell["c"].admin().run("cell recover --yes"), "recovered, without a");
    wait_until("b serves", || cell["b"].daemon.ready_line().is_some());
    assert_eq!(filesets(&cell["b"]), "first");
}

#[test]
fn a_leader_whose_disk_fills_hangs_or_fails_gives_way_unasked_and_comes_back() {
    let mut cell = Cell::on_disks(3, 64, |daemon| daemon);
    for fault in ["full", "hang", "errors"] {
        let name = leader(&cell["a"]);
        let old = &cell[&name];
        let other = &cell[if old.name == "a" { "b" } else { "a" }];
        let (disk, mut frozen) = (old.state_disk(), None);
        match fault {
            "full" => disk.fill_bytes(),
            "hang" => frozen = Some(disk.freeze()),
            _ => disk.shut_down(),
        }
        wait_until("another leads", || {
            other.admin().json("status")["leader"].as_str().is_some_and(|it| it != old.name)
        });
        old.daemon.wait_for_log("cannot update its copy of the cell's database");
        create(other, fault);
        drop(frozen);
        match fault {
            "full" => disk.free(),
            "hang" => {}
            // A file system that was shut down must be mounted again, which ends the daemon.
            _ => {
                cell[&name].daemon.kill();
                cell[&name].state_disk().remount();
                cell[&name].daemon.start();
            }
        }
        wait_until("it has caught up", || {
            listing(&mut cell[&name].wire_client(), "/example").contains(fault)
        });
    }
}

/// Format 1 had no checksums, so only the comparison can find a record that was changed in it.
#[test]
fn a_record_that_differs_from_the_majoritys_is_found_and_replaced() {
    let mut cell = Cell::new(3);
    create(&cell["a"], "first");
    cell["c"].daemon.terminate();
    sqlite(
        &database(&cell["c"]),
        "UPDATE log SET entry = substr(entry, 17);
         UPDATE marks SET value = substr(value, 17);
         UPDATE records SET record = replace(substr(record, 17), 'first', 'wrong');
         PRAGMA user_version = 1",
    );
    cell["c"].daemon.start();
    cell["c"].daemon.wait_for_log("will be replaced");
    wait_until_all_have(&cell, "first");
}

#[test]
fn a_server_does_not_start_with_a_changed_key() {
    let mut cell = Cell::new(1);
    cell["a"].daemon.terminate();
    let path = database(&cell["a"]).with_file_name("member.toml");
    let mut text = fs::read_to_string(&path).unwrap();
    let at = text.find("handle_key").unwrap() + 20;
    text.replace_range(at..=at, if &text[at..=at] == "0" { "1" } else { "0" });
    fs::write(path, text).unwrap();
    assert!(cell["a"].daemon.start_refused().contains("member.toml is damaged"));
}
