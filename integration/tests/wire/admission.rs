//! The `--allow` rules, for callers that a kernel would not be.

use std::net::Ipv4Addr;

use integration::wire::{Client, Open, WHOLE_FILE, connect_from, fattr};
use nfs4_proto::*;
use onc_rpc::Credential;

use crate::rig::*;

#[test]
#[ignore = "needs root"]
fn a_call_without_credentials_is_the_anonymous_user() {
    let rig = Rig::with(&["--allow", "127.0.0.1(insecure,no_root_squash,anonuid=77,anongid=88)"]);
    let (mut client, root) = rig.mount(1);
    client.rpc.set_credential(Credential::None);
    let file = client.open(&root, "new", Open::create(0o644)).unwrap();
    let attrs = client.getattr(&file.handle).unwrap();
    assert_eq!((attrs.owner(), attrs.group()), ("77".into(), "88".into()));
    assert_fails(
        client.on(&root, [lookup("dir"), create("new", CreateType::Fifo)]).ok(),
        Status::Access,
    );
}

#[test]
fn a_flavour_that_is_not_listed_may_only_ask_which_are() {
    let rig = Rig::with(&["--allow", "127.0.0.1(insecure,sec=sys)"]);
    for minor_version in MINOR_VERSIONS {
        let (mut client, root) = rig.mount(minor_version);
        client.rpc.set_credential(Credential::None);
        let ask = || Op::Secinfo("file".into());
        assert_fails(client.lookup_path(EXPORT), Status::Wrongsec);
        assert_fails(client.getattr(&root), Status::Wrongsec);
        assert_eq!(client.on(&root, [ask()]).secinfo(), Ok(vec![Secinfo::Sys]));
        assert_fails(client.on(&root, [ask(), remove("file")]).ok(), Status::Nofilehandle);
    }
    rig.daemon.wait_for_log("flavour; --allow '127.0.0.1(insecure)' would admit it");
}

#[test]
#[ignore = "needs root"]
fn the_default_rule_needs_a_reserved_port() {
    let rig = Rig::with(&[]);
    assert_fails(rig.connect(0).lookup_path(EXPORT), Status::Access);
    rig.daemon.wait_for_log("--allow '127.0.0.1(insecure)' would admit it");
    assert!(Client::connect_reserved(rig.daemon.address(), 0).lookup_path(EXPORT).is_ok());
}

#[test]
fn a_refused_host_can_neither_hold_state_nor_disturb_it() {
    let rig = Rig::with(&["--allow", "127.0.0.1(insecure)"]);
    for minor_version in MINOR_VERSIONS {
        let (mut client, root) = rig.mount(minor_version);
        let mut file = client.open(&root, "file", Open::BOTH).unwrap();
        let stream = connect_from((Ipv4Addr::new(127, 0, 0, 2), 0).into(), rig.daemon.address());
        let mut refused = Client::new(stream.unwrap(), minor_version);
        // As the admitted client after a reboot, this would end its state.
        refused.owner = ClientOwner { verifier: [2; 8], ..client.owner.clone() };
        assert_fails(refused.establish(), Status::Access);
        (refused.client_id, refused.session) = (client.client_id, client.session);
        assert_fails(refused.renew(), Status::Access);
        assert_fails(refused.close(file.clone()), Status::Access);
        assert_fails(refused.remove(&root, "file"), Status::Access);
        client.lock(&mut file, WHOLE_FILE).unwrap();
        client.close(file).unwrap();
    }
    rig.daemon.wait_for_log("--allow '127.0.0.2(insecure)' would admit it");
}

#[test]
fn a_read_only_rule_stops_every_update() {
    let rig = Rig::with(&["--allow", "127.0.0.1(insecure,no_root_squash,ro)"]);
    let (mut client, root) = rig.mount(2);
    let (stateid, on_file) = (integration::wire::ANONYMOUS_STATEID, |op| vec![lookup("file"), op]);
    let link = vec![lookup("file"), Op::Savefh, Op::Putfh(root.clone()), Op::Link("new".into())];
    assert_cases(
        &mut client,
        &root,
        [
            ("create", vec![create("new", CreateType::Directory)], Status::Rofs),
            ("remove", vec![remove("file")], Status::Rofs),
            ("rename", vec![Op::Savefh, rename("file", "new")], Status::Rofs),
            ("link", link, Status::Rofs),
            ("write", on_file(write(0, "x")), Status::Rofs),
            ("chmod", on_file(setattr(fattr(&[(Attr::Mode, &0_u32)]))), Status::Rofs),
            (
                "deallocate",
                on_file(Op::Deallocate(SpaceArgs { stateid, offset: 0, length: 1 })),
                Status::Rofs,
            ),
            ("remove an xattr", on_file(Op::Removexattr("key".into())), Status::Rofs),
        ],
    );
    let truncating =
        Open { create: Some(CreateHow::Unchecked(fattr(&[(Attr::Size, &0_u64)]))), ..Open::READ };
    for (name, how) in [("file", Open::WRITE), ("file", truncating), ("new", Open::create(0o644))] {
        assert_fails(client.open(&root, name, how), Status::Rofs);
    }
}
