//! `restore`, `promote`, `demote` and `fork` of a fileset with three copies.

use integration::Cell;
use integration::wire::{Open, WHOLE_FILE, patiently};
use nfs4_proto::Status;

use super::{Visitor, Writer, three_locations};
use crate::{listing, noise};

fn visit(cell: &Cell, server: &str, fileset: &str) -> Visitor {
    let mut client = cell[server].wire_client();
    let root = patiently(|| client.lookup_path(format!("/example/.filesets/{fileset}"))).unwrap();
    Visitor { client, root }
}

/// Makes `dir/f` in `home`, and gives a visitor of that directory.
fn fill_dir(cell: &Cell, server: &str) -> Visitor {
    let mut visitor = Visitor::at(&cell[server]);
    visitor.root = visitor.client.mkdir(&visitor.root, "dir").unwrap();
    visitor.put("f", "inside");
    visitor
}

#[track_caller]
fn assert_reads(cell: &Cell, servers: &str, (fileset, name): (&str, &str), contents: &str) {
    for server in servers.split(' ') {
        let mut visitor = visit(cell, server, fileset);
        assert_eq!(patiently(|| visitor.peek(name)), Ok(contents.into()), "at {server}");
    }
}

#[test]
fn a_restore_takes_every_location_back_and_keeps_what_it_replaces() {
    let mut cell = three_locations();
    let (admin, mut b) = (cell["a"].admin(), Visitor::at(&cell["b"]));
    b.put("f", "monday");
    admin.run("snapshot home@monday");
    b.put("f", "friday");
    b.put("large", noise(1, 2 << 20));
    let mut old = b.open("f", Open::BOTH).unwrap();
    patiently(|| b.client.lock(&mut old, WHOLE_FILE)).unwrap();
    cell["c"].daemon.terminate();
    admin.run("restore home@monday --yes");
    assert_eq!(patiently(|| b.client.write(&old, 0, "late")).map(drop), Err(Status::Stale));
    assert_reads(&cell, "a b", ("home", "f"), "monday");
    let kept = admin.json("show home")["snapshots"][1]["name"].as_str().unwrap().to_owned();
    assert_eq!(b.get(&format!(".snapshot/{kept}/f")), b"friday");

    cell["c"].daemon.start();
    assert_reads(&cell, "c", ("home", "f"), "monday");
    admin.wait_for_view("home", "a b c");
    let mut c = Visitor::at(&cell["c"]);
    assert_eq!(listing(&mut c.client, "/example/.filesets/home"), "f");
    let mut new = c.open("f", Open::BOTH).unwrap();
    patiently(|| c.client.lock(&mut new, WHOLE_FILE)).unwrap();
    patiently(|| c.client.write(&new, 0, "sunday")).unwrap();
    admin.run("check home");
    cell["a"].daemon.kill();
    assert_reads(&cell, "b", ("home", "f"), "sunday");
}

#[test]
fn a_fork_has_its_origins_locations_also_one_that_was_away() {
    let mut cell = three_locations();
    let admin = cell["a"].admin();
    Visitor::at(&cell["a"]).put("f", "shared");
    admin.run("snapshot home@base");
    admin.run("fork home@base whole --at /whole");
    cell["c"].daemon.terminate();
    admin.run("fork home@base partial");
    cell["c"].daemon.start();
    for fork in ["whole", "partial"] {
        admin.wait_for_view(fork, "a b c");
        assert_reads(&cell, "a b c", (fork, "f"), "shared");
        visit(&cell, "b", fork).put("f", format!("{fork:8}"));
    }
    admin.run("check");
    cell["b"].daemon.kill();
    assert_reads(&cell, "a c", ("whole", "f"), "whole   ");
    assert_reads(&cell, "a c", ("partial", "f"), "partial ");
    assert_reads(&cell, "c", ("home", "f"), "shared");
}

#[test]
fn a_promoted_directory_keeps_its_handles_and_locks_and_can_be_demoted() {
    let mut cell = three_locations();
    let (admin, mut b) = (cell["a"].admin(), fill_dir(&cell, "b"));
    let mut file = b.open("f", Open::BOTH).unwrap();
    patiently(|| b.client.lock(&mut file, WHOLE_FILE)).unwrap();
    let writer = Writer::start(&cell["c"], "meanwhile");
    admin.run("promote dir --path /home/dir");
    admin.wait_for_view("dir", "a b c");
    writer.goes_on();
    patiently(|| b.client.write(&file, 0, "INSIDE")).unwrap();
    let mut c = visit(&cell, "c", "dir");
    let mut rival = c.open("f", Open::BOTH).unwrap();
    assert_eq!(patiently(|| c.client.lock(&mut rival, WHOLE_FILE)), Err(Status::Denied));
    c.client.close(rival).unwrap();
    c.put("g", "made at c");
    admin.run("check");

    admin.refused("demote dir --yes", "files open");
    patiently(|| b.client.unlock(&mut file, WHOLE_FILE)).unwrap();
    b.client.close(file).unwrap();
    admin.run("demote dir --yes");
    writer.verify(&cell, "a b");
    admin.run("check");
    cell["a"].daemon.kill();
    assert_reads(&cell, "b c", ("home/dir", "f"), "INSIDE");
    assert_reads(&cell, "b c", ("home/dir", "g"), "made at c");
}

#[test]
fn a_location_that_misses_a_promote_or_a_demote_is_brought_up_to_date() {
    let mut cell = three_locations();
    let admin = cell["a"].admin();
    fill_dir(&cell, "a");
    cell["c"].daemon.terminate();
    admin.run("promote dir --path /home/dir");
    visit(&cell, "a", "dir").put("f", "second");
    cell["c"].daemon.start();
    ["home", "dir"].into_iter().for_each(|name| admin.wait_for_view(name, "a b c"));
    assert_reads(&cell, "c", ("dir", "f"), "second");
    admin.run("check");
    // The copy of `dir` at c is not kept with that of `home`.
    admin.run("demote dir --yes");
    cell.wait_until_healthy();
    admin.wait_for_view("home", "a b c");
    admin.run("check");
    cell["a"].daemon.kill();
    assert_reads(&cell, "c", ("home/dir", "f"), "second");
}

#[test]
fn a_promote_that_is_refused_leaves_the_fileset_as_it_was() {
    let cell = three_locations();
    let (admin, mut inside) = (cell["a"].admin(), fill_dir(&cell, "a"));
    let (file, home) =
        (inside.client.lookup(&inside.root, "f").unwrap(), Visitor::at(&cell["a"]).root);
    inside.client.link(&file, &home, "outside").unwrap();
    admin.refused("promote dir --path /home/dir", "hard links would cross");
    assert_reads(&cell, "a b c", ("home", "outside"), "inside");
}

#[test]
fn another_location_finishes_a_restore_whose_server_dies() {
    let mut cell = three_locations();
    let mut c = Visitor::at(&cell["c"]);
    c.put("f", "monday");
    cell["c"].admin().run("snapshot home@monday");
    c.put("f", "friday");
    let admin = cell["c"].admin();
    let order = cell["a"].daemon.state_dir().join("panic-when-restructuring");
    std::fs::write(&order, "").unwrap();
    admin.run("restore home@monday --yes");
    assert_reads(&cell, "b c", ("home", "f"), "monday");
    std::fs::remove_file(order).unwrap();
    cell["a"].daemon.wait_for_log("a test has asked for a panic");
    crate::faults::start_again(&mut cell["a"]);
    admin.wait_for_view("home", "a b c");
    admin.run("check home");
    cell["b"].daemon.kill();
    assert_reads(&cell, "a c", ("home", "f"), "monday");
}
