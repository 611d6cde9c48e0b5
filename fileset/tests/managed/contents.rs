//! What one fileset stores.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use fileset::acl::{Acl, right};
use fileset::{
    AttrChanges, Body, Cookie, CopyRange, CreateVerifier, Device, Entry, Error, NewObject, Region,
    SetTime, Stability, Timestamp, XattrMode,
};

use crate::events;
use crate::fixture::{FILE, MAIN, MIB, Server, bytes, find, name, new_object};

const GIB: u64 = 1 << 30;

#[test]
fn any_owner_time_and_device_is_kept() {
    let mut server = Server::new();
    let (device, long_ago) =
        (Device { major: u32::MAX, minor: 7 }, Timestamp { seconds: -5, nanos: 9 });
    let modified = Some(SetTime::To(long_ago));
    let new = NewObject {
        uid: u32::MAX,
        gid: 0,
        mode: 0o6751,
        modified,
        ..new_object(Body::BlockDevice(device))
    };
    let files = server.files(MAIN);
    let made = files.create(files.root(), &name("disk"), &new).unwrap();
    assert!(made.dir.atomic);
    server.kill();
    let attrs = server.files(MAIN).attrs(made.attrs.object).unwrap();
    assert_eq!(
        (attrs.uid, attrs.mode, attrs.device, attrs.modified),
        (u32::MAX, 0o6751, device, long_ago)
    );
    assert_eq!(attrs, made.attrs);
}

#[test]
fn an_exclusive_create_is_recognised_after_a_crash() {
    let mut server = Server::new();
    let create = |server: &Server, byte| {
        let body = Body::File { size_bytes: 0, verifier: Some(CreateVerifier([byte; 8])) };
        server.files(MAIN).create(server.files(MAIN).root(), &name("once"), &new_object(body))
    };
    let first = create(&server, 1).unwrap();
    server.kill();
    let again = create(&server, 1).unwrap();
    assert_eq!((first.retried, again.retried, again.attrs), (false, true, first.attrs));
    assert_eq!(create(&server, 2), Err(Error::Exists));
}

#[test]
fn a_create_and_a_small_stable_write_each_take_one_sync_and_a_large_write_is_written_once() {
    let server = Server::new();
    let files = server.files(MAIN);
    let big = files.put("big", &bytes(1, MIB));
    let syncs =
        |work: &dyn Fn()| events::during(work, |_, step| step.contains("synced").then_some(step));
    assert_eq!(syncs(&|| assert!(files.make("new", FILE).is_ok())), ["\"log synced\""]);
    files.write(big, 0, &bytes(2, MIB), Stability::Unstable).unwrap();
    let write = || assert!(files.write(big, 4096, &[1; 4096], Stability::File).is_ok());
    assert_eq!(syncs(&write), ["\"log synced\""]);
    files.commit(big).unwrap();
    let logs = ["log.0", "log.1"].into_iter().flat_map(|log| find(&server.dir, log));
    assert!(logs.map(|log| log.metadata().unwrap().len()).sum::<u64>() < MIB as u64);
}

#[test]
fn a_sparse_file_takes_room_only_for_its_data() {
    let server = Server::new();
    let files = server.files(MAIN);
    let file = files.put("sparse", b"start");
    files.write(file, 1 << 50, b"end", Stability::File).unwrap();
    let seek = |offset, region| files.seek(file, offset, region).unwrap();
    assert_eq!([seek(2, Region::Data), seek(2, Region::Hole)], [Some(2), Some(4096)]);
    assert_eq!(seek(4096, Region::Data), Some(1 << 50));
    assert_eq!(
        [seek(1 << 50, Region::Hole), seek((1 << 50) + 3, Region::Hole)],
        [Some((1 << 50) + 3), None]
    );
    assert_eq!(server.block_bytes("main"), 4096);

    files.deallocate(file, 1, u64::MAX).unwrap();
    assert_eq!(seek(4096, Region::Data), None);
    assert_eq!(files.read(file, 0, 3).unwrap().data, &b"s\0\0"[..]);
    assert_eq!(files.write(file, i64::MAX as u64, b"x", Stability::File), Err(Error::TooLarge));
    assert_eq!(server.block_bytes("main"), 0);
}

#[test]
fn an_extent_with_replaced_blocks_and_holes_reads_right_from_any_offset() {
    let server = Server::new();
    let (files, mut data) = (server.files(MAIN), bytes(1, MIB));
    let file = files.put("file", &data);
    for at in [0, 7, 8, 100, 255].map(|block| block * 4096) {
        files.write(file, at as u64, &bytes(2, 4096), Stability::Unstable).unwrap();
        data[at..][..4096].copy_from_slice(&bytes(2, 4096));
    }
    files.deallocate(file, 20 * 4096, 8192).unwrap();
    data[20 * 4096..22 * 4096].fill(0);
    for at in (0..MIB).step_by(50_000) {
        assert!(files.read(file, at as u64, MIB as u32).unwrap().data == data[at..]);
    }
}

