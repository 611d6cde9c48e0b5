//! The harness's own promises, where a broken one would let other tests pass for no reason.

use std::io::{BufRead, BufReader};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs, io};

use integration::{
    Cell, Daemon, Disk, Host, Network, PATIENCE, Process, output_of, run_in, wait_until,
};
use nfs4_proto::{Attr, Time};

fn reaches(from: &Host, to: &Host, address: impl Into<IpAddr>) -> bool {
    let address = address.into();
    let listener = to.enter(|| TcpListener::bind((address, 0))).unwrap();
    let address = listener.local_addr().unwrap();
    from.enter(|| TcpStream::connect_timeout(&address, Duration::from_secs(2))).is_ok()
}

#[test]
fn hosts_have_their_own_names_and_reach_each_other() {
    let network = Network::new();
    let (a, b) = (network.host("a"), network.host("b"));
    assert_eq!(output_of(b.command("uname").arg("-n")), "b\n");
    assert!(reaches(&a, &b, b.ipv4()));
    assert!(reaches(&a, &b, b.ipv6()));
}

#[test]
fn a_partition_parts_two_hosts_and_no_others() {
    let network = Network::new();
    let [a, b, c] = ["a", "b", "c"].map(|name| network.host(name));
    network.partition(a.port(), b.port());
    assert!(!reaches(&a, &b, b.ipv4()));
    assert!(reaches(&a, &c, c.ipv4()) && reaches(&c, &b, b.ipv4()));
    network.heal();
    wait_until("a reaches b", || reaches(&a, &b, b.ipv4()));
}

#[test]
fn an_unplugged_host_is_out_of_reach_until_it_is_plugged_in() {
    let network = Network::new();
    let (a, b) = (network.host("a"), network.host("b"));
    b.port().unplug();
    assert!(!reaches(&a, &b, b.ipv4()));
    b.port().plug();
    wait_until("a reaches b", || reaches(&a, &b, b.ipv4()));
}

#[test]
fn a_daemon_is_measured_and_returns_at_the_same_address() {
    let mut daemon = Daemon::on_loopback().start();
    let (first_pid, idle_descriptors) = (daemon.pid(), daemon.open_descriptors());
    let _connection = TcpStream::connect(daemon.address()).unwrap();
    wait_until("the connection is counted", || daemon.open_descriptors() > idle_descriptors);
    assert!((1 << 20..1 << 30).contains(&daemon.peak_rss_bytes()));

    daemon.kill();
    assert!(!daemon.is_running() && TcpStream::connect(daemon.address()).is_err());
    daemon.start();
    assert_ne!(daemon.pid(), first_pid);
    TcpStream::connect(daemon.address()).unwrap();
}

#[test]
fn a_disk_keeps_its_files_on_a_new_device_while_another_namespace_holds_the_old() {
    let disk = Disk::ext4(16);
    let bystander = Process::spawn(Command::new("unshare").args(["--mount", "sleep", "1000"]));
    let namespace_of = |process: &str| fs::read_link(format!("/proc/{process}/ns/mnt")).unwrap();
    wait_until("it has a namespace of its own", || {
        namespace_of(&bystander.id().to_string()) != namespace_of("self")
    });
    fs::write(disk.join("f"), "text").unwrap();
    disk.change_device();
    assert_eq!(fs::read_to_string(disk.join("f")).unwrap(), "text");
}

#[test]
fn a_script_ends_at_its_first_failed_check() {
    let guest = Network::new().guest();
    for check in [
        "false",
        "false | true",
        "same 1 2",
        "refused '' true",
        "refused other ls /none",
        "x=$(false; true)",
    ] {
        let outcome = guest.spawn(&format!("{check}\necho went on")).outcome(PATIENCE);
        assert_eq!((outcome.status, outcome.stdout.as_str()), (1, ""), "{check}");
    }
    assert_eq!(guest.run("same 1 1; refused 'No such' ls /none; echo went on"), "went on");
}

