//! No handle, name or symbolic link leads out of an export.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};

use integration::wire::{Open, bytes, fattr};
use nfs4_proto::*;

use crate::rig::*;

#[test]
fn a_handle_that_was_not_given_out_is_refused() {
    let (rig, stranger) = (Rig::start(), Rig::start());
    let (mut client, root) = rig.mount(0);
    let file = client.lookup(&root, "file").unwrap();
    let flipped = (0..file.len() * 8).map(|bit| {
        let mut handle = file.to_vec();
        handle[bit / 8] ^= 1 << (bit % 8);
        handle
    });
    let truncated = (0..file.len()).map(|length| file[..length].to_vec());
    let others = [
        [&file[..], &[0]].concat(),
        [&root[..32], &file[32..]].concat(),
        stranger.mount(0).1.to_vec(),
    ];
    for handle in flipped.chain(truncated).chain(others) {
        let status = client.on(&bytes(&handle), []).status;
        assert!(matches!(status, Status::Badhandle | Status::Stale), "{status:?} for {handle:x?}");
    }
    assert_fails(client.on(&bytes([0; 129]), []).ok(), Status::Badxdr);
}

#[test]
fn a_handle_goes_stale_when_its_object_leaves_the_export() {
    let rig = Rig::start();
    let (mut client, root) = rig.mount(1);
    let dir = client.lookup(&root, "dir").unwrap();
    client.list(&dir, AttrSet::EMPTY).unwrap();
    fs::rename(rig.path("dir"), rig.scratch.join("dir")).unwrap();
    fs::write(rig.scratch.join("dir/secret"), "secret").unwrap();
    assert_cases(
        &mut client,
        &dir,
        [
            ("down", vec![lookup("secret")], Status::Stale),
            ("up", vec![Op::Lookupp], Status::Stale),
            ("create", vec![create("new", CreateType::Directory)], Status::Stale),
        ],
    );
}

#[test]
fn a_name_is_one_component_in_every_operation() {
    let rig = Rig::start();
    fs::write(rig.scratch.join("secret"), "secret").unwrap();
    let absolute = rig.scratch.join("secret");
    let (mut client, root) = rig.mount(1);
    for (name, expected) in [
        (&b""[..], Status::Inval),
        (b".", Status::Badname),
        (b"..", Status::Badname),
        (b"../secret", Status::Badname),
        (absolute.as_os_str().as_bytes(), Status::Badname),
        (b"dir/", Status::Badname),
        (b"file\0x", Status::Badname),
        (&[b'x'; 256], Status::Nametoolong),
    ] {
        let link = vec![lookup("file"), Op::Savefh, Op::Putfh(root.clone()), Op::Link(bytes(name))];
        assert_fails(client.open(&root, name, Open::create(0o644)), expected);
        assert_cases(
            &mut client,
            &root,
            [
                ("lookup", vec![lookup(name)], expected),
                ("secinfo", vec![Op::Secinfo(bytes(name))], expected),
                ("create", vec![create(name, CreateType::Directory)], expected),
                ("remove", vec![remove(name)], expected),
                ("rename from", vec![Op::Savefh, rename(name, "new")], expected),
                ("rename to", vec![Op::Savefh, rename("file", name)], expected),
                ("link", link, expected),
            ],
        );
    }
}

#[test]
fn a_name_is_bytes() {
    let rig = Rig::start();
    let (mut client, root) = rig.mount(0);
    let dir = client.lookup(&root, "dir").unwrap();
    for name in [&b"\xc0\xc1"[..], b"...", b"a\nb", b"\\", &[0xff; 255]] {
        client.open(&dir, name, Open::create(0o644)).unwrap();
        assert!(rig.path("dir").join(std::ffi::OsStr::from_bytes(name)).exists());
        assert_eq!(client.list(&dir, AttrSet::EMPTY).unwrap()[0].name, name);
        client.remove(&dir, name).unwrap();
    }
}

#[test]
fn dot_dot_from_an_export_is_the_cell() {
    on_every_version(|_, client, root| {
        assert_eq!(
            client.on(root, [Op::Lookupp, Op::Getfh]).handle(),
            client.lookup_path("/local")
        );
        assert_fails(client.compound(vec![Op::Putrootfh, Op::Lookupp]).ok(), Status::Noent);
    });
}

#[test]
#[ignore = "needs root"]
fn a_symbolic_link_is_never_followed() {
    let rig = Rig::start();
    let secret = rig.scratch.join("secret");
    fs::write(&secret, "secret").unwrap();
    for (target, name) in [("../secret", "to file"), ("..", "to dir"), ("../absent", "dangling")] {
        symlink(target, rig.path(name)).unwrap();
    }
    let stamp = || {
        fs::metadata(&secret)
            .map(|m| (m.ctime(), m.ctime_nsec(), m.mode(), m.uid(), m.nlink()))
            .unwrap()
    };
    let before = stamp();
    let (mut client, root) = rig.mount(2);
    let on_link = |op| vec![lookup("to file"), op];
    let xattr = SetxattrArgs { how: SetxattrHow::Either, key: bytes("k"), value: bytes("v") };
    let link =
        vec![lookup("to file"), Op::Savefh, Op::Putfh(root.clone()), Op::Link(bytes("second"))];
    assert_cases(
        &mut client,
        &root,
        [
            ("lookup", vec![lookup("to dir"), lookup("secret")], Status::Symlink),
            ("list", vec![lookup("to dir"), readdir(0, 4096, &[])], Status::Notdir),
            ("create", vec![lookup("to dir"), create("new", CreateType::Fifo)], Status::Notdir),
            ("read", on_link(read(0, 9)), Status::Symlink),
            ("write", on_link(write(0, "x")), Status::Symlink),
            ("truncate", on_link(setattr(fattr(&[(Attr::Size, &0_u64)]))), Status::Inval),
            ("set an xattr", on_link(Op::Setxattr(xattr)), Status::Perm),
            ("chmod", on_link(setattr(fattr(&[(Attr::Mode, &0o777_u32)]))), Status::Ok),
            ("chown", on_link(setattr(fattr(&[(Attr::Owner, &"7")]))), Status::Ok),
            (
                "touch",
                on_link(setattr(fattr(&[(Attr::TimeModifySet, &SetTime::ServerTime)]))),
                Status::Ok,
            ),
            ("link", link, Status::Ok),
        ],
    );
    let create = Some(CreateHow::Unchecked(fattr(&[(Attr::Size, &0_u64)])));
    for name in ["to file", "dangling"] {
        assert_fails(
            client.open(&root, name, Open { create: create.clone(), ..Open::BOTH }),
            Status::Symlink,
        );
    }
    assert_eq!((stamp(), fs::read(&secret).unwrap()), (before, b"secret".to_vec()));
    assert!(!rig.scratch.join("absent").exists());
}

#[test]
fn a_directory_that_is_swapped_for_a_link_is_not_followed() {
    let rig = Rig::start();
    let (mut client, root) = rig.mount(1);
    let dir = client.lookup(&root, "dir").unwrap();
    let file = client.open(&dir, "secret", Open::create(0o644)).unwrap();
    client.close(file.clone()).unwrap();
    fs::write(rig.scratch.join("secret"), "secret").unwrap();
    fs::rename(rig.path("dir"), rig.path("moved")).unwrap();
    symlink("..", rig.path("dir")).unwrap();
    assert_eq!(client.lookup(&dir, "secret"), Ok(file.handle.clone()));
    assert_eq!(client.on(&file.handle, [read(0, 9)]).read().unwrap().data, "");
}
