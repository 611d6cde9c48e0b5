//! What protects a directory goes on protecting it through promote, demote and restore.

use integration::wire::patiently;
use integration::{Admin, Cell, Server, run_in, wait_until};
use nfs4_proto::Status;
use serde_json::{Value, json};

use crate::{get, listing, put};

/// A fileset `x` on `a`, with a file `f` in each of the directories `thesis` and `thesis/data`.
fn with_thesis(servers: usize) -> Cell {
    let cell = Cell::new(servers);
    cell["a"].admin().run("create x --on a --at /x");
    let mut client = cell["a"].wire_client();
    let mut dir = client.lookup_path("/example/x").unwrap();
    for name in ["thesis", "data"] {
        dir = client.mkdir(&dir, name).unwrap();
        put(&mut client, &dir, "f", "first");
    }
    cell
}

fn write(server: &Server, dir: &str, contents: &str) {
    let mut client = server.wire_client();
    let dir = client.lookup_path(format!("/example/{dir}")).unwrap();
    put(&mut client, &dir, "f", contents);
}

/// The contents of the file `f` in a directory.
fn read(server: &Server, dir: &str) -> Result<String, Status> {
    let mut client = server.wire_client();
    let dir = patiently(|| client.lookup_path(format!("/example/{dir}")))?;
    patiently(|| get(&mut client, &dir, "f")).map(|bytes| String::from_utf8(bytes).unwrap())
}

/// No command waits for a scheduled snapshot, so `show` may list it just before a server serves it.
fn read_once_served(server: &Server, dir: &str) -> String {
    wait_until("the snapshot is served", || read(server, dir) != Err(Status::Noent));
    read(server, dir).unwrap()
}

/// `NAME`, or `NAME from FILESET` if it is inherited, for each schedule of a fileset.
fn schedules(admin: &Admin, fileset: &str) -> Vec<String> {
    let all = admin.json("schedule list");
    let own = all.as_array().unwrap().iter().filter(|it| it["fileset"] == fileset);
    let describe = |it: &Value| match (it["name"].as_str().unwrap(), it["inherited_from"].as_str())
    {
        (name, Some(source)) => format!("{name} from {source}"),
        (name, None) => name.to_owned(),
    };
    own.map(describe).collect()
}

fn snapshots(admin: &Admin, fileset: &str) -> Vec<Value> {
    admin.json(&format!("show {fileset}"))["snapshots"].as_array().unwrap().clone()
}

fn wait_for_snapshot(admin: &Admin, fileset: &str, schedule: &str) -> String {
    let find = || snapshots(admin, fileset).into_iter().find(|it| it["schedule"] == schedule);
    wait_until("the schedule has run", || find().is_some());
    find().unwrap()["name"].as_str().unwrap().into()
}

fn warnings_of_dump(admin: &Admin, what: &str) -> String {
    let dumped = admin.attempt(&format!("dump {what}"));
    assert!(dumped.status.success(), "{dumped:?}");
    String::from_utf8(dumped.stderr).unwrap()
}

/// A schedule that runs once during a test.
const ONCE: &str = "--every 10years --keep 2";

#[test]
fn a_promoted_directory_follows_its_parents_schedules_until_it_is_given_its_own() {
    let cell = with_thesis(3);
    let admin = cell["a"].admin();
    admin.run(&format!("schedule add x {ONCE} --name early"));
    admin.run("promote thesis --path /x/thesis");
    admin.run("promote data --path /x/thesis/data");
    let name = wait_for_snapshot(&admin, "thesis", "early");
    assert_eq!(read_once_served(&cell["a"], &format!("x/thesis/.snapshot/{name}")), "first");
    assert!(admin.run("show data").contains("inherited from x"));

    ["b", "c"].into_iter().for_each(|server| _ = admin.run(&format!("place data {server}")));
    admin.run(&format!("schedule add x {ONCE} --name late"));
    let name = wait_for_snapshot(&admin, "data", "late");
    assert_eq!(read_once_served(&cell["c"], &format!(".filesets/data/.snapshot/{name}")), "first");

    wait_for_snapshot(&admin, "thesis", "late");
    admin.run("schedule remove x --name early");
    assert_eq!(schedules(&admin, "data"), ["late from x"]);
    assert_eq!(snapshots(&admin, "thesis")[0]["schedule"], Value::Null);

    admin.run(&format!("schedule add thesis {ONCE} --name own"));
    admin.run("schedule remove x");
    assert_eq!(schedules(&admin, "thesis"), ["late", "own"]);
    assert_eq!(schedules(&admin, "data"), ["late from thesis", "own from thesis"]);
    ["late", "own"]
        .into_iter()
        .for_each(|name| _ = admin.run(&format!("schedule remove data --name {name}")));
    assert_eq!(schedules(&admin, "data"), [""; 0]);
}

#[test]
fn an_inherited_schedule_expires_its_snapshots_and_outlives_its_fileset() {
    let cell = with_thesis(1);
    let admin = cell["a"].admin();
    admin.run("promote thesis --path /x/thesis");
    admin.run("schedule add x --every 1s --keep 1");
    let first = wait_for_snapshot(&admin, "thesis", "auto");
    admin.run("unmount /x/thesis");
    admin.run("destroy x --yes");
    assert_eq!(schedules(&admin, "thesis"), ["auto"]);
    let latest = wait_for_snapshot(&admin, "thesis", "auto");
    wait_until("it has run again", || wait_for_snapshot(&admin, "thesis", "auto") != latest);
    assert!(matches!(&snapshots(&admin, "thesis")[..], [only] if only["name"] != first));
}

