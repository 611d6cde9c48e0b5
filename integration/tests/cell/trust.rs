//! What one host can do with another's handles and state.

use integration::wire::{Client, Open, WHOLE_FILE};
use integration::{Cell, Host};
use nfs4_proto::{CloseArgs, Op, Status};

fn client_on(host: &Host, cell: &Cell, minor_version: u32) -> Client {
    let address = cell["a"].daemon.address();
    let mut client = host.enter(|| Client::connect_reserved(address, minor_version));
    client.establish().unwrap();
    client
}

#[test]
fn another_hosts_session_id_and_stateids_are_of_no_use() {
    let cell = Cell::new(2);
    let hosts = ["owner", "thief"].map(|name| cell.network.host(name));
    for (fileset, minor_version) in [("a", 0), ("a", 1), ("b", 0), ("b", 1)] {
        let name = format!("{fileset}{minor_version}");
        cell["a"].admin().run(&format!("create {name} --on {fileset} --at /{name}"));
        cell["a"].admin().run(&format!("set {name} redirect=forward"));
        let [mut owner, mut thief] =
            hosts.each_ref().map(|host| client_on(host, &cell, minor_version));
        let root = owner.lookup_path(format!("/example/{name}")).unwrap();
        let mut file = owner.open(&root, "file", Open::create(0o666)).unwrap();
        owner.lock(&mut file, WHOLE_FILE).unwrap();

        assert!(thief.write(&file, 0, "stolen").is_err());
        for seqid in 0..5 {
            assert!(
                thief
                    .on(&file.handle, [Op::Close(CloseArgs { seqid, stateid: file.stateid })])
                    .ok()
                    .is_err()
            );
        }
        (thief.client_id, thief.session) = (owner.client_id, owner.session);
        let refusal = if minor_version == 0 { Status::StaleClientid } else { Status::Badsession };
        assert_eq!(thief.renew(), Err(refusal));
        owner.write(&file, 0, "mine").unwrap();
        owner.unlock(&mut file, WHOLE_FILE).unwrap();
    }
}

#[test]
fn a_new_rule_applies_at_once_to_every_handle_and_every_way_in() {
    let cell = Cell::new(2);
    let (admin, host) = (cell["a"].admin(), cell.network.host("client"));
    for command in [
        "create data --on a --at /data",
        "snapshot data@then",
        "create far --on b --at /far",
        "set far redirect=forward",
    ] {
        admin.run(command);
    }
    let mut client = client_on(&host, &cell, 1);
    let paths = ["data", ".filesets/data", "data/.snapshot", "data/.snapshot/then", "far"];
    let handles = paths.map(|path| client.lookup_path(format!("/example/{path}")).unwrap());
    for bit in 0..handles[0].len() * 8 {
        let mut changed = handles[0].to_vec();
        changed[bit / 8] ^= 1 << (bit % 8);
        assert!(matches!(
            client.getattr(&changed.into()).err(),
            Some(Status::Stale | Status::Badhandle)
        ));
    }

    ["data", "far"]
        .iter()
        .for_each(|name| _ = admin.run(&format!("set {name} allow=198.51.100.1")));
    admin.run("fork data@then fork --at /fork");
    admin.run("replica data ro --on a --at /ro");
    for handle in &handles {
        assert_eq!(client.getattr(handle).err(), Some(Status::Access));
    }
    for path in paths.into_iter().chain(["fork", "ro"]) {
        assert_eq!(client.lookup_path(format!("/example/{path}")), Err(Status::Access), "{path}");
    }
}
