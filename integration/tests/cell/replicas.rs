//! `replica`, `release`, `place` and `unplace`.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use integration::wire::{ANONYMOUS_STATEID, Client, Open, bytes};
use integration::{Cell, Server, run_in, wait_until};
use nfs4_proto::{Filehandle, Op, OpResult, ReadArgs, ReadRes};

use crate::{get, locations, noise, put};

fn published(server: &Server, name: &str) -> Vec<u8> {
    let mut client = server.wire_client();
    let root = client.lookup_path("/example/.filesets/copy").unwrap();
    get(&mut client, &root, name).unwrap()
}

/// The number in each of some files, as one COMPOUND sees them.
fn numbers(client: &mut Client, root: &Filehandle, names: &[&str]) -> Vec<u64> {
    let read = Op::Read(ReadArgs { stateid: ANONYMOUS_STATEID, offset: 0, count: 8 });
    let each = names
        .iter()
        .flat_map(|name| [Op::Putfh(root.clone()), Op::Lookup(bytes(name)), read.clone()]);
    let reply = client.compound(each.collect());
    reply.ok().unwrap();
    let number = |result| match result {
        OpResult::Read(ReadRes::Ok(read)) => {
            Some(u64::from_be_bytes(read.data[..].try_into().unwrap()))
        }
        _ => None,
    };
    reply.results.into_iter().filter_map(number).collect()
}

/// A client counts up through the files in turn, so at any one time they fall by one at most once.
#[test]
fn a_reader_never_sees_part_of_a_release_while_clients_write_the_source() {
    const NAMES: [&str; 8] = ["a", "b", "c", "d", "e", "f", "g", "h"];
    let cell = Cell::new(3);
    let admin = cell["a"].admin();
    admin.run("create managed --on a --at /managed");
    cell["a"].promote("plain", "/plain");
    for source in ["managed", "plain"] {
        let mut writer = cell["a"].wire_client();
        let root = writer.lookup_path(format!("/example/{source}")).unwrap();
        NAMES.iter().for_each(|name| put(&mut writer, &root, name, [0; 8]));
        admin.run(&format!("replica {source} {source}-ro --on b"));
        admin.run(&format!("place {source}-ro c"));
        let is_over = &AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let files = NAMES.map(|name| writer.open(&root, name, Open::WRITE).unwrap());
                for count in (1_u64..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                    files
                        .iter()
                        .for_each(|file| _ = writer.write(file, 0, count.to_be_bytes()).unwrap());
                }
            });
            let read = |server: &str| {
                let (mut reader, mut seen) = (cell[server].wire_client(), Vec::new());
                let root = reader.lookup_path(format!("/example/.filesets/{source}-ro")).unwrap();
                while !is_over.load(Ordering::Relaxed) {
                    let counts = numbers(&mut reader, &root, &NAMES);
                    assert!(
                        counts.is_sorted_by(|a, b| a >= b) && counts[0] - counts[7] <= 1,
                        "{counts:?}"
                    );
                    seen.push(counts[0]);
                    seen.dedup();
                }
                seen
            };
            let readers = ["b", "c"].map(|server| scope.spawn(move || read(server)));
            let released =
                (0..8).all(|_| admin.attempt(&format!("release {source}-ro")).status.success());
            is_over.store(true, Ordering::Relaxed);
            for seen in readers.map(|reader| reader.join().unwrap()) {
                assert!(released && seen.is_sorted() && seen.len() > 4, "{seen:?}");
            }
        });
    }
}

#[test]
fn a_location_that_was_down_is_not_offered_until_it_has_caught_up() {
    let mut cell = Cell::new(3);
    let (admin, dir) = (cell["a"].admin(), cell["a"].dir("source"));
    cell["a"].promote("source", "/source");
    admin.run("replica source copy --on b --at /copy");
    admin.run("place copy c");
    cell["b"].daemon.kill();
    for release in ["two", "three"] {
        fs::write(dir.join("origin"), release).unwrap();
        admin.run("release copy");
    }
    admin.refused("unplace copy c", "the last location of copy that is up to date");

    cell.network.partition(cell["b"].host.port(), cell["c"].host.port());
    cell["b"].daemon.start();
    wait_until("b is known to be behind", || {
        admin.json("show copy")["locations"][0]["state"] == "behind"
    });
    assert!(admin.run("status").contains("copy on b lacks the latest release"));
    let offered = |cell: &Cell, at: &str| locations(&cell[at], "/example/copy").unwrap();
    for at in ["a", "b"] {
        wait_until("only c is offered", || {
            offered(&cell, at) == [cell["c"].source("/example/.filesets/copy")]
        });
    }
    // A host that crossed the junction before b had heard from the cell would keep its answer.
    let (host, b) = (cell.network.host("newcomer"), cell["b"].daemon.address());
    let mut newcomer = host.enter(|| Client::connect_reserved(b, 1));
    newcomer.establish().unwrap();
    assert_eq!(newcomer.lookup_path("/example/copy"), Err(nfs4_proto::Status::Moved));

    cell.network.heal();
    wait_until("b has caught up", || offered(&cell, "a").len() == 2);
    wait_until("b serves the release", || published(&cell["b"], "origin") == b"three");
    assert_eq!(admin.json("show copy")["release"]["number"], 3);
}

