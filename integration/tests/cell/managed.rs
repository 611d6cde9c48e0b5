//! Managed filesets through the commands.

use std::path::Path;

use integration::wire::{Client, Open};
use integration::{Cell, Server, run_in, wait_until};
use nfs4_proto::Status;
use serde_json::json;

use crate::listing;

/// Writes a file of `mib` mebibytes, each of them `text` over and over.
#[track_caller]
fn put(client: &mut Client, dir: &str, name: &str, text: &str, mib: u64) {
    let dir = client.lookup_path(dir).unwrap();
    let file = client.open(&dir, name, Open::create(0o644)).unwrap();
    for at in 0..mib {
        client.write(&file, at << 20, text.repeat((1 << 20) / text.len())).unwrap();
    }
    client.commit(&file).unwrap();
    client.close(file).unwrap();
}

fn used_mib(dir: &Path) -> u64 {
    run_in(dir, "du -sm --exclude=ballast . 2>/dev/null | cut -f1 || true").parse().unwrap()
}

fn snapshots(server: &Server, name: &str) -> Vec<String> {
    let shown = server.admin().json(&format!("show {name}"));
    shown["snapshots"]
        .as_array()
        .unwrap()
        .iter()
        .map(|snapshot| snapshot["name"].as_str().unwrap().into())
        .collect()
}

#[test]
fn a_fileset_is_made_on_another_server_and_its_space_comes_back() {
    let cell = Cell::new(2);
    let (admin, pool) = (cell["a"].admin(), cell["b"].daemon.state_dir().join("pool"));
    admin.run("create home --on b --at /home --quota 1G --owner 7:8");
    let mut client = cell["b"].wire_client();
    let root = client.lookup_path("/example/home").unwrap();
    assert_eq!(client.getattr(&root).unwrap().mode(), 0o755);
    put(&mut client, "/example/home", "f", "old ", 20);
    admin.run("snapshot home@one");
    admin.run("fork home@one copy");
    client.remove(&root, "f").unwrap();

    let shown = admin.json("show copy");
    assert_eq!(
        (&shown["kind"], &shown["origin"], &shown["objects"]),
        (&json!("managed"), &json!("home@one"), &json!(2))
    );
    assert_eq!(
        shown["locations"],
        json!([{"server": "b", "state": "serving", "directory": null, "pool": "default",
                "problem": null, "lag": null, "scrub": null}])
    );
    assert_eq!(admin.json("show home")["quota_bytes"], 1 << 30);
    admin.refused("destroy home", "This deletes all files in home, and 1 snapshot.");
    admin.run("destroy home --yes");
    assert_eq!(client.getattr(&root).err(), Some(Status::Stale));
    assert_eq!(listing(&mut client, "/example/.filesets/copy"), "f");
    assert!((20..40).contains(&used_mib(&pool)));
    admin.run("destroy copy --yes");
    wait_until("the pool is empty", || used_mib(&pool) <= 1);
}

#[test]
fn bad_input_says_what_to_do() {
    let cell = Cell::new(1);
    let admin = cell["a"].admin();
    cell["a"].promote("plain", "/plain");
    run_in(cell["a"].dir("plain"), "mkdir sub");
    for line in [
        "create home --at /home",
        "create other --at /home/other",
        "snapshot home@one",
        "promote sub --path /plain/sub",
    ] {
        admin.run(line);
    }
    let before = admin.json("list");
    for (line, message) in [
        ("create home --on a", "there is a fileset home already"),
        ("create new --pool fast", "a has no pool fast"),
        ("create new --at /home/.snapshot/x", "where the fileset's snapshots are"),
        ("create new --at /plain/origin", "would hide \"origin\""),
        ("snapshot plain@one", "cannot snapshot plain: it is served in place"),
        ("snapshot home@one", "there is a snapshot home@one already"),
        ("fork home@two new", "there is no snapshot home@two; `glamour-admin show home`"),
        ("restore home@one", "Give --yes"),
        ("set plain quota=1G", "it is served in place"),
        ("set home quota=lots", "is not a size"),
        ("set home placement=*.iso:slow", "a has no pool slow"),
        ("promote new --path /home", "is not a directory inside a fileset"),
        ("promote new --path /home/missing", "no such file"),
        ("promote new --path /plain/origin", "is not a directory"),
        ("promote new --path /nowhere", "is not inside a fileset"),
        ("demote home", "is not mounted inside a fileset"),
        ("demote other", "was not promoted out of home"),
        ("destroy sub --yes", "`glamour-admin demote sub`"),
        ("unmount /plain/sub", "`glamour-admin demote sub`"),
        ("schedule add home --every 1h --keep 0", "a --keep of 1 or more"),
        ("schedule remove home", "`glamour-admin schedule list`"),
        ("check plain", "it is served in place"),
        ("load nobody", "`glamour-admin create nobody`"),
        ("load plain", "use tar on its server"),
    ] {
        admin.refused(line, message);
    }
    assert_eq!(admin.json("list"), before);
    assert_eq!(listing(&mut cell["a"].wire_client(), "/example/home/other"), "");
}

