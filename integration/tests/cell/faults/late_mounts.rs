//! Exports whose file system is mounted late, or is not the same as before.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use integration::{Cell, Disk, Network, Scratch, Server, Version, output_of, wait_until};
use nfs4_proto::{Filehandle, Status};

use crate::{get, listing, put};

/// An empty file system that is mounted over a directory until this is dropped.
struct Cover<'a>(&'a Path);

impl<'a> Cover<'a> {
    fn over(dir: &'a Path) -> Self {
        output_of(Command::new("mount").args(["-t", "tmpfs", "tmpfs"]).arg(dir));
        Self(dir)
    }
}

impl Drop for Cover<'_> {
    fn drop(&mut self) {
        output_of(Command::new("umount").arg("--lazy").arg(self.0));
    }
}

/// Waits until `status` says this of the fileset `data`, and returns the whole line.
#[track_caller]
fn wait_for_fault(server: &Server, text: &str) -> String {
    let mut found = None;
    wait_until(text, || {
        let status = server.admin().attempt("status").stdout;
        let is_it = |line: &&str| line.contains("data on a: ") && line.contains(text);
        found = String::from_utf8_lossy(&status).lines().find(is_it).map(String::from);
        found.is_some()
    });
    found.unwrap()
}

/// Waits until the handle works, and fails on any other answer than DELAY.
#[track_caller]
fn wait_until_served(server: &Server, handle: &Filehandle) {
    let mut client = server.wire_client();
    wait_until("the fileset is served", || match client.getattr(handle) {
        Ok(_) => true,
        Err(Status::Delay) => false,
        Err(status) => panic!("the client was given {status:?}"),
    });
}

/// Runs the command that the fault names.
fn follow_advice(fault: &str) {
    output_of(Command::new("sh").args(["-c", fault.split('`').nth(1).unwrap()]));
}

fn promoted(dir: &Path) -> Cell {
    let cell = Cell::new(1);
    cell["a"].admin().run(&format!("promote data --dir {} --at /data", dir.display()));
    cell
}

fn exported(dir: &Path) -> Cell {
    Cell::on(Network::new(), 1, |daemon| daemon.export("data", dir))
}

/// The handles of the fileset's root and of its file `old`.
fn handles(cell: &Cell) -> [Filehandle; 2] {
    let mut client = cell["a"].wire_client();
    ["/example/data", "/example/data/old"].map(|path| client.lookup_path(path).unwrap())
}

fn check_late_mount(serve: fn(&Path) -> Cell, below: &str, before_start: fn(&Server)) {
    let disk = Disk::ext4(16);
    let dir = disk.join(below);
    fs::create_dir_all(&dir).unwrap();
    fs::write(dir.join("old"), "precious").unwrap();
    let mut cell = serve(&dir);
    let [root, file] = handles(&cell);
    cell["a"].daemon.kill();
    disk.unmount();
    before_start(&cell["a"]);
    // The second start shows that the first has not taken the bare mount point for the export.
    cell["a"].daemon.start();
    cell["a"].daemon.restart();
    wait_for_fault(&cell["a"], "it waits for");
    let mut client = cell["a"].wire_client();
    assert_eq!(client.getattr(&file).err(), Some(Status::Delay));
    assert_eq!(client.remove(&root, "old"), Err(Status::Delay));
    assert_eq!(listing(&mut client, "/example"), "data");
    disk.mount();
    wait_until_served(&cell["a"], &file);
    assert_eq!(get(&mut client, &root, "old").unwrap(), b"precious");
    put(&mut client, &root, "new", "new");
    assert_eq!(fs::read(dir.join("new")).unwrap(), b"new");
}

