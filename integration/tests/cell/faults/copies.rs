//! Copies that are damaged, emptied, older or half filled.

use std::thread;

use integration::wire::{Client, Open, OpenFile, patiently};
use integration::{Admin, Cell, Delay, Disk, Server, Signal, run_in, wait_until};
use nfs4_proto::Status;

use crate::noise;
use crate::replication::{Visitor, three_locations};

fn in_state(server: &Server, script: &str) -> String {
    run_in(server.daemon.state_dir(), script)
}

/// Changes the first byte of `text` wherever a file that matches `files` has it.
pub(super) fn damage(server: &Server, files: &str, text: &str) {
    let script = format!(
        "grep -aboHF '{text}' {files} | while IFS=: read -r file at _; do
            printf '#' | dd of=$file bs=1 seek=$at conv=notrunc status=none; echo $file
        done"
    );
    assert_ne!(in_state(server, &script), "", "no file has {text}");
}

/// What `server remove --force` says before it asks.
fn losses(admin: &Admin, server: &str) -> String {
    let asked = admin.attempt(&format!("server remove {server} --force"));
    assert!(!asked.status.success());
    String::from_utf8(asked.stderr).unwrap()
}

fn kill_all(cell: &mut Cell, names: &[&str]) {
    names.iter().for_each(|name| cell[*name].daemon.signal(Signal::STOP));
    names.iter().for_each(|name| cell[*name].daemon.kill());
}

/// The contents of a file in a snapshot, which is read with `dump`.
pub(super) fn dumped(server: &Server, snapshot: &str, name: &str) -> String {
    let archive = server.admin().attempt(&format!("dump home@{snapshot}"));
    assert!(archive.status.success(), "{archive:?}");
    let dir = server.dir(snapshot);
    std::fs::write(dir.join("all.tar"), archive.stdout).unwrap();
    run_in(&dir, &format!("tar xf all.tar; cat {name}"))
}

pub(super) fn wait_for_kept_snapshot(cell: &Cell, asked: &str, on: &str) {
    wait_until("the cell lists the kept snapshot", || {
        let snapshots = cell[asked].admin().json("show home")["snapshots"].clone();
        snapshots.as_array().unwrap().iter().any(|it| it["name"] == "kept-1" && it["only_on"] == on)
    });
}

#[test]
fn a_migration_to_a_server_that_was_removed_does_not_replay_its_old_journal() {
    let mut cell = Cell::new(3);
    cell.replicate("home", "a c");
    let admin = cell["a"].admin();
    Visitor::at(&cell["a"]).put("f", "monday ".repeat(1000));
    cell["c"].daemon.kill();
    admin.run("server remove c --force --yes");
    Visitor::at(&cell["a"]).put("f", "FRIDAY ".repeat(3000));
    let token = admin.run("server invite");
    cell["c"].daemon.set_args(["--join", &token]);
    cell["c"].daemon.start();
    admin.run("migrate home c");
    assert!(Visitor::at(&cell["c"]).get("f") == "FRIDAY ".repeat(3000).as_bytes());
    admin.run("check home");
}

#[test]
fn a_location_with_a_damaged_journal_waits_for_the_intact_one() {
    let mut cell = three_locations();
    cell["c"].daemon.terminate();
    let mut a = Visitor::at(&cell["a"]);
    (0..20).for_each(|number| a.put(&format!("f{number}"), format!("payload{number:02}")));
    kill_all(&mut cell, &["a", "b"]);
    damage(&cell["b"], "pool/*/journal.*/*", "payload02");
    ["b", "c"].into_iter().for_each(|name| cell[name].daemon.start());
    cell["b"].daemon.wait_for_log("is damaged, so this location no longer counts as current");
    wait_until("b is no holder", || {
        cell["b"].admin().json("show home")["view"]["members"] == serde_json::json!(["a"])
    });
    let mut stale = Visitor { client: cell["c"].wire_client(), root: a.root };
    assert_eq!(stale.peek("f19"), Err(Status::Delay));
    cell["a"].daemon.start();
    cell["a"].admin().wait_for_view("home", "a b c");
    assert_eq!(Visitor::at(&cell["b"]).get("f19"), b"payload19");
    cell["a"].admin().run("check home");
}

