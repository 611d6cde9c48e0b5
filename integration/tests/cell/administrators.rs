//! Administrators: their credentials, what those allow, and the record that they leave.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use integration::{Admin, Cell, Scratch};
use serde_json::Value;

/// An administrator who asks `b` from `a`'s host.
fn add(cell: &Cell, files: &Scratch, name: &str, options: &str) -> Admin {
    cell["a"]
        .admin()
        .run(&format!("admin add {name} {options} --output {}", files.join(name).display()));
    Admin::remote(&cell["a"].host, &cell["b"].host, &files.join(name))
}

#[test]
fn a_credential_works_at_any_server_until_it_is_revoked() {
    let (cell, files) = (Cell::new(2), Scratch::new());
    let ann = add(&cell, &files, "ann", "");
    assert_eq!(fs::metadata(files.join("ann")).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(
        ann.json(&format!("promote data --dir {}", cell["b"].dir("data").display()))["by"],
        "ann"
    );
    assert_eq!(ann.json("show data")["locations"][0]["server"], "b");
    ann.refused("cell create other", "on the server itself");
    cell["a"].admin().refused("admin add ann", "already");
    cell["a"].admin().run("admin remove ann");
    ann.refused("status", "does not know this credential");
}

#[test]
fn a_credential_that_is_getting_old_renews_itself() {
    let (cell, files) = (Cell::new(2), Scratch::new());
    let ann = add(&cell, &files, "ann", "--read-only");
    let read = || fs::read_to_string(files.join("ann")).unwrap();
    let certificate = || read().lines().find(|line| line.starts_with("der")).unwrap().to_owned();
    let (first, age) =
        (
            certificate(),
            |line| if str::starts_with(line, "renew_at") { "renew_at = 0" } else { line },
        );
    ann.run("status");
    assert_eq!(certificate(), first);
    let text = read();
    fs::write(files.join("ann"), Vec::from_iter(text.lines().map(age)).join("\r\n")).unwrap();
    ann.run("status");
    assert_ne!(certificate(), first);
    ann.run("status");
}

#[test]
fn the_peer_port_answers_neither_plain_text_nor_another_cells_credential() {
    let (cell, other, files) = (Cell::new(2), Cell::new(2), Scratch::new());
    add(&other, &files, "eve", "");
    Admin::remote(&cell["a"].host, &cell["b"].host, &files.join("eve"))
        .refused("status", "does not belong to this cell");

    // The right cell is asked for and trusted, but the certificate is another cell's.
    add(&cell, &files, "ann", "");
    let [ann, eve] = ["ann", "eve"].map(|name| fs::read_to_string(files.join(name)).unwrap());
    let certificate_at = |text: &str| text.find("[certificate]").unwrap();
    let key = |text: &str| text.lines().find(|line| line.starts_with("key")).unwrap().to_owned();
    let forged = format!("{}{}", &ann[..certificate_at(&ann)], &eve[certificate_at(&eve)..])
        .replace(&key(&ann), &key(&eve));
    fs::write(files.join("forged"), forged).unwrap();
    Admin::remote(&cell["a"].host, &cell["b"].host, &files.join("forged"))
        .refused("status", "no answer from");

    let mut stream =
        cell["a"].host.enter(|| TcpStream::connect((cell["b"].host.ipv4(), 2050)).unwrap());
    stream.write_all(&[0x80, 0, 0, 8, 0, 0, 0, 1, 0, 0, 0, 0]).unwrap();
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).ok();
    assert!(answer.len() <= 7, "more than a TLS alert: {answer:?}");
}

#[test]
fn a_read_only_administrator_only_looks() {
    let (cell, files) = (Cell::new(2), Scratch::new());
    cell["a"].promote("data", "/data");
    let watcher = add(&cell, &files, "watcher", "--read-only");
    assert_eq!(watcher.json("list")[0]["name"], "data");
    for line in [
        "unmount /data",
        "server invite",
        "admin add more",
        "server remove a",
        "job cancel 1",
        "cell set referrals=1",
        "dump data",
    ] {
        watcher.refused(line, "read-only");
    }
}

#[test]
fn a_confined_administrator_stays_in_the_subtree() {
    let (cell, files) = (Cell::new(2), Scratch::new());
    for (name, at) in [("lab", "/physics/lab"), ("pay", "/office/pay"), ("both", "/physics/both")] {
        cell["a"].promote(name, at);
    }
    cell["a"].admin().run("mount both /office/both");
    let physics = add(&cell, &files, "physics", "--subtree /physics");

    for line in [
        "create notes --at /physics/notes",
        "set notes allow=::1 quota=1G",
        "snapshot notes@one",
        "unmount /physics/lab",
        "mount lab /physics/new/lab",
        "mount --external server://x:/y /physics/new/lab/far",
    ] {
        physics.run(line);
    }
    for line in [
        "mount lab /office/lab",
        "mount lab /physicsx",
        "mount pay /physics/pay",
        "mount lab /physics/both/lab",
        "mount lab /.filesets/pay/lab",
        "unmount /office/pay",
        "set both allow=::/0",
        "whereis /office",
        "mount --external file:///etc/shadow/root /physics/leak",
        "promote etc --dir /etc --at /physics/etc",
        "admin add more",
        "server invite",
    ] {
        physics.refused(line, "confined to /physics");
    }
    physics.refused("set lab allow=::/0(no_root_squash)", "an administrator of the whole cell");
    physics.refused("dump both", "does not reach the files of both");
    // Taking it out of the subtree must not make it theirs.
    physics.run("unmount /physics/both");
    cell["a"].admin().run("unmount /office/both");
    physics.refused("mount both /physics/both", "confined to /physics");
    assert!(!physics.run("list").contains("pay") && !physics.run("job list").contains("pay"));
}

#[test]
fn changes_and_refusals_are_audited_and_the_state_is_private() {
    let cell = Cell::new(1);
    let (admin, state) = (cell["a"].admin(), cell["a"].daemon.state_dir());
    admin.run("create data");
    admin.run("list");
    admin.refused("create data", "already");
    admin.attempt("dump data");
    let log = fs::read_to_string(state.join("audit.log")).unwrap();
    let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let summary = |it: Value| {
        assert_eq!((&it["by"], &it["cell"]), (&"local on a".into(), &"example".into()));
        (
            it["command"].as_str().unwrap().split(' ').next().unwrap().to_owned(),
            it["refused"].is_string(),
        )
    };
    assert_eq!(
        Vec::from_iter(lines.map(summary)),
        [("create".into(), false), ("create".into(), true), ("dump".into(), false)]
    );
    for entry in fs::read_dir(&state).unwrap().map(Result::unwrap) {
        let mode = entry.metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{:?}", entry.path());
    }
}
