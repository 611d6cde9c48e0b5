//! What clients meet after `kill -9`.

use std::net::TcpStream;

use integration::wire::{Client, Lock, Open};
use nfs4_proto::*;

use crate::rig::*;

/// Finds out that the server has restarted, as a client must, and introduces itself again.
fn come_back(rig: &Rig, client: &mut Client) {
    client.reconnect(TcpStream::connect(rig.daemon.address()).unwrap());
    let lost = if client.minor_version == 0 { Status::StaleClientid } else { Status::Badsession };
    assert_fails(client.renew(), lost);
    client.establish_for_reclaim().unwrap();
}

#[test]
fn only_the_file_with_a_deny_open_waits_for_its_holder() {
    on_every_version(|rig, holder, root| {
        let denying = holder.open(root, "file", Open::BOTH.denying(SHARE_WRITE)).unwrap();
        holder.open(root, "plain", Open::create(0o644)).unwrap();
        rig.daemon.restart();
        let (mut other, _) = rig.mount(holder.minor_version);
        let plain = other.open(root, "plain", Open::BOTH).unwrap();
        other.write(&plain, 0, "at once").unwrap();
        other.open(root, "file", Open::READ).unwrap();
        assert_fails(other.open(root, "file", Open::WRITE), Status::Grace);
        assert_fails(other.on(&denying.handle, [write(0, "x")]).ok(), Status::Grace);

        come_back(rig, holder);
        let denying = holder.reclaim(&denying).unwrap();
        holder.reclaim_complete().unwrap();
        assert_fails(other.open(root, "file", Open::WRITE), Status::ShareDenied);
        holder.close(denying).unwrap();
        other.open(root, "file", Open::WRITE).unwrap();
    });
}

#[test]
fn a_lock_outlives_two_restarts_in_a_row() {
    on_every_version(|rig, holder, root| {
        let mut held = holder.open(root, "file", Open::BOTH).unwrap();
        holder.lock(&mut held, Lock::write(0, 10)).unwrap();
        rig.daemon.restart();
        rig.daemon.restart();
        let (mut other, _) = rig.mount(holder.minor_version);
        let mut file = other.open(root, "file", Open::BOTH).unwrap();
        assert_fails(other.lock(&mut file, Lock::read(9, 1)), Status::Grace);
        other.lock(&mut file, Lock::write(10, 10)).unwrap();

        come_back(rig, holder);
        let mut held = holder.reclaim(&held).unwrap();
        assert_fails(holder.reclaim_lock(&mut held, Lock::write(20, 1)), Status::ReclaimBad);
        holder.reclaim_lock(&mut held, Lock::write(0, 10)).unwrap();
        assert_fails(other.lock(&mut file, Lock::read(9, 1)), Status::Denied);
    });
}

#[test]
fn a_clean_stop_leaves_no_wait_for_a_lock_that_was_let_go() {
    on_every_version(|rig, holder, root| {
        let mut held = holder.open(root, "file", Open::BOTH).unwrap();
        holder.lock(&mut held, Lock::write(0, 10)).unwrap();
        holder.unlock(&mut held, Lock::write(0, 10)).unwrap();
        assert!(rig.daemon.terminate().success());
        rig.daemon.start();
        let (mut other, _) = rig.mount(holder.minor_version);
        let mut file = other.open(root, "file", Open::BOTH).unwrap();
        assert_eq!(other.lock(&mut file, Lock::write(0, 10)), Ok(()));
    });
}

#[test]
fn the_write_verifier_changes_and_nothing_else_that_a_client_remembers() {
    let mut rig = Rig::start();
    let (mut client, root) = rig.mount(1);
    let file = client.open(&root, "file", Open::BOTH).unwrap();
    let before = client.write_as(StableHow::Unstable, &file, 0, "x").unwrap().verifier;
    assert_eq!(client.commit(&file), Ok(before));
    let remembered = |client: &mut Client| {
        let server = client.exchange_id().map(|offer| (offer.owner, offer.scope)).unwrap();
        let entries =
            client.list(&root, AttrSet::of(&[Attr::Filehandle, Attr::Fileid, Attr::Fsid]));
        (server, entries.unwrap(), client.getattr(&file.handle).unwrap())
    };
    let known = remembered(&mut client);
    rig.daemon.restart();
    come_back(&rig, &mut client);
    assert_ne!(client.commit(&file).unwrap(), before);
    assert_eq!(remembered(&mut client), known);
}
