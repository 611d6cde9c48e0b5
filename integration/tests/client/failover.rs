//! Clients of a service address, while its server is lost or stopped.

use std::time::Duration;

use integration::{Cell, Fault, Guest, Kernel, Network, PATIENCE, Version};

use crate::records::{Records, check_records};
use crate::rig::{is_locked, opener};

const ADDRESS: &str = Network::SPARE_IPV4;
const USUAL: [(Kernel, Version); 2] =
    [(Kernel::V6_12, Version::V4_2), (Kernel::V6_12, Version::V4_0)];

/// A test that had to wait out a lease would fail.
fn cell_with(lease: Duration) -> Cell {
    Cell::on(Network::new(), 3, |daemon| daemon.lease(lease.as_secs() as u32))
}

/// `home` is on a, b and c, and the address on a.
fn three_locations(lease: Duration) -> Cell {
    let cell = cell_with(lease);
    cell.replicate("home", "a b c");
    cell["a"].admin().run(&format!("address add {ADDRESS}/24 --on a"));
    cell
}

/// It has the cell at `/mnt`, and would wait for a reply for longer than the test does.
fn client_of(cell: &Cell, address: &str, (kernel, version): (Kernel, Version)) -> Guest {
    let guest = cell.network.guest_with(kernel);
    guest.mount_with(&format!("vers={version},timeo=6000"), &format!("{address}:/example"), "/mnt");
    guest
}

/// Each of two clients writes under a lock, tries for the other's lock, and makes and removes names.
struct Load<'a> {
    guests: &'a [Guest; 2],
    /// The writers come first.
    programs: Vec<Records<'a>>,
}

impl<'a> Load<'a> {
    fn start(guests: &'a [Guest; 2]) -> Self {
        let mut programs = Vec::new();
        for (role, files) in [("write", [0, 1]), ("churn", [1, 0])] {
            let start = |(guest, file)| {
                Records::spawn("records.py", guest, role, &format!("/mnt/home/records{file}"))
            };
            programs.extend(guests.iter().zip(files).map(start));
            Records::all_go_on(&mut programs);
        }
        Self { guests, programs }
    }

    #[track_caller]
    fn goes_on(&mut self) {
        Records::all_go_on(&mut self.programs);
    }

    /// Each of the servers must know of the locks, and have the records.
    #[track_caller]
    fn verify(mut self, cell: &Cell, servers: &str) {
        for (server, index) in servers.split(' ').flat_map(|it| [(it, 0), (it, 1)]) {
            assert!(is_locked(&cell[server], "home", &format!("records{index}")), "at {server}");
        }
        self.programs.drain(2..).for_each(|it| drop(it.stop()));
        for (index, writer) in self.programs.into_iter().enumerate() {
            let count = writer.stop();
            check_records(&self.guests[1 - index], &format!("/mnt/home/records{index}"), &count);
        }
        cell["a"].admin().run("check home");
    }
}

/// The server returns after each fault, so every one but the first is a second failure.
fn ride_every_fault(clients: [(Kernel, Version); 2]) {
    let mut cell = three_locations(5 * PATIENCE);
    let guests = clients.map(|client| client_of(&cell, ADDRESS, client));
    let mut load = Load::start(&guests);
    let faults =
        [Fault::Kill, Fault::DeadLink, Fault::Pause, Fault::Partition].map(|it| (it, false));
    for (fault, hits_leader) in faults.into_iter().chain([(Fault::DeadLink, true)]) {
        let leader = cell.wait_until_healthy()["leader"].as_str().unwrap().to_owned();
        if hits_leader {
            cell["a"].admin().run(&format!("address move {ADDRESS} {leader}"));
            load.goes_on();
        }
        let victim = cell.holder_of(ADDRESS, "");
        eprintln!("{fault:?} at {victim}, with {leader} leading");
        cell.inflict(fault, &victim);
        cell.holder_of(ADDRESS, &victim);
        load.goes_on();
        cell.repair(fault, &victim);
    }
    cell.wait_until_healthy();
    load.goes_on();
    load.verify(&cell, "a b c");
}

#[test]
fn clients_keep_their_locks_and_records_through_every_fault() {
    ride_every_fault(USUAL);
}

#[cfg(feature = "full")]
#[test]
fn clients_on_4_1_and_linux_6_1_ride_every_fault_too() {
    ride_every_fault([(Kernel::V6_1, Version::V4_1), (Kernel::V6_1, Version::V4_0)]);
}

