//! Access follows the object: rules and private directories hold however a file is reached.

mod history;
mod random;

use std::fs;
use std::os::unix::fs::PermissionsExt;

use integration::wire::{ANONYMOUS_STATEID, Client, OpenFile, fattr, patiently};
use integration::{Cell, Host, wait_until};
use nfs4_proto::{Attr, CreateType, Filehandle, Op, SetattrArgs, Status};
use serde_json::json;

use crate::kinds::{Kind, on_every_kind};
use crate::{listing, put};

const ANN: u32 = 1000;
const BOB: u32 = 1001;

/// Three servers that forward, and a fileset `x` on `a` that anyone may write to.
fn cell_with_x(kind: Kind) -> Cell {
    let cell = Cell::new(3);
    let admin = cell["a"].admin();
    admin.run("cell set redirect=forward");
    if kind == Kind::InPlace {
        let dir = cell["a"].dir("x");
        fs::set_permissions(&dir, fs::Permissions::from_mode(0o777)).unwrap();
        admin.run(&format!("promote x --dir {} --at /x", dir.display()));
    } else {
        admin.run("create x --on a --at /x --mode 777");
    }
    cell
}

/// Comes after the promotes, which need a fileset with one location.
fn replicate_if(kind: Kind, cell: &Cell, filesets: &[&str]) {
    for name in filesets.iter().filter(|_| kind == Kind::ThreeCopies) {
        ["b", "c"].iter().for_each(|on| _ = cell["a"].admin().run(&format!("place {name} {on}")));
    }
}

fn client_on(host: &Host, cell: &Cell, server: &str) -> Client {
    let address = cell[server].daemon.address();
    let mut client = host.enter(|| Client::connect_reserved(address, 1));
    client.establish().unwrap();
    client
}

/// A setting that admits the servers' own hosts, from which the tests act as root, and these.
fn allowing(cell: &Cell, hosts: &[&Host]) -> String {
    let servers = cell.names().into_iter().map(|name| cell[&name].host.ipv4());
    let all = servers.chain(hosts.iter().map(|host| host.ipv4()));
    Vec::from_iter(all.map(|ip| format!("allow={ip}(no_root_squash)"))).join(" ")
}

/// Makes a directory with a file `f` that anyone may read, and returns the handles of both.
fn make_dir(client: &mut Client, parent: &str, name: &str, mode: u32) -> (Filehandle, Filehandle) {
    let parent = patiently(|| client.lookup_path(parent)).unwrap();
    let dir = patiently(|| client.create(&parent, name, CreateType::Directory, mode)).unwrap();
    put(client, &dir, "f", "private");
    let file = client.lookup(&dir, "f").unwrap();
    (dir, file)
}

fn chmod(client: &mut Client, path: &str, mode: u32) {
    let dir = patiently(|| client.lookup_path(path)).unwrap();
    let args = SetattrArgs { stateid: ANONYMOUS_STATEID, attrs: fattr(&[(Attr::Mode, &mode)]) };
    patiently(|| client.on(&dir, [Op::Setattr(args.clone())]).ok()).unwrap();
}

fn chown(client: &mut Client, object: &Filehandle, user: u32) {
    let attrs = fattr(&[(Attr::Owner, &user.to_string().as_str())]);
    let args = SetattrArgs { stateid: ANONYMOUS_STATEID, attrs };
    patiently(|| client.on(object, [Op::Setattr(args.clone())]).ok()).unwrap();
}

fn read_handle(client: &mut Client, file: &Filehandle) -> Result<(), Status> {
    patiently(|| client.read(&OpenFile::anonymous(file.clone()), 0, 100)).map(drop)
}

fn read_path(client: &mut Client, path: &str) -> Result<(), Status> {
    let file = patiently(|| client.lookup_path(format!("/example/{path}")))?;
    read_handle(client, &file)
}

on_every_kind!(
    replicas_and_promoted_directories_follow_their_source_until_they_have_their_own_rules,
    old_handles_obey_the_rules_of_the_fileset_that_has_the_object_now,
    a_promoted_directory_is_as_private_as_its_path,
    a_rule_that_a_server_lacks_fails_the_command_and_names_the_server,
);

