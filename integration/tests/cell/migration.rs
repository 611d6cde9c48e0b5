//! `migrate` and `server drain`: what they refuse, what goes along, and what stays dead.

use std::fs;

use integration::wire::{Lock, Open, WHOLE_FILE};
use integration::{Cell, Disk, run_in, wait_until};
use nfs4_proto::{Op, SHARE_WRITE, Status};

use crate::{follow, get, listing, noise, put};

#[test]
fn handles_attributes_snapshots_opens_and_locks_go_along() {
    let cell = Cell::new(2);
    let admin = cell["a"].admin();
    for minor_version in [0, 1] {
        let name = format!("data{minor_version}");
        admin.run(&format!("create {name} --on a --at /{name} --quota 10M"));
        let mut client = cell["a"].wire_client_of(minor_version);
        let root = client.lookup_path(format!("/example/{name}")).unwrap();
        put(&mut client, &root, "f", "old");
        admin.run(&format!("snapshot {name}@then"));
        let then = client.lookup_path(format!("/example/{name}/.snapshot/then")).unwrap();
        let past = client.open(&then, "f", Open::READ).unwrap();
        let mut file = client.open(&root, "f", Open::BOTH.denying(SHARE_WRITE)).unwrap();
        client
            .lock(&mut file, Lock::write(10, 10))
            .and_then(|()| client.write(&file, 0, "new"))
            .unwrap();
        let before = [&root, &file.handle, &past.handle].map(|it| client.getattr(it).unwrap());

        admin.run(&format!("migrate {name} b"));
        let mut client = follow(&client, &cell["b"]);
        file.lock_owner.client_id = client.client_id;
        assert_eq!(
            [&root, &file.handle, &past.handle].map(|it| client.getattr(it).unwrap()),
            before
        );
        assert_eq!([&past, &file].map(|it| client.read_to_end(it).unwrap()), [b"old", b"new"]);
        let mut rival = cell["b"].wire_client();
        assert_eq!(rival.open(&root, "f", Open::WRITE).err(), Some(Status::ShareDenied));
        let reading = rival.open(&root, "f", Open::READ).unwrap();
        assert_eq!(
            rival.test_lock(&reading, WHOLE_FILE).unwrap().map(|it| (it.offset, it.length)),
            Some((10, 10))
        );
        client.unlock(&mut file, WHOLE_FILE).unwrap();
        assert_eq!(rival.test_lock(&reading, WHOLE_FILE), Ok(None));
        let grow = |index: u64| client.write(&file, index << 20, noise(index, 1 << 20)).err();
        assert_eq!((0..12).find_map(grow), Some(Status::Dquot));
        client.close(file).unwrap();
        assert_eq!(listing(&mut client, &format!("/example/{name}/.snapshot")), "then");
    }
    assert_eq!(admin.run("check"), "no damage found");
    assert_eq!(run_in(cell["a"].daemon.state_dir(), "ls pool"), "ballast");
}

#[test]
fn a_move_that_cannot_work_is_refused_beforehand() {
    let (cell, small) = (Cell::new(2), Disk::ext4(16));
    let admin = cell["a"].admin();
    admin.run(&format!("pool add small {} --on b", small.join("pool").display()));
    fs::write(cell["a"].dir("big").join("f"), noise(1, 20 << 20)).unwrap();
    cell["a"].promote("big", "/big");
    admin.run("create data --on a");
    run_in(cell["a"].dir("filer"), "mkdir .snapshot");
    cell["a"].promote("filer", "/filer");
    for (command, message) in [
        ("migrate big b --pool small", "the pool small of b has room for"),
        ("replica big copy --on b --pool small", "the pool small of b has room for"),
        ("migrate big b --pool none", "b has no pool none"),
        ("migrate big nowhere", "there is no server nowhere"),
        ("migrate big b --from b", "big is not on b"),
        ("migrate data a", "data is on a already"),
        ("migrate filer b", "it has an entry .snapshot"),
        ("place big b", "it is served in place"),
        ("job cutover 1", "has ended"),
        ("server drain a --to a", "nowhere to move"),
        ("set data redirect=both", "write refer or forward"),
    ] {
        admin.refused(command, message);
    }
    assert_eq!(admin.attempt("migrate big b --limit fast").status.code(), Some(2));
    assert_eq!(run_in(&small, "ls pool | xargs"), "ballast glamour-pool");
}

