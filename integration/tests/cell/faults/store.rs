//! The managed store on full and damaged disks, and copies that are laid out differently.

use integration::wire::{Client, Open, OpenFile};
use integration::{Cell, Disk, Server, run_in, wait_until};
use nfs4_proto::{Attr, Status};

use crate::{get, noise};

const MIB: u64 = 1 << 20;
const HOME: &str = "/example/.filesets/home";

/// Tries again after DELAY and GRACE, as a kernel would.
#[track_caller]
fn patiently<T>(mut call: impl FnMut() -> Result<T, Status>) -> Result<T, Status> {
    let mut result = Err(Status::Delay);
    wait_until("the server is ready", || {
        result = call();
        !matches!(result, Err(Status::Delay | Status::Grace))
    });
    result
}

#[track_caller]
fn open(client: &mut Client, name: &str, how: Open) -> OpenFile {
    let home = patiently(|| client.lookup_path(HOME)).unwrap();
    patiently(|| client.open(&home, name, how.clone())).unwrap()
}

#[track_caller]
fn create(client: &mut Client, name: &str) -> OpenFile {
    open(client, name, Open::create(0o666))
}

#[track_caller]
fn put(server: &Server, name: &str, data: &[u8]) {
    let mut client = server.wire_client();
    let file = create(&mut client, name);
    for (offset, part) in (0..).step_by(MIB as usize).zip(data.chunks(MIB as usize)) {
        client.write(&file, offset, part).unwrap();
    }
    client.commit(&file).unwrap();
    client.close(file).unwrap();
}

fn read(server: &Server, name: &str) -> Result<Vec<u8>, Status> {
    let mut client = server.wire_client();
    patiently(|| client.lookup_path(HOME).and_then(|home| get(&mut client, &home, name)))
}

#[test]
fn a_clone_and_a_reservation_are_the_same_at_locations_that_were_filled_by_transfer() {
    let cell = Cell::new(3);
    let (admin, data) = (cell["a"].admin(), noise(1, 500_000));
    admin.run("create home --on a --at /home --quota 8M");
    let mut a = cell["a"].wire_client_of(2);
    let (grown, room) = (create(&mut a, "grown"), create(&mut a, "room"));
    a.write(&grown, 0, &data[..4096]).unwrap();
    a.write(&grown, 4096, &data[4096..]).unwrap();
    a.allocate(&room, 0, 4 * MIB).unwrap();
    [grown, room].into_iter().for_each(|file| a.close(file).unwrap());
    ["b", "c"].iter().for_each(|server| _ = admin.run(&format!("place home {server}")));

    let mut b = cell["b"].wire_client_of(2);
    let [grown, room] = ["grown", "room"].map(|name| open(&mut b, name, Open::BOTH));
    let [copy, other] = ["copy", "other"].map(|name| create(&mut b, name));
    patiently(|| b.clone_range((&grown, 0), (&copy, 0), 0)).unwrap();
    assert_eq!(b.getattr(&room.handle).unwrap().get::<u64>(Attr::SpaceUsed), 4 * MIB);
    let mut fill = |file| {
        let write =
            |mib: &u64| patiently(|| b.write(file, mib * MIB, noise(2, MIB as usize))).is_ok();
        (0..4).take_while(write).count()
    };
    assert_eq!([fill(&other), fill(&room)], [3, 4]);
    // It compares the locations' own copies.
    admin.run("check home");
    ["a", "b", "c"].iter().for_each(|it| assert!(read(&cell[it], "copy").unwrap() == data));
}

#[test]
fn a_lost_row_is_an_error_that_check_reports_and_a_migration_does_not_spread() {
    let mut cell = Cell::new(2);
    cell["a"].admin().run("create home --on a --at /home");
    put(&cell["a"], "file", &noise(1, 3 * MIB as usize));
    cell["a"].daemon.terminate();
    // The index of keys is page 4, and this is the low byte of its count of cells.
    let lose_row = r#"at=$((3 * 4096 + 4)); cells=$(od -An -tu1 -j$at -N1 */meta.db)
        printf "\\$(printf %o $((cells - 1)))" | dd of="$(echo */meta.db)" bs=1 seek=$at conv=notrunc status=none"#;
    run_in(cell["a"].daemon.state_dir().join("pool"), lose_row);
    cell["a"].daemon.start();
    assert_eq!(read(&cell["a"], "file").map(drop), Err(Status::Io));
    cell["a"].daemon.wait_for_log("does not match its checksum");
    let admin = cell["a"].admin();
    let checked = admin.attempt("check home");
    let report = String::from_utf8([checked.stdout, checked.stderr].concat()).unwrap();
    assert!(!checked.status.success() && report.contains("damaged metadata"), "{report}");
    admin.refused("migrate home b", "damaged metadata");
    assert_eq!(admin.json("show home")["locations"][0]["server"], "a");
}

fn reads_and_deletes_in_a_pool_that_keeps_being_filled(fill: impl Fn(&Disk)) {
    let (mut cell, data) = (Cell::new(1), noise(1, 90_000));
    cell["a"].add_pool("second", Disk::ext4(48));
    cell["a"].admin().run("create home --on a --pool second --at /home");
    ["kept", "0", "1"].iter().for_each(|name| put(&cell["a"], name, &data));
    for name in ["0", "1"] {
        cell["a"].daemon.terminate();
        fill(cell["a"].pool_disk("second"));
        cell["a"].daemon.start();
        assert!(read(&cell["a"], "kept").unwrap() == data);
        let mut client = cell["a"].wire_client();
        let home = client.lookup_path(HOME).unwrap();
        patiently(|| client.remove(&home, name)).unwrap();
        assert_eq!(read(&cell["a"], name), Err(Status::Noent));
    }
    cell["a"].admin().run("check home");
}

#[test]
fn a_pool_without_free_bytes_is_read_and_deleted_from_across_restarts() {
    reads_and_deletes_in_a_pool_that_keeps_being_filled(Disk::fill_bytes);
}

#[test]
fn a_pool_without_free_inodes_is_read_and_deleted_from_across_restarts() {
    reads_and_deletes_in_a_pool_that_keeps_being_filled(Disk::fill_inodes);
}
