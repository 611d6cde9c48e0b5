//! The commands, on a fileset that has several locations.

use integration::wire::{Open, WHOLE_FILE, patiently};
use integration::{Cell, run_in, wait_until};
use nfs4_proto::Status;

use super::{Visitor, Writer, journal_bytes, three_locations};
use crate::{get, noise};

#[test]
fn locations_come_go_and_move_under_a_writer_with_a_lock() {
    let cell = Cell::new(4);
    let admin = cell["a"].admin();
    admin.run("create home --on a --at /home");
    let (writer, mut holder) = (Writer::start(&cell["a"], "records"), Visitor::at(&cell["a"]));
    let mut file = holder.open("locked", Open::create(0o666)).unwrap();
    holder.client.lock(&mut file, WHOLE_FILE).unwrap();
    for (command, holders) in [
        ("place home b", "a b"),
        ("place home c", "a b c"),
        ("migrate home d --from a", "b c d"),
        ("unplace home b", "c d"),
        ("unplace home c", "d"),
        ("place home b", "d b"),
    ] {
        admin.run(command);
        assert_eq!(admin.holders("home"), holders);
        writer.goes_on();
        patiently(|| holder.client.write(&file, 0, "x")).unwrap();
        let mut rival = Visitor::at(&cell[&holders[holders.len() - 1..]]);
        let mut theirs = rival.open("locked", Open::BOTH).unwrap();
        assert_eq!(
            patiently(|| rival.client.lock(&mut theirs, WHOLE_FILE)),
            Err(Status::Denied),
            "{command}"
        );
        rival.client.close(theirs).unwrap();
    }
    writer.verify(&cell, "b d");
    patiently(|| holder.client.unlock(&mut file, WHOLE_FILE)).unwrap();
    let mut rival = Visitor::at(&cell["b"]);
    let mut theirs = rival.open("locked", Open::BOTH).unwrap();
    rival.client.lock(&mut theirs, WHOLE_FILE).unwrap();
    admin.run("check");
    admin.run("destroy home --yes");
    assert_eq!(cell.names().iter().map(|name| journal_bytes(&cell[name])).sum::<u64>(), 0);
}

#[test]
fn the_last_location_is_an_ordinary_fileset_again() {
    let mut cell = Cell::new(2);
    cell.replicate("home", "a b");
    let admin = cell["a"].admin();
    let mut b = Visitor::at(&cell["b"]);
    b.put("f", "one");
    b.client.mkdir(&b.root, "dir").unwrap();
    admin.run("snapshot home@one");
    b.poke("f", 0, "two").unwrap();
    admin.refused("restore home@one --yes", "on several servers");
    admin.refused("promote dir --path /home/dir", "on several servers");
    admin.refused("place home b", "on b already");
    admin.refused("set home consistency=eventual", "synchronized or ordered");
    admin.run("unplace home a");
    admin.refused("unplace home b", "the only whole copy");
    assert_eq!((admin.json("show home")["view"].is_null(), journal_bytes(&cell["b"])), (true, 0));
    cell["b"].daemon.restart();
    assert_eq!(Visitor::at(&cell["b"]).get("f"), b"two");
    admin.run("restore home@one --yes");
    admin.run("place home a");
    assert_eq!(Visitor::at(&cell["a"]).get("f"), b"one");
    admin.run("check");

    cell["a"].promote("plain", "/plain");
    admin.refused("place plain b", "it is served in place");
}

#[test]
fn a_first_copy_holds_nobody_up_and_can_be_cancelled_or_resumed() {
    let mut cell = Cell::new(3);
    let admin = cell["a"].admin();
    admin.run("create home --on a");
    Visitor::at(&cell["a"]).put("bulk", noise(1, 6 << 20));
    let writer = Writer::start(&cell["a"], "records");
    let begin = |to: &str| {
        let job = admin.begin(&format!("place home {to} --limit 1M"));
        admin.job_when(job, "has copied some", |job| {
            job["traffic"]["wire_bytes"].as_u64() > Some(500_000)
        });
        job
    };
    let job = begin("b");
    admin.run(&format!("job cancel {job}"));
    assert_eq!(admin.ended(job)["state"], "cancelled");
    assert_eq!(admin.holders("home"), "a");

    let job = begin("c");
    cell["c"].daemon.kill();
    writer.goes_on();
    admin.run("snapshot home@meanwhile");
    cell["c"].daemon.start();
    assert_eq!(admin.ended(job)["state"], "done");
    writer.verify(&cell, "a c");
    assert!(Visitor::at(&cell["c"]).get(".snapshot/meanwhile/bulk") == noise(1, 6 << 20));
    admin.run("check");
}