#[test]
fn huge_files_are_cut_and_deleted_in_steps() {
    let server = Server::new();
    let files = server.files(MAIN);
    let (used, file) =
        (server.describe(MAIN).unwrap().used_bytes, files.make("huge", FILE).unwrap());
    for chunk in 0..5000 {
        files.write(file, chunk << 20, &[7; 4096], Stability::Unstable).unwrap();
    }
    files.resize(file, 2500 << 20).unwrap();
    assert_eq!(files.attrs(file).unwrap().used_bytes, 2500 * 4096);
    server.assert_sound();
    files.unlink("huge");
    assert_eq!(server.describe(MAIN).unwrap().used_bytes, used);
    assert_eq!(server.block_bytes("main"), 0);
}

#[test]
fn copies_and_clones_share_blocks_until_they_differ() {
    let server = Server::new();
    let files = server.files(MAIN);
    let data = bytes(1, 4 * MIB + 100);
    let (source, target) = (files.put("source", &data), files.make("target", FILE).unwrap());
    let range =
        |at, length| CopyRange { source, source_offset: at, target, target_offset: at, length };
    assert_eq!(files.copy(range(0, data.len() as u64)).unwrap().count, 4 * MIB as u64);
    assert_eq!(files.copy(range(4 * MIB as u64, 100)).unwrap().count, 100);
    assert_eq!(files.clone_range(range(1, 4096)), Err(Error::Invalid));
    assert_eq!(server.block_bytes("main") / MIB, 4);
    files.put("source", &bytes(2, MIB));
    files.unlink("source");
    assert_eq!(server.block_bytes("main") / MIB, 4);
    assert!(files.get("target") == data);
}

#[test]
fn a_reservation_is_charged_and_reads_as_zeros() {
    let server = Server::new();
    let files = server.files(MAIN);
    server.set_quota(MAIN, Some(GIB)).unwrap();
    let file = files.put("file", b"kept");
    assert_eq!(files.allocate(file, 4096, GIB), Err(Error::Quota));
    assert_eq!(files.attrs(file).unwrap().size_bytes, 4);
    files.allocate(file, 0, GIB / 2).unwrap();
    server.set_quota(MAIN, Some(1)).unwrap();
    files.write(file, 8192, &bytes(1, MIB), Stability::File).unwrap();
    assert_eq!(files.read(file, 0, 6).unwrap().data, &b"kept\0\0"[..]);
    assert_eq!(files.attrs(file).unwrap().used_bytes.next_multiple_of(4096), GIB / 2);
}

#[test]
fn extended_attributes_follow_their_modes_and_limits() {
    let server = Server::new();
    let files = server.files(MAIN);
    let file = files.make("file", FILE).unwrap();
    let set =
        |key: &[u8], length, mode| files.set_xattr(file, key, &vec![1; length], mode).map(drop);
    assert_eq!(set(b"k", 0, XattrMode::Replace), Err(Error::NoXattr));
    assert_eq!(set(b"k", 0, XattrMode::Create), Ok(()));
    assert_eq!(set(b"k", 1, XattrMode::Create), Err(Error::Exists));
    assert_eq!(files.xattr(file, b"k"), Ok(Vec::new()));
    assert_eq!(set(b"k", 65_537, XattrMode::Either), Err(Error::XattrTooLarge));
    assert_eq!(set(&[b'k'; 251], 1, XattrMode::Either), Err(Error::NameTooLong));
    let mut many = (1..20).map(|key| set(&[key], 65_536, XattrMode::Either));
    assert_eq!(many.find(Result::is_err), Some(Err(Error::XattrTooLarge)));
    files.unlink("file");
    server.assert_sound();
}

#[test]
fn a_listing_that_is_resumed_amid_changes_has_each_lasting_name_once() {
    let server = Server::new();
    let files = server.files(MAIN);
    let file = files.make("0", FILE).unwrap();
    let add = |number: usize| files.link(file, files.root(), &name(&number.to_string())).unwrap();
    (1..700).for_each(|number| assert!(add(number).atomic));
    let (mut seen, mut after) = (BTreeSet::new(), Cookie::START);
    for round in 700.. {
        let (start, goal) = (after, seen.len() + 37);
        let mut visit = |entry: Entry| {
            assert!(entry.cookie > after && seen.insert(entry.name));
            after = entry.cookie;
            if seen.len() == goal { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        if files.list(files.root(), start, false, &mut visit).unwrap().is_continue() {
            break;
        }
        add(round);
        files.unlink(&(round - 700).to_string());
        if round % 5 == 0 {
            server.tidy().unwrap();
        }
    }
    assert!((50..700).all(|number: usize| seen.contains(&name(&number.to_string()))));
}

#[test]
fn a_chmod_that_would_overfill_an_acl_changes_nothing_and_does_not_blame_the_disk() {
    let mut stored = (Acl::ENTRIES_MAX as u32).to_be_bytes().to_vec();
    for uid in (1000..).take(Acl::ENTRIES_MAX) {
        // Allows, has no flags, and has a name of four digits.
        stored.extend([0, 0, right::READ, 4].map(u32::to_be_bytes).concat());
        stored.extend(format!("{uid}").bytes());
    }
    let server = Server::new();
    let files = server.files(MAIN);
    let (file, acl) = (files.put("file", b"data"), Some(Acl::from_stored(&stored).unwrap()));
    files.set_attrs(file, &AttrChanges { acl, ..Default::default() }).unwrap();

    let before = files.picture();
    let chmod = AttrChanges { mode: Some(0o640), ..Default::default() };
    assert_eq!(files.set_attrs(file, &chmod), Err(Error::TooLarge));
    assert_eq!(files.picture(), before);
}