#[test]
fn a_release_sends_only_what_changed_also_after_its_source_has_moved() {
    let cell = Cell::new(3);
    let (admin, mut client) = (cell["a"].admin(), cell["a"].wire_client());
    admin.run("create source --on a --at /source");
    let (root, big) = (client.lookup_path("/example/source").unwrap(), noise(1, 8 << 20));
    put(&mut client, &root, "big", &big);
    let sent = |command: &str| admin.json(command)["traffic"]["wire_bytes"].as_u64().unwrap();
    assert!(sent("replica source copy --on b") > 8 << 20);

    client.rename((&root, "big"), (&root, "renamed")).unwrap();
    assert!(sent("release copy") < 10_000);
    admin.run("migrate source c");
    let longer = [b"7 bytes", &big[..]].concat();
    put(&mut client, &root, "new", &longer);
    client.rename((&root, "new"), (&root, "renamed")).unwrap();
    assert!(sent("release copy") < (8 << 20) / 50);
    assert!(published(&cell["b"], "renamed") == longer);
}

#[test]
fn a_schedule_releases_and_old_releases_are_freed() {
    let cell = Cell::new(1);
    let (admin, mut client) = (cell["a"].admin(), cell["a"].wire_client());
    admin.run("create source --on a --at /source");
    admin.run("replica source copy --on a");
    let root = client.lookup_path("/example/source").unwrap();
    admin.refused("schedule add copy --every 1s --keep 3", "leave --keep out");
    admin.run("schedule add copy --every 1s");
    for seed in 1..=3 {
        put(&mut client, &root, "f", noise(seed, 4 << 20));
        let copy = client.lookup_path("/example/.filesets/copy").unwrap();
        wait_until("it is released", || {
            get(&mut client, &copy, "f").is_ok_and(|it| it == noise(seed, 4 << 20))
        });
    }
    admin.run("schedule remove copy");
    let blocks_mib = || {
        run_in(
            cell["a"].daemon.state_dir(),
            "{ du -cm pool/*.blocks || true; } | tail -1 | cut -f1",
        )
        .parse::<u64>()
        .unwrap()
    };
    wait_until("only the source and one release are left", || blocks_mib() <= 10);
}

#[test]
fn a_replica_takes_no_changes_and_outlives_its_source() {
    let cell = Cell::new(2);
    let (admin, mut client) = (cell["a"].admin(), cell["a"].wire_client());
    admin.run("create source --on a --at /source");
    let root = client.lookup_path("/example/source").unwrap();
    client.mkdir(&root, "dir").unwrap();
    put(&mut client, &root, "f", "kept");
    admin.run("replica source copy --on a --at /copy");
    for (command, message) in [
        ("snapshot copy@now", "it is a read-only replica"),
        ("set copy quota=1G", "it is a read-only replica"),
        ("promote part --path /copy/dir", "read-only replica"),
        ("load copy --yes", "it is a read-only replica"),
        ("replica copy again --on a", "is a replica itself"),
        ("release source", "it is not a read-only replica"),
        ("place copy a", "copy is on a already"),
        ("unplace copy b", "copy is not on b"),
        ("unplace copy a", "the last location"),
    ] {
        admin.refused(command, message);
    }
    assert_eq!(admin.json("show source")["replicas"], serde_json::json!(["copy"]));
    admin.run("destroy source --yes");
    admin.refused("release copy", "has been destroyed");
    admin.run("migrate copy b");
    assert_eq!(
        (published(&cell["b"], "f"), admin.run("check copy")),
        (b"kept".into(), "no damage found".into())
    );
    admin.run("destroy copy --yes");
    for server in ["a", "b"] {
        assert_eq!(run_in(cell[server].daemon.state_dir(), "ls pool"), "ballast");
    }
}

#[test]
fn a_replica_never_publishes_a_fileset_that_is_inside_its_source() {
    let cell = Cell::new(1);
    let admin = cell["a"].admin();
    run_in(cell["a"].dir("outer"), "mkdir inner other; echo secret >inner/f; echo public >f");
    cell["a"].promote("outer", "/outer");
    admin.run("promote inner --path /outer/inner");
    admin.refused("replica outer copy --on a", "first migrate inner, or demote it");
    admin.run("migrate inner a");
    admin.run("replica outer copy --on a");
    assert_eq!(published(&cell["a"], "f"), b"public\n");
    let hidden = cell["a"].wire_client().lookup_path("/example/.filesets/copy/inner");
    assert_eq!(hidden.err(), Some(nfs4_proto::Status::Noent));
    admin.refused("promote other --path /outer/other", "its replica copy would publish");
}