#[test]
fn a_rolling_restart_and_a_drain_go_unnoticed() {
    let mut cell = three_locations(5 * PATIENCE);
    let guests = USUAL.map(|client| client_of(&cell, ADDRESS, client));
    let mut load = Load::start(&guests);
    for server in ["a", "b", "c"] {
        cell.wait_until_healthy();
        cell["a"].admin().run(&format!("address move {ADDRESS} {server}"));
        // An update is remembered across one move, so the clients must have recovered before the next.
        load.goes_on();
        cell.inflict(Fault::Stop, server);
        // Both were done before it ended, and not by its silence.
        let other = cell[if server == "a" { "b" } else { "a" }].admin();
        assert_ne!(other.json("address list")[0]["server"], server);
        assert_eq!(other.json("show home")["view"]["members"].as_array().unwrap().len(), 2);
        load.goes_on();
        cell.repair(Fault::Stop, server);
    }
    cell.wait_until_healthy();
    cell["a"].admin().run(&format!("address move {ADDRESS} c"));
    // It has restarted, and so would wait a lease for clients of its own address.
    let job = cell["a"].admin().begin("server drain c");
    cell["a"].admin().job_when(job, "has moved everything", |job| {
        job["doing"].as_str().is_some_and(|it| it.contains("done with the filesets"))
    });
    assert_ne!(cell["a"].admin().json("address list")[0]["home"], "c");
    load.goes_on();
    load.verify(&cell, "a b");
}

#[test]
fn only_what_a_dead_client_held_is_kept_back_and_only_for_a_lease() {
    let mut cell = three_locations(Duration::from_secs(12));
    let [survivor, mut doomed] = USUAL.map(|client| client_of(&cell, ADDRESS, client));
    doomed.never_reuse();
    let mut holder = opener(&doomed, "/mnt/home/f");
    holder.run("lock(f, 0, 10)");
    let mut writer = Records::start(&survivor, "write", "/mnt/home/records");
    let mut rival = opener(&survivor, "/mnt/home/f");
    doomed.port().unplug();
    cell.inflict(Fault::Kill, "a");

    rival.run("lock(f, 10, 10)");
    assert_eq!(rival.errno("lock(f, 0, 10)"), "EAGAIN");
    integration::wait_until("the dead client's lock has ended", || {
        rival.attempt("lock(f, 0, 10)").is_ok()
    });
    writer.goes_on();
    assert!(is_locked(&cell["c"], "home", "records"));
    check_records(&survivor, "/mnt/home/records", &writer.stop());
}

#[test]
fn a_witness_a_replica_and_the_root_fail_over_beside_a_fileset_that_is_down() {
    let mut cell = cell_with(5 * PATIENCE);
    cell.replicate("home", "a b");
    cell["a"].promote("tools", "/tools");
    let address = Network::SPARE_IPV6;
    for command in [
        &format!(
            "cell set allow={}(no_root_squash) allow={}(no_root_squash)",
            Network::IPV6_SUBNET,
            Network::IPV4_SUBNET
        ),
        "place home c --witness",
        "create lone --on a --at /lone",
        "replica tools ro --on a --at /ro",
        "place ro b",
        &format!("address add {address}/64"),
    ] {
        cell["a"].admin().run(command);
    }
    let guests = USUAL.map(|client| client_of(&cell, &format!("[{address}]"), client));
    let mut load = Load::start(&guests);
    let mut processes = [0, 1].map(|index| opener(&guests[index], &format!("/mnt/lone/{index}")));
    for process in &mut processes {
        process.run("lock(f); os.write(f, b'before'); os.fsync(f); os.chdir('/mnt/ro')");
        process.run("r = os.open('origin', os.O_DIRECT); fcntl.lockf(r, fcntl.LOCK_SH)");
    }

    cell.inflict(Fault::DeadLink, "a");
    assert_eq!(cell.holder_of(address, "a"), "b");
    load.goes_on();
    for process in &mut processes {
        assert_eq!(process.run("os.pread(r, 5, 0), os.listdir('.')"), "(b'tools', ['origin'])");
        process.begin("os.write(f, b' after'); os.fsync(f)");
    }
    cell["b"].admin().run("create new --on b --at /new");
    guests.iter().for_each(|guest| drop(guest.run("ls -d /mnt/new/")));
    load.goes_on();
    assert!(processes.iter_mut().all(|it| it.answer_within(Duration::ZERO).is_none()));

    cell.repair(Fault::DeadLink, "a");
    for (index, process) in processes.iter_mut().enumerate() {
        process.answer().unwrap();
        assert!(is_locked(&cell["a"], "lone", &index.to_string()));
    }
    assert_eq!(guests[0].run("cat /mnt/lone/1"), "before after");

    // At the witness all is forwarded, to a location that then dies too.
    cell.wait_until_healthy();
    cell["a"].admin().run(&format!("address move {address} c"));
    load.goes_on();
    cell.inflict(Fault::Kill, "a");
    load.goes_on();
    cell.repair(Fault::Kill, "a");
    cell.wait_until_healthy();
    for process in &mut processes {
        process.run("os.write(f, b'!'); os.fsync(f); os.pread(r, 5, 0)");
    }
    load.goes_on();
    load.verify(&cell, "a b");
}