fn replicas_and_promoted_directories_follow_their_source_until_they_have_their_own_rules(
    kind: Kind,
) {
    let cell = cell_with_x(kind);
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    let (_, file) = make_dir(&mut cell["a"].wire_client(), "/example/x", "part", 0o755);
    admin.run("promote part --path /x/part");
    admin.run("mount part /part");
    admin.run("replica part mirror --on b --at /mirror");
    replicate_if(kind, &cell, &["x", "part"]);
    let mut clients = ["a", "b", "c"].map(|server| client_on(&host, &cell, server));
    let mut assert_reads = |part, mirror| {
        for client in &mut clients {
            assert_eq!((read_path(client, "part/f"), read_handle(client, &file)), (part, part));
            assert_eq!(read_path(client, "mirror/f"), mirror);
        }
    };
    assert_reads(Ok(()), Ok(()));

    admin.run(&format!("set x {} uid_map=7:8", allowing(&cell, &[])));
    assert_reads(Err(Status::Access), Err(Status::Access));
    let (x, mirror) = (admin.json("show x"), admin.json("show mirror"));
    assert_eq!((&mirror["allow"], &mirror["allow_from"]), (&x["allow"], &json!("part")));
    assert!(admin.run("show part").contains("7:8 (inherited from x)"));

    admin.run(&format!("set mirror {}", allowing(&cell, &[&host])));
    assert_reads(Err(Status::Access), Ok(()));
    assert!(admin.json("show mirror")["allow_from"].is_null());
    admin.run("set mirror allow=");
    assert_reads(Err(Status::Access), Err(Status::Access));
}

#[test]
fn nobody_is_let_in_when_a_source_is_destroyed_or_demoted_and_a_fork_keeps_a_copy() {
    let cell = cell_with_x(Kind::Managed);
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    let mut root = cell["a"].wire_client();
    make_dir(&mut root, "/example/x", "outer", 0o755);
    make_dir(&mut root, "/example/x/outer", "inner", 0o755);
    admin.run(&format!("set x {}", allowing(&cell, &[])));
    admin.run("promote inner --path /x/outer/inner");
    admin.run("promote outer --path /x/outer");
    assert_eq!(admin.json("show inner")["allow_from"], "outer");
    admin.run("demote outer");
    assert_eq!(admin.json("show inner")["allow_from"], "x");

    admin.run("snapshot inner@now");
    admin.run("fork inner@now fork --at /fork");
    admin.run("replica inner mirror --on b --at /mirror");
    let mut client = client_on(&host, &cell, "a");
    admin.run(&format!("set x {}", allowing(&cell, &[&host])));
    assert_eq!(read_path(&mut client, "mirror/f"), Ok(()));
    assert_eq!(read_path(&mut client, "fork/f"), Err(Status::Access));

    admin.run(&format!("set x {}", allowing(&cell, &[])));
    admin.refused("destroy inner --yes", "the replica mirror admits only those who may search");
    for line in ["unmount /x/outer/inner", "destroy x --yes", "destroy inner --yes"] {
        admin.run(line);
        assert_eq!(read_path(&mut client, "mirror/f"), Err(Status::Access), "{line}");
    }
    assert_eq!(read_path(&mut root, "mirror/f"), Ok(()));
}

fn old_handles_obey_the_rules_of_the_fileset_that_has_the_object_now(kind: Kind) {
    let cell = cell_with_x(kind);
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    let mut root = cell["a"].wire_client();
    let (outer, _) = make_dir(&mut root, "/example/x", "outer", 0o777);
    let (hr, file) = make_dir(&mut root, "/example/x/outer", "hr", 0o777);
    let top = root.lookup_path("/example/x").unwrap();
    admin.run("promote hr --path /x/outer/hr");
    admin.run("promote outer --path /x/outer");
    replicate_if(kind, &cell, &["x", "hr"]);

    let assert_obeyed = || {
        for server in ["a", "b", "c"] {
            let mut client = client_on(&host, &cell, server);
            admin.run("set x allow=");
            admin.run(&format!("set hr {}", allowing(&cell, &[])));
            assert_eq!(read_handle(&mut client, &file), Err(Status::Access));
            assert_eq!(patiently(|| client.mkdir(&hr, "mine")), Err(Status::Access));
            assert_eq!(patiently(|| client.remove(&hr, "f")), Err(Status::Access));
            // One request walks in from an old handle whose own fileset admits the client.
            let walk_in = ["hr", "f"].map(|name| Op::Lookup(name.into()));
            assert!(patiently(|| client.on(&outer, walk_in.clone()).ok()).is_err());

            admin.run(&format!("set hr {} allow={}(ro)", allowing(&cell, &[]), host.ipv4()));
            assert_eq!(patiently(|| client.remove(&hr, "f")), Err(Status::Rofs));
            assert!(patiently(|| client.rename((&hr, "f"), (&top, "taken"))).is_err());

            admin.run(&format!("set x {}", allowing(&cell, &[])));
            assert_eq!(read_handle(&mut client, &file), Ok(()));
            let walk_out = [Op::Lookupp, Op::Lookup("f".into())];
            assert!(patiently(|| client.on(&hr, walk_out.clone()).ok()).is_err());
        }
    };
    assert_obeyed();
    if kind != Kind::ThreeCopies {
        admin.run("migrate hr b");
        assert_obeyed();
    }
}