#[test]
fn a_linux_client_keeps_its_open_file_while_the_disk_is_late() {
    let disk = Disk::ext4(16);
    let mut cell = promoted(disk.path());
    let guest = cell.network.guest();
    guest.mount(Version::V4_2, &cell["a"].source("/example"), "/mnt");
    let mut writer = guest.python();
    writer.run("f = os.open('/mnt/data/log', os.O_CREAT | os.O_WRONLY | os.O_SYNC)");
    writer.run("os.write(f, b'before, ')");
    cell["a"].daemon.kill();
    disk.unmount();
    cell["a"].daemon.start();
    writer.begin("os.write(f, b'after')");
    assert_eq!(writer.answer_within(Duration::from_secs(2)), None);
    disk.mount();
    assert_eq!(writer.answer(), Ok("5".into()));
    assert_eq!(fs::read(disk.join("log")).unwrap(), b"before, after");
}

/// Leaves the state directory as the versions that kept no records did.
fn remove_records(server: &Server) {
    let files = fs::read_dir(server.daemon.state_dir().join("index")).unwrap();
    let files = files.map(|file| file.unwrap().path());
    let records = files.filter(|file| file.extension().is_some_and(|it| it == "toml"));
    assert_eq!(records.map(|record| fs::remove_file(record).unwrap()).count(), 1);
}

#[test]
fn a_promoted_mount_point_waits_for_its_file_system() {
    check_late_mount(promoted, "", |_| ());
}

#[test]
fn an_export_below_a_mount_point_waits_for_its_file_system() {
    check_late_mount(exported, "a/b", |_| ());
}

#[test]
fn an_export_without_a_record_waits_for_its_file_system() {
    check_late_mount(exported, "", remove_records);
}

#[test]
fn a_file_system_that_is_covered_or_unmounted_is_waited_for() {
    let disk = Disk::xfs();
    fs::write(disk.join("old"), "precious").unwrap();
    let cell = exported(disk.path());
    let [_, file] = handles(&cell);
    let cover = Cover::over(disk.path());
    wait_for_fault(&cell["a"], "is not the directory that was served before");
    assert_eq!(cell["a"].wire_client().getattr(&file).err(), Some(Status::Delay));
    drop(cover);
    wait_until_served(&cell["a"], &file);
    disk.unmount();
    wait_for_fault(&cell["a"], "it waits for a file system to be mounted at");
    // An XFS cannot be mounted while its copy is, which another test's mount namespace may keep.
    let image = disk.path().with_file_name("image");
    output_of(Command::new("mount").args(["-o", "loop,nouuid"]).arg(image).arg(disk.path()));
    wait_until_served(&cell["a"], &file);
}

#[test]
fn another_disk_is_served_only_on_the_operators_word() {
    let (disk, other) = (Disk::ext4(16), Disk::ext4(16));
    fs::write(disk.join("old"), "precious").unwrap();
    fs::write(other.join("restored"), "restored").unwrap();
    let mut cell = promoted(disk.path());
    let [root, file] = handles(&cell);
    cell["a"].daemon.kill();
    disk.restore(&other.save());
    cell["a"].daemon.start();
    let fault = wait_for_fault(&cell["a"], "is not the directory that was served before");
    assert_eq!(cell["a"].wire_client().getattr(&root).err(), Some(Status::Delay));
    follow_advice(&fault);
    wait_until_served(&cell["a"], &root);
    cell["a"].daemon.restart();
    let mut client = cell["a"].wire_client();
    assert_eq!(get(&mut client, &root, "restored").unwrap(), b"restored");
    assert_eq!(client.getattr(&file).err(), Some(Status::Stale));
}

#[test]
fn a_directory_that_is_restored_keeps_the_filesets_that_were_promoted_from_it() {
    let scratch = Scratch::new();
    let (dir, backup) = (scratch.join("data"), scratch.join("backup"));
    fs::create_dir_all(dir.join("a/part")).unwrap();
    fs::write(dir.join("a/part/file"), "file").unwrap();
    let cell = promoted(&dir);
    cell["a"].admin().run("promote part --path /data/a/part");
    output_of(Command::new("cp").arg("-a").arg(&dir).arg(&backup));
    fs::remove_dir_all(&dir).unwrap();
    fs::rename(backup, &dir).unwrap();
    let fault = wait_for_fault(&cell["a"], "is not the directory that was served before");
    follow_advice(&fault);
    let mut client = cell["a"].wire_client();
    wait_until("the part is served", || client.lookup_path("/example/.filesets/part/file").is_ok());
}