#[test]
fn a_create_that_comes_to_nothing_leaves_nothing_on_disk() {
    let mut cell = Cell::new(2);
    cell["b"].promote("parent", "/parent");
    let (admin, pool) = (cell["a"].admin(), cell["a"].daemon.state_dir().join("pool"));
    let files = || {
        run_in(
            &pool,
            "find . -type f ! -name ballast ! -name '.probe.*' 2>/dev/null | wc -l || true",
        )
    };
    let before = files();
    cell["b"].daemon.kill();
    let job = admin.json("--no-wait create new --on a --at /parent/new")["id"].clone();
    wait_until("only the junction is left to make", || {
        admin.json(&format!("job show {job}"))["steps_done"] == 1
    });
    assert_ne!(files(), before);
    admin.run(&format!("job cancel {job}"));
    wait_until("it is undone", || files() == before);
}

#[test]
fn a_schedule_takes_and_expires_its_own_snapshots_under_any_leader() {
    let mut cell = Cell::new(3);
    let admin = cell["b"].admin();
    for line in [
        "create home --on b",
        "snapshot home@by-hand",
        "schedule add home --every 1s --keep 2 --name tick",
    ] {
        admin.run(line);
    }
    for round in 0..2 {
        wait_until("two are kept", || snapshots(&cell["b"], "home").len() == 3);
        let earlier = snapshots(&cell["b"], "home");
        wait_until("both have been replaced", || snapshots(&cell["b"], "home")[1] > earlier[2]);
        if round == 0 {
            cell["a"].daemon.kill();
        }
    }
    assert_eq!(
        admin.json("schedule list"),
        json!([{"fileset": "home", "name": "tick", "every_seconds": 1, "keep": 2, "snapshots": 2}])
    );
    admin.run("schedule remove home");
    let kept = snapshots(&cell["b"], "home");
    assert!(kept.len() == 3 && kept[0] == "by-hand" && kept[1].starts_with("tick-20"), "{kept:?}");
    assert_eq!(
        listing(&mut cell["b"].wire_client(), "/example/.filesets/home/.snapshot"),
        kept.join(" ")
    );
}

#[test]
fn placement_rules_send_files_to_other_pools_which_then_cannot_be_removed() {
    let mut cell = Cell::new(1);
    let (admin, [named, large]) =
        (cell["a"].admin(), ["named", "large"].map(|name| cell["a"].dir(name)));
    admin.run(&format!("pool add named {}", named.display()));
    admin.run(&format!("pool add large {}", large.display()));
    admin.run("create data --at /data");
    admin.run("set data placement=*.iso:named placement=>4M:large");
    assert_eq!(admin.json("show data")["placement"], json!(["*.iso:named", ">4M:large"]));
    for (name, mib) in [("a.iso", 8), ("big", 20), ("small", 2)] {
        put(&mut cell["a"].wire_client(), "/example/data", name, "data", mib);
    }
    cell["a"].daemon.terminate();
    assert!((8..12).contains(&used_mib(&named)) && (15..22).contains(&used_mib(&large)));

    cell["a"].daemon.start();
    admin.refused("pool remove large", "the fileset data uses the pool large");
    admin.run("set data placement=");
    admin.refused("pool remove large", "on a: ");
    assert_eq!(admin.run("check"), "no damage found");
    admin.run("destroy data --yes");
    admin.run("pool remove large");
}

