//! Where new filesets go, and directories in which `mkdir` makes one.

use integration::wire::Client;
use integration::{Cell, Network};
use nfs4_proto::Status;

#[test]
fn a_new_fileset_goes_where_the_policy_says() {
    let cell = Cell::new(3);
    let admin = cell["c"].admin();
    let create = |names: &str| {
        let holders = names.split(' ').map(|name| {
            admin.run(&format!("create {name} --at /{}", name.replace('.', "/")));
            admin.holders(name)
        });
        Vec::from_iter(holders).join(" ")
    };
    admin.run("create first --on a");
    assert_eq!(create("one two three"), "b c a");
    admin.run("policy set placement=parent");
    assert_eq!(create("one.x one.y"), "b b");
    admin.run("policy set placement=round-robin");
    assert_eq!(create("r s t"), "c a b");
    admin.run("policy set placement=creator");
    assert_eq!(create("u v"), "c c");
    admin.refused("create w --pool fast", "no open server that answers has a usable pool fast");
    admin.run("server drain c");
    assert_ne!(create("y"), "c");
    admin.run("server set c closed=off");
    assert_eq!(create("z"), "c");
}

#[test]
fn a_wrong_setting_is_named_and_changes_nothing() {
    let cell = Cell::new(1);
    let admin = cell["a"].admin();
    let usual = admin.json("policy show");
    assert_eq!((&usual["balance"], &usual["placement"]), (&false.into(), &"spread".into()));
    for (setting, cause) in [
        ("speed=3", "the policy has no setting \"speed\""),
        ("placement=random", "write one of spread, round-robin, parent, creator"),
        ("goals=load,fun", "\"fun\""),
        ("window=late", "as in 22:00-06:00"),
        ("moves=0", "moves must be a number from 1 to 64"),
        ("limit=1", "limit must be 64K a second or more"),
        ("rest=soon", "cannot set rest"),
    ] {
        admin.refused(&format!("policy set balance=on {setting}"), cause);
    }
    assert_eq!(admin.json("policy show"), usual);
    admin.run("policy set window=22:00-6:00 limit=50M/s tolerance=25% goals=space,load");
    let shown = admin.run("policy show");
    assert!(
        ["22:00-06:00", "50.00 MiB/s", "25%", "space,load"].iter().all(|it| shown.contains(it))
    );
    admin.run("policy set window= limit= tolerance= goals=");
    assert_eq!(admin.json("policy show"), usual);
}

#[test]
fn mkdir_makes_a_fileset_only_for_those_whom_the_mark_and_the_cell_allow() {
    let cell = Cell::new(2);
    let (admin, far) = (cell["a"].admin(), cell.network.host("far"));
    admin.run("create home.ann --on a --at /other");
    admin.refused("autocreate add /other/sub", "is a fileset, or is in one");
    admin.run("autocreate add /home --owner 0:50 --mode 775 --most 2 --placement creator");
    admin.refused("mount home.ann /home", "autocreate remove /home");
    admin.run(&format!("server set b site=west subnets={}/32", far.ipv4()));
    let mut client = far.enter(|| Client::connect_reserved(cell["a"].daemon.address(), 1));
    client.establish().unwrap();
    let home = client.lookup_path("/example/home").unwrap();
    let mut mkdir = |gid, name: &[u8]| {
        client.set_user(1000, gid, &[]);
        client.mkdir(&home, name).map(drop)
    };
    assert_eq!(mkdir(51, b"ann"), Err(Status::Access));
    assert_eq!(mkdir(50, b"a\nb"), Err(Status::Inval));
    assert_eq!(mkdir(50, b"ann"), Ok(()));
    assert_eq!(admin.holders("home.ann-2"), "b");
    assert_eq!(mkdir(50, b"ann"), Err(Status::Exist));

    // The cell's own directories admit whoever any fileset does.
    admin.run(&format!("set home.ann allow={}", Network::IPV4_SUBNET));
    admin.run(&format!("cell set allow={}", cell["a"].host.ipv4()));
    assert_eq!(mkdir(50, b"bob"), Err(Status::Access));
    admin.run(&format!("cell set allow={}(ro)", Network::IPV4_SUBNET));
    assert_eq!(mkdir(50, b"bob"), Err(Status::Rofs));
    admin.run(&format!("cell set allow={}", Network::IPV4_SUBNET));
    assert_eq!([mkdir(50, b"bob"), mkdir(50, b"cy")], [Ok(()), Err(Status::Dquot)]);
    assert_eq!(admin.json("autocreate list")[0]["filesets"], 2);
    admin.run("autocreate remove /home");
    assert_eq!(mkdir(50, b"cy"), Err(Status::Rofs));
    assert_eq!(admin.json("whereis /home/bob")["fileset"], "home.bob");
}
