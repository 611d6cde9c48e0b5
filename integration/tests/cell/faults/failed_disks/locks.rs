//! A lock is revoked at its holder's server before anyone else is granted it.

use std::fs;
use std::process::Command;

use integration::wire::{Client, Open, OpenFile, WHOLE_FILE};
use integration::{Cell, Disk, Fault, Network, output_of, wait_until};
use nfs4_proto::{Op, OpResult, SEQUENCE_ADMIN_STATE_REVOKED, Status, TestStateidRes};

use super::{DISK_MIB, HOME};

const LEASE_SECONDS: u32 = 3;

/// Asks again after DELAY and GRACE, as a kernel would.
#[track_caller]
fn take_lock(client: &mut Client, fileset: &str, name: &str) -> OpenFile {
    let mut file = None;
    wait_until("the file is open", || {
        let create = Some(nfs4_proto::CreateHow::Unchecked(integration::wire::fattr(&[])));
        let how = Open { create, ..Open::BOTH };
        file = client.lookup_path(fileset).and_then(|root| client.open(&root, name, how)).ok();
        file.is_some()
    });
    let mut file = file.unwrap();
    wait_until("the lock is granted", || client.lock(&mut file, WHOLE_FILE).is_ok());
    file
}

/// Has a client of `a` wait for the lock on `f`, and calls `meanwhile` between its attempts.
#[track_caller]
fn take_over_lock(cell: &Cell, mut meanwhile: impl FnMut()) -> (Client, OpenFile) {
    wait_until("c is out of the view", || {
        meanwhile();
        cell["a"].admin().json("status")["problems"].to_string().contains("home on c is out")
    });
    let (mut rival, mut file) = (cell["a"].wire_client(), None);
    wait_until("the lock is given to another", || {
        meanwhile();
        let mut open =
            || rival.lookup_path(HOME).and_then(|root| rival.open(&root, "f", Open::BOTH));
        file = file.take().or_else(|| open().ok());
        file.as_mut().is_some_and(|file| rival.lock(file, WHOLE_FILE).is_ok())
    });
    (rival, file.unwrap())
}

/// Renews the client's lease, and returns whether the reply says that it has lost something.
fn hears_of_loss(client: &mut Client) -> bool {
    client.compound(vec![]).sequence.unwrap().flags & SEQUENCE_ADMIN_STATE_REVOKED != 0
}

/// The client finds out which lock it has lost.
#[track_caller]
fn assert_revoked(client: &mut Client, lost: &OpenFile) {
    let reply = client.compound(vec![Op::TestStateid(vec![lost.lock_stateid.unwrap()])]);
    let tested = OpResult::TestStateid(TestStateidRes::Ok(vec![Status::BadStateid]));
    assert_eq!(reply.results.last(), Some(&tested));
}

/// The holder is a client of `c`, whose disk `inflict` breaks.
fn lose_lock_and_go_on<T>(cell: &Cell, inflict: impl FnOnce() -> T) -> (Client, T) {
    cell.wait_until_healthy();
    let mut holder = cell["c"].wire_client();
    let lost = take_lock(&mut holder, HOME, "f");
    let (fault, mut is_told) = (inflict(), false);
    let (mut rival, mut taken) = take_over_lock(cell, || is_told |= hears_of_loss(&mut holder));
    assert!(is_told, "the lock went to another before its holder was told");
    assert_revoked(&mut holder, &lost);

    rival.unlock(&mut taken, WHOLE_FILE).unwrap();
    let again = take_lock(&mut holder, HOME, "f");
    assert_eq!(rival.lock(&mut taken, WHOLE_FILE), Err(Status::Denied));
    holder.write(&again, 0, "forwarded").unwrap();
    assert_eq!(rival.read_to_end(&taken).unwrap(), b"forwarded");
    (holder, fault)
}