#[test]
fn a_held_move_keeps_its_copy_current_until_cutover_and_a_cancelled_one_leaves_nothing() {
    let cell = Cell::new(2);
    let (admin, mut client) = (cell["a"].admin(), cell["a"].wire_client());
    admin.run("create data --on a --at /data");
    let root = client.lookup_path("/example/data").unwrap();
    for (order, holder) in [("cancel", "a"), ("cutover", "b")] {
        let job = admin.begin("migrate data b --hold");
        admin.job_when(job, "is held", |job| job["held"] == true);
        put(&mut client, &root, order, order);
        admin
            .refused("snapshot data@now", &format!("job {job} (migrate data b --hold) is at work"));
        admin.run("set data allow=192.0.2.0/24(no_root_squash)");
        assert_eq!(admin.holders("data"), "a");
        admin.run(&format!("job {order} {job}"));
        admin.ended(job);
        assert_eq!(admin.holders("data"), holder);
        let other = &cell[if holder == "a" { "b" } else { "a" }];
        assert_eq!(run_in(other.daemon.state_dir(), "ls pool"), "ballast");
    }
    assert_eq!(listing(&mut cell["b"].wire_client(), "/example/data"), "cancel cutover");
}

#[test]
fn an_in_place_source_is_not_handed_over_while_others_write_to_it() {
    let cell = Cell::new(1);
    let (admin, dir) = (cell["a"].admin(), cell["a"].dir("data"));
    cell["a"].promote("data", "/data");
    let mut client = cell["a"].wire_client();
    let root = client.lookup_path("/example/data").unwrap();
    let mut open = client.open(&root, "origin", Open::BOTH).unwrap();
    client.lock(&mut open, WHOLE_FILE).and_then(|()| client.remove(&root, "origin")).unwrap();
    let (stop, stopped) = std::sync::mpsc::channel::<()>();
    let count = std::thread::scope(|scope| {
        let write = move || {
            let pause = std::time::Duration::from_millis(50);
            let writes = (1..).take_while(|_| {
                stopped.recv_timeout(pause) == Err(std::sync::mpsc::RecvTimeoutError::Timeout)
            });
            writes
                .inspect(|count: &u32| fs::write(dir.join("log"), count.to_string()).unwrap())
                .last()
        };
        let (writer, job) = (scope.spawn(write), admin.begin("migrate data a"));
        admin.job_when(job, "sees the writes", |job| {
            job["doing"].as_str().is_some_and(|it| it.contains("direct writes"))
        });
        drop(stop);
        assert_eq!(admin.ended(job)["state"], "done");
        writer.join().unwrap().unwrap()
    });
    assert_eq!(get(&mut client, &root, "log").unwrap(), count.to_string().as_bytes());
    assert_eq!(client.read_to_end(&open).unwrap(), b"data on a\n");
    client.unlock(&mut open, WHOLE_FILE).unwrap();
    admin.run("snapshot data@managed");
    put(&mut client, &root, "new", "");
    assert_eq!(run_in(cell["a"].dir("data"), "ls"), "log");
}

#[test]
fn writers_are_slowed_when_the_copy_cannot_keep_up() {
    const PIECE_BYTES: u32 = 128 << 10;
    let cell = Cell::new(2);
    let (admin, mut client) = (cell["a"].admin(), cell["a"].wire_client());
    admin.run("create data --on a --at /data");
    let root = client.lookup_path("/example/data").unwrap();
    put(&mut client, &root, "f", noise(0, 1 << 20));
    let file = client.open(&root, "f", Open::BOTH).unwrap();
    let job = admin.begin("migrate data b --limit 512K");
    let (mut written, mut was_slowed) = (0, false);
    let offset = |piece: u64| piece % 8 * u64::from(PIECE_BYTES);
    let piece = |number: u64| noise(number, PIECE_BYTES as usize);
    wait_until("the move ends while the writer goes on", || {
        for _ in 0..4 {
            let next = written + 1;
            written += u64::from(client.write(&file, offset(next), piece(next)).is_ok());
        }
        let job = admin.json(&format!("job show {job}"));
        was_slowed |= job["doing"].as_str().is_some_and(|doing| doing.contains("slowed"));
        job["state"] == "done"
    });
    assert!(was_slowed, "{written} pieces were written unslowed");
    assert!(client.read(&file, offset(written), PIECE_BYTES).unwrap().data == piece(written));
}

#[test]
fn an_export_that_has_moved_is_never_served_again() {
    let mut cell = Cell::new(3);
    let (dir, state) = (cell["a"].dir("data"), cell["a"].daemon.state_dir());
    fs::write(dir.join("f"), "old").unwrap();
    cell["a"].daemon.set_args(["--export".into(), format!("data={}", dir.display())]);
    cell["a"].daemon.restart();
    let root = cell["a"].wire_client().lookup_path("/example/data").unwrap();
    cell["a"].daemon.terminate();
    run_in(&state, "cp -a cells before");
    cell["a"].daemon.start();
    cell["b"].admin().run("migrate data b");
    put(&mut cell["b"].wire_client(), &root, "f", "new");

    cell["a"].daemon.restart();
    cell["a"].daemon.wait_for_log("data was migrated to b");
    assert_eq!(get(&mut cell["a"].wire_client(), &root, "f").unwrap(), b"new");

    // Cut off from the cell, and with a database from before the move.
    cell["a"].daemon.kill();
    run_in(&state, "mv cells after; mv before cells");
    cell["a"].host.port().unplug();
    cell["a"].daemon.start();
    assert_eq!(get(&mut cell["a"].wire_client(), &root, "f"), Err(Status::Delay));
    cell["a"].daemon.kill();
    run_in(&state, "rm -r cells; mv after cells");
    cell["a"].host.port().plug();

    cell["a"].daemon.start();
    cell["b"].admin().run("destroy data --yes");
    cell["a"].daemon.restart();
    assert_eq!(listing(&mut cell["a"].wire_client(), "/example"), "");
    assert_eq!(fs::read(dir.join("f")).unwrap(), b"old");
}

