//! Junctions to other servers. Nothing here follows one.

use integration::wire::{Client, Open, bytes};
use nfs4_proto::*;

use crate::rig::*;

/// Runs a scenario in the export, which has the junctions `far` and `dir/deep`.
fn with_junctions(scenario: impl Fn(&mut Client, &Filehandle)) {
    let [far, deep] =
        ["/data/far", "/data/dir/deep"].map(|at| format!("{at}=server://127.0.0.9:/cell/tree"));
    let rig = Rig::with(&["--allow", TRUSTING, "--refer", &far, "--refer", &deep]);
    for minor_version in MINOR_VERSIONS {
        let (mut client, root) = rig.mount(minor_version);
        scenario(&mut client, &root);
    }
    assert!(!rig.path("far").exists());
}

#[test]
fn a_junction_can_be_looked_up_and_then_only_asked_where_it_leads() {
    with_junctions(|client, root| {
        for op in [
            Op::Getfh,
            getattr(&[Attr::Size]),
            lookup("x"),
            Op::Lookupp,
            readdir(0, 4096, &[]),
            Op::Access(1),
        ] {
            let reply = client.on(root, [lookup("far"), op.clone()]);
            assert_eq!((reply.results.len(), reply.status), (3, Status::Moved), "{op:?}");
        }
        let given = [Attr::Fsid, Attr::FsLocations, Attr::MountedOnFileid];
        let asked = getattr(&[&given[..], &[Attr::Size]].concat());
        let attrs = client.on(root, [lookup("far"), asked]).attrs().unwrap();
        let place = FsLocation {
            servers: vec![bytes("127.0.0.9")],
            root_path: vec![bytes("cell"), bytes("tree")],
        };
        assert_eq!(attrs.mask(), AttrSet::of(&given));
        assert_eq!(attrs.fs_locations(), FsLocations { fs_root: vec![], locations: vec![place] });
        assert_ne!(attrs.fsid(), client.getattr(root).unwrap().fsid());
    });
}

#[test]
fn a_listing_marks_a_junction_as_moved() {
    with_junctions(|client, root| {
        let given = AttrSet::of(&[Attr::Fsid, Attr::RdattrError, Attr::MountedOnFileid]);
        let entries = client.list(root, given.with(Attr::Filehandle).with(Attr::Size)).unwrap();
        let attrs_of = |name: &str| &entries.iter().find(|entry| entry.name == name).unwrap().attrs;
        let (far, file) = (attrs_of("far"), attrs_of("file"));
        assert_eq!((far.mask(), far.rdattr_error()), (given, Status::Moved));
        assert_eq!((entries.len(), file.rdattr_error(), file.size()), (3, Status::Ok, 8));
        let asked = getattr(&[Attr::FsLocations, Attr::MountedOnFileid]);
        let looked_up = client.on(root, [lookup("far"), asked]).attrs().unwrap();
        assert_eq!(far.mounted_on_fileid(), looked_up.mounted_on_fileid());
        assert_fails(client.list(root, AttrSet::of(&[Attr::Size])), Status::Moved);
        let mut pages = Vec::new();
        client.list_pages(root, AttrSet::EMPTY, 50, |page| pages.push(page.len())).unwrap();
        assert_eq!(pages, [1, 1, 1]);
    });
}

#[test]
fn a_client_cannot_remove_rename_or_cover_a_junction() {
    with_junctions(|client, root| {
        assert_cases(
            client,
            root,
            [
                ("remove", vec![remove("far")], Status::Access),
                ("rename", vec![Op::Savefh, rename("far", "near")], Status::Access),
                ("rename onto", vec![Op::Savefh, rename("file", "far")], Status::Access),
                ("create", vec![create("far", CreateType::Directory)], Status::Exist),
                ("remove its parent", vec![remove("dir")], Status::Notempty),
                ("remove an export", vec![Op::Lookupp, remove("data")], Status::Rofs),
            ],
        );
        assert_fails(client.open(root, "far", Open::create(0o644)), Status::Exist);
    });
}