#[test]
fn a_client_whose_server_has_lost_its_pool_is_told_of_its_lock_and_then_forwarded() {
    let mut cell = Cell::on(Network::new(), 3, |daemon| daemon.lease(LEASE_SECONDS));
    cell["c"].add_pool("data", Disk::ext4(DISK_MIB));
    cell.replicate("home", "a b");
    cell["a"].admin().run("place home c --pool data");
    lose_lock_and_go_on(&cell, || cell["c"].pool_disk("data").shut_down());
}

#[cfg(feature = "full")]
#[test]
fn a_client_whose_server_has_a_hung_disk_is_told_of_its_lock_and_then_forwarded() {
    let cell = Cell::on_disks(3, DISK_MIB, |daemon| daemon.lease(LEASE_SECONDS));
    cell.replicate("home", "a b c");
    let (mut holder, frozen) = lose_lock_and_go_on(&cell, || cell["c"].state_disk().freeze());
    drop(frozen);
    wait_until("the client hears that its forwarded lock is over", || hears_of_loss(&mut holder));
    cell.wait_until_healthy();
    take_lock(&mut holder, HOME, "f");
}

#[test]
fn a_server_that_was_cut_off_or_paused_has_revoked_a_lock_that_went_to_another() {
    let mut cell = Cell::on(Network::new(), 3, |daemon| daemon.lease(LEASE_SECONDS));
    cell.replicate("home", "a b c");
    cell.wait_until_healthy();
    let (mut holder, mut old_holder) = (cell["c"].wire_client(), cell["c"].wire_client_of(0));
    let lost = take_lock(&mut holder, HOME, "f");
    take_lock(&mut old_holder, HOME, "g");
    // Cut off first, so that it cannot learn from its peers when it wakes.
    cell.inflict(Fault::Partition, "c");
    cell.inflict(Fault::Pause, "c");
    take_over_lock(&cell, || {});
    cell.repair(Fault::Pause, "c");
    assert!(hears_of_loss(&mut holder));
    assert_revoked(&mut holder, &lost);
    assert!(!hears_of_loss(&mut holder));
    assert_eq!(old_holder.renew(), Err(Status::Expired));
}

#[test]
fn a_lock_journal_that_is_damaged_empty_or_older_lets_no_lock_be_held_twice() {
    let mut cell = Cell::on(Network::new(), 1, |daemon| daemon.lease(LEASE_SECONDS));
    cell["a"].admin().run("create home --at /home");
    let journal = cell["a"].daemon.state_dir().join("locks.db");
    // The older journal has a lock on the same file, of a client that is gone.
    take_lock(&mut cell["a"].wire_client(), HOME, "f");
    assert!(cell["a"].daemon.terminate().success());
    let mut checkpoint = Command::new("sqlite3");
    output_of(checkpoint.arg(&journal).arg("PRAGMA wal_checkpoint(TRUNCATE)"));
    let older = fs::read(&journal).unwrap();
    let mut torn = older.clone();
    torn[100..].fill(0xff);
    for contents in [older, torn, vec![b'x'; 4096], Vec::new()] {
        cell["a"].daemon.start();
        let mut holder = cell["a"].wire_client();
        let held = take_lock(&mut holder, HOME, "f");
        cell["a"].daemon.kill();
        fs::remove_file(journal.with_extension("db-wal")).unwrap();
        fs::write(&journal, contents).unwrap();
        cell["a"].daemon.start();
        let mut rival = cell["a"].wire_client();
        let mut taken = take_lock(&mut rival, HOME, "f");
        let mut back = cell["a"].wire_client();
        back.owner = holder.owner.clone();
        back.establish_for_reclaim().unwrap();
        let reclaimed =
            back.reclaim(&held).and_then(|mut it| back.reclaim_lock(&mut it, WHOLE_FILE));
        assert!(
            matches!(
                reclaimed,
                Err(Status::NoGrace | Status::ReclaimBad | Status::ReclaimConflict)
            ),
            "{reclaimed:?}"
        );
        rival.unlock(&mut taken, WHOLE_FILE).unwrap();
        assert!(cell["a"].daemon.terminate().success());
    }
    assert_eq!(cell["a"].daemon.log().matches("locks.db is damaged").count(), 2);
}
