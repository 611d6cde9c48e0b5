//! The two promises: what an earlier version stored still opens, and no command's JSON loses a field.

use std::collections::BTreeSet;
use std::path::Path;
use std::{env, fs};

use integration::wire::{Open, WHOLE_FILE};
use integration::{Cell, Network, Scratch, package_file, quote, run_in, wait_until};
use nfs4_proto::Filehandle;
use serde_json::Value;

use crate::{get, noise, put};

/// A server and a path in `.filesets`.
const FILES: [(&str, &str); 7] = [
    ("a", "home/large"),
    ("b", "home/small"),
    ("b", "home/.snapshot/monday/small"),
    ("a", "trial/small"),
    ("c", "copy/large"),
    ("c", "lone/small"),
    ("c", "lone/late"),
];

fn contents(path: &str) -> Vec<u8> {
    if path.ends_with("large") { noise(1, 20_000) } else { b"a few words".into() }
}

/// Has one of everything that is stored.
fn populated() -> Cell {
    let cell = Cell::on(Network::new(), 3, |daemon| daemon.lease(5));
    let run = |lines: &[&str]| lines.iter().for_each(|line| _ = cell["a"].admin().run(line));
    run(&["create home --on a --at /home --quota 1G", "create lone --on a --at /home/lone"]);
    let mut client = cell["a"].wire_client();
    for (fileset, name) in [("home", "large"), ("home", "small"), ("lone", "small")] {
        let root = client.lookup_path(format!("/example/.filesets/{fileset}")).unwrap();
        put(&mut client, &root, name, contents(name));
    }
    run(&[
        "snapshot home@monday",
        "fork home@monday trial --at /trial",
        "replica home copy --on c",
        "place home b",
        "place home c --witness",
        "migrate lone c",
        "schedule add trial --every 3650days --keep 2",
        "set lone pin=on uid_map=1000:5000 placement=*.iso:default allow=192.0.2.0/24(no_root_squash)",
        "mount --external server://192.0.2.99:/old /old",
        "server set b site=east subnets=192.0.2.0/25 tier=slow",
        "policy set window=22:00-06:00 limit=1M",
        "autocreate add /scratch --quota 1M",
        "admin add ann --subtree /home",
        "address add 192.0.2.200/24 --on a",
    ]);
    cell
}

/// Kills a cell that has a lock held and an update only in its log, and packs its state directories
/// with the handles of [`FILES`].
fn pack(archive: &Path) {
    let (mut cell, dir) = (populated(), Scratch::new());
    let mut client = cell["c"].wire_client();
    let root = client.lookup_path("/example/.filesets/lone").unwrap();
    let mut late = client.open(&root, "late", Open::create(0o644)).unwrap();
    client.write(&late, 0, contents("late")).unwrap();
    client.commit(&late).unwrap();
    client.lock(&mut late, WHOLE_FILE).unwrap();
    for (index, (server, path)) in FILES.iter().enumerate() {
        let handle = cell[server].wire_client().lookup_path(format!("/example/.filesets/{path}"));
        fs::write(dir.join(format!("handle{index}")), handle.unwrap()).unwrap();
    }
    cell.names().iter().for_each(|name| cell[name].daemon.kill());
    for name in cell.names() {
        let state = quote(cell[&name].daemon.state_dir());
        run_in(
            &dir,
            &format!("rm -f {state}/admin.sock {state}/pool/ballast; cp -a {state} {name}"),
        );
    }
    run_in(&dir, &format!("tar --sparse -I 'zstd -19' -cf {} .", quote(archive)));
}

fn unpack(archive: &Path) -> (Cell, Scratch) {
    let (mut cell, dir) = (Cell::new(3), Scratch::new());
    run_in(&dir, &format!("tar -xf {}", quote(archive)));
    for name in cell.names() {
        let (daemon, dir) = (&mut cell[&name].daemon, &dir);
        daemon.kill();
        run_in(dir, &format!("rm -r {0}; cp -a {name} {0}", quote(daemon.state_dir())));
        daemon.set_args(["--lease", "5"]);
    }
    (cell, dir)
}

fn assert_opens(archive: &Path) {
    let (mut cell, dir) = unpack(archive);
    cell.names().iter().for_each(|name| cell[name].daemon.start());
    cell.wait_until_healthy();
    for (index, (server, path)) in FILES.iter().enumerate() {
        let handle = Filehandle::from(fs::read(dir.join(format!("handle{index}"))).unwrap());
        let (mut client, whole) =
            (cell[server].wire_client(), format!("/example/.filesets/{path}"));
        let (parent, name) = whole.rsplit_once('/').unwrap();
        assert_eq!(client.getattr(&handle).unwrap().size(), contents(path).len() as u64, "{path}");
        assert_eq!(client.lookup_path(&whole), Ok(handle), "{path}");
        let parent = client.lookup_path(parent).unwrap();
        wait_until("the file can be read", || {
            get(&mut client, &parent, name) == Ok(contents(path))
        });
    }
    let admin = cell["b"].admin();
    admin.run("check");
    admin.run("release copy");
    let (home, lone) = (admin.json("show home"), admin.json("show lone"));
    assert_eq!((&home["quota_bytes"], &home["view"]["witness"]), (&(1 << 30).into(), &"c".into()));
    assert_eq!((&lone["pinned"], &lone["uid_map"]), (&true.into(), &"1000:5000".into()));
    assert_eq!(admin.json("policy show")["window"], "22:00-06:00");
    for (list, text) in [
        ("admin", "ann"),
        ("schedule", "trial"),
        ("autocreate", "/scratch"),
        ("address", "192.0.2.200"),
    ] {
        assert!(admin.run(&format!("{list} list")).contains(text), "{list}");
    }
}