#[test]
fn a_move_that_is_cancelled_after_the_source_gave_it_away_comes_back() {
    let mut cell = Cell::new(3);
    let leader = crate::leader(&cell["a"]);
    let others = Vec::from_iter(cell.names().into_iter().filter(|name| *name != leader));
    let (source, admin) = (others[0].as_str(), cell[&leader].admin());
    admin.run(&format!("create data --on {source} --at /data"));
    let root = cell[source].wire_client().lookup_path("/example/data").unwrap();
    cell[source].daemon.stop_when("fenced");
    let job = admin.begin(&format!("migrate data {}", others[1]));
    cell[source].daemon.wait_until_stopped();
    cell[source].daemon.kill();
    admin.run(&format!("job cancel {job}"));
    cell[source].daemon.start();
    assert_eq!(admin.ended(job)["state"], "cancelled");
    put(&mut cell[source].wire_client(), &root, "f", "back");
    admin.run(&format!("migrate data {}", others[1]));
    assert_eq!(get(&mut cell[&others[1]].wire_client(), &root, "f").unwrap(), b"back");
}

#[test]
fn a_copy_goes_on_from_where_a_cut_link_left_it() {
    const BYTES: u64 = 12 << 20;
    let cell = Cell::new(3);
    fs::write(cell["a"].dir("data").join("f"), noise(1, BYTES as usize)).unwrap();
    cell["a"].promote("data", "/data");
    let admin = cell["c"].admin();
    let job = admin.begin("migrate data b --limit 4M");
    admin.job_when(job, "is half-way", |job| {
        job["traffic"]["wire_bytes"].as_u64() > Some(BYTES * 2 / 3)
    });
    cell.network.partition(cell["a"].host.port(), cell["b"].host.port());
    integration::output_of(cell["a"].host.command("ss").args([
        "--kill",
        "--tcp",
        "dst",
        &cell["b"].host.ipv4().to_string(),
    ]));
    std::thread::sleep(std::time::Duration::from_secs(2));
    cell.network.heal();
    let job = admin.ended(job);
    assert!(
        job["state"] == "done" && job["traffic"]["wire_bytes"].as_u64() < Some(BYTES * 3 / 2),
        "{job}"
    );
    let mut client = cell["b"].wire_client();
    let root = client.lookup_path("/example/data").unwrap();
    assert!(get(&mut client, &root, "f").unwrap() == noise(1, BYTES as usize));
}

#[test]
fn a_drain_moves_every_kind_of_fileset_and_names_who_still_depends_on_the_server() {
    let cell = Cell::new(3);
    let admin = cell["a"].admin();
    run_in(cell["b"].dir("outer"), "mkdir -p middle/inner");
    cell["b"].promote("outer", "/outer");
    for command in [
        "promote middle --path /outer/middle",
        "promote inner --path /outer/middle/inner",
        "create base --on b",
        "snapshot base@one",
        "fork base@one fork",
        "replica base everywhere --on a",
        "place everywhere b",
        "place everywhere c",
        "replica base single --on b",
        "replica base pair --on a",
        "place pair b",
    ] {
        admin.run(command);
    }
    let mut client = cell["b"].wire_client();
    let job = admin.begin("server drain b --to a");
    let waits_for = format!("waiting for {} to leave", cell["b"].host.ipv4());
    admin.job_when(job, "names the client", |job| {
        job["doing"].as_str().is_some_and(|it| it.contains(&waits_for))
    });
    admin.refused("create more --on b", "b is being drained");
    assert_eq!(
        client.compound_bare(vec![Op::DestroySession(client.session.unwrap().id)]).status,
        Status::Ok
    );
    assert_eq!(admin.ended(job)["state"], "done");
    assert_eq!(run_in(cell["b"].daemon.state_dir(), "ls pool"), "ballast");
    admin.run("server remove b");
    admin.run("release single");
    assert_eq!((admin.holders("single"), admin.holders("pair")), ("a".into(), "a c".into()));
    assert_eq!(
        (admin.holders("everywhere"), admin.run("check")),
        ("a c".into(), "no damage found".into())
    );
}
