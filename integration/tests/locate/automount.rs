//! The global name: the records that a cell publishes, and the map entry that a client makes of them.

use std::fs;
use std::process::Command;

use integration::{Daemon, Network, Scratch, Signal, output_of};
use locate::{LocateError, ZoneServer, automount_entry_with, zone_records};

use crate::rig::{Rig, assert_unavailable, settings};

const ROOT: &str = "srv-host=_nfs-domainroot._tcp.example.test";

fn entry(rig: &Rig, domain: &str) -> Result<String, LocateError> {
    rig.host.enter(|| automount_entry_with(domain, settings(&rig.dns)))
}

/// A server that is in DNS as `NAME.example.test`, once the line that is returned is.
fn server(rig: &Rig, name: &str) -> (Daemon, String) {
    let host = rig.network.host(name);
    (
        Daemon::on(&host).allow(Network::IPV4_SUBNET).start(),
        format!("host-record={name}.example.test,{}", host.ipv4()),
    )
}

#[test]
fn the_best_server_that_answers_is_chosen() {
    let mut rig = Rig::new(&[]);
    let ((mut a, a_record), (mut b, b_record)) = (server(&rig, "a"), server(&rig, "b"));
    rig.dns.restart(&[
        &a_record,
        &b_record,
        "host-record=absent.example.test,192.0.2.201",
        &format!("{ROOT},b.example.test,2049,3"),
        &format!("{ROOT},a.example.test,2049,2"),
        &format!("{ROOT},a.example.test,2048,1"),
        &format!("{ROOT},absent.example.test,2049,0"),
        &format!("{ROOT},unknown.example.test,2049,0"),
    ]);
    let on = |name| Ok(format!("-fstype=nfs4 {name}.example.test:/.domainroot/example.test"));
    assert_eq!(entry(&rig, "Example.Test"), on("a"));
    a.signal(Signal::STOP);
    assert_eq!(entry(&rig, "example.test"), on("b"));
    b.kill();
    assert_unavailable(entry(&rig, "example.test"), "no server of example.test answers");
}

#[test]
fn clients_are_spread_by_weight() {
    let mut rig = Rig::new(&[]);
    let (_daemon, a_record) = server(&rig, "a");
    let (heavy, light) =
        (format!("{ROOT},a.example.test,2049,0,4"), format!("{ROOT},b.example.test,2049,0,1"));
    rig.dns.restart(&[&a_record, &a_record.replace("=a.", "=b."), &heavy, &light]);
    let count = (0..200).filter(|_| entry(&rig, "example.test").unwrap().contains(" a.")).count();
    // Six standard deviations either way.
    assert!((126..=194).contains(&count), "{count} of 200");
}

#[test]
fn the_port_is_passed_on_and_a_dead_address_is_not() {
    let mut rig = Rig::new(&[]);
    let host = rig.network.host("a");
    let listen = format!("{}:12049", host.ipv4());
    let daemon = Daemon::on(&host).allow(Network::IPV4_SUBNET).without_listen();
    let _daemon = daemon.args(["--listen", &listen]).start();
    rig.dns.restart(&[
        &format!("{ROOT},a.example.test,12049"),
        &format!("host-record=a.example.test,{},{}", host.ipv4(), host.ipv6()),
    ]);
    let expected = format!("-fstype=nfs4,port=12049 {}:/.domainroot/example.test", host.ipv4());
    assert_eq!(entry(&rig, "example.test"), Ok(expected));
}

#[test]
fn the_papers_name_counts_only_where_the_standard_one_is_absent() {
    let mut rig = Rig::new(&[]);
    let (_daemon, a_record) = server(&rig, "a");
    rig.dns.restart(&[
        &a_record,
        &format!("{ROOT},a.example.test,2049"),
        "srv-host=nfs.example.test,a.example.test,2049",
        "srv-host=nfs.older.test,a.example.test,2049",
        "srv-host=_nfs-domainroot._tcp.closed.test",
        "srv-host=nfs.closed.test,a.example.test,2049",
    ]);
    assert!(entry(&rig, "example.test").unwrap().ends_with(":/.domainroot/example.test"));
    assert_eq!(entry(&rig, "older.test").unwrap(), "-fstype=nfs4 a.example.test:/");
    for domain in ["closed.test", "unknown.test"] {
        assert!(matches!(entry(&rig, domain), Err(LocateError::NotFound(_))), "{domain}");
    }
}

#[test]
fn a_target_cannot_add_mount_options() {
    // An SRV record for port 2049 of `a,suid.test`, which `srv-host` has no way to write.
    let rig = Rig::new(&["dns-rr=nfs.example.test,33,00000000080106612c73756964047465737400"]);
    assert!(matches!(entry(&rig, "example.test"), Err(LocateError::Unusable(_))));
}

#[test]
fn bind_loads_the_zone_records() {
    let servers = [
        ("a", "192.0.2.1", 2049),
        ("a", "2001:db8::1", 2049),
        ("A", "127.0.0.1", 2049),
        ("My_Server; é", "192.0.2.3", 12049),
        ("b", "NFS.other.test", 2049),
    ]
    .map(|(name, host, port)| ZoneServer {
        name: name.parse().unwrap(),
        host: host.parse().unwrap(),
        port,
    });
    let dir = Scratch::new();
    let head = "$TTL 60\n@ SOA ns.other.test. root 1 1h 1h 1w 60\n@ NS ns.other.test.\n";
    let records = zone_records(&"example.test".parse().unwrap(), &servers);
    fs::write(dir.join("zone"), format!("{head}{records}")).unwrap();
    // `-i local` looks up nothing outside the zone.
    let options = ["-i", "local", "-k", "fail", "-q", "-D", "example.test"];
    let dump = output_of(Command::new("named-checkzone").args(options).arg(dir.join("zone")));
    let tidy = |line: &str| Vec::from_iter(line.split_whitespace()).join(" ");
    let mut loaded = Vec::from_iter(dump.lines().map(tidy).filter(|line| line.contains(" 300 ")));
    loaded.sort();
    let expected = [
        "_nfs-domainroot._tcp.example.test. 300 IN SRV 0 1 12049 my-server.nfs.example.test.",
        "_nfs-domainroot._tcp.example.test. 300 IN SRV 0 1 2049 a-2.nfs.example.test.",
        "_nfs-domainroot._tcp.example.test. 300 IN SRV 0 1 2049 a.nfs.example.test.",
        "_nfs-domainroot._tcp.example.test. 300 IN SRV 0 1 2049 nfs.other.test.",
        "a-2.nfs.example.test. 300 IN A 127.0.0.1",
        "a.nfs.example.test. 300 IN A 192.0.2.1",
        "a.nfs.example.test. 300 IN AAAA 2001:db8::1",
        "my-server.nfs.example.test. 300 IN A 192.0.2.3",
    ];
    assert_eq!(loaded, expected);
}
