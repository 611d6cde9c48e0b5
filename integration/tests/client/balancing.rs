//! What clients see of a cell that places filesets by itself.

use integration::{Cell, Version, wait_until};

use crate::records::{Records, check_records};
use crate::rig::wait_until_mounted_from;

#[test]
fn filesets_follow_their_users_to_two_sites() {
    let cell = Cell::new(3);
    let (admin, guests) = (cell["a"].admin(), [cell.network.guest(), cell.network.guest()]);
    let (mut writers, mut places) = (Vec::new(), Vec::new());
    let sites = [("east", "b", Version::V4_2), ("west", "c", Version::V4_0)];
    for (guest, (site, server, version)) in guests.iter().zip(sites) {
        admin.run(&format!("server set {server} site={site} subnets={}/32", guest.port().ipv4()));
        let names = [1, 2].map(|number| format!("{site}{number}"));
        names.iter().for_each(|name| _ = admin.run(&format!("create {name} --on a --at /{name}")));
        guest.mount(version, &cell["a"].source("/example"), "/mnt");
        for name in names {
            writers.push(Records::start(guest, "write", &format!("/mnt/{name}/records")));
            places.push((guest, name, server));
        }
    }
    admin.run("policy set balance=on half_life=4s min_load=1");
    wait_until("each is at its users' site", || {
        Records::all_go_on(&mut writers);
        places.iter().all(|(_, name, server)| admin.holders(name) == *server)
    });
    for ((guest, name, server), writer) in places.into_iter().zip(writers) {
        wait_until_mounted_from(guest, &format!("/mnt/{name}"), &cell[server], || ());
        check_records(guest, &format!("/mnt/{name}/records"), &writer.stop());
    }
    let jobs = admin.json("job list");
    assert_eq!(jobs.as_array().unwrap().iter().filter(|job| job["by"] == "policy").count(), 4);
}

#[test]
fn mkdir_in_a_marked_directory_makes_a_fileset_that_its_user_owns() {
    let cell = Cell::new(2);
    let (admin, guest) = (cell["a"].admin(), cell.network.guest());
    admin.run("autocreate add /home --quota 10M --placement round-robin");
    for version in [Version::V4_2, Version::V4_0] {
        guest.mount(version, &cell["a"].source("/example"), "/mnt");
        let names = ["ann", "bob"].map(|name| format!("{name}{version}"));
        for name in &names {
            guest.run(&format!(
                "cd /mnt/home; ls >/dev/null
                 as 1000 sh -ec 'umask 027; mkdir {name}; echo hello >{name}/f; mkdir -p {name}/sub'
                 same '1000 750 hello' \"$(stat -c '%u %a' {name}) $(cat {name}/f)\"
                 ls | grep -qx {name}
                 refused 'File exists' mkdir {name}
                 refused 'Read-only' touch file"
            ));
            assert_eq!(admin.json(&format!("show home.{name}"))["quota_bytes"], 10 << 20);
        }
        assert_eq!(names.map(|name| admin.holders(&format!("home.{name}"))), ["a", "b"]);
        guest.run("umount -R /mnt");
    }
}
