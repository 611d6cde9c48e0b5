//! `doctor`, on cells that have been set up wrongly.

use integration::{Admin, Cell, Disk, Dnsmasq, Network, output_of, wait_until};
use serde_json::Value;

/// A line for each finding: the check, the problem and the remedy.
fn findings(admin: &Admin, domain: &str) -> String {
    let output = admin.attempt(&format!("--json doctor {domain}"));
    let (checks, mut lines) =
        (serde_json::from_slice::<Vec<Value>>(&output.stdout).unwrap(), String::new());
    for check in &checks {
        for found in check["findings"].as_array().unwrap() {
            let parts = [&check["name"], &found["problem"], &found["remedy"]];
            lines += &(parts.map(|it| it.as_str().unwrap()).join(" | ") + "\n");
        }
    }
    assert_eq!(output.status.success(), lines.is_empty());
    lines
}

#[track_caller]
fn assert_finds(found: &str, expected: &[&str]) {
    assert!(expected.iter().all(|it| found.contains(it)), "{found}");
}

#[test]
fn it_names_blocked_ports_unusable_addresses_and_rules_and_a_dead_server() {
    let mut cell = Cell::new(3);
    let admin = cell["a"].admin();
    cell.wait_until_healthy();
    assert_eq!(findings(&admin, "").lines().find(|it| !it.starts_with("pools")), None);

    output_of(cell["b"].host.command("nft").arg(
        "add table ip f; add chain ip f in { type filter hook input priority 0; }; add rule ip f in tcp dport 2049 reject",
    ));
    cell.grow(|daemon| daemon.args(["--advertise", "127.0.0.1"]));
    admin.run("create data --on a");
    admin.run("set data allow=192.0.2.7(xprtsec=tls) allow=192.0.2.8(sec=krb5)");
    cell.network.partition(cell["b"].host.port(), cell["c"].host.port());
    wait_until("the cut is found", || findings(&admin, "").contains("peers | b cannot reach c"));
    cell["c"].daemon.kill();
    assert_finds(
        &findings(&admin, ""),
        &[
            "peers | a cannot reach c: ",
            "let TCP through to 192.0.2.3:2050",
            "nfs | b is up, but a gets no answer to NFS at 192.0.2.2:2049",
            "d goes by 127.0.0.1, which other machines cannot use | restart d with an --advertise",
            "the rule 192.0.2.7(xprtsec=tls) admits nobody at a | restart a with --tls-cert",
            "the rule 192.0.2.8(sec=krb5) admits nobody at a: ",
        ],
    );
}

#[test]
fn it_names_a_wrong_clock_a_missing_capability_a_full_pool_and_stale_records() {
    let (mut cell, disk) = (Cell::on(Network::new(), 0, |it| it), Disk::tmpfs(64));
    let servers = [
        "srv-host=_nfs-domainroot._tcp.example.test,old.example.test,2049",
        "host-record=old.example.test,192.0.2.99",
    ];
    let dns = Dnsmasq::start(&cell.network.host("dns"), &servers);
    cell.grow(|daemon| daemon.resolving_with(&dns));
    cell.grow(|daemon| daemon.user(1000));
    cell.grow(|daemon| {
        daemon.under([
            "env",
            "FAKETIME=+60s",
            "FAKETIME_DONT_FAKE_MONOTONIC=1",
            "LD_PRELOAD=/usr/$LIB/faketime/libfaketimeMT.so.1",
        ])
    });
    let admin = cell["a"].admin();
    admin.run(&format!("address add {}/24 --on a", Network::SPARE_IPV4));
    admin.run(&format!("pool add small {}/pool --on a", disk.path().display()));
    integration::run_in(disk.path(), "cat /dev/zero >filler 2>/dev/null || true");
    assert_finds(
        &findings(&admin, "example.test"),
        &[
            "s ahead of that of a | run an NTP client",
            "capabilities | b cannot hold 192.0.2.200: glamourd lacks CAP_NET_ADMIN",
            "pools | the pool small of a has only ",
            "dns | example.test lists old.example.test, which has the address 192.0.2.99, which is not the cell's",
        ],
    );
    assert_finds(
        &findings(&admin, "other.test"),
        &["DNS has no SRV record", "dns-records other.test"],
    );
}

#[test]
fn it_names_a_cell_that_admits_nobody_missing_locations_and_unequal_leases() {
    let mut cell = Cell::new(2);
    cell.grow(|daemon| daemon.lease(30));
    let admin = cell["a"].admin();
    for command in ["cell set allow=127.0.0.1", "create home --on a", "set home locations=3"] {
        admin.run(command);
    }
    assert_finds(
        &findings(&admin, ""),
        &[
            "clients | no rule admits a client on another machine",
            "locations | home has 1 of the 3 locations that it should have | `glamour-admin balance`",
        ],
    );
    admin.run("balance");
    assert_eq!(admin.json("show home")["locations"].as_array().unwrap().len(), 3);
    let found = findings(&admin, "");
    assert_finds(&found, &["status | c has a lease of 30 s"]);
    assert!(!found.contains("locations |"), "{found}");
}
