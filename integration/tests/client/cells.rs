//! One namespace across the servers of a cell.

use integration::{Cell, Ganesha, Scratch, Version, wait_until};

use crate::rig::{opener, run_in};

on_every_version!(one_mount_walks_three_servers_and_another_makers);

fn one_mount_walks_three_servers_and_another_makers(version: Version) {
    let (cell, foreign) = (Cell::new(3), Scratch::new());
    run_in(&foreign, "echo ganesha >origin");
    let host = cell.network.host("ganesha");
    let _ganesha = Ganesha::start(&host, foreign.path());
    cell["a"].promote("home", "/home");
    cell["b"].promote("ann", "/home/staff/ann");
    cell["c"].promote("tools", "/home/staff/ann/tools");
    cell["c"].admin().run("mount tools /sw/tools");
    cell["b"].admin().run(&format!("mount --external server://{}:/export /old", host.ipv4()));
    let client = cell.network.guest();
    client.mount(version, &cell["b"].source("/example"), "/mnt");

    let walk = "cd /mnt; find home sw -name origin | sort | xargs grep .";
    let expected = "home/origin:home on a\nhome/staff/ann/origin:ann on b\n\
                    home/staff/ann/tools/origin:tools on c\nsw/tools/origin:tools on c";
    assert_eq!(client.run(walk), expected);
    assert_eq!(client.run("stat -c %s /mnt/old/origin; echo back >/mnt/old/reply"), "8");
    assert_eq!(run_in(&foreign, "cat reply"), "back");
    // Ganesha 4.3 returns wrong data to READ_PLUS.
    if version != Version::V4_2 {
        assert_eq!(client.run("cat /mnt/old/origin"), "ganesha");
    }

    // One fileset at two junctions is one set of files and of locks.
    let mut holder = opener(&client, "/mnt/sw/tools/f");
    holder.run("lock(f)");
    client.run("refused '' flock --nonblock /mnt/home/staff/ann/tools/f true");
    assert_eq!(
        cell["a"]
            .admin()
            .json("clients")
            .as_array()
            .unwrap()
            .iter()
            .map(|c| c["locks"].as_u64().unwrap())
            .sum::<u64>(),
        1
    );
}

#[test]
fn a_client_cannot_remove_rename_or_link_across_a_junction() {
    let cell = Cell::new(2);
    cell["a"].promote("home", "/home");
    cell["a"].promote("near", "/home/staff/near");
    cell["b"].promote("far", "/home/staff/far");
    let client = cell.network.guest();
    client.mount(Version::V4_2, &cell["a"].source("/example/home"), "/mnt");
    let mut process = client.python();
    process.run("os.chdir('/mnt'); os.mkdir('empty')");
    for name in ["near", "far"] {
        for call in [
            "os.rmdir('staff/NAME')",
            "os.rename('staff/NAME', 'moved')",
            "os.rename('empty', 'staff/NAME')",
        ] {
            let errno = process.errno(&call.replace("NAME", name));
            assert!(["EACCES", "EBUSY"].contains(&errno.as_str()), "{call} on {name}: {errno}");
        }
        assert_eq!(process.errno(&format!("os.rename('origin', 'staff/{name}/x')")), "EXDEV");
        assert_eq!(process.errno(&format!("os.link('origin', 'staff/{name}/x')")), "EXDEV");
    }
    assert_eq!(process.errno("os.rename('staff', 'moved')"), "EACCES");
    assert_eq!(process.errno("os.rmdir('staff')"), "ENOTEMPTY");
}

#[test]
fn a_mounted_client_sees_the_namespace_change() {
    let cell = Cell::new(2);
    cell["a"].promote("home", "/home");
    let client = cell.network.guest();
    client.mount_with("vers=4.2,actimeo=1", &cell["a"].source("/example"), "/mnt");
    let sees = |expected: &str| {
        let look =
            "cd /mnt; (grep -r . --include origin home new || true) 2>/dev/null | sort | xargs";
        wait_until(&format!("the client sees {expected}"), || client.run(look) == expected);
    };
    client.run("mkdir /mnt/home/ann");
    sees("home/origin:home on a");

    cell["b"].promote("ann", "/home/ann");
    cell["b"].admin().run("mount ann /new/ann");
    sees("home/ann/origin:ann on b home/origin:home on a new/ann/origin:ann on b");

    cell["b"].admin().run("unmount /home/ann");
    cell["b"].admin().run("unmount /new/ann");
    cell["a"].promote("other", "/new/ann");
    sees("home/origin:home on a new/ann/origin:other on a");
}

#[test]
fn a_client_works_on_without_a_quorum_and_through_a_restart() {
    let mut cell = Cell::new(3);
    cell["c"].promote("data", "/data");
    let client = cell.network.guest();
    client.mount(Version::V4_2, &cell["c"].source("/example"), "/mnt");
    let mut holder = opener(&client, "/mnt/data/f");
    holder.run("lock(f)");
    cell["a"].daemon.kill();
    cell["b"].daemon.kill();
    cell["c"].daemon.restart();
    holder.run("os.write(f, b'still'); os.fsync(f)");
    assert_eq!(run_in(cell["c"].dir("data"), "cat f"), "still");
}