#[test]
fn the_state_and_handles_of_every_version_open() {
    let archives =
        fs::read_dir(package_file("compatibility")).unwrap().map(|it| it.unwrap().path());
    let archives =
        Vec::from_iter(archives.filter(|it| it.extension().is_some_and(|it| it == "zst")));
    assert!(!archives.is_empty());
    archives.iter().for_each(|archive| assert_opens(archive));
}

/// With `KEEP_STATE=FILE`, it leaves the archive that a new format must add.
#[test]
fn the_state_and_handles_of_this_version_open() {
    let dir = Scratch::new();
    let archive = env::var_os("KEEP_STATE").map_or(dir.join("state.tar.zst"), Into::into);
    pack(&archive);
    assert_opens(&archive);
}

#[test]
fn a_state_directory_from_a_newer_version_is_refused_and_left_alone() {
    let mut cell = Cell::new(1);
    let daemon = &mut cell["a"].daemon;
    daemon.terminate();
    let state = daemon.state_dir();
    for (file, make_newer) in [
        ("identity.toml", "sed -i 's/^format = /&9/'"),
        ("cells/*/member.toml", "sed -i 's/^format = /&9/'"),
        ("cells/*/cell.db", "sqlite3 -cmd 'PRAGMA user_version = 99' </dev/null"),
        ("locks.db", "sqlite3 -cmd 'PRAGMA user_version = 99' </dev/null"),
    ] {
        run_in(
            &state,
            &format!(
                "sqlite3 cells/*/cell.db 'PRAGMA wal_checkpoint'; cp {file} ../old; {make_newer} {file}; cp {file} ../new"
            ),
        );
        let refusal = daemon.start_refused();
        assert!(refusal.contains("newer glamourd"), "{file}: {refusal}");
        run_in(&state, &format!("cmp {file} ../new; cp ../old {file}"));
    }
    daemon.start();
}

/// Adds `PATH: TYPE` for each value, and `PATH` alone for each field.
fn describe(path: &str, value: &Value, lines: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Object(fields) => {
            return fields
                .iter()
                .for_each(|(key, it)| describe(&format!("{path}.{key}"), it, lines));
        }
        Value::Array(items) => {
            items.iter().for_each(|it| describe(&format!("{path}[]"), it, lines));
            ": array"
        }
        Value::Null => "",
        Value::Bool(_) => ": boolean",
        Value::Number(_) => ": number",
        Value::String(_) => ": string",
    };
    lines.extend([path.into(), format!("{path}{kind}")]);
}

/// With `KEEP_JSON=FILE`, it writes what this version has, for the list to be extended.
#[test]
fn no_command_loses_a_field_of_its_json() {
    let (cell, mut found) = (populated(), BTreeSet::new());
    let admin = cell["a"].admin();
    let mut note = |line: &str| {
        let value = serde_json::from_slice(&admin.attempt(&format!("--json {line}")).stdout);
        let name = line.split(" --").next().unwrap();
        describe(&format!("{name} -> "), &value.unwrap_or_else(|_| panic!("{line}")), &mut found);
        found.clone()
    };
    [
        "snapshot home@tuesday",
        "release copy",
        "check",
        "server invite",
        "admin add bob",
        "set trial locations=2",
    ]
    .into_iter()
    .for_each(|line| _ = note(line));
    let looks = "status,list,show home,show copy,show lone,whereis /home/lone,clients,top,doctor,server list,\
        pool list,admin list,job list,job show 1,schedule list,address list,policy show,autocreate list,\
        balance --dry-run,dns-records example.test,cell list";
    let pinned = fs::read_to_string(package_file("compatibility/json.txt")).unwrap();
    let (mut client, mut missing) = (cell["a"].wire_client(), Vec::new());
    wait_until("every field has shown", || {
        client.lookup_path("/example/home/small").unwrap();
        let found = looks.split(',').map(&mut note).last().unwrap();
        if let Some(path) = env::var_os("KEEP_JSON") {
            let is_bare =
                |line: &&String| !found.iter().any(|it| it.starts_with(&format!("{line}: ")));
            fs::write(
                path,
                String::from_iter(found.iter().filter(is_bare).map(|it| format!("{it}\n"))),
            )
            .unwrap();
        }
        let still = Vec::from_iter(pinned.lines().filter(|it| !found.contains(*it)));
        if still != std::mem::replace(&mut missing, still.clone()) {
            eprintln!("missing: {still:#?}");
        }
        still.is_empty()
    });
}