#[test]
fn a_job_converses_and_dies_with_its_children_on_drop() {
    let guest = Network::new().guest();
    let mut job = guest.spawn(r#"sleep 1000 & read -r word; echo "$word $!"; wait"#);
    job.tell("child");
    let child = job.read_line().strip_prefix("child ").unwrap().to_owned();
    guest.run(&format!("kill -0 {child}"));
    drop(job);
    guest.run(&format!("while kill -0 {child}; do sleep 0.1; done"));
}

/// The test runs a second copy of itself, which sets things up and waits to be killed.
#[test]
fn a_killed_test_leaves_nothing_behind() {
    if env::var_os("AWAIT_DEATH").is_some() {
        let (host, disk) = (Network::new().host("a"), Disk::ext4(16));
        let sleeper = Process::spawn(host.command("sleep").arg("1000").current_dir(&disk));
        eprintln!("{} {}", sleeper.id(), disk.path().display());
        io::stdin().read_line(&mut String::new()).unwrap();
        return;
    }
    let mut copy = Command::new(env::current_exe().unwrap());
    copy.args(["--exact", "a_killed_test_leaves_nothing_behind", "--nocapture"])
        .env("AWAIT_DEATH", "1");
    let mut copy =
        copy.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let report = BufReader::new(copy.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    let (sleeper, disk) = report.split_once(' ').unwrap();
    let is_running = || fs::read_link(format!("/proc/{sleeper}/exe")).is_ok();
    assert!(is_running() && Path::new(disk).join("lost+found").exists());

    copy.kill().unwrap();
    copy.wait().unwrap();
    wait_until("the process has ended", || !is_running());
    wait_until("the disk is gone", || !Path::new(disk).parent().unwrap().exists());
}

#[test]
fn a_disk_that_is_shut_down_keeps_only_what_was_synced() {
    let disk = Disk::ext4(16);
    run_in(&disk, "echo kept >synced; sync synced .; echo lost >unsynced");
    disk.shut_down();
    assert!(fs::write(disk.join("new"), "").is_err());
    disk.remount();
    run_in(&disk, "same kept $(cat synced); test ! -s unsynced; touch new");
}

#[test]
fn a_disk_refuses_or_delays_writes_until_it_is_mended() {
    let disk = Disk::ext4(16);
    let write = |name: &str| fs::write(disk.join(name), [1; 8192]).map_err(|error| error.kind());
    for fill in [Disk::fill_bytes, Disk::fill_inodes] {
        fill(&disk);
        assert_eq!(write("new"), Err(io::ErrorKind::StorageFull));
        disk.free();
        assert_eq!(write("new"), Ok(()));
        run_in(&disk, "rm new; echo kept >old; sync old .");
    }
    disk.turn_read_only();
    assert_eq!(write("new"), Err(io::ErrorKind::ReadOnlyFilesystem));
    run_in(&disk, "same kept $(cat old)");
    disk.remount();
    std::thread::scope(|scope| {
        let frozen = disk.freeze();
        let writer = scope.spawn(|| write("new"));
        std::thread::sleep(std::time::Duration::from_millis(200));
        assert!(!writer.is_finished());
        drop(frozen);
        assert_eq!(writer.join().unwrap(), Ok(()));
    });
}

#[test]
fn a_disk_comes_back_late_older_or_empty() {
    let disk = Disk::ext4(16);
    run_in(&disk, "echo old >file");
    let older = disk.save();
    run_in(&disk, "echo new >file");
    disk.unmount();
    assert!(!disk.join("file").exists());
    disk.mount();
    run_in(&disk, "same new $(cat file)");
    disk.restore(&older);
    run_in(&disk, "same old $(cat file)");
    disk.wipe();
    run_in(&disk, "same lost+found $(ls)");
}

#[test]
fn a_running_server_on_disks_of_its_own_has_its_clock_stepped() {
    const YEAR: i64 = 365 * 86_400;
    let mut cell = Cell::on_disks(1, 64, |daemon| daemon.with_own_clock());
    cell["a"].add_pool("second", Disk::ext4(64));
    cell["a"].admin().run("create x --on a --pool second --at /x");
    assert!(cell["a"].state_disk().join("state/admin.sock").exists());
    let mut client = cell["a"].wire_client();
    let root = client.lookup_path("/example/x").unwrap();
    let mut made_at = |name: &str| {
        let dir = client.mkdir(&root, name).unwrap();
        client.getattr(&dir).unwrap().get::<Time>(Attr::TimeModify).seconds
    };
    let now = made_at("now");
    cell["a"].daemon.set_clock_ahead(YEAR);
    assert!((YEAR..YEAR + 600).contains(&(made_at("later") - now)));
}