#[test]
fn a_location_that_comes_back_empty_older_or_with_damaged_metadata_is_refilled() {
    for servers in ["a b", "a b c"] {
        let mut cell = Cell::new(3);
        cell.replicate("home", servers);
        let admin = cell["a"].admin();
        Visitor::at(&cell["a"]).put("first", "in a snapshot");
        admin.run("snapshot home@early");
        cell["b"].daemon.terminate();
        in_state(&cell["b"], "cp -a pool ../older");
        cell["b"].daemon.start();
        let faults = [
            "rm -r pool; cp -a ../older pool",
            "rm -r pool/*/",
            "for db in pool/*/meta.db; do tr '\\0-\\377' x <$db | dd of=$db conv=notrunc status=none; done",
        ];
        for (round, fault) in faults.into_iter().enumerate() {
            admin.wait_for_view("home", servers);
            let contents = noise(round as u64, 100_000);
            Visitor::at(&cell["a"]).put("f", &contents);
            cell["b"].daemon.terminate();
            in_state(&cell["b"], fault);
            cell["b"].daemon.start();
            cell.wait_until_healthy();
            admin.wait_for_view("home", servers);
            let mut b = Visitor::at(&cell["b"]);
            assert!(b.get("f") == contents, "after {fault}");
            assert_eq!(b.get(".snapshot/early/first"), b"in a snapshot");
            admin.run("check home");
        }
        assert_eq!(admin.json("show home")["snapshots"].as_array().unwrap().len(), 1);
    }
}

#[test]
fn a_truncate_whose_answer_was_lost_does_not_undo_a_later_write() {
    let cell = three_locations();
    let (mut truncating, mut writing) = (Visitor::at(&cell["b"]), Visitor::at(&cell["a"]));
    truncating.put("f", "old");
    let file = OpenFile::anonymous(truncating.open("f", Open::READ).unwrap().handle);
    patiently(|| truncating.poke("f", 0, "new")).unwrap();
    cell.deafen("b");
    thread::scope(|scope| {
        let truncated = scope.spawn(|| patiently(|| truncating.client.truncate(&file, 0)));
        wait_until("the truncate shows", || writing.peek("f") == Ok(Vec::new()));
        patiently(|| writing.poke("f", 0, "precious")).unwrap();
        cell.network.heal();
        truncated.join().unwrap().unwrap();
    });
    assert_eq!(writing.get("f"), b"precious");
}

#[test]
fn a_truncate_or_write_that_is_sent_again_after_a_failover_runs_once() {
    let cell = three_locations();
    let address: std::net::Ipv4Addr = integration::Network::SPARE_IPV4.parse().unwrap();
    cell["a"].admin().run(&format!("address add {address}/24 --on a"));
    let (mut other, host) = (Visitor::at(&cell["c"]), cell.network.host("client"));
    other.put("f", "old");
    let file = OpenFile::anonymous(other.open("f", Open::READ).unwrap().handle);
    let socket = (address, 2049).into();
    let connect = || host.enter(|| integration::wire::connect_from_reserved_port(socket)).unwrap();
    let mut client = Client::new(connect(), 2);
    client.establish().unwrap();
    type Update = fn(&mut Client, &OpenFile) -> Result<(), Status>;
    let updates: [Update; 2] =
        [|it, file| it.truncate(file, 0), |it, file| it.write(file, 0, "outdated").map(drop)];
    for (update, next) in updates.into_iter().zip(["b", "a"]) {
        update(&mut client, &file).unwrap();
        patiently(|| other.poke("f", 0, "precious")).unwrap();
        cell["a"].admin().run(&format!("address move {address} {next}"));
        client.reconnect(connect());
        assert_eq!(client.resend().ok(), Err(Status::Badsession));
        client.establish().unwrap();
        patiently(|| update(&mut client, &file)).unwrap();
        assert_eq!(other.get("f"), b"precious");
    }
}

/// Has `name` miss so much that it needs a copy by delta, and kills the donor in the middle of that.
/// The link to `name` lasts as long as the result.
fn interrupt_a_copy(cell: &mut Cell, name: &str) -> Delay {
    cell[name].daemon.terminate();
    Visitor::at(&cell["a"]).put("new", noise(1, 64 << 20));
    wait_until("the journal is trimmed", || {
        in_state(&cell["a"], "ls pool/*/journal.*/ | wc -l") == "2"
    });
    let slow = cell[name].host.port().delay(40);
    cell[name].daemon.start();
    wait_until("the copy is under way", || {
        in_state(&cell[name], "du -cm pool/*.blocks | tail -1 | cut -f1").parse::<u64>().unwrap()
            > 4
    });
    cell["a"].daemon.kill();
    slow
}

#[test]
fn a_location_whose_copy_was_interrupted_goes_on_from_its_last_consistent_state() {
    let mut cell = Cell::new(3);
    cell.replicate("home", "a b");
    let admin = cell["b"].admin();
    admin.run("place home c --witness");
    Visitor::at(&cell["a"]).put("archive", noise(2, 100_000));
    admin.run("snapshot home@early");
    cell.wait_until_healthy();
    let _link = interrupt_a_copy(&mut cell, "b");
    assert!(losses(&admin, "a").contains("home will go on from its stale copy on b"));
    admin.run("server remove a --force --yes");
    let mut b = Visitor::at(&cell["b"]);
    assert!(
        b.get("archive") == noise(2, 100_000)
            && b.get("archive") == b.get(".snapshot/early/archive")
    );
    assert_eq!(b.peek("new"), Err(Status::Noent));
    b.put("later", "written");
    admin.run("check home");
}

