//! Byte-range locks and leases, between two machines.

use std::fs::File;
use std::thread::sleep;
use std::time::Duration;

use integration::{Scratch, Version, quote, wait_until};
use rustix::fs::{FlockOperation, fcntl_lock};

use crate::rig::{Rig, Setup, allowing, opener};

on_every_setup!(
    locks_exclude_another_client_byte_by_byte,
    a_waiter_gets_the_lock_and_the_holders_data
);
on_every_version!(locks_exclude_local_programs_in_a_directory_served_in_place);

/// For each of the bytes 0 to 5 of `f`, the strongest lock that a program on the server can get.
fn local_locks(rig: &Rig) -> String {
    let script = "import fcntl
def can(kind, at):
    try: fcntl.lockf(open('f', 'r+'), kind | fcntl.LOCK_NB, 1, at); return True
    except BlockingIOError: return False
print(*('x' if can(fcntl.LOCK_EX, at) else 's' if can(fcntl.LOCK_SH, at) else '-' for at in range(6)), sep='')";
    rig.on_server(&format!("python3 -c {}", quote(script)))
}

fn locks_exclude_local_programs_in_a_directory_served_in_place(version: Version) {
    let mut rig = Rig::new(version);
    let (mut a, mut b) = (opener(&rig.client, "/mnt/f"), opener(&rig.client, "/mnt/f"));
    a.run("lock(f, 0, 2, shared=True); lock(f, 4)");
    b.run("lock(f, 1, 2, shared=True)");
    assert_eq!(local_locks(&rig), "sssx--");
    a.run("unlock(f, 0, 2); lock(f, 5, 1, shared=True)");
    assert_eq!(local_locks(&rig), "xssx-s");
    a.run("os.close(f)");
    b.run("unlock(f)");
    wait_until("local programs can lock it all", || local_locks(&rig) == "xxxxxx");

    let local = File::open(rig.dir.join("f")).unwrap();
    fcntl_lock(&local, FlockOperation::NonBlockingLockShared).unwrap();
    assert_eq!(b.run("conflict(f)"), "('shared', 0, 0)");
    b.run("lock(f, shared=True)");
    assert_eq!(b.errno("lock(f, 3, 1)"), "EAGAIN");
    assert_eq!(local_locks(&rig), "ssssss");
    b.begin("lock(f, wait=True)");
    drop(local);
    b.answer().unwrap();
    assert_eq!(local_locks(&rig), "------");
    // It is another kind of lock, which neither excludes the client's nor is excluded by it.
    let flocked = File::open(rig.dir.join("f")).unwrap();
    flocked.try_lock().unwrap();
    b.run("unlock(f); lock(f)");

    // The client reclaims its lock, and with that the kernel's.
    rig.daemon.kill();
    rig.daemon.start();
    b.run("os.pwrite(f, b'x', 0); os.fsync(f)");
    assert_eq!(local_locks(&rig), "------");
}

fn locks_exclude_another_client_byte_by_byte(setup: Setup) {
    let rig = Rig::new(setup);
    let second = rig.another_client(setup.version);
    let (mut a, mut b) = (opener(&rig.client, "/mnt/f"), opener(&second, "/mnt/f"));

    a.run("lock(f, 100, 100)");
    assert_eq!(b.errno("lock(f, 199, 1)"), "EAGAIN");
    assert_eq!(b.errno("lock(f, 0, 101, shared=True)"), "EAGAIN");
    assert_eq!(b.run("conflict(f)"), "('exclusive', 100, 100)");
    b.run("lock(f, 0, 100); lock(f, 200); unlock(f)");

    // Unlocking the middle leaves both ends locked.
    a.run("unlock(f, 140, 20)");
    b.run("lock(f, 140, 20); unlock(f)");
    assert_eq!(b.errno("lock(f, 139, 2)"), "EAGAIN");
    assert_eq!(b.errno("lock(f, 159, 2)"), "EAGAIN");

    // A downgrade lets readers in, and they then keep the holder from upgrading.
    a.run("lock(f, shared=True)");
    b.run("lock(f, 2**40, 1, shared=True)");
    assert_eq!(a.errno("lock(f)"), "EAGAIN");
    assert_eq!(a.run("conflict(f)"), "('shared', 1099511627776, 1)");

    b.run("os.close(f)");
    wait_until("closing the file has freed its lock", || a.attempt("lock(f)").is_ok());
}

