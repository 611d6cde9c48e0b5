//! Disks that fail, hang or fill up under a running server, and what becomes of its addresses.

mod locks;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use integration::wire::{
    ANONYMOUS_STATEID, Client, Open, WHOLE_FILE, bytes, connect_from_reserved_port,
};
use integration::{Cell, Disk, Host, Network, Server, wait_until};
use nfs4_proto::{Op, StableHow, Status, WriteArgs};

use crate::replication::Visitor;
use crate::{get, leader, put};

pub(super) const ADDRESS: &str = Network::SPARE_IPV4;
pub(super) const HOME: &str = "/example/.filesets/home";
const HTTP_PORT: u16 = 8049;
const DISK_MIB: u64 = 128;

/// Three copies of `home`, which has a file `f`, behind an address that `a` holds. `a` also leads.
pub(super) fn behind_address(cell: Cell) -> Cell {
    cell.replicate("home", "a b c");
    cell["a"].admin().run(&format!("address add {ADDRESS}/24 --on a"));
    cell.wait_until_healthy();
    let mut client = cell["a"].wire_client();
    let root = client.lookup_path(HOME).unwrap();
    put(&mut client, &root, "f", "old");
    cell
}

fn on_disks() -> Cell {
    behind_address(Cell::on_disks(3, DISK_MIB, |daemon| daemon))
}

/// One attempt at a stable write to `f` in the fileset.
pub(super) fn overwrite(client: &mut Client, fileset: &str, data: &str) -> Result<(), Status> {
    let (stateid, stable) = (ANONYMOUS_STATEID, StableHow::FileSync);
    let mut ops = integration::wire::walk(format!("{fileset}/f"));
    ops.push(Op::Write(WriteArgs { stateid, offset: 0, stable, data: bytes(data) }));
    client.try_compound(ops).map_or(Err(Status::Serverfault), |reply| reply.ok())
}

/// Returns once a write to the service address has been acknowledged.
#[track_caller]
pub(super) fn write_at_address(host: &Host, data: &str) {
    let address = SocketAddr::new(ADDRESS.parse().unwrap(), 2049);
    wait_until("a write at the service address succeeds", || {
        host.enter(|| connect_from_reserved_port(address)).is_ok_and(|stream| {
            stream.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
            overwrite(&mut Client::new(stream, 0), HOME, data).is_ok()
        })
    });
}

#[track_caller]
pub(super) fn wait_for_contents(server: &Server, fileset: &str, contents: &str) {
    wait_until(&format!("{} has {contents:?}", server.name), || {
        let mut client = server.wire_client();
        let found = client.lookup_path(fileset).and_then(|root| get(&mut client, &root, "f"));
        found.is_ok_and(|found| found == contents.as_bytes())
    });
}

#[track_caller]
pub(super) fn wait_for_problem(server: &Server, text: &str) {
    wait_until(&format!("status says {text:?}"), || {
        server.admin().json("status")["problems"].to_string().contains(text)
    });
}

/// Does a supervisor's part for a daemon that exits by itself.
#[track_caller]
pub(super) fn start_again(server: &mut Server) {
    wait_until("glamourd has exited", || !server.daemon.is_running());
    server.daemon.wait_for_log("glamourd exits, and must be started again");
    server.daemon.kill_if_running();
    server.daemon.start();
}

#[track_caller]
fn assert_doctor_says(server: &Server, text: &str) {
    let doctor = server.admin().attempt("doctor");
    let report = String::from_utf8_lossy(&doctor.stdout);
    assert!(!doctor.status.success() && report.contains(text), "{report}");
}

#[test]
fn an_address_leaves_a_leader_whose_disk_has_died_and_it_exits_when_the_disk_is_back() {
    let mut cell = on_disks();
    let host = cell.network.host("client");
    assert_eq!(leader(&cell["a"]), "a");
    cell["a"].state_disk().shut_down();
    write_at_address(&host, "new");
    cell.holder_of(ADDRESS, "a");
    wait_for_problem(&cell["b"], "on a: its state disk has failed");
    assert_doctor_says(&cell["b"], "on a: its state disk has failed");

    cell["a"].state_disk().remount();
    start_again(&mut cell["a"]);
    cell.wait_until_healthy();
    wait_for_contents(&cell["a"], HOME, "new");
}