#[test]
fn a_forced_removal_goes_on_from_the_most_current_copy() {
    let orders = [("d", "e"), ("e", "d")];
    for (older, newer) in orders.into_iter().take(if cfg!(feature = "full") { 2 } else { 1 }) {
        let mut cell = Cell::new(7);
        cell.replicate("home", "c d e f g");
        let admin = cell["a"].admin();
        cell.wait_until_healthy();
        for (leaving, text) in [(older, "one"), (newer, "two")] {
            Visitor::at(&cell["c"]).put("f", text);
            cell[leaving].daemon.terminate();
        }
        Visitor::at(&cell["c"]).put("f", "end");
        ["c", "f", "g"].into_iter().for_each(|name| cell[name].daemon.signal(Signal::STOP));
        [older, newer].into_iter().for_each(|name| cell[name].daemon.start());
        ["f", "g"]
            .into_iter()
            .for_each(|name| _ = admin.run(&format!("server remove {name} --force --yes")));
        assert!(losses(&admin, "c").contains(&format!("from its stale copy on {newer}")));
        admin.run("server remove c --force --yes");
        admin.wait_for_view("home", "d e");
        assert_eq!(Visitor::at(&cell[older]).get("f"), b"two");
        admin.run("check home");
    }
}

#[test]
fn acknowledged_updates_that_the_fileset_goes_on_without_are_kept_as_a_snapshot() {
    let mut cell = three_locations();
    cell.wait_until_healthy();
    cell["c"].daemon.terminate();
    let mut a = Visitor::at(&cell["a"]);
    a.put("f", "older");
    // No later epoch shows that this copy of b's disk is out of date.
    cell["b"].daemon.signal(Signal::STOP);
    in_state(&cell["b"], "cp -a pool ../older");
    cell["b"].daemon.signal(Signal::CONT);
    let epoch = cell["a"].admin().json("show home")["view"]["epoch"].clone();
    a.put("f", "newer");
    a.put("g", "shows that f was agreed");
    assert_eq!(cell["a"].admin().json("show home")["view"]["epoch"], epoch);
    kill_all(&mut cell, &["a", "b"]);
    in_state(&cell["b"], "rm -r pool; mv ../older pool");
    ["b", "c"].into_iter().for_each(|name| cell[name].daemon.start());
    let admin = cell["b"].admin();
    admin.wait_for_view("home", "b c");
    cell["a"].daemon.start();
    admin.wait_for_view("home", "a b c");
    wait_for_kept_snapshot(&cell, "b", "a");
    assert_eq!(dumped(&cell["b"], "kept-1", "f"), "newer");
    admin.run("fork home@kept-1 rescued");
    assert_eq!(admin.holders("rescued"), "a");
    admin.run("check home");
    admin.run("destroy home@kept-1 --yes");
    assert_eq!(admin.json("show home")["snapshots"], serde_json::json!([]));
}

#[test]
fn a_location_whose_pool_has_filled_rejoins_once_the_fileset_fits_again() {
    let mut cell = Cell::new(3);
    cell["c"].add_pool("small", Disk::ext4(64));
    cell.replicate("home", "a b");
    let (mut a, admin) = (Visitor::at(&cell["a"]), cell["a"].admin());
    admin.run("place home c --pool small");
    a.put("kept", noise(1, 1 << 20));
    a.put("big", noise(2, 70 << 20));
    admin.wait_for_view("home", "a b");
    wait_until("status says what is wrong", || {
        admin.run("status").contains("its pool is full; free")
    });
    a.put("new", noise(3, 5 << 20));
    patiently(|| a.client.remove(&a.root, "big")).unwrap();
    admin.wait_for_view("home", "a b c");
    assert!(Visitor::at(&cell["c"]).get("new") == noise(3, 5 << 20));
    admin.run("check home");
}

