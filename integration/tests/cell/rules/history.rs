//! Restores, forks, releases and local programs open nothing that was closed.

use integration::run_in;
use integration::wire::{Open, WHOLE_FILE, patiently};
use nfs4_proto::Status;

use super::{
    ANN, BOB, allowing, cell_with_x, client_on, make_dir, read_handle, read_path, replicate_if,
};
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
fn old_handles_in_older_copies_obey_a_promoted_fileset_that_is_elsewhere_or_has_deleted_the_file() {
    let cell = cell_with_x(Kind::Managed);
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    let mut client = client_on(&host, &cell, "a");
    for (parent, name) in [("x", "open"), ("x", "hr"), ("x/hr", "deep"), ("x/hr", "public")] {
        make_dir(&mut client, &format!("/example/{parent}"), name, 0o777);
    }
    admin.run("snapshot x@before");
    admin.run("replica x mirror --on b --at /mirror");
    let mut files = Vec::new();
    for copy in ["x/.snapshot/before", "mirror"] {
        for (dir, is_open) in
            [("open", true), ("hr", false), ("hr/deep", false), ("hr/public", true)]
        {
            let path = format!("/example/{copy}/{dir}/f");
            files.push((patiently(|| client.lookup_path(&path)).unwrap(), path, is_open));
        }
    }
    admin.run("promote hr --path /x/hr");
    admin.run("promote public --path /x/hr/public");
    let hr = patiently(|| client.lookup_path("/example/x/hr")).unwrap();
    client.remove(&hr, "f").unwrap();
    admin.run(&format!("set public {}", allowing(&cell, &[&host])));
    admin.run(&format!("set hr {}", allowing(&cell, &[])));
    replicate_if(Kind::ThreeCopies, &cell, &["x"]);
    for server in ["a", "b", "c"] {
        let mut client = client_on(&host, &cell, server);
        for (file, path, is_open) in &files {
            let expected = if *is_open { Ok(()) } else { Err(Status::Access) };
            assert_eq!(read_handle(&mut client, file), expected, "{path} at {server}");
        }
    }
}

#[test]
fn a_promoted_fileset_is_not_destroyed_while_its_rules_protect_older_copies() {
    let cell = cell_with_x(Kind::Managed);
    let admin = cell["a"].admin();
    for name in ["hr", "alike", "forced"] {
        make_dir(&mut cell["a"].wire_client(), "/example/x", name, 0o755);
    }
    admin.run("snapshot x@before");
    admin.run("replica x mirror --on b --at /mirror");
    for name in ["hr", "alike", "forced"] {
        admin.run(&format!("promote {name} --path /x/{name}"));
    }
    // The cell records times in seconds.
    std::thread::sleep(std::time::Duration::from_secs(1));
    admin.run("snapshot x@after");
    admin.run(&format!("set hr {}", allowing(&cell, &[])));
    admin.run(&format!("set forced {}", allowing(&cell, &[])));
    admin.run("destroy alike --yes");
    admin.refused("destroy forced --yes", "the snapshot x@before may have files of forced");
    admin.run("destroy forced --yes --force");
    admin.run("destroy x@before --yes");
    admin.refused("destroy hr --yes", "the replica mirror may have files of hr");
    admin.run("release mirror");
    admin.run("destroy mirror-hr --yes");
    admin.run("destroy hr --yes");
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
    for (minor_version, server) in [(0, "a"), (1, "a"), (0, "b"), (1, "b")] {
        let cell = cell_with_x(Kind::InPlace);
        let (admin, mut holder) = (cell["a"].admin(), cell[server].wire_client_of(minor_version));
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
