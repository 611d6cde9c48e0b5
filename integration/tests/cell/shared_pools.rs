//! Two servers with one directory as a pool.

use integration::wire::{Open, WHOLE_FILE};
use integration::{Cell, Scratch, Signal, run_in};

use crate::{get, noise, put};

fn sharing(pool: &Scratch) -> Cell {
    let cell = Cell::new(3);
    for server in ["a", "b"] {
        cell["a"]
            .admin()
            .run(&format!("pool add shared {} --on {server}", pool.join("pool").display()));
    }
    cell["a"].admin().run("create data --on a --pool shared --at /data");
    cell
}

#[test]
fn a_fileset_changes_hands_without_being_copied() {
    let pool = Scratch::new();
    let mut cell = sharing(&pool);
    let (admin, mut client) = (cell["c"].admin(), cell["a"].wire_client());
    let root = client.lookup_path("/example/data").unwrap();
    put(&mut client, &root, "f", noise(1, 1 << 20));
    admin.run("snapshot data@then");
    let mut file = client.open(&root, "f", Open::BOTH).unwrap();
    client.lock(&mut file, WHOLE_FILE).and_then(|()| client.remove(&root, "f")).unwrap();
    let families = run_in(&pool, "ls pool");

    for to in ["b", "a", "b"] {
        assert_eq!(admin.json(&format!("migrate data {to}"))["traffic"]["wire_bytes"], 0);
        client.write(&file, 0, to).unwrap();
        assert_eq!(client.read_to_end(&file).unwrap()[1..], noise(1, 1 << 20)[1..]);
        assert_eq!(run_in(&pool, "ls pool"), families);
    }
    client.unlock(&mut file, WHOLE_FILE).unwrap();
    cell["a"].daemon.restart();
    put(&mut cell["a"].wire_client(), &root, "g", "through a");
    assert_eq!(get(&mut cell["b"].wire_client(), &root, "g").unwrap(), b"through a");
    assert_eq!(admin.run("check"), "no damage found");
}

#[test]
fn only_one_server_has_it_whatever_becomes_of_the_hand_over() {
    let pool = Scratch::new();
    let mut cell = sharing(&pool);
    let admin = cell["c"].admin();
    let root = cell["a"].wire_client().lookup_path("/example/data").unwrap();
    for (phase, fault, holder) in [
        ("delivered", "cancel", "a"),
        ("fenced", "cancel", "a"),
        ("fenced", "cancel and kill", "a"),
        ("fenced", "kill", "b"),
    ] {
        cell["a"].daemon.stop_when(phase);
        let job = admin.begin("migrate data b");
        cell["a"].daemon.wait_until_stopped();
        if fault.contains("cancel") {
            integration::wait_until("it is cancelled", || {
                admin.attempt(&format!("job cancel {job}")).status.success()
            });
        }
        if fault.contains("kill") {
            cell["a"].daemon.restart()
        } else {
            cell["a"].daemon.signal(Signal::CONT)
        }
        admin.ended(job);
        assert_eq!(admin.holders("data"), holder, "{fault}");
        for server in ["a", "b"] {
            integration::wait_until("it is served", || {
                cell[server].wire_client().getattr(&root).is_ok()
            });
        }
        put(&mut cell["a"].wire_client(), &root, "f", fault);
        assert_eq!(get(&mut cell["b"].wire_client(), &root, "f").unwrap(), fault.as_bytes());
    }
    assert_eq!(admin.run("check"), "no damage found");
}

#[test]
fn a_fileset_that_shares_its_files_with_a_fork_is_copied() {
    let pool = Scratch::new();
    let mut cell = sharing(&pool);
    let (admin, mut client) = (cell["c"].admin(), cell["a"].wire_client());
    let root = client.lookup_path("/example/data").unwrap();
    put(&mut client, &root, "f", "both");
    admin.run("snapshot data@then");
    admin.run("fork data@then fork --at /fork");
    assert_ne!(admin.json("migrate data b")["traffic"]["wire_bytes"], 0);
    for (server, path) in [("a", "/example/fork"), ("b", "/example/data")] {
        cell[server].daemon.restart();
        let mut client = cell[server].wire_client();
        let root = client.lookup_path(path).unwrap();
        assert_eq!(get(&mut client, &root, "f").unwrap(), b"both");
    }
}