#[test]
fn a_nearly_full_location_keeps_its_old_state_when_the_copy_fails_at_the_donor() {
    let mut cell = Cell::new(3);
    cell["c"].add_pool("small", Disk::ext4(256));
    cell.replicate("home", "a b");
    let (mut a, admin) = (Visitor::at(&cell["a"]), cell["a"].admin());
    admin.run("place home c --pool small");
    a.put("old", noise(1, 40 << 20));
    admin.run("check home");
    cell["c"].daemon.terminate();
    a.put("new", ["x".repeat(50_000), "needle".into(), "y".repeat(50_000)].concat());
    a.put("trims the journal", noise(2, 64 << 20));
    for name in ["a", "b"] {
        wait_until("the journal is trimmed", || {
            in_state(&cell[name], "cat pool/*/journal.*/* | grep -ac needle || true") == "0"
        });
        damage(&cell[name], "pool/*.blocks/*", "needle");
    }
    // The new copy would fit in place of the old one.
    for name in ["old", "trims the journal"] {
        patiently(|| a.client.remove(&a.root, name)).unwrap();
    }
    wait_until("they are freed", || admin.json("show home")["used_bytes"].as_u64() < Some(1 << 20));
    // A pool leaves a sixteenth of its disk alone.
    let pool = cell["c"].pool_disk("small").path().to_owned();
    let fill = "read size free < <(df -B1 --output=size,avail . | tail -1)
        fallocate -l $((free - size / 16 - 6 * 2**20)) filler";
    run_in(&pool, fill);
    cell["c"].daemon.start();
    let failure = cell["c"].daemon.wait_for_log("cannot copy fileset");
    assert!(failure.contains("cannot read /new"), "{failure}");
    assert!(!cell["c"].daemon.log().contains("the old one is deleted"));
}

#[test]
fn a_fileset_whose_current_copies_are_all_lost_waits_for_the_operator() {
    let mut cell = three_locations();
    let admin = cell["a"].admin();
    let mut a = Visitor::at(&cell["a"]);
    a.put("f", "older");
    cell.wait_until_healthy();
    cell["c"].daemon.terminate();
    a.put("f", "newer");
    admin.run("snapshot home@missed");
    kill_all(&mut cell, &["a", "b"]);
    ["a", "b"].into_iter().for_each(|name| _ = in_state(&cell[name], "rm -r pool/*/"));
    ["a", "b", "c"].into_iter().for_each(|name| cell[name].daemon.start());
    wait_until("status says so", || admin.run("status").contains("has lost or damaged them"));
    let mut stale = Visitor { client: cell["c"].wire_client(), root: a.root };
    assert_eq!(stale.peek("f"), Err(Status::Delay));
    admin.run("unplace home a");
    admin.wait_for_view("home", "b c");
    assert_eq!(Visitor::at(&cell["b"]).get("f"), b"older");
    assert!(admin.run("status").contains("`glamour-admin destroy home@missed` forgets it"));
    admin.run("destroy home@missed --yes");
    cell.wait_until_healthy();
}

#[test]
fn a_forwarded_update_that_was_given_up_on_never_undoes_a_newer_one() {
    let mut cell = Cell::new(4);
    cell.replicate("home", "a b c");
    let admin = cell["d"].admin();
    admin.run("set home redirect=forward");
    let mut forwarded = Visitor::at(&cell["d"]);
    forwarded.put("f", "first");
    for name in ["a", "b", "c"] {
        cell[name].daemon.signal(Signal::STOP);
        patiently(|| forwarded.poke("f", 0, "stray")).unwrap();
        patiently(|| forwarded.poke("f", 0, "newer")).unwrap();
        cell[name].daemon.signal(Signal::CONT);
        admin.wait_for_view("home", "a b c");
        admin.run("check home");
        assert_eq!(forwarded.get("f"), b"newer");
    }
}

#[test]
fn copies_that_have_lost_only_their_journals_are_preferred_to_a_stale_one_and_are_kept() {
    let mut cell = Cell::new(4);
    cell.replicate("home", "a b c d");
    let admin = cell["a"].admin();
    let mut a = Visitor::at(&cell["a"]);
    a.put("f", "older");
    cell["d"].daemon.terminate();
    a.put("f", "newer");
    admin.run("snapshot home@written-out");
    wait_until("none lags", || admin.run("show home").matches("(serving, lag 0)").count() == 3);
    kill_all(&mut cell, &["a", "b", "c"]);
    ["b", "c"].into_iter().for_each(|name| damage(&cell[name], "pool/*/journal.*/*", "GLJ"));
    in_state(&cell["a"], "rm -r pool/*/");
    cell.names().iter().for_each(|name| cell[name].daemon.start());
    wait_until("status says so", || admin.run("status").contains("has lost or damaged them"));
    admin.run("unplace home a");
    admin.wait_for_view("home", "b c d");
    assert_eq!(Visitor::at(&cell["d"]).get("f"), b"newer");
    // Nobody knows how far the chosen copy had come, so the stale one is kept too.
    wait_until("both others are kept", || admin.run("show home").contains("kept-2"));
    let mut kept = ["kept-1", "kept-2"].map(|name| dumped(&cell["a"], name, "f"));
    kept.sort();
    assert_eq!(kept, ["newer", "older"]);
}