#[test]
fn a_snapshot_or_release_taken_under_writers_is_the_same_everywhere() {
    let mut cell = three_locations();
    let admin = cell["b"].admin();
    let writers = ["a", "b", "c"].map(|at| Writer::start(&cell[at], at));
    admin.run("replica home published --on c");
    for round in 0..4 {
        writers.iter().for_each(Writer::goes_on);
        admin.run(&format!("snapshot home@{round}"));
        let seen = ["a", "b", "c"].map(|at| {
            let mut visitor = Visitor::at(&cell[at]);
            ["a", "b", "c"].map(|file| visitor.get(&format!(".snapshot/{round}/{file}")))
        });
        assert!(seen.iter().all(|it| *it == seen[0] && !it[2].is_empty()));
        admin.run("release published");
    }
    admin.run("fork home@1 branch");
    admin.run("destroy home@0 --yes");
    admin.run("check");

    writers.into_iter().for_each(|writer| writer.verify(&cell, "a"));
    cell["a"].daemon.kill();
    admin.wait_for_view("home", "b c");
    let mut c = Visitor::at(&cell["c"]);
    c.put("last", "word");
    admin.run("release published");
    let published = c.client.lookup_path("/example/.filesets/published").unwrap();
    assert_eq!(get(&mut c.client, &published, "last").unwrap(), b"word");
    assert_eq!(get(&mut c.client, &published, "a").unwrap(), c.get("a"));
}

#[test]
fn a_quota_counts_what_is_written_at_any_location() {
    let cell = three_locations();
    cell["a"].admin().run("set home quota=2M");
    let [mut a, mut b] = ["a", "b"].map(|at| Visitor::at(&cell[at]));
    a.put("big", noise(1, 3 << 19));
    b.put("more", "");
    assert_eq!(b.poke("more", 0, noise(2, 1 << 20)), Err(Status::Dquot));
    a.client.remove(&a.root, "big").unwrap();
    wait_until("there is room", || b.poke("more", 0, noise(2, 1 << 20)).is_ok());
}

#[test]
fn a_damaged_block_is_mended_by_a_read_or_a_check() {
    let mut cell = three_locations();
    let (mut a, admin) = (Visitor::at(&cell["a"]), cell["a"].admin());
    let contents = |marker: &str| [marker.as_bytes(), &noise(1, 100_000)].concat();
    a.put("read", contents("VICTIM-1"));
    a.put("checked", contents("VICTIM-2"));
    admin.run("check home");
    cell["b"].daemon.terminate();
    let damage = "grep -rabo --exclude-dir='journal.*' VICTIM- . | awk -F: '{print $1, $2}' |
                  while read -r file at; do printf X | dd of=$file bs=1 seek=$at conv=notrunc status=none; done";
    run_in(cell["b"].daemon.state_dir().join("pool"), damage);
    cell["b"].daemon.start();
    admin.wait_for_view("home", "a b c");
    let mended = || cell["b"].daemon.log().matches("mended 1 damaged block").count();
    assert!(Visitor::at(&cell["b"]).get("read") == contents("VICTIM-1"));
    assert_eq!(mended(), 1);
    admin.run("check home");
    assert_eq!(mended(), 2);
}

#[test]
fn check_finds_locations_that_differ() {
    let mut cell = Cell::new(2);
    cell.replicate("home", "a b");
    super::make_differ(&mut cell, "b");
    let checked = cell["a"].admin().attempt("check home");
    assert_eq!(checked.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&checked.stdout).contains(" differ"), "{checked:?}");
}

#[test]
fn show_gives_the_view_and_a_drain_moves_a_location_or_the_witness() {
    let cell = Cell::on(integration::Network::new(), 4, |daemon| daemon.lease(2));
    cell.replicate("home", "a b");
    let admin = cell["a"].admin();
    admin.run("place home c --witness");
    Visitor::at(&cell["a"]).put("f", "x");
    wait_until("no location lags", || {
        admin.run("show home").matches("(serving, lag 0)").count() == 2
    });
    admin.run("server drain c");
    assert_eq!(admin.json("show home")["view"]["witness"], "d");
    admin.run("server drain b");
    let view = admin.json("show home")["view"].clone();
    assert_eq!(
        format!("{} {} {}", view["members"], view["witness"], view["tolerates"]),
        r#"["a","c"] "d" 1"#
    );
    assert_eq!(Visitor::at(&cell["c"]).get("f"), b"x");
}
