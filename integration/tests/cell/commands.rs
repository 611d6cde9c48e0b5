//! What the commands do, show and refuse.

use std::fs;

use integration::{Cell, wait_until};
use nfs4_proto::Status;
use serde_json::json;

use crate::{listing, locations};

#[test]
fn the_looking_commands_describe_the_cell() {
    let cell = Cell::new(2);
    let (admin, dir) = (cell["a"].admin(), cell["b"].dir("ann"));
    cell["a"].promote("home", "/home");
    admin.run(&format!("promote ann --dir {} --on b --at /home/staff/ann", dir.display()));
    admin.run("mount ann /people/ann");
    admin.run("mount --external server://OLD.example:/archive /home/old");
    admin.run("set ann allow=192.0.2.0/24(ro) allow=::1");
    admin.run("server set b site=east subnets=192.0.2.7/25,2001:db8::/32");
    let _client = cell["b"].wire_client();

    let location = json!({"server": "b", "state": "serving", "directory": dir, "pool": null,
                          "problem": null, "lag": null, "scrub": null});
    let ann = json!({"name": "ann", "kind": "in_place", "paths": ["/home/staff/ann", "/people/ann"],
                     "locations": [location], "allow": ["192.0.2.0/24(ro)", "::1"], "junctions": [],
                     "uid_map": "", "gid_map": "",
                     "quota_bytes": null, "used_bytes": null, "objects": null, "placement": [],
                     "snapshots": [], "origin": null, "redirect": "refer", "release": null,
                     "replicas": [], "pinned": false, "wanted_locations": null, "consistency": null, "view": null});
    assert_eq!(admin.json("show ann"), ann);
    let table = "NAME                           KIND      SERVERS  PATHS\n\
                 ann                            in place  b        /home/staff/ann, /people/ann\n\
                 home                           in place  a        /home\n\
                 server://old.example:/archive  external  -        /home/old";
    assert_eq!(admin.run("list"), table);
    let found = admin.json("whereis /home/staff/ann/a/b");
    assert_eq!(
        (&found["fileset"], &found["inner_path"], &found["locations"]),
        (&json!("ann"), &json!("/a/b"), &json!([location]))
    );
    assert_eq!(admin.json("whereis /home/old/x")["locations"][0]["server"], "old.example");
    assert_eq!(admin.json("whereis /people")["kind"], "namespace");
    assert!(admin.run("show home").contains("junction  /staff/ann -> ann"));
    assert!(
        admin
            .run("status")
            .starts_with("cell example: healthy; 2 servers, 2 filesets, 0 running jobs\n")
    );
    assert_eq!(admin.servers("subnets"), r#"a=[] b=["192.0.2.0/25","2001:db8::/32"]"#);
    let client = &admin.json("clients")[0];
    assert_eq!((&client["server"], &client["version"]), (&json!("b"), &json!("4.1")));
    let record = format!("b.nfs.example.test. 300 IN A {}", cell["b"].host.ipv4());
    assert!(admin.run("dns-records example.test").contains(&record));
}

#[test]
fn bad_input_says_what_to_do_and_changes_nothing() {
    let cell = Cell::new(2);
    let admin = cell["b"].admin();
    cell["a"].promote("home", "/home");
    cell["b"].promote("ann", "/home/ann");
    admin.run("mount --external server://192.0.2.99:/x /deep/far");
    let (home, free) = (cell["a"].dir("home"), cell["a"].dir("free"));
    fs::create_dir(home.join("sub")).unwrap();
    std::os::unix::fs::symlink(home.join("sub"), free.join("link")).unwrap();
    let (parent, state) =
        (home.parent().unwrap().display().to_string(), cell["a"].daemon.state_dir());
    let (home, free, state) = (home.display(), free.display(), state.display());
    let before = (admin.json("list"), admin.json("pool list").as_array().unwrap().len());

    for (line, message) in [
        ("show nobody", "there is no fileset nobody; `glamour-admin list`"),
        ("mount nobody /x", "there is no fileset nobody"),
        ("whereis /nowhere", "there is nothing at /nowhere"),
        ("unmount /home/sub", "nothing is mounted at /home/sub"),
        ("--cell other status", "not in a cell other"),
        ("job cancel 999", "there is no job 999"),
        ("server set z site=east", "there is no server z; `glamour-admin server list`"),
        ("server set a subnets=east", "cannot set subnets to \"east\""),
        ("set home colour=red", "no setting \"colour\""),
        ("set home allow=::1(fast)", "\"fast\" is not an option"),
        ("cell set referrals=11", "from 1 to 10"),
        ("mount ann /home", "/home is in use: home is mounted there; unmount it first"),
        ("mount ann /deep", "there is a junction at /deep/far"),
        ("mount ann /deep/far/x", "is on another server"),
        ("mount ann /home/origin", "on a: the path is in use: a junction would hide \"origin\""),
        ("mount ann /home/origin/x", "\"origin\" is not a directory"),
        ("mount ann /", "the cell's own"),
        ("mount ann /.filesets/x", "the cell's own"),
        ("mount home /home/self", "would make a cycle"),
        ("mount home /home/ann/up", "would make a cycle"),
        ("mount home /.filesets/ann/up", "would make a cycle"),
        ("destroy home --yes", "first run `glamour-admin unmount /home/ann`"),
        ("destroy ann", "Give --yes"),
        (&format!("promote home --dir {free} --on a"), "there is a fileset home already"),
        (&format!("promote new --dir {free} --on a --at /home"), "/home is in use"),
        (&format!("promote new --dir {home}/sub --on a"), "overlaps the fileset home on a"),
        (&format!("promote new --dir {free}/link --on a"), "overlaps the fileset home on a"),
        (&format!("promote new --dir {parent} --on a"), "overlaps the fileset home on a"),
        (&format!("promote new --dir {state} --on a"), "contains the state directory"),
        (&format!("promote new --dir {free}/missing --on a --at /home/made/new"), "No such file"),
        ("promote new --dir relative --on a", "must begin with a slash"),
        (&format!("pool add fast {home}/pool --on a"), "overlaps the fileset home"),
        ("pool remove default", "cannot be removed"),
    ] {
        admin.refused(line, message);
    }
    for line in [
        "mount ann relative",
        "mount ann",
        "show a/b",
        "mount --external http://x /x",
        "set ann allow",
        "--server a status",
    ] {
        assert_eq!(admin.attempt(line).status.code(), Some(2), "{line}");
    }
    assert_eq!((admin.json("list"), admin.json("pool list").as_array().unwrap().len()), before);
    assert_eq!(listing(&mut cell["a"].wire_client(), "/example/home"), "ann origin sub");
}

#[test]
fn pools_are_added_and_removed_on_any_server() {
    let cell = Cell::new(2);
    let (admin, dir) = (cell["a"].admin(), cell["b"].dir("disk").join("pool"));
    admin.run(&format!("pool add fast {} --on b", dir.display()));
    let pool = &admin.json("pool list")[2];
    assert_eq!(
        (&pool["server"], &pool["name"], &pool["directory"]),
        (&json!("b"), &json!("fast"), &json!(dir))
    );
    assert!(pool["available_bytes"].as_u64().unwrap() > 0);
    admin.refused(&format!("promote x --dir {} --on b", dir.display()), "overlaps the pool fast");
    admin.run("pool remove fast --on b");
    assert!(!admin.run("pool list").contains("fast") && dir.exists());
}

#[test]
fn a_filesets_own_rules_apply_at_once_and_on_every_path() {
    let cell = Cell::new(1);
    let (admin, mut client) = (cell["a"].admin(), cell["a"].wire_client());
    cell["a"].promote("data", "/data");
    let handle = client.lookup_path("/example/data").unwrap();
    admin.run("set data allow=203.0.113.1");
    assert_eq!(client.getattr(&handle).err(), Some(Status::Access));
    for path in ["/example/data", "/example/.filesets/data", "/.domainroot/example.test/data"] {
        assert_eq!(client.lookup_path(path), Err(Status::Access), "{path}");
    }

    // A host that only the fileset admits can walk to it, and to nothing else.
    cell["a"].promote("other", "/other");
    admin.run(&format!("set data allow={}", cell["a"].host.ipv4()));
    admin.run("cell set allow=203.0.113.1");
    assert_eq!(client.lookup_path("/example/data"), Ok(handle));
    assert_eq!(client.lookup_path("/example/other"), Err(Status::Access));
}

#[test]
fn a_referral_has_no_more_locations_than_the_cell_allows() {
    let cell = Cell::new(1);
    let map = cell["a"].dir("etc").join("map");
    fs::write(&map, "\u{feff}tools 192.0.2.71:/t 192.0.2.72:/t 192.0.2.73:/t\r\n\r\n").unwrap();
    cell["a"].admin().run(&format!("mount --external file://{}/tools /tools", map.display()));
    assert_eq!(locations(&cell["a"], "/example/tools").unwrap().len(), 3);
    cell["a"].admin().run("cell set referrals=2");
    assert_eq!(
        locations(&cell["a"], "/example/tools").unwrap(),
        ["192.0.2.71:/t", "192.0.2.72:/t"]
    );
}

#[test]
fn a_directory_that_is_missing_at_the_start_is_reported_and_served_when_it_returns() {
    let mut cell = Cell::new(1);
    cell["a"].promote("data", "/data");
    let (dir, handle) = (
        cell["a"].dir("data"),
        cell["a"].wire_client().lookup_path("/example/data/origin").unwrap(),
    );
    fs::rename(&dir, dir.with_extension("away")).unwrap();
    cell["a"].daemon.restart();
    let mut client = cell["a"].wire_client();
    assert_eq!(client.getattr(&handle).err(), Some(Status::Delay));
    assert_eq!(cell["a"].admin().json("show data")["locations"][0]["state"], "failed");
    assert!(cell["a"].admin().run("status").contains("  - data on a: "));
    fs::rename(dir.with_extension("away"), &dir).unwrap();
    wait_until("it is served again", || client.getattr(&handle).is_ok());
}

#[test]
fn every_command_has_help_with_an_example() {
    let cell = Cell::new(1);
    let mut waiting = vec![String::new()];
    let mut leaves = 0;
    while let Some(command) = waiting.pop() {
        let help = cell["a"].admin().run(&format!("{command} --help"));
        let listed = help
            .lines()
            .skip_while(|line| *line != "Commands:")
            .skip(1)
            .take_while(|line| !line.is_empty());
        let below = Vec::from_iter(
            listed.filter_map(|line| line.split_whitespace().next()).filter(|word| *word != "help"),
        );
        if below.is_empty() {
            assert!(
                help.contains(&format!("Examples:\n  glamour-admin{command}")),
                "{command}: {help}"
            );
            leaves += 1;
        }
        waiting.extend(below.iter().map(|word| format!("{command} {word}")));
    }
    assert!(leaves > 25);
}