#[test]
fn a_snapshot_or_release_from_before_a_promote_obeys_the_promoted_directorys_rules() {
    let cell = cell_with_x(Kind::Managed);
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    let mut client = client_on(&host, &cell, "a");
    make_dir(&mut client, "/example/x", "hr", 0o755);
    make_dir(&mut client, "/example/x", "open", 0o755);
    admin.run("snapshot x@before");
    admin.run("replica x mirror --on b --at /mirror");
    let file = client.lookup_path("/example/x/.snapshot/before/hr/f").unwrap();
    admin.run("promote hr --path /x/hr");
    admin.run(&format!("set hr {}", allowing(&cell, &[])));
    assert_eq!(read_handle(&mut client, &file), Err(Status::Access));
    for copy in ["x/.snapshot/before", "mirror"] {
        assert_eq!(read_path(&mut client, &format!("{copy}/hr/f")), Err(Status::Access));
        assert_eq!(read_path(&mut client, &format!("{copy}/open/f")), Ok(()));
        assert_eq!(read_path(&mut cell["a"].wire_client(), &format!("{copy}/hr/f")), Ok(()));
    }
}

fn a_promoted_directory_is_as_private_as_its_path(kind: Kind) {
    let mut cell = cell_with_x(kind);
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    let mut owner = client_on(&host, &cell, "a");
    owner.set_user(ANN, ANN, &[]);
    make_dir(&mut owner, "/example/x", "ann", 0o700);
    make_dir(&mut owner, "/example/x/ann", "work", 0o777);
    admin.run("promote work --path /x/ann/work");
    admin.run("replica work mirror --on c --at /mirror");
    replicate_if(kind, &cell, &["x", "work"]);
    let work = patiently(|| owner.lookup_path("/example/x/ann/work")).unwrap();
    let assert_reads = |cell: &Cell, server, user, expected| {
        let mut client = client_on(&host, cell, server);
        client.set_user(user, user, &[]);
        for path in [".filesets/work/f", ".filesets/mirror/f", "mirror/f"] {
            assert_eq!(read_path(&mut client, path), expected, "{path} as {user} at {server}");
        }
        assert_eq!(patiently(|| client.lookup(&work, "f")).map(drop), expected);
    };
    let assert_private = |cell: &Cell, servers: &[&'static str]| {
        for server in servers {
            assert_reads(cell, server, ANN, Ok(()));
            assert_reads(cell, server, BOB, Err(Status::Access));
        }
    };
    assert_private(&cell, &["a", "b", "c"]);
    assert_eq!(listing(&mut owner, "/example/.filesets"), "x");

    if kind != Kind::ThreeCopies {
        admin.run("migrate work b");
        assert_private(&cell, &["a", "b", "c"]);
    }
    chmod(&mut owner, "/example/x/ann", 0o711);
    assert_reads(&cell, "b", BOB, Ok(()));
    chmod(&mut owner, "/example/x/ann", 0o700);
    let mut bob = client_on(&host, &cell, "c");
    bob.set_user(BOB, BOB, &[]);
    wait_until("the other servers know of the mode", || {
        read_path(&mut bob, "mirror/f").is_err() && bob.lookup(&work, "f").is_err()
    });

    // Another location of `x` answers, or else the servers go by what they last knew of it.
    cell["a"].daemon.kill();
    assert_private(&cell, &["b", "c"]);
}

#[test]
fn a_fileset_is_reached_by_name_if_any_of_its_paths_is_open_or_it_has_none() {
    let cell = cell_with_x(Kind::Managed);
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    let mut client = client_on(&host, &cell, "b");
    admin.run("create inner --on b --at /x/inner");
    make_dir(&mut client, "/example/x/inner", "d", 0o755);
    admin.run(&format!("set x {}", allowing(&cell, &[])));
    for (line, expected) in [
        ("mount inner /x/again", Err(Status::Access)),
        ("mount inner /inner", Ok(())),
        ("unmount /inner", Err(Status::Access)),
        ("unmount /x/again", Err(Status::Access)),
        ("unmount /x/inner", Ok(())),
    ] {
        admin.run(line);
        assert_eq!(read_path(&mut client, ".filesets/inner/d/f"), expected, "{line}");
    }
}

fn a_rule_that_a_server_lacks_fails_the_command_and_names_the_server(kind: Kind) {
    let cell = cell_with_x(kind);
    let (admin, host) = (cell["b"].admin(), cell.network.host("client"));
    let mut client = client_on(&host, &cell, "a");
    let (_, file) = make_dir(&mut client, "/example/x", "d", 0o755);
    replicate_if(kind, &cell, &["x"]);
    admin.run("create other --on b");
    admin.run("admin add ann");
    cell.isolate("a");
    wait_until("b and c have a leader", || admin.attempt("set other allow=::1").status.success());

    let rules = allowing(&cell, &[]);
    let lines = [format!("set x {rules}"), format!("cell set {rules}"), "admin remove ann".into()];
    std::thread::scope(|scope| {
        for line in &lines {
            let admin = &admin;
            scope.spawn(move || admin.refused(line, "is not in force on a,"));
        }
    });
    cell.network.heal();
    wait_until("the jobs have ended", || !admin.run("job list").contains("running"));
    assert_eq!(read_handle(&mut client, &file), Err(Status::Access));
}