#[test]
fn an_address_leaves_a_leader_whose_disk_hangs_and_it_recovers_by_itself() {
    let cell = on_disks();
    let host = cell.network.host("client");
    assert_eq!(leader(&cell["a"]), "a");
    let frozen = cell["a"].state_disk().freeze();
    write_at_address(&host, "new");
    cell.holder_of(ADDRESS, "a");
    for server in ["b", "a"] {
        wait_for_problem(&cell[server], "on a: its state disk has failed: writes to");
    }
    drop(frozen);
    cell.wait_until_healthy();
    wait_for_contents(&cell["a"], HOME, "new");
}

#[test]
fn a_server_that_cannot_follow_the_cell_never_denies_a_new_snapshot_or_fails_a_lock() {
    for hangs in [true, false] {
        let mut cell = Cell::on_disks(3, DISK_MIB, |daemon| daemon);
        cell["c"].add_pool("data", Disk::ext4(DISK_MIB));
        cell.replicate("home", "a b");
        let admin = cell["a"].admin();
        admin.run("place home c --pool data");
        cell.wait_until_healthy();
        let mut c = Visitor::at(&cell["c"]);
        c.put("f", "old");
        let mut file = c.open("f", Open::BOTH).unwrap();
        let _frozen = hangs.then(|| cell["c"].state_disk().freeze());
        if !hangs {
            cell["c"].state_disk().shut_down();
            assert_ne!(c.client.lock(&mut file, WHOLE_FILE), Err(Status::Io));
        }
        admin.run("snapshot home@new");
        assert_ne!(c.client.lookup_path(format!("{HOME}/.snapshot/new")), Err(Status::Noent));
        let mut b = Visitor::at(&cell["b"]);
        assert_eq!(b.get(".snapshot/new/f"), b"old");
        let handle = b.client.lookup_path(format!("{HOME}/.snapshot/new")).unwrap();
        assert_ne!(c.client.getattr(&handle).err(), Some(Status::Stale));
    }
}

#[test]
fn a_full_disk_is_not_a_failed_one_and_its_server_recovers_when_there_is_room() {
    let cell = on_disks();
    let host = cell.network.host("client");
    let (disk, admin) = (cell["a"].state_disk(), cell["b"].admin());
    disk.fill_bytes();
    // The server keeps its address for as long as it can follow the cell. So the cell must go on
    // changing, and the room that the server frees by shortening its logs must be taken again.
    std::thread::scope(|scope| {
        let client = scope.spawn(|| {
            cell.holder_of(ADDRESS, "a");
            write_at_address(&host, "new");
        });
        while !client.is_finished() {
            admin.attempt("server invite");
            disk.fill_bytes();
            std::thread::sleep(Duration::from_millis(100));
        }
    });
    assert!(!cell["a"].daemon.log().contains("a disk has failed"));
    cell["a"].state_disk().free();
    cell.wait_until_healthy();
    wait_for_contents(&cell["a"], HOME, "new");
}

#[test]
fn an_address_stays_with_its_holder_when_no_majority_could_take_it_over() {
    let cell = on_disks();
    let host = cell.network.host("client");
    for server in ["b", "a"] {
        cell[server].state_disk().turn_read_only();
        cell[server].daemon.wait_for_log("a disk has failed");
    }
    // Longer than the lease of an address, which a holder that has resigned does not renew.
    let address = SocketAddr::new(ADDRESS.parse().unwrap(), 2049);
    let until = Instant::now() + Duration::from_secs(2);
    while Instant::now() < until {
        assert!(!cell["a"].daemon.log().contains("to another server"));
        std::thread::sleep(Duration::from_millis(100));
    }
    let stream = host.enter(|| connect_from_reserved_port(address)).unwrap();
    Client::new(stream, 0).lookup_path("/example").unwrap();
}