fn a_waiter_gets_the_lock_and_the_holders_data(setup: Setup) {
    let rig = Rig::new(setup);
    let second = rig.another_client(setup.version);
    let mut holder = opener(&rig.client, "/mnt/f");
    holder.run("lock(f); os.pwrite(f, b'old', 0); os.fsync(f)");
    let mut waiter = opener(&second, "/mnt/f");
    assert_eq!(waiter.run("os.pread(f, 3, 0)"), "b'old'");

    waiter.begin("lock(f, wait=True)");
    assert_eq!(waiter.answer_within(Duration::from_millis(500)), None);
    holder.run("os.pwrite(f, b'new', 0); unlock(f)");
    waiter.answer().unwrap();
    assert_eq!(waiter.run("os.pread(f, 3, 0)"), "b'new'");

    drop(waiter);
    wait_until("the end of the process has freed its lock", || holder.attempt("lock(f)").is_ok());
}

/// 4.0 renews with RENEW and later versions with SEQUENCE. Both run at once, to share the waiting.
#[test]
fn an_idle_client_keeps_its_lock_and_a_silent_one_loses_it() {
    // Linux renews at most every five seconds.
    const LEASE_SECONDS: u32 = 10;
    let rig = Rig::start(Scratch::new(), |daemon| {
        allowing("no_root_squash")(daemon).lease(LEASE_SECONDS)
    });
    let second = rig.another_client(Version::V4_2);
    let mut pairs = [Version::V4_0, Version::V4_2].map(|version| {
        rig.client.mount(version, &rig.source("/local/data"), &format!("/mnt/{version}"));
        let mut holder = opener(&rig.client, &format!("/mnt/{version}/{version}"));
        holder.run("lock(f)");
        (holder, opener(&second, &format!("/mnt/{version}")))
    });

    sleep(Duration::from_secs((LEASE_SECONDS * 3 / 2).into()));
    for (_, contender) in &mut pairs {
        assert_eq!(contender.errno("lock(f)"), "EAGAIN");
    }

    rig.client.port().unplug();
    for (_, contender) in &mut pairs {
        wait_until("the lease has run out", || {
            sleep(Duration::from_millis(200));
            contender.attempt("lock(f)").is_ok()
        });
        contender.run("os.pwrite(f, b'heir', 0); os.fsync(f)");
    }

    rig.client.port().plug();
    for (holder, _) in &mut pairs {
        assert_eq!(holder.errno("os.pwrite(f, b'late', 0); os.fsync(f)"), "EIO");
    }
    assert_eq!(rig.on_server("cat 4.0 4.2"), "heirheir");
}

#[test]
fn a_rebooted_client_frees_its_locks_at_once() {
    let rig = Rig::new(Version::V4_2);
    let boot = || {
        let guest = rig.network.guest();
        guest.run("hostname rebooting");
        guest.mount(Version::V4_2, &rig.source("/local/data"), "/mnt");
        guest
    };
    let mut contender = opener(&rig.client, "/mnt/f");
    let mut crashing = boot();
    crashing.never_reuse();
    crashing.run("exec 9>/mnt/f; flock 9; setsid sleep 1000 &");
    drop(crashing);
    assert_eq!(contender.errno("lock(f)"), "EAGAIN");

    let _rebooted = boot();
    contender.run("lock(f)");
}

/// Having been promised a notice, Linux would otherwise sleep for 30 s.
#[test]
fn a_waiter_for_a_lock_is_woken() {
    let rig = Rig::new(Version::V4_1);
    let second = rig.another_client(Version::V4_1);
    let (mut holder, mut waiter) = (opener(&rig.client, "/mnt/f"), opener(&second, "/mnt/f"));
    holder.run("lock(f)");
    waiter.begin("lock(f, wait=True)");
    assert_eq!(waiter.answer_within(Duration::from_millis(500)), None);
    holder.run("unlock(f)");
    assert!(waiter.answer_within(Duration::from_secs(25)).is_some_and(|it| it.is_ok()));
}
