//! OPEN, and what an open protects.

use std::fs;
use std::time::{Duration, Instant};

use integration::wire::{Lock, Open, fattr};
use nfs4_proto::*;

use crate::rig::*;

#[test]
fn open_refuses_what_it_cannot_open() {
    on_every_version(|rig, client, root| {
        client.create(root, "pipe", CreateType::Fifo, 0o666).unwrap();
        client.open(root, "private", Open::create(0o600)).unwrap();
        client.set_user(7, 7, &[]);
        for (case, name, how, expected) in [
            ("missing", "missing", Open::READ, Status::Noent),
            ("a directory", "dir", Open::READ, Status::Isdir),
            ("a pipe", "pipe", Open::READ, Status::Symlink),
            ("guarded", "file", Open::create(0o644), Status::Exist),
            ("another's", "private", Open::READ, Status::Access),
            ("no access", "new", Open { access: 0, ..Open::create(0o644) }, Status::Inval),
            ("unknown deny mode", "new", Open::create(0o644).denying(4), Status::Inval),
        ] {
            assert_eq!(client.open(root, name, how).err(), Some(expected), "{case}");
        }
        assert!(!rig.path("new").exists());
    });
}

#[test]
fn no_way_of_writing_gets_past_a_deny_open() {
    on_every_version(|rig, client, root| {
        let (mut holder, _) = rig.mount(1);
        let held = holder.open(root, "file", Open::READ.denying(SHARE_WRITE)).unwrap();
        let empty = fattr(&[(Attr::Size, &0_u64)]);
        let create = Some(CreateHow::Unchecked(empty.clone()));
        for how in [
            Open::WRITE,
            Open { create: create.clone(), ..Open::BOTH },
            Open { create, ..Open::READ },
        ] {
            assert_fails(client.open(root, "file", how), Status::ShareDenied);
        }
        assert_cases(
            client,
            &held.handle,
            [
                ("write", vec![write(0, "x")], Status::Locked),
                ("truncate", vec![setattr(empty)], Status::Locked),
                ("read", vec![read(0, 1)], Status::Ok),
            ],
        );
        assert_eq!(rig.contents("file"), b"contents");
    });
}

#[test]
fn opens_and_locks_belong_to_the_file_whatever_its_name() {
    on_every_version(|rig, client, root| {
        fs::hard_link(rig.path("file"), rig.path("dir/link")).unwrap();
        let mut held = client.open(root, "file", Open::BOTH).unwrap();
        client.lock(&mut held, Lock::write(5, 10)).unwrap();
        let (mut other, _) = rig.mount(0);
        let dir = other.lookup_path("/local/.filesets/data/dir").unwrap();
        assert_fails(
            other.open(&dir, "link", Open::READ.denying(SHARE_WRITE)),
            Status::ShareDenied,
        );
        let link = other.open(&dir, "link", Open::BOTH).unwrap();
        let denied = other.test_lock(&link, Lock::read(0, 6)).unwrap().unwrap();
        // A 4.0 client's id is kept from others.
        let client_id = client.session.as_ref().map_or(0, |_| held.lock_owner.client_id);
        let owner = nfs4_proto::StateOwner { client_id, ..held.lock_owner };
        assert_eq!((denied.offset, denied.length, denied.owner), (5, 10, owner));
    });
}

#[test]
fn a_file_that_another_client_removes_lives_until_it_is_closed() {
    on_every_version(|rig, client, root| {
        let file = client.open(root, "file", Open::BOTH).unwrap();
        rig.mount(1).0.remove(root, "file").unwrap();
        client.write(&file, 8, " and more").unwrap();
        assert_eq!(client.read_to_end(&file).unwrap(), b"contents and more");
        assert_eq!(client.getattr(&file.handle).unwrap().links(), 0);
        assert_eq!(fs::read_dir(rig.path("")).unwrap().count(), 1, "only `dir` is left");
        client.close(file.clone()).unwrap();
        assert_fails(client.getattr(&file.handle), Status::Stale);
    });
}

#[test]
fn a_stateid_lends_its_access_to_no_other_user() {
    on_every_version(|rig, client, root| {
        client.set_user(7, 7, &[]);
        let file = client.open(root, "file", Open::BOTH).unwrap();
        chmod(&rig.path("file"), 0o600);
        client.write(&file, 0, "mine").unwrap();
        client.set_user(8, 8, &[]);
        assert_fails(client.read(&file, 0, 4), Status::Access);
        assert_fails(client.write(&file, 0, "ours"), Status::Access);
    });
}

#[test]
fn a_lock_needs_a_range_that_exists() {
    on_every_version(|_, client, root| {
        let mut file = client.open(root, "file", Open::BOTH).unwrap();
        assert_fails(client.lock(&mut file, Lock::write(5, 0)), Status::Inval);
        assert_fails(client.lock(&mut file, Lock::write(5, u64::MAX - 1)), Status::Inval);
        assert_eq!(client.lock(&mut file, Lock::write(u64::MAX, u64::MAX)), Ok(()));
    });
}

#[test]
fn no_attributes_go_with_the_return_of_a_lost_delegation() {
    on_every_version(|_, client, root| {
        let file = client.open(root, "file", Open::READ).unwrap();
        let (look, give_back) = (Op::Getattr(vec![1 << 3]), Op::Delegreturn(file.stateid));
        let reply = client.on(&file.handle, [look.clone(), give_back.clone()]);
        assert_eq!(reply.status_of(Opcode::Getattr), Some(Status::Access));
        assert_eq!(client.on(&file.handle, [give_back, look]).ok(), Err(Status::BadStateid));
    });
}

#[test]
fn a_name_waits_for_a_client_that_looks_it_up_after_a_stale_open() {
    let rig = Rig::start();
    let ((mut reader, root), (mut saver, _)) = (rig.mount(1), rig.mount(1));
    let mut save = || {
        fs::write(rig.path("draft"), "new").unwrap();
        saver.rename((&root, "draft"), (&root, "file")).unwrap();
    };
    let first = reader.lookup(&root, "file").unwrap();
    save();
    assert_fails(reader.open_handle(&first, Open::READ), Status::Stale);
    let started = Instant::now();
    let second = reader.lookup(&root, "file").unwrap();
    save();
    assert!(started.elapsed() >= Duration::from_millis(500));
    assert_fails(reader.open_handle(&second, Open::READ), Status::Stale);
}
