//! The operations on directories and attributes.

use std::collections::BTreeSet;
use std::fs;

use integration::wire::{bytes, fattr};
use nfs4_proto::*;

use crate::rig::*;

#[test]
fn create_refuses_what_cannot_be_made() {
    let device = CreateType::CharDevice(Device { major: 1, minor: 3 });
    on_every_version(|_, client, root| {
        client.set_user(7, 7, &[]);
        assert_cases(
            client,
            root,
            [
                ("name in use", vec![create("file", CreateType::Directory)], Status::Exist),
                (
                    "regular file",
                    vec![create("new", CreateType::Other(FileType::Regular))],
                    Status::Badtype,
                ),
                ("empty link", vec![create("new", CreateType::Symlink(bytes("")))], Status::Inval),
                (
                    "long link",
                    vec![create("new", CreateType::Symlink(bytes([b'x'; 4096])))],
                    Status::Nametoolong,
                ),
                ("device", vec![create("new", device.clone())], Status::Perm),
                (
                    "in a file",
                    vec![lookup("file"), create("new", CreateType::Fifo)],
                    Status::Notdir,
                ),
                (
                    "in another's",
                    vec![lookup("dir"), create("new", CreateType::Fifo)],
                    Status::Access,
                ),
                (
                    "in the namespace",
                    vec![Op::Lookupp, create("new", CreateType::Fifo)],
                    Status::Rofs,
                ),
            ],
        );
    });
}

#[test]
fn rename_link_and_remove_refuse_what_posix_refuses() {
    on_every_version(|rig, client, root| {
        fs::create_dir_all(rig.path("full/inner")).unwrap();
        let (save, link) = (|| Op::Savefh, || Op::Link(bytes("new")));
        let back = || Op::Putfh(root.clone());
        assert_cases(
            client,
            root,
            [
                ("nothing saved", vec![rename("file", "new")], Status::Nofilehandle),
                ("missing", vec![save(), rename("missing", "new")], Status::Noent),
                ("file over directory", vec![save(), rename("file", "dir")], Status::Exist),
                ("over a full directory", vec![save(), rename("dir", "full")], Status::Notempty),
                ("into itself", vec![save(), lookup("dir"), rename("dir", "new")], Status::Inval),
                (
                    "out of the fileset",
                    vec![save(), Op::Lookupp, rename("file", "new")],
                    Status::Xdev,
                ),
                ("onto itself", vec![save(), rename("file", "file")], Status::Ok),
                ("link a directory", vec![lookup("dir"), save(), back(), link()], Status::Isdir),
                ("link outward", vec![lookup("file"), save(), Op::Putrootfh, link()], Status::Xdev),
                ("remove a full directory", vec![remove("full")], Status::Notempty),
            ],
        );
    });
}

#[test]
fn setattr_refuses_what_it_cannot_set() {
    let late = SetTime::ClientTime(Time { seconds: 0, nanos: 1_000_000_000 });
    on_every_version(|_, client, root| {
        let file = client.lookup(root, "file").unwrap();
        let set = |attr, value: &dyn xdr_codec::Encode| vec![setattr(fattr(&[(attr, value)]))];
        assert_cases(
            client,
            &file,
            [
                ("read-only attribute", set(Attr::Fileid, &1_u64), Status::Inval),
                ("unsupported attribute", set(Attr::Hidden, &true), Status::Attrnotsupp),
                ("short value", set(Attr::Size, &1_u32), Status::Badxdr),
                ("long value", set(Attr::Mode, &1_u64), Status::Badxdr),
                ("owner by name", set(Attr::Owner, &"ann@example.org"), Status::Badowner),
                ("the owner that chown ignores", set(Attr::Owner, &"4294967295"), Status::Badowner),
                ("a second of nanoseconds", set(Attr::TimeModifySet, &late), Status::Inval),
                ("huge size", set(Attr::Size, &u64::MAX), Status::Fbig),
            ],
        );
    });
}

#[test]
fn getattr_gives_every_attribute_that_it_claims() {
    const WRITE_ONLY: AttrSet =
        AttrSet::of(&[Attr::TimeAccessSet, Attr::TimeModifySet, Attr::ModeUmask]);
    on_every_version(|_, client, root| {
        let objects =
            [client.lookup_path("/").unwrap(), root.clone(), client.lookup(root, "file").unwrap()];
        for object in objects {
            let attrs = client.getattr_of(&object, AttrSet::ALL.difference(WRITE_ONLY)).unwrap();
            let claimed = AttrSet::from_words(&attrs.get::<Bitmap>(Attr::SupportedAttrs));
            assert_eq!((attrs.mask(), attrs.handle()), (claimed.difference(WRITE_ONLY), object));
            assert!(claimed.contains(Attr::TimeAccessSet) && claimed.contains(Attr::TimeModifySet));
            assert_eq!(claimed.contains(Attr::ModeUmask), client.minor_version == 2);
            assert_eq!(claimed.contains(Attr::XattrSupport), client.minor_version == 2);
        }
        assert_fails(client.getattr_of(root, WRITE_ONLY), Status::Inval);
    });
}

#[test]
fn getattr_passes_over_attributes_that_have_no_meaning_yet() {
    on_every_version(|_, client, root| {
        let mut mask = vec![0; BITMAP_WORDS_MAX as usize];
        (mask[0], mask[BITMAP_WORDS_MAX as usize - 1]) = (1 << Attr::Type as u32, u32::MAX);
        let attrs = client.on(root, [Op::Getattr(mask)]).attrs().unwrap();
        assert_eq!(attrs.mask(), AttrSet::of(&[Attr::Type]));
    });
}

#[test]
fn readdir_keeps_to_its_limits() {
    on_every_version(|_, client, root| {
        assert_cases(
            client,
            root,
            [
                ("reserved cookie", vec![readdir(2, 4096, &[])], Status::BadCookie),
                ("last cookie", vec![readdir(u64::MAX, 4096, &[])], Status::Ok),
                ("no room for an entry", vec![readdir(0, 20, &[])], Status::Toosmall),
                ("endless room", vec![readdir(0, u32::MAX, &[])], Status::Ok),
                ("a file", vec![lookup("file"), readdir(0, 4096, &[])], Status::Notdir),
            ],
        );
    });
}

#[test]
fn a_listing_misses_nothing_while_its_entries_are_removed() {
    let rig = Rig::start();
    let (mut client, root) = rig.mount(2);
    let mut left = BTreeSet::from_iter((0..300).map(|number| number.to_string()));
    left.iter().for_each(|name| fs::write(rig.path("dir").join(name), "").unwrap());
    let dir = client.lookup(&root, "dir").unwrap();
    let listed = client.list_pages(&dir, AttrSet::EMPTY, 256, |page| {
        for name in page.iter().map(|entry| str::from_utf8(&entry.name).unwrap()) {
            assert!(left.remove(name), "{name} came twice");
            fs::remove_file(rig.path("dir").join(name)).unwrap();
        }
    });
    assert_eq!((listed, left), (Ok(()), BTreeSet::new()));
}

#[test]
fn an_acl_cannot_be_compared_where_it_cannot_be_read() {
    let rig = Rig::with(&["--allow", "127.0.0.1(insecure)"]);
    let ((mut client, root), acl) = (rig.mount(0), || fattr(&[(Attr::Acl, &0_u32)]));
    for op in [Op::Verify(acl()), Op::Nverify(acl())] {
        assert_fails(client.on(&root, [op]).ok(), Status::Attrnotsupp);
    }
}
