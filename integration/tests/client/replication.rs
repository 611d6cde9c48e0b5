//! Clients at different locations of one read/write fileset.

use integration::{Cell, Guest, Signal, Version};

use crate::records::{Records, check_records};
use crate::rig::{is_locked, wait_until_mounted_from};

on_every_version!(two_clients_share_files_at_different_locations);

/// `home` is on a, b and c. The guests have it from a and from b, at `/mnt`.
fn cell_with_clients(versions: [Version; 2]) -> (Cell, [Guest; 2]) {
    let cell = Cell::new(3);
    cell.replicate("home", "a b c");
    let guests = [("a", versions[0]), ("b", versions[1])].map(|(server, version)| {
        let guest = cell.network.guest();
        guest.mount(version, &cell[server].source("/example/.filesets/home"), "/mnt");
        guest
    });
    (cell, guests)
}

fn two_clients_share_files_at_different_locations(version: Version) {
    let (_cell, guests) = cell_with_clients([version; 2]);
    guests[0].run("touch /mnt/f");
    let [mut one, mut two] = guests.each_ref().map(Guest::python);
    // Linux trusts its cache for as long as it has the file open for writing itself.
    for process in [&mut one, &mut two] {
        process.run("direct = os.open('/mnt/f', os.O_DIRECT)");
    }
    for round in 0..6 {
        let (writer, reader) =
            if round % 2 == 0 { (&mut one, &mut two) } else { (&mut two, &mut one) };
        writer.run(&format!("g = open('/mnt/f', 'w'); g.write('closed {round}'); g.close()"));
        assert_eq!(reader.run("open('/mnt/f').read()"), format!("'closed {round}'"));
        writer.run("plain, synced = [os.open('/mnt/f', os.O_WRONLY | x) for x in (0, os.O_SYNC)]");
        writer.run(&format!("os.pwrite(synced, b'synced {round}', 0)"));
        assert_eq!(reader.run("os.pread(direct, 99, 0)"), format!("b'synced {round}'"));
        writer.run(&format!("os.pwrite(plain, b'fsync  {round}', 0); os.fsync(plain)"));
        reader.run(
            "g = os.open('/mnt/f', os.O_SYNC | os.O_RSYNC); seen = os.read(g, 99); os.close(g)",
        );
        assert_eq!(reader.run("seen"), format!("b'fsync  {round}'"));
        writer.run("os.close(plain); os.close(synced)");
    }

    [&mut one, &mut two].into_iter().for_each(|it| _ = it.run("f = os.open('/mnt/f', os.O_RDWR)"));
    one.run("lock(f, 0, 5)");
    assert_eq!(two.run("conflict(f)"), "('exclusive', 0, 5)");
    assert_eq!(two.errno("lock(f)"), "EAGAIN");
    one.run("os.close(f); os.close(direct); os.unlink('/mnt/f')");
    two.run("lock(f)");
    assert_eq!(two.run("os.pread(direct, 99, 0)"), "b'fsync  5'");
}

/// Every name, inode number, time and byte, as the server gives them.
fn tree_at(cell: &Cell, guest: &Guest, server: &str) -> String {
    guest.mount_with("nosharecache", &cell[server].source("/example/.filesets/home"), "/judge");
    guest.run("cd /judge; find . -printf '%p %i %s %m %T@ %C@\\n' | sort; cksum counter; cd /; umount /judge")
}

fn rivals_ride_faults(versions: [Version; 2], consistency: &str) {
    let (mut cell, guests) = cell_with_clients(versions);
    cell["a"].admin().run(&format!("set home consistency={consistency}"));
    let start = |role| guests.each_ref().map(|guest| Records::of("rivals.py", guest, role, "/mnt"));
    let (mut counters, mut racers) = (start("count"), start("race"));
    for (victim, fault) in
        [("c", "kill"), ("a", "cut"), ("b", "kill"), ("c", "cut"), ("a", "pause")]
    {
        let others = Vec::from_iter(["a", "b", "c"].into_iter().filter(|it| *it != victim));
        let admin = cell[others[0]].admin();
        match fault {
            "cut" => cell.isolate(victim),
            "pause" => cell[victim].daemon.signal(Signal::STOP),
            _ => cell[victim].daemon.kill(),
        }
        admin.wait_for_view("home", &others.join(" "));
        // The counter may be locked at the victim.
        racers[usize::from(victim == "a")].goes_on();
        match fault {
            "cut" => cell.network.heal(),
            "pause" => cell[victim].daemon.signal(Signal::CONT),
            _ => cell[victim].daemon.start(),
        }
        admin.wait_for_view("home", "a b c");
        counters.iter_mut().chain(&mut racers).for_each(Records::goes_on);
    }

    let sum = |answers: &[String; 2], field: usize| -> usize {
        answers.iter().map(|it| it.split(' ').nth(field).unwrap().parse::<usize>().unwrap()).sum()
    };
    let (counts, races) = (counters.map(Records::stop), racers.map(Records::stop));
    assert_eq!(guests[0].run("cat /mnt/counter"), sum(&counts, 0).to_string());
    // It returns once every location has all updates, which `ordered` does not promise.
    cell["a"].admin().run("check home");
    let trees = ["a", "b", "c"].map(|server| tree_at(&cell, &guests[1], server));
    assert!(trees.iter().all(|tree| *tree == trees[0]), "{trees:#?}");
    let paths = || trees[0].lines().filter_map(|line| line.split(' ').next()?.strip_prefix("./"));
    let made = paths().filter(|path| path.parse::<u32>().is_ok()).count();
    let renamed = paths().filter(|path| path.contains("/client-")).count();
    // A mkdir that its own server's death cuts off from its answer is sent again, and finds its work done.
    assert!((made - 1..=made).contains(&sum(&races, 0)), "{made} of {races:?}");
    assert!((renamed - 1..=renamed).contains(&sum(&races, 1)), "{renamed} of {races:?}");
}

