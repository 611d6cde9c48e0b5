//! A client that can reach only one server, which forwards to the others.

use std::thread::sleep;
use std::time::Duration;

use integration::{Cell, Guest, Network, Version, package_file, quote};

use crate::records::{Records, check_records};
use crate::rig::{is_locked, opener};

on_every_version!(a_forwarded_lock_outlives_a_move_and_a_restart_of_either_server);

/// Mounts the cell from `a`, and can reach no other server.
fn walled_in(cell: &Cell, version: Version) -> Guest {
    cell["a"].admin().run("cell set redirect=forward");
    let client = cell.network.guest();
    for name in &cell.names()[1..] {
        cell.network.partition(client.port(), cell[name].host.port());
    }
    client.mount(version, &cell["a"].source("/example"), "/mnt");
    client
}

fn a_forwarded_lock_outlives_a_move_and_a_restart_of_either_server(version: Version) {
    let mut cell = Cell::new(3);
    cell["a"].admin().run("create data --on b --at /data");
    cell["a"].admin().run("create own --on a --at /own");
    let client = walled_in(&cell, version);
    let mut writer = Records::start(&client, "write", "/mnt/data/records");
    let mut idler = opener(&client, "/mnt/own/f");
    idler.run("lock(f); g = os.open('/mnt/data/g', os.O_RDWR | os.O_CREAT); lock(g)");

    for fault in ["b", "a", "migrate", "c"] {
        match fault {
            "migrate" => drop(cell["a"].admin().run("migrate data c")),
            server => cell[server].daemon.restart(),
        }
        writer.goes_on();
        writer.goes_on();
        idler.run("[(os.write(x, b'x'), os.fsync(x)) for x in (f, g)]");
        let holder = &cell[&cell["a"].admin().holders("data")];
        assert!(is_locked(holder, "data", "records") && is_locked(holder, "data", "g"), "{fault}");
        assert!(is_locked(&cell["a"], "own", "f"), "{fault}");
    }
    check_records(&client, "/mnt/data/records", &writer.stop());
    idler.run("unlock(g)");
    assert!(!is_locked(&cell["c"], "data", "g"));
}

#[test]
fn a_forwarded_client_does_all_that_any_other_does() {
    let cell = Cell::new(3);
    cell["a"].admin().run("create outer --on b --at /outer --mode 755");
    cell["c"].promote("inner", "/outer/deep/inner");
    cell["a"].promote("home", "/outer/deep/inner/home");
    let client = walled_in(&cell, Version::V4_2);
    let database = quote(package_file("workloads/sqlite.sh"));
    client.run(&format!("mkdir /mnt/outer/work; cd /mnt/outer/work; bash {database}"));
    cell["a"].admin().run("snapshot outer@now");
    client.run(
        "cd /mnt/outer
        same \"$(find deep -name origin | sort | xargs cat | xargs)\" 'home on a inner on c'
        test -d .snapshot/now/work
        head -c 3M /dev/urandom >big; cp big deep/inner/big; cp deep/inner/big deep/inner/home/big
        forget; cmp big deep/inner/home/big
        refused 'Permission denied' as 1000 touch denied",
    );
}

#[test]
fn an_idle_forwarded_client_keeps_its_lock_and_a_silent_one_loses_it() {
    const LEASE_SECONDS: u32 = 8;
    let cell = Cell::on(Network::new(), 2, |daemon| daemon.lease(LEASE_SECONDS));
    cell["a"].admin().run("create data --on b --at /data");
    let client = walled_in(&cell, Version::V4_2);
    client.mount(Version::V4_0, &cell["a"].source("/example"), "/run/test/old");
    let mut holders = [opener(&client, "/mnt/data/new"), opener(&client, "/run/test/old/data/old")];
    holders.iter_mut().for_each(|holder| _ = holder.run("lock(f)"));

    sleep(Duration::from_secs((LEASE_SECONDS * 3 / 2).into()));
    assert!(is_locked(&cell["b"], "data", "new") && is_locked(&cell["b"], "data", "old"));
    client.port().unplug();
    integration::wait_until("the leases have run out", || {
        sleep(Duration::from_millis(500));
        !is_locked(&cell["b"], "data", "new") && !is_locked(&cell["b"], "data", "old")
    });
    client.port().plug();
    for holder in &mut holders {
        assert_eq!(holder.errno("os.write(f, b'late'); os.fsync(f)"), "EIO");
    }
}
