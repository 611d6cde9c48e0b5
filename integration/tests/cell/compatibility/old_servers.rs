//! The upgrade of a running cell from format set 1, whose programs are built from the history.

use std::path::{Path, PathBuf};
use std::process::Command;

use integration::wire::{Open, WHOLE_FILE, patiently};
use integration::{Cell, Signal, binary, output_of, package_file, quote, run_in};
use nfs4_proto::Status;

use crate::noise;
use crate::replication::Visitor;

const RELEASE: &str = "eb49302";

/// The directory of the release's programs.
fn build_release() -> PathBuf {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join(RELEASE);
    let script = format!(
        "test -d {0} || {{ mkdir -p {0}.new; git archive {RELEASE} | tar -x -C {0}.new; mv {0}.new {0}; }}",
        quote(&dir)
    );
    run_in(package_file(".."), &script);
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(&dir).env("CARGO_PROFILE_DEV_DEBUG", "0").env("CARGO_INCREMENTAL", "0");
    output_of(cargo.args(["build", "--locked", "--target-dir", "target", "--package", "glamour"]));
    dir.join("target/debug")
}

#[test]
fn a_cell_that_was_killed_while_clients_wrote_is_upgraded_whole_and_never_in_part() {
    let (old, mut cell) = (build_release().join("glamourd"), Cell::new(0));
    (0..3).for_each(|_| cell.grow(|daemon| daemon.program(&old)));
    cell.replicate("home", "a b c");
    Visitor::at(&cell["a"]).put("early", noise(1, 1 << 20));
    cell["a"].admin().run("snapshot home@early");

    cell["c"].daemon.terminate();
    cell["c"].daemon.set_program(binary("glamourd"));
    let refusal = cell["c"].daemon.start_refused();
    assert!(refusal.contains("an older version of Glamour is running on "), "{refusal}");
    cell["c"].daemon.set_program(old);
    cell["c"].daemon.start();
    cell["a"].admin().wait_for_view("home", "a b c");

    let (mut a, mut b) = (Visitor::at(&cell["a"]), Visitor::at(&cell["b"]));
    let mut locked = a.open("early", Open::BOTH).unwrap();
    patiently(|| a.client.lock(&mut locked, WHOLE_FILE)).unwrap();
    // A snapshot is a checkpoint, so the updates that follow it are only in the journals.
    cell["a"].admin().run("snapshot home@late");
    b.put("large", noise(2, 1 << 20));
    b.put("small", "only in the journals");
    cell.names().iter().for_each(|name| cell[name].daemon.signal(Signal::STOP));
    for name in cell.names() {
        cell[&name].daemon.kill();
        cell[&name].daemon.set_program(binary("glamourd"));
    }
    let found = run_in(cell["b"].daemon.state_dir(), "grep -rl 'only in the journals' pool");
    assert!(found.lines().all(|file| file.contains("journal.")), "{found}");
    cell.names().iter().for_each(|name| cell[name].daemon.start());

    cell["a"].admin().wait_for_view("home", "a b c");
    for name in cell.names() {
        let mut visitor = Visitor::at(&cell[&name]);
        assert_eq!(visitor.get("small"), b"only in the journals");
        assert!(visitor.get("large") == noise(2, 1 << 20));
        assert!(visitor.get(".snapshot/early/early") == noise(1, 1 << 20));
        assert_eq!(run_in(cell[&name].daemon.state_dir(), "find pool -name 'journal.*'"), "");
        assert!(!cell[&name].daemon.log().contains("is being copied from"));
    }
    let mut c = Visitor::at(&cell["c"]);
    let mut rival = c.open("early", Open::BOTH).unwrap();
    assert_eq!(patiently(|| c.client.lock(&mut rival, WHOLE_FILE)), Err(Status::Denied));
    c.put("later", "written");
    cell["b"].admin().run("check");
}
