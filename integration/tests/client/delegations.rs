//! Delegations: what they save, and that no client can tell otherwise that another has one.

use std::time::Duration;

use integration::wire::{Client, OpenFile};
use integration::{Cell, Guest, Kernel, Python, Scratch, Version, wait_until};
use nfs4_proto::Status;

use crate::rig::{Rig, Setup, Store, allowing, is_locked, opener, wait_until_mounted_from};

on_every_version!(
    rereading_asks_nothing_and_each_change_is_seen_at_once,
    a_lock_that_the_server_never_saw_holds,
    a_lock_that_the_server_never_saw_goes_along,
);

fn managed(version: Version) -> Rig {
    Rig::new(Setup { version, store: Store::Managed })
}

/// A process with `/mnt/NAME`, which exists, locked under a write delegation.
#[track_caller]
fn silent_locker<'guest>(guest: &'guest Guest, name: &str) -> Python<'guest> {
    let before = guest.successes("/mnt", "LOCK");
    let mut process = opener(guest, &format!("/mnt/{name}"));
    process.run("lock(f)");
    assert_eq!(guest.successes("/mnt", "LOCK"), before, "the file is not delegated");
    process
}

fn rereading_asks_nothing_and_each_change_is_seen_at_once(version: Version) {
    let rig = managed(version);
    let second = rig.another_client(version);
    second.run("cd /mnt; for f in first written cut hidden moved replaced removed aside; do echo old >$f; done");
    rig.admin("snapshot data@old");
    // A 4.0 owner gets none with its first open.
    rig.on_client("cat first; cat written cut hidden moved replaced removed aside");
    let calls = || ["OPEN", "OPEN_NOATTR", "READ"].map(|it| rig.client.successes("/mnt", it));
    let before = calls();
    rig.on_client("cat written cut hidden moved replaced removed aside");
    assert_eq!(calls(), before);
    let clients = rig.daemon.admin().json("clients");
    assert!(clients.as_array().unwrap().iter().any(|it| it["delegations"].as_u64() >= Some(7)));

    second.run(
        "cd /mnt; echo new >written; truncate -s 1 cut; chmod 600 hidden; mv moved there
        echo new >newer; mv newer replaced; rm removed",
    );
    // Another mount of the holder's own has a cache of its own.
    rig.on_server("echo new >aside");
    rig.on_client(
        r#"same "$(cat written cut replaced aside there)" $'new\nonew\nnew\nold'
        refused denied as 1000 cat hidden
        refused 'No such file' cat removed"#,
    );
    let archive = rig.dir.join("old.tar");
    std::fs::write(&archive, rig.daemon.admin().attempt("dump data@old").stdout).unwrap();
    let inode = rig.on_client("cat first first >/dev/null; echo new >newest; stat -c %i first");
    let mut load = rig.daemon.admin().command("load data --yes");
    assert!(load.stdin(std::fs::File::open(archive).unwrap()).status().unwrap().success());
    assert_ne!(rig.on_client("stat -c %i - <first"), inode);

    second.run("cat /mnt/newest /mnt/newest");
    rig.admin("restore data@old --yes");
    second.run("refused '' cat /mnt/newest");
}

/// The wire client stands in for a holder that has the file open and has not said so.
#[test]
fn a_file_can_be_read_without_a_stateid_just_after_a_recall_for_its_removal() {
    let rig = managed(Version::V4_2);
    let mut client = rig.host.enter(|| Client::connect_reserved(rig.daemon.address(), 1));
    client.establish().unwrap();
    let root = client.lookup_path("/local/data").unwrap();
    rig.on_client("echo old >delegated; echo old >other; cat delegated");
    let [delegated, other] =
        ["delegated", "other"].map(|name| OpenFile::anonymous(client.lookup(&root, name).unwrap()));
    for name in ["delegated", "other"] {
        wait_until("the recall is answered", || client.remove(&root, name) != Err(Status::Delay));
    }
    assert_eq!(client.read_to_end(&other), Err(Status::Stale));
    assert_eq!(client.read_to_end(&delegated).unwrap(), b"old\n");
    wait_until("the file is freed", || client.read_to_end(&delegated) == Err(Status::Stale));
}