/// `home` and `lone`, which has one copy, are in a pool `data` of `c` that has its own disk.
fn with_pool() -> Cell {
    let http = ["--http".into(), format!("127.0.0.1:{HTTP_PORT}")];
    let mut cell = Cell::on(Network::new(), 3, |daemon| daemon.args(&http));
    cell["c"].add_pool("data", Disk::ext4(DISK_MIB));
    cell.replicate("home", "a b");
    cell["a"].admin().run("place home c --pool data");
    cell["a"].admin().run("create lone --on c --pool data --at /lone");
    let mut client = cell["c"].wire_client();
    for fileset in [HOME, "/example/lone"] {
        let root = client.lookup_path(fileset).unwrap();
        put(&mut client, &root, "f", "old");
    }
    cell.wait_until_healthy();
    cell
}

/// What all can see of a failed pool, whatever has become of its disk.
#[track_caller]
fn assert_pool_is_out(cell: &Cell, cause: &str) {
    let (admin, problem) = (cell["a"].admin(), format!("on c: the pool data has failed: {cause}"));
    admin.wait_for_view("home", "a b");
    wait_for_problem(&cell["a"], &problem);
    assert_doctor_says(&cell["a"], &problem);
    assert!(admin.run("status").contains("lone is not being served"));
    wait_until("the metrics show the pool", || {
        let metrics = cell["c"].host.get(([127, 0, 0, 1], HTTP_PORT).into(), "/metrics", &[]).body;
        ["glamour_pool_up{pool=\"data\"} 0", "glamour_state_disk_up 1"]
            .iter()
            .all(|line| metrics.contains(line))
    });
    // The server still follows the cell, and forwards.
    admin.run("create other --on c --at /other");
    let mut client = cell["c"].wire_client();
    client.lookup_path("/example/other").unwrap();
    assert_eq!(overwrite(&mut client, "/example/lone", "new"), Err(Status::Delay));
    wait_until("c forwards", || overwrite(&mut client, HOME, "new").is_ok());
}

#[track_caller]
fn assert_pool_is_back(cell: &Cell) {
    cell.wait_until_healthy();
    wait_for_contents(&cell["c"], HOME, "new");
    wait_for_contents(&cell["c"], "/example/lone", "old");
    cell["a"].admin().run("check home");
}

#[test]
fn an_idle_pool_whose_disk_has_died_leaves_its_views_and_returns_with_the_disk() {
    let cell = with_pool();
    cell["c"].pool_disk("data").shut_down();
    assert_pool_is_out(&cell, "cannot write to");
    cell["c"].pool_disk("data").remount();
    assert_pool_is_back(&cell);
}

#[test]
fn a_write_that_meets_a_dead_disk_is_made_at_another_location_and_gives_no_error() {
    let cell = with_pool();
    let mut client = cell["c"].wire_client();
    let root = client.lookup_path(HOME).unwrap();
    let file = client.open(&root, "f", Open::BOTH).unwrap();
    client.write(&file, 0, [1; 8192]).unwrap();
    cell["c"].pool_disk("data").shut_down();
    let mut written = Err(Status::Delay);
    wait_until("the answer is not DELAY", || {
        written = client.write(&file, 0, [2; 8192]).map(drop);
        written != Err(Status::Delay)
    });
    assert_eq!(written, Ok(()));
    assert_eq!(get(&mut cell["a"].wire_client(), &root, "f").unwrap(), [2; 8192]);
}

#[test]
fn an_idle_pool_whose_disk_hangs_leaves_its_views_and_returns_with_the_disk() {
    let cell = with_pool();
    let frozen = cell["c"].pool_disk("data").freeze();
    assert_pool_is_out(&cell, "writes to");
    drop(frozen);
    assert_pool_is_back(&cell);
}

#[cfg(feature = "full")]
#[test]
fn a_pool_that_comes_back_older_is_not_served_until_its_server_has_restarted() {
    let mut cell = with_pool();
    let older = cell["c"].pool_disk("data").save();
    cell["c"].pool_disk("data").unmount();
    assert_pool_is_out(&cell, "/");
    cell["c"].pool_disk("data").mount();
    wait_until("c has exited, or serves", || {
        !cell["c"].daemon.is_running() || cell["c"].daemon.log().contains("works again")
    });
    if !cell["c"].daemon.is_running() {
        start_again(&mut cell["c"]);
    }
    assert_pool_is_back(&cell);

    cell["c"].pool_disk("data").restore(&older);
    start_again(&mut cell["c"]);
    assert_pool_is_back(&cell);
}