#[test]
fn a_damaged_block_is_an_error_and_check_names_its_file() {
    let mut cell = Cell::new(1);
    let admin = cell["a"].admin();
    admin.run("create data --at /data");
    put(&mut cell["a"].wire_client(), "/example/data", "victim", "VICTIM..", 1);
    put(&mut cell["a"].wire_client(), "/example/data", "bystander", "innocent", 1);
    admin.run("snapshot data@one");
    cell["a"].daemon.terminate();
    let damage = "grep -rabo -m1 VICTIM.. . | awk -F: '!seen[$1]++ {print $1, $2}' |
                  while read -r file at; do printf X | dd of=$file bs=1 seek=$at conv=notrunc status=none; done";
    run_in(cell["a"].daemon.state_dir().join("pool"), damage);
    cell["a"].daemon.start();

    let mut client = cell["a"].wire_client();
    let root = client.lookup_path("/example/data").unwrap();
    let [victim, bystander] =
        ["victim", "bystander"].map(|name| client.open(&root, name, Open::READ).unwrap());
    assert_eq!(client.read(&victim, 0, 8).err(), Some(Status::Io));
    assert_eq!(client.read(&bystander, 0, 8).unwrap().data, "innocent");
    cell["a"].daemon.wait_for_log("ERROR");
    let checked = admin.attempt("--json check");
    let found =
        serde_json::from_slice::<serde_json::Value>(&checked.stdout).unwrap()["problems"].clone();
    let named = Vec::from_iter(
        found
            .as_array()
            .unwrap()
            .iter()
            .map(|problem| format!("{} {}", problem["fileset"], problem["paths"])),
    );
    assert_eq!(
        (checked.status.code(), named.join(" ")),
        (Some(1), r#""data" ["/victim"] "data@one" ["/victim"]"#.into())
    );
    admin.refused("dump data", "the archive is incomplete: it lacks 1 damaged file");
    let archive = admin.attempt("dump data").stdout;
    let has = |text: &str| archive.windows(text.len()).any(|window| window == text.as_bytes());
    assert!(has("innocent") && !has("VICTIM"));
}

#[test]
fn a_pool_that_is_missing_at_the_start_is_not_made_afresh() {
    let mut cell = Cell::new(1);
    let (admin, pool) = (cell["a"].admin(), cell["a"].dir("pool"));
    admin.run(&format!("pool add disk {}", pool.display()));
    admin.run("create data --pool disk --at /data");
    let mut client = cell["a"].wire_client();
    put(&mut client, "/example/data", "f", "data", 1);
    let root = client.lookup_path("/example/data").unwrap();
    client.mkdir(&root, "sub").unwrap();
    for line in ["promote sub --path /data/sub", "create doomed --pool disk", "snapshot data@one"] {
        admin.run(line);
    }
    cell["a"].daemon.kill();
    std::fs::rename(&pool, pool.with_extension("away")).unwrap();
    cell["a"].daemon.start();
    assert!(admin.run("status").contains("cannot open the pool disk") && !pool.exists());

    for line in [
        "demote sub",
        "destroy doomed",
        "destroy data@one",
        "restore data@one",
        "set data quota=1M",
        "snapshot data@two",
    ] {
        admin.refused(&format!("--yes {line}"), "cannot open the pool disk");
    }
    admin.run("destroy doomed --force --yes");

    // As when a disk is mounted late, over an empty mount point.
    std::fs::create_dir(&pool).unwrap();
    cell["a"].daemon.restart();
    admin.refused("create other --pool disk", "on a: ");
    std::fs::remove_dir(&pool).unwrap();
    std::fs::rename(pool.with_extension("away"), &pool).unwrap();
    wait_until("it is served again", || {
        cell["a"].wire_client().lookup_path("/example/data/f").is_ok()
    });
    assert_eq!(listing(&mut cell["a"].wire_client(), "/example/data"), "f sub");
    assert_eq!(
        (snapshots(&cell["a"], "data").len(), &admin.json("show data")["quota_bytes"]),
        (1, &json!(null))
    );
}

#[test]
fn a_restore_keeps_junctions_and_a_demote_keeps_rules_and_what_is_hidden() {
    let cell = Cell::new(1);
    let (admin, mut client) = (cell["a"].admin(), cell["a"].wire_client());
    admin.run("create data --at /data");
    let root = client.lookup_path("/example/data").unwrap();
    put(&mut client, "/example/data", "sub", "once a file ", 1);
    admin.run("snapshot data@early");
    client.remove(&root, "sub").unwrap();
    client.mkdir(&root, "sub").unwrap();
    for line in [
        "promote sub --path /data/sub",
        "create far --at /data/new/dir/far",
        "restore data@early --yes",
        "set sub allow=::1",
    ] {
        admin.run(line);
    }
    assert_eq!(listing(&mut client, "/example/data/new/dir"), "far");
    admin.refused("demote sub --force", "admit different clients");
    admin.run("set sub allow=");
    admin.refused("demote sub", "its junction hides an older \"sub\"; unmount it");
    admin.run("unmount /data/sub");
    let file = client.lookup_path("/example/data/sub").unwrap();
    assert!(client.getattr(&file).unwrap().size() > 0);
}