#[test]
fn a_counter_under_a_lock_and_racing_names_ride_kills_and_partitions() {
    rivals_ride_faults([Version::V4_2, Version::V4_0], "synchronized");
}

#[cfg(feature = "full")]
#[test]
fn rivals_ride_faults_on_the_other_versions_and_when_ordered() {
    rivals_ride_faults([Version::V4_0, Version::V4_1], "synchronized");
    rivals_ride_faults([Version::V4_1, Version::V4_2], "ordered");
}

fn a_writer_with_a_lock_rides_place_and_unplace(version: Version) {
    let mut cell = Cell::new(3);
    let admin = cell["c"].admin();
    admin.run("create home --on a --at /home");
    let client = cell.network.guest();
    client.mount(version, &cell["a"].source("/example/home"), "/mnt");
    let mut writer = Records::start(&client, "write", "/mnt/records");
    for command in ["place home b", "place home c", "snapshot home@one", "unplace home a"] {
        admin.run(command);
        writer.goes_on();
        assert!(admin.holders("home").split(' ').all(|at| is_locked(&cell[at], "home", "records")));
    }
    wait_until_mounted_from(&client, "/mnt", &cell["b"], || writer.goes_on());
    cell["a"].daemon.kill();
    admin.run("unplace home c");
    writer.goes_on();
    assert!(is_locked(&cell["b"], "home", "records"));
    check_records(&client, "/mnt/records", &writer.stop());
}

#[test]
fn a_writer_rides_place_and_unplace() {
    a_writer_with_a_lock_rides_place_and_unplace(Version::V4_2);
}

#[cfg(feature = "full")]
#[test]
fn a_writer_rides_place_and_unplace_on_the_other_versions() {
    [Version::V4_0, Version::V4_1]
        .into_iter()
        .for_each(a_writer_with_a_lock_rides_place_and_unplace);
}

#[cfg(feature = "full")]
#[test]
fn a_client_whose_server_has_lost_its_disk_loses_its_lock_and_goes_on() {
    use crate::rig::opener;

    let cell = Cell::on_disks(3, 128, |daemon| daemon.lease(10));
    cell.replicate("home", "a b c");
    cell.wait_until_healthy();
    let guest = cell.network.guest();
    guest.mount(Version::V4_2, &cell["c"].source("/example/.filesets/home"), "/mnt");
    let (mut holder, mut writer) = (opener(&guest, "/mnt/f"), opener(&guest, "/mnt/g"));
    holder.run("lock(f)");
    cell["c"].state_disk().shut_down();
    cell["a"].admin().wait_for_view("home", "a b");
    integration::wait_until("the lock is free", || !is_locked(&cell["a"], "home", "f"));
    assert_eq!(holder.errno("os.pwrite(f, b'late', 0); os.fsync(f)"), "EIO");
    writer.run("lock(f); os.pwrite(f, b'forwarded', 0); os.fsync(f)");
    assert!(is_locked(&cell["a"], "home", "g"));
}

#[test]
fn every_kind_of_update_reaches_the_other_location() {
    let (cell, guests) = cell_with_clients([Version::V4_2; 2]);
    guests[0].run(
        "cd /mnt; head -c 3M /dev/urandom >big; ln big hard; ln -s big soft; mkfifo pipe; mkdir -p d/e
         cp --reflink=always big clone; fallocate -p -o 4096 -l 1M clone; fallocate -l 2M reserved
         dd if=big of=copy bs=1M status=none; truncate -s 100001 copy; mv d/e moved; mv copy d
         setfattr -n user.kept -v 1 big; setfattr -n user.gone -v 2 big; setfattr -x user.gone big
         chown 5:6 clone; chmod 4711 clone; touch -d 2001-02-03 d; echo x >counter",
    );
    let look = "cd /mnt; forget; cksum big hard soft clone reserved d/copy; getfattr -d hard; stat -c '%n %h %u %b %F' *";
    assert_eq!(guests[1].run(look), guests[0].run(look));
    assert_eq!(tree_at(&cell, &guests[1], "c"), tree_at(&cell, &guests[1], "a"));
    cell["a"].admin().run("check home");
}

#[cfg(feature = "full")]
#[test]
fn real_programs_work_in_a_replicated_fileset() {
    let (cell, guests) = cell_with_clients([Version::V4_2, Version::V4_0]);
    for (index, script) in ["compile.sh", "sqlite.sh", "fio.sh"].into_iter().enumerate() {
        guests[index % 2].run(&format!("mkdir /mnt/{index}"));
        crate::workloads::run_workload(&guests[index % 2], &format!("/mnt/{index}"), script, "");
    }
    cell["a"].admin().run("check home");
}