#[test]
fn a_promoted_directory_stays_in_its_parents_replica() {
    let cell = with_thesis(3);
    let admin = cell["a"].admin();
    for line in [
        "replica x copy --on b --at /copy",
        "place copy c",
        "promote thesis --path /x/thesis",
        "promote data --path /x/thesis/data",
        "place data b",
        "place data c",
    ] {
        admin.run(line);
    }
    // A release that finds a promoted directory unmounted must not forget it.
    for line in ["unmount /x/thesis/data", "release copy", "mount data /x/thesis/data"] {
        admin.run(line);
    }
    for contents in ["second", "third"] {
        ["x/thesis", "x/thesis/data"].into_iter().for_each(|dir| write(&cell["a"], dir, contents));
        admin.run("release copy");
        cell.wait_until_healthy();
        for (server, dir) in [("b", "copy/thesis"), ("c", "copy/thesis"), ("c", "copy/thesis/data")]
        {
            assert_eq!(read(&cell[server], dir).unwrap(), contents, "{dir} at {server}");
        }
    }
    assert_eq!(admin.json("show thesis")["replicas"], json!(["copy-thesis"]));
    assert_eq!(admin.json("show copy-thesis")["allow_from"], "thesis");

    admin.run("destroy copy-thesis-data --yes");
    admin.run("release copy");
    assert_eq!(listing(&mut cell["b"].wire_client(), "/example/copy/thesis"), "f");
}

#[test]
fn a_nested_replica_keeps_the_outer_ones_rules_and_takes_over_those_below_it() {
    let cell = with_thesis(1);
    let admin = cell["a"].admin();
    for line in [
        "replica x copy --on a --at /copy",
        "set copy allow=192.0.2.0/24",
        "promote data --path /x/thesis/data",
        "release copy",
        "promote thesis --path /x/thesis",
        "release copy",
    ] {
        admin.run(line);
    }
    assert_eq!(admin.json("show copy-data")["paths"], json!(["/copy/thesis/data"]));
    assert_eq!(admin.json("show copy-thesis")["allow"], admin.json("show copy")["allow"]);
    write(&cell["a"], "x/thesis/data", "second");
    admin.run("release copy");
    assert_eq!(read(&cell["a"], "copy/thesis/data").unwrap(), "second");
}

#[test]
fn a_nested_release_is_not_freed_or_overtaken_while_the_rest_is_copied() {
    let cell = with_thesis(2);
    let admin = cell["a"].admin();
    for line in
        ["replica x copy --on b --at /copy", "promote thesis --path /x/thesis", "release copy"]
    {
        admin.run(line);
    }
    write(&cell["a"], "x", "second");
    let mut client = cell["a"].wire_client();
    let dir = client.lookup_path("/example/x/thesis").unwrap();
    put(&mut client, &dir, "large", crate::noise(1, 8 << 20));
    // Longer than the time between two sweeps of old releases.
    let job = admin.json("release copy --limit 1M --no-wait")["id"].clone();
    let shown = || admin.json(&format!("job show {job}"));
    wait_until("the outer replica is copied", || shown()["steps_done"] == 1);
    admin.refused("release copy", "is at work on copy");
    admin.refused("release copy-thesis", "is at work on copy-thesis");
    assert_eq!(read(&cell["b"], "copy"), Err(Status::Noent));
    wait_until("it has ended", || shown()["state"] == "done");
    wait_until("b serves the release", || read(&cell["b"], "copy") == Ok("second".into()));
    admin.run("check");
}

#[test]
fn dump_names_the_promoted_directories_that_it_leaves_out() {
    let cell = with_thesis(1);
    let admin = cell["a"].admin();
    admin.run("promote thesis --path /x/thesis");
    admin.run("snapshot x@apart");
    for what in ["x", "x@apart"] {
        assert!(warnings_of_dump(&admin, what).contains("/thesis is a junction to thesis"));
    }
    admin.run("demote thesis");
    admin.run("snapshot x@whole");
    assert!(warnings_of_dump(&admin, "x@apart").contains("the snapshot lacks /thesis"));
    assert_eq!(warnings_of_dump(&admin, "x@whole"), "");
}

#[test]
fn a_restore_keeps_what_it_replaces_and_can_be_undone() {
    let cell = with_thesis(1);
    let admin = cell["a"].admin();
    for line in ["promote thesis --path /x/thesis", "snapshot x@monday", "demote thesis"] {
        admin.run(line);
    }
    let said = admin.run("restore x@monday --yes");
    assert_eq!(read(&cell["a"], "x/thesis"), Err(Status::Noent));
    let undo = said.split('`').nth(1).and_then(|it| it.strip_prefix("glamour-admin ")).unwrap();
    admin.run(&format!("{undo} --yes"));
    assert_eq!(read(&cell["a"], "x/thesis").unwrap(), "first");
    assert_eq!(snapshots(&admin, "x").len(), 3);
    admin.run("check");
}

#[test]
fn a_restore_that_cannot_keep_the_present_state_changes_nothing() {
    let mut cell = Cell::new(1);
    cell["a"].add_pool("small", integration::Disk::ext4(64));
    let admin = cell["a"].admin();
    admin.run("create x --on a --at /x --pool small");
    admin.run("snapshot x@empty");
    write(&cell["a"], "x", "first");
    let disk = cell["a"].pool_disk("small");
    run_in(disk.path(), "fallocate -l $(($(df -B1 --output=avail . | tail -1) - 2**19)) filler");
    admin.refused("restore x@empty --yes", "nothing was restored");
    assert_eq!(read(&cell["a"], "x").unwrap(), "first");
    assert_eq!(snapshots(&admin, "x").len(), 1);
}
