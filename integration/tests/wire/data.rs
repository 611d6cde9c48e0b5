//! The operations on file data and extended attributes, at their edges.

use std::fs;
use std::os::unix::fs::MetadataExt;

use integration::wire::{ANONYMOUS_STATEID, bytes};
use nfs4_proto::*;

use crate::rig::*;

const MIB: usize = 1 << 20;
const STATEID: Stateid = ANONYMOUS_STATEID;

#[test]
fn read_is_short_at_the_end_and_at_the_limit() {
    on_every_version(|rig, client, root| {
        fs::write(rig.path("large"), vec![1; 2 * MIB]).unwrap();
        for (name, offset, count, expected) in [
            ("file", 0, 0, (0, false)),
            ("file", 4, 4, (4, true)),
            ("file", 8, 1, (0, true)),
            ("file", i64::MAX as u64, 9, (0, true)),
            ("file", u64::MAX, u32::MAX, (0, true)),
            ("large", 0, u32::MAX, (MIB, false)),
        ] {
            let got = client.on(root, [lookup(name), read(offset, count)]).read().unwrap();
            assert_eq!((got.data.len(), got.eof), expected, "{count} at {offset} of {name}");
        }
    });
}

#[test]
fn write_and_commit_refuse_ranges_that_no_file_has() {
    on_every_version(|rig, client, root| {
        let commit = Op::Commit(CommitArgs { offset: u64::MAX, count: 2 });
        assert_cases(
            client,
            root,
            [
                ("nothing, far out", vec![lookup("file"), write(1 << 30, "")], Status::Ok),
                (
                    "past the largest size",
                    vec![lookup("file"), write(i64::MAX as u64, "x")],
                    Status::Fbig,
                ),
                ("wrapping", vec![lookup("file"), write(u64::MAX, "xx")], Status::Inval),
                ("a directory", vec![write(0, "x")], Status::Isdir),
                ("wrapping commit", vec![lookup("file"), commit], Status::Inval),
            ],
        );
        assert_eq!(rig.contents("file"), b"contents");
    });
}

/// Within the current file.
fn copy(source_offset: u64, target_offset: u64, count: u64) -> Vec<Op> {
    let (source_stateid, target_stateid) = (STATEID, STATEID);
    let range = CloneArgs { source_stateid, target_stateid, source_offset, target_offset, count };
    let args = CopyArgs { range, consecutive: true, synchronous: true, source_servers: vec![] };
    vec![Op::Savefh, Op::Copy(args)]
}

#[test]
fn only_a_copy_that_is_made_clears_setuid() {
    let rig = Rig::start();
    chmod(&rig.path("file"), 0o4777);
    let (mut client, root) = rig.mount(2);
    let file = client.lookup(&root, "file").unwrap();
    let mode = || fs::metadata(rig.path("file")).unwrap().mode() & 0o7777;
    client.set_user(1000, 1000, &[]);
    assert_cases(&mut client, &file, [("overlapping", copy(0, 2, 4), Status::Inval)]);
    assert_eq!(mode(), 0o4777);
    assert_cases(&mut client, &file, [("apart", copy(0, 4, 4), Status::Ok)]);
    assert_eq!(mode(), 0o777);
}

#[test]
fn copy_stays_within_its_source() {
    let rig = Rig::start();
    let (mut client, root) = rig.mount(2);
    let file = client.lookup(&root, "file").unwrap();
    assert_cases(
        &mut client,
        &file,
        [
            ("from beyond the end", copy(9, 20, 1), Status::Inval),
            ("overlapping", copy(0, 2, 4), Status::Inval),
            ("wrapping", copy(0, u64::MAX, 4), Status::Inval),
            ("from the very end", copy(8, 100, 0), Status::Ok),
            ("the rest", copy(4, 8, 0), Status::Ok),
            ("more than there is", copy(10, 12, u64::MAX), Status::Ok),
        ],
    );
    assert_eq!(rig.contents("file"), b"contentsentsts");
}

#[test]
fn the_sparse_operations_check_their_ranges() {
    let rig = Rig::start();
    let (mut client, root) = rig.mount(2);
    let file = client.lookup(&root, "file").unwrap();
    let space = |offset, length| SpaceArgs { stateid: STATEID, offset, length };
    let seek = |offset, what| vec![Op::Seek(SeekArgs { stateid: STATEID, offset, what })];
    let read_plus = Op::ReadPlus(ReadArgs { stateid: STATEID, offset: u64::MAX, count: 9 });
    assert_cases(
        &mut client,
        &file,
        [
            ("allocate nothing", vec![Op::Allocate(space(0, 0))], Status::Inval),
            ("allocate wrapping", vec![Op::Allocate(space(u64::MAX, 2))], Status::Inval),
            ("deallocate past the end", vec![Op::Deallocate(space(4, 100))], Status::Ok),
            ("seek data at the end", seek(8, ContentType::Data), Status::Nxio),
            ("seek a hole far out", seek(u64::MAX, ContentType::Hole), Status::Nxio),
            ("read far out", vec![read_plus], Status::Ok),
        ],
    );
    assert_eq!(rig.contents("file"), b"cont\0\0\0\0");
}

#[test]
fn extended_attributes_are_checked_and_listed_in_pages() {
    let rig = Rig::start();
    let (mut client, root) = rig.mount(2);
    let file = client.lookup(&root, "file").unwrap();
    let set = |how, key: &str, size| {
        vec![Op::Setxattr(SetxattrArgs { how, key: bytes(key), value: bytes(vec![1; size]) })]
    };
    let list = |cookie, max_count| vec![Op::Listxattrs(ListxattrsArgs { cookie, max_count })];
    assert_cases(
        &mut client,
        &file,
        [
            ("create", set(SetxattrHow::Create, "b", 1), Status::Ok),
            ("create again", set(SetxattrHow::Create, "b", 1), Status::Exist),
            ("replace nothing", set(SetxattrHow::Replace, "a", 1), Status::Noxattr),
            ("empty value", set(SetxattrHow::Either, "a", 0), Status::Ok),
            ("huge value", set(SetxattrHow::Either, "c", MIB / 2), Status::Xattr2big),
            ("key with a NUL", set(SetxattrHow::Either, "c\0d", 1), Status::Inval),
            ("long key", set(SetxattrHow::Either, &"k".repeat(251), 1), Status::Nametoolong),
            ("no room for a key", list(0, 20), Status::Toosmall),
            ("cookie past the end", list(3, 100), Status::BadCookie),
        ],
    );
    let first = client.on(&file, list(0, 24)).listxattrs().unwrap();
    let second = client.on(&file, list(first.cookie, 24)).listxattrs().unwrap();
    assert_eq!(
        [(first.keys, first.eof), (second.keys, second.eof)],
        [(vec![bytes("a")], false), (vec![bytes("b")], true)]
    );
}
