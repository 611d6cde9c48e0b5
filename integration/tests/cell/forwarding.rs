//! `redirect=forward`, where a kernel cannot be made to look.

use integration::Cell;
use integration::wire::{Client, Open, WHOLE_FILE, walk};
use nfs4_proto::{Attr, AttrSet, Op, OpResult, Status, TestStateidRes};

use crate::{listing, locations, put};

fn forwarding() -> Cell {
    let cell = Cell::new(2);
    cell["a"].admin().run("create far --on b --at /far");
    cell["a"].admin().run("set far redirect=forward");
    cell
}

#[test]
fn the_holder_applies_the_filesets_rules_to_the_callers_own_address_and_identity() {
    let cell = forwarding();
    let host = cell.network.host("client");
    let mut client = host.enter(|| Client::connect_reserved(cell["a"].daemon.address(), 1));
    client.establish().unwrap();
    let root = client.lookup_path("/example/far").unwrap();
    client.set_user(1000, 50, &[]);
    let made = client.mkdir(&root, "mine").unwrap();
    let attrs = client.getattr(&made).unwrap();
    assert_eq!((attrs.owner(), attrs.group()), ("1000".into(), "50".into()));
    client.set_user(1001, 50, &[]);
    assert_eq!(client.mkdir(&made, "theirs"), Err(Status::Access));

    client.set_user(0, 0, &[]);
    let (servers, own) = ("allow=192.0.2.0/30(no_root_squash)", host.ipv4());
    for (rule, outcome) in [
        (format!("allow={own}/32"), Status::Access),
        (format!("allow={own}(ro,no_root_squash)"), Status::Rofs),
        (format!("allow={own}(no_root_squash)"), Status::Ok),
    ] {
        cell["a"].admin().run(&format!("set far {servers} {rule}"));
        assert_eq!(client.mkdir(&made, "by root").err().unwrap_or(Status::Ok), outcome, "{rule}");
    }
    cell["a"].admin().run(&format!(
        "set far allow={} allow={}",
        cell["a"].host.ipv4(),
        cell["b"].host.ipv4()
    ));
    assert_eq!(client.getattr(&made).err(), Some(Status::Access));
}

#[test]
fn one_compound_may_go_back_and_forth() {
    let cell = forwarding();
    cell["a"].admin().run("create near --on a --at /far/near");
    cell["a"].admin().run("set near redirect=forward");
    let mut client = cell["a"].wire_client();
    let [far, near] =
        ["/example/far", "/example/far/near"].map(|it| client.lookup_path(it).unwrap());
    put(&mut client, &near, "f", "");
    let ops = [
        walk("/example/far"),
        vec![Op::Savefh],
        walk("/example/far/near/f"),
        vec![Op::Restorefh, Op::Getfh],
    ];
    assert_eq!(client.compound(ops.concat()).handle(), Ok(far.clone()));
    assert_eq!(client.rename((&near, "f"), (&far, "g")), Err(Status::Xdev));
    assert_eq!(client.rename((&far, "f"), (&near, "g")), Err(Status::Xdev));

    let top = client.lookup_path("/example").unwrap();
    let entries = client.list(&top, AttrSet::of(&[Attr::Filehandle, Attr::Mode])).unwrap();
    assert_eq!(entries[0].attrs.handle(), far);
    assert_eq!(listing(&mut client, "/example/far"), "near");
    assert_eq!(
        locations(&cell["a"], "/example/far").unwrap(),
        [cell["a"].source("/example/.filesets/far")]
    );
}

#[test]
fn stateids_are_known_at_the_front_and_a_retry_runs_once() {
    let cell = forwarding();
    let mut client = cell["a"].wire_client();
    let root = client.lookup_path("/example/far").unwrap();
    let mut file = client.open(&root, "f", Open::create(0o644)).unwrap();
    client.lock(&mut file, WHOLE_FILE).unwrap();
    let lock = file.lock_stateid.unwrap();
    let test = |client: &mut Client| client.compound(vec![Op::TestStateid(vec![lock])]).results;
    let tested = |status| [OpResult::TestStateid(TestStateidRes::Ok(vec![status]))];
    assert_eq!(test(&mut client), tested(Status::Ok));
    assert_eq!(client.compound(vec![Op::FreeStateid(lock)]).status, Status::LocksHeld);
    assert_eq!(cell["a"].wire_client().read(&file, 0, 1).err(), Some(Status::BadStateid));
    client.unlock(&mut file, WHOLE_FILE).unwrap();
    assert_eq!(
        client.compound(vec![Op::FreeStateid(file.lock_stateid.unwrap())]).status,
        Status::Ok
    );
    assert_eq!(test(&mut client), tested(Status::BadStateid));

    for mut client in [0, 1].map(|minor_version| cell["a"].wire_client_of(minor_version)) {
        client.mkdir(&root, "once").and_then(|_| client.remove(&root, "once")).unwrap();
        assert_eq!(client.resend().status, Status::Ok);
    }
}

/// As Linux sends them while it changes servers.
#[test]
fn a_request_with_the_old_servers_session_is_answered_also_after_that_has_restarted() {
    let mut cell = Cell::new(2);
    cell["a"].admin().run("create data --on a --at /data");
    let root = cell["a"].wire_client().lookup_path("/example/data").unwrap();
    cell["b"].wire_client().getattr(&root).unwrap();
    cell["a"].daemon.restart();
    cell["a"].admin().run("migrate data b");
    let mut client = cell["a"].wire_client();
    client.getattr(&root).unwrap();
    let b = cell["b"].daemon.address();
    client.reconnect(
        cell["a"].host.enter(|| integration::wire::connect_from_reserved_port(b).unwrap()),
    );
    client.getattr(&root).unwrap();
}