fn a_lock_that_the_server_never_saw_holds(version: Version) {
    let mut rig = managed(version);
    let second = rig.another_client(version);
    second.run("cd /mnt; touch first recalled kept dirty");
    rig.on_client("cat first");
    let [_recalled, mut kept, mut dirty] =
        ["recalled", "kept", "dirty"].map(|name| silent_locker(&rig.client, name));
    assert_eq!(opener(&second, "/mnt/recalled").errno("lock(f)"), "EAGAIN");

    // The holder is asked for the size, and loses the delegation only if it has changes.
    let (locks, look) = (|| rig.client.successes("/mnt", "LOCK"), "stat --cached=never /mnt/dirty");
    second.run(look);
    assert_eq!(locks(), 1);
    dirty.run("os.write(f, b'unsent')");
    second.run(look);
    assert_eq!(locks(), 2);

    rig.client.port().unplug();
    rig.daemon.restart();
    let mut contender = second.python();
    contender.begin("f = os.open('/mnt/kept', os.O_RDWR); lock(f)");
    assert_eq!(contender.answer_within(Duration::from_secs(2)), None);
    rig.client.port().plug();
    kept.run("os.write(f, b'still mine'); os.fsync(f)");
    assert_eq!(contender.answer(), Err("EAGAIN".to_owned()));
    kept.run("unlock(f)");
    contender.run("lock(f)");
}

fn a_lock_that_the_server_never_saw_goes_along(version: Version) {
    let cell = Cell::new(2);
    let guest = cell.network.guest();
    for name in ["placed", "moved"] {
        cell["a"].admin().run(&format!("create {name} --on a --at /{name} --mode 777"));
    }
    guest.mount(version, &cell["a"].source("/example/placed"), "/mnt");
    guest.run("touch /mnt/f");
    let holder = silent_locker(&guest, "f");
    cell["a"].admin().run("place placed b");
    assert!(is_locked(&cell["b"], "placed", "f"));
    drop(holder);

    guest.run("until umount /mnt; do sleep 0.1; done");
    guest.mount(version, &cell["a"].source("/example/moved"), "/mnt");
    guest.run("touch /mnt/f");
    let mut holder = silent_locker(&guest, "f");
    cell["a"].admin().run("migrate moved b");
    assert!(is_locked(&cell["b"], "moved", "f"));
    wait_until_mounted_from(&guest, "/mnt", &cell["b"], || {
        holder.run("os.pwrite(f, b'x', 0); os.fsync(f)");
    });
    assert!(is_locked(&cell["b"], "moved", "f"));
}

#[test]
fn busy_readers_let_a_writer_in_and_a_silent_one_is_cut_out() {
    // Linux renews at most every five seconds.
    const LEASE_SECONDS: u32 = 10;
    let configure = |daemon| allowing("no_root_squash")(daemon).lease(LEASE_SECONDS);
    let rig = Rig::start_with(Kernel::V6_12, Store::Managed, Scratch::new(), configure)
        .mounted(Version::V4_1);
    let writer = rig.another_client(Version::V4_2);
    writer.run("echo old >/mnt/busy; echo old >/mnt/idle");
    let mut reader = rig.client.python();
    reader.run("[open(f'/mnt/{name}').read() for name in ('busy', 'idle')]");
    reader.begin("sum(1 for _ in iter(lambda: open('/mnt/busy').read(), 'new\\n'))");
    writer.run("echo new >/mnt/busy");
    reader.answer().unwrap();

    rig.client.port().unplug();
    writer.run("echo new >/mnt/idle");
    rig.daemon.wait_for_log("loses a delegation");
    rig.client.port().plug();
    wait_until("the reader has heard", || reader.run("open('/mnt/idle').read()") == r"'new\n'");
}

#[test]
fn a_directory_in_place_has_none() {
    let rig = Rig::new(Version::V4_2);
    for text in ["old", "new"] {
        rig.on_server(&format!("echo {text} >f"));
        assert_eq!(rig.on_client("cat f"), text);
    }
}
