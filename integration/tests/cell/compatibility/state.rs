//! What an earlier version stored still opens, and what a later one stored is refused.

use std::path::Path;
use std::{env, fs};

use integration::wire::{Open, WHOLE_FILE};
use integration::{Cell, Scratch, package_file, quote, run_in, wait_until};
use nfs4_proto::Filehandle;

use super::{contents, populated};
use crate::get;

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
    assert_eq!(admin.json("show copy")["allow_from"], "home");
    assert!(admin.json("show trial")["allow_from"].is_null());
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
