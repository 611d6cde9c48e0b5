//! Restores, forks, releases and local programs open nothing that was closed.

use integration::run_in;
use integration::wire::{Open, WHOLE_FILE};
use nfs4_proto::Status;

use super::{ANN, BOB, allowing, cell_with_x, client_on, make_dir, read_path};
use crate::kinds::Kind;

#[test]
fn a_restore_keeps_the_directories_above_a_junction_private() {
    let cell = cell_with_x(Kind::Managed);
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    admin.run("snapshot x@empty");
    let mut client = client_on(&host, &cell, "a");
    client.set_user(ANN, ANN, &[]);
    make_dir(&mut client, "/example/x", "ann", 0o700);
    make_dir(&mut client, "/example/x/ann", "work", 0o777);
    admin.run("promote work --path /x/ann/work");
    admin.run("restore x@empty --yes");
    for (user, expected) in [(ANN, Ok(())), (BOB, Err(Status::Access))] {
        client.set_user(user, user, &[]);
        for path in ["x/ann/work/f", ".filesets/work/f"] {
            assert_eq!(read_path(&mut client, path), expected, "{path} as {user}");
        }
    }
}

#[test]
fn neither_a_fork_nor_a_restore_escapes_the_rules_of_a_directory_that_was_promoted_since() {
    let cell = cell_with_x(Kind::Managed);
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    let mut client = client_on(&host, &cell, "a");
    make_dir(&mut client, "/example/x", "hr", 0o755);
    make_dir(&mut client, "/example/x", "open", 0o755);
    admin.run("snapshot x@before");
    admin.run("promote hr --path /x/hr");
    admin.run("snapshot x@after");
    admin.run(&format!("set hr {}", allowing(&cell, &[])));
    admin.refused("fork x@before trial", "the directory that is now hr");
    admin.run("fork x@after trial");

    admin.run("restore x@before --yes");
    admin.run("unmount /x/hr");
    assert_eq!(read_path(&mut client, "x/hr/f"), Err(Status::Access));
    assert_eq!(read_path(&mut client, "x/open/f"), Ok(()));
    assert_eq!(read_path(&mut cell["a"].wire_client(), "x/hr/f"), Ok(()));
}

#[test]
fn a_nested_replica_takes_the_rules_that_its_directory_is_given_later() {
    let cell = cell_with_x(Kind::Managed);
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    let mut client = client_on(&host, &cell, "a");
    make_dir(&mut client, "/example/x", "hr", 0o755);
    admin.run("replica x mirror --on b --at /mirror");
    admin.run(&format!("set mirror {}", allowing(&cell, &[&host])));
    admin.run("promote hr --path /x/hr");
    admin.run("release mirror");
    assert_eq!(read_path(&mut client, "mirror/hr/f"), Ok(()));
    admin.run(&format!("set hr {}", allowing(&cell, &[])));
    assert_eq!(read_path(&mut client, "mirror/hr/f"), Err(Status::Access));
}

#[test]
fn a_promoted_directory_that_is_moved_locally_is_as_private_as_its_new_place() {
    let cell = cell_with_x(Kind::InPlace);
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    let dir = cell["a"].dir("x");
    run_in(&dir, "mkdir -p open/work; mkdir -m 700 private; echo text >open/work/f");
    admin.run("promote work --path /x/open/work");
    let mut client = client_on(&host, &cell, "a");
    client.set_user(BOB, BOB, &[]);
    assert_eq!(read_path(&mut client, ".filesets/work/f"), Ok(()));
    run_in(&dir, "mv open private/; mkdir open");
    assert_eq!(read_path(&mut client, ".filesets/work/f"), Err(Status::Access));
}

#[test]
fn a_lock_can_be_given_up_after_a_forced_demote_has_made_its_handle_stale() {
    for minor_version in [0, 1] {
        let cell = cell_with_x(Kind::InPlace);
        let (admin, mut holder) = (cell["a"].admin(), cell["a"].wire_client_of(minor_version));
        make_dir(&mut holder, "/example/x", "part", 0o755);
        admin.run("promote part --path /x/part");
        let part = holder.lookup_path("/example/x/part").unwrap();
        let mut held = holder.open(&part, "f", Open::BOTH).unwrap();
        holder.lock(&mut held, WHOLE_FILE).unwrap();
        admin.run("demote part --force");

        let mut other = cell["a"].wire_client();
        let part = other.lookup_path("/example/x/part").unwrap();
        let mut file = other.open(&part, "f", Open::BOTH).unwrap();
        assert_eq!(other.lock(&mut file, WHOLE_FILE), Err(Status::Denied));
        assert_eq!(holder.close(held), Err(Status::Stale));
        assert_eq!(other.lock(&mut file, WHOLE_FILE), Ok(()));
    }
}
