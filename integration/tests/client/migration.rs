//! Filesets that move while applications use them.

use integration::{Cell, Guest, Kernel, Network, Python, Version};

use crate::records::{Records, check_records};
use crate::rig::{is_locked, opener, run_in, wait_until_mounted_from};

on_every_version!(
    many_processes_work_through_the_switch,
    a_lookup_may_be_the_first_request_after_a_move,
    idle_clients_follow_a_drain_and_outlive_the_server,
);

/// A process whose working directory is `dir/work`, with some files open.
struct Resident<'guest> {
    process: Python<'guest>,
    dir: &'static str,
    identity: String,
}

const IDENTITY: &str = "os.getcwd(), [os.stat(x).st_ino for x in ('.', '..', 'kept', kept, gone)]";

impl<'guest> Resident<'guest> {
    fn new(guest: &'guest Guest, dir: &'static str) -> Self {
        let mut process = guest.python();
        process.run(&format!("os.mkdir('{dir}/work'); os.chdir('{dir}/work')"));
        process.run("kept, gone = [os.open(x, os.O_RDWR | os.O_CREAT) for x in ('kept', 'gone')]");
        process.run("os.write(kept, b'k'); os.write(gone, b'g'); lock(kept, 0, 1); os.fsync(gone)");
        let identity = process.run(IDENTITY);
        Self { process, dir, identity }
    }

    #[track_caller]
    fn is_undisturbed(&mut self) {
        assert_eq!(self.process.run(IDENTITY), self.identity, "in {}", self.dir);
        self.process
            .run("os.write(kept, b'k'); os.fsync(kept); os.write(gone, b'g'); os.fsync(gone)");
        self.process.run("lock(kept, 5, 1); unlock(kept, 5, 1)");
        self.process.run("os.mkdir('new'); os.rename('new', 'old'); os.rmdir('old')");
    }
}

#[test]
fn a_busy_process_rides_three_moves() {
    ride_three_moves(Version::V4_2);
}

#[cfg(feature = "full")]
#[test]
fn a_busy_process_rides_three_moves_on_the_other_versions() {
    [Version::V4_0, Version::V4_1].into_iter().for_each(ride_three_moves);
}

/// `near` starts in place on the server that is mounted. `far` is managed, and reached by referral.
fn ride_three_moves(version: Version) {
    let cell = Cell::new(3);
    let admin = cell["a"].admin();
    cell["a"].promote("near", "/near");
    admin.run("create far --on b --at /far");
    let (client, rival) = (cell.network.guest(), cell.network.guest());
    client.mount_with(&format!("vers={version},actimeo=1"), &cell["a"].source("/example"), "/mnt");
    rival.mount(version, &cell["c"].source("/example"), "/mnt");
    let dirs = ["/mnt/near", "/mnt/far"];
    let mut residents = dirs.map(|dir| Resident::new(&client, dir));
    let mut writers = dirs.map(|dir| Records::start(&client, "write", &format!("{dir}/records")));
    let mut contenders =
        dirs.map(|dir| Records::start(&rival, "contend", &format!("{dir}/records")));
    rival.run("rm /mnt/near/work/gone /mnt/far/work/gone");

    for (round, servers) in [["b", "c"], ["c", "a"], ["a", "b"]].into_iter().enumerate() {
        admin.run(&format!("migrate near {}", servers[0]));
        admin.run(&format!("migrate far {}", servers[1]));
        for (dir, server) in dirs.into_iter().zip(servers) {
            wait_until_mounted_from(&client, dir, &cell[server], || ());
        }
        // The directory that has the junctions changes, so the client looks both up again.
        admin.run(&format!("create new{round} --on a --at /new{round}"));
        client.run(&format!(
            "until [ -e /mnt/new{round} ]; do sleep 0.2; done; ls -l /mnt; ls /mnt/near /mnt/far"
        ));
        residents.iter_mut().for_each(Resident::is_undisturbed);
        writers.iter_mut().chain(&mut contenders).for_each(Records::goes_on);
    }

    contenders.into_iter().for_each(|contender| _ = contender.stop());
    for (dir, writer) in dirs.into_iter().zip(writers) {
        check_records(&rival, &format!("{dir}/records"), &writer.stop());
        assert_eq!(
            opener(&rival, &format!("{dir}/work/kept")).run("conflict(f), os.read(f, 9)"),
            "(('exclusive', 0, 1), b'kkkk')"
        );
    }
    for resident in &mut residents {
        assert_eq!(resident.process.run("os.pread(gone, 9, 0)"), "b'gggg'");
    }
}

fn a_lookup_may_be_the_first_request_after_a_move(version: Version) {
    let cell = Cell::new(2);
    run_in(
        cell["a"].dir("data"),
        "mkdir -p sub many; echo found >sub/file; cd many; seq 3000 | xargs touch",
    );
    cell["a"].promote("data", "/data");
    let client = cell.network.guest();
    client.mount(version, &cell["a"].source("/example/data"), "/mnt");
    let mut process = client.python();
    process
        .run("os.chdir('/mnt/sub'); listing = os.scandir('../many'); seen = [next(listing).name]");

    cell["a"].admin().run("migrate data b");
    assert_eq!(process.run("os.stat('file').st_size, open('file').read()"), "(6, 'found\\n')");
    wait_until_mounted_from(&client, "/mnt", &cell["b"], || {
        _ = process.run("open('file').close()")
    });
    process.run("seen += [entry.name for entry in listing]");
    assert_eq!(
        process.run("sorted(map(int, seen)) == list(range(1, 3001)), os.getcwd()"),
        "(True, '/mnt/sub')"
    );
}

fn idle_clients_follow_a_drain_and_outlive_the_server(version: Version) {
    // Linux renews at most every five seconds, and an idle client hears of a move when it does.
    let mut cell = Cell::on(Network::new(), 3, |daemon| daemon.lease(8));
    let admin = cell["a"].admin();
    admin.run("create home --on b --at /home");
    cell["b"].promote("tools", "/tools");
    let client = cell.network.guest();
    client.mount(version, &cell["a"].source("/example"), "/mnt");
    let mut holder = opener(&client, "/mnt/home/f");
    holder.run("lock(f); os.write(f, b'before '); os.fsync(f); os.chdir('/mnt/tools')");

    let said = admin.attempt("server drain b --to c");
    assert!(said.status.success(), "{said:?}");
    assert!(String::from_utf8_lossy(&said.stderr).contains("direct writes to"), "{said:?}");
    cell["b"].daemon.kill();
    cell["b"].host.port().unplug();

    holder.run("os.write(f, b'after'); os.fsync(f)");
    assert_eq!(
        holder.run("os.pread(f, 20, 0), open('origin').read(), os.getcwd()"),
        "(b'before after', 'tools on b\\n', '/mnt/tools')"
    );
    assert!(is_locked(&cell["c"], "home", "f"));
}

/// Its descriptors and working directory are handles of the parent, which stays behind or goes on.
#[test]
fn old_handles_into_a_promoted_directory_follow_it() {
    let cell = Cell::new(3);
    let admin = cell["a"].admin();
    admin.run("create managed --on a --at /managed");
    cell["a"].promote("plain", "/plain");
    let client = cell.network.guest();
    client.mount(Version::V4_2, &cell["a"].source("/example"), "/mnt");
    for parent in ["managed", "plain"] {
        client.run(&format!("mkdir -p /mnt/{parent}/inner/deep"));
        let mut process = opener(&client, &format!("/mnt/{parent}/inner/deep/f"));
        process.run(&format!("lock(f); os.chdir('/mnt/{parent}/inner/deep')"));
        admin.run(&format!("promote {parent}-inner --path /{parent}/inner"));
        if parent == "plain" {
            admin.refused("migrate plain c", "first migrate plain-inner");
        }
        for (round, (fileset, to)) in
            [("-inner", "b"), ("", "c"), ("-inner", "c")].into_iter().enumerate()
        {
            admin.run(&format!("migrate {parent}{fileset} {to}"));
            process.run(&format!("os.write(f, b'{round}'); os.fsync(f); os.mkdir('{round}')"));
        }
        let mut judge = cell["c"].wire_client();
        let deep = judge.lookup_path(format!("/example/.filesets/{parent}-inner/deep")).unwrap();
        let file = judge.open(&deep, "f", integration::wire::Open::READ).unwrap();
        assert_eq!(judge.read_to_end(&file).unwrap(), b"012");
        assert_eq!(judge.list(&deep, nfs4_proto::AttrSet::EMPTY).unwrap().len(), 4);
        assert!(judge.test_lock(&file, integration::wire::WHOLE_FILE).unwrap().is_some());
        admin.refused(&format!("demote {parent}-inner"), "cannot become part of it");
    }
    assert_eq!(run_in(cell["a"].dir("plain"), "ls inner/deep; cat inner/deep/f"), "f");
}

#[cfg(feature = "full")]
#[test]
fn linux_6_1_and_the_migration_option_follow_too() {
    let cell = Cell::new(2);
    let client = cell.network.guest_with(Kernel::V6_1);
    for (name, options) in [("one", "vers=4.2"), ("two", "vers=4.0,migration")] {
        cell["a"].admin().run(&format!("create {name} --on a --at /{name}"));
        let target = format!("/mnt/{name}");
        client.mount_with(options, &cell["a"].source(&format!("/example/{name}")), &target);
        let mut writer = Records::start(&client, "write", &format!("{target}/records"));
        for to in ["b", "a"] {
            cell["a"].admin().run(&format!("migrate {name} {to}"));
            wait_until_mounted_from(&client, &target, &cell[to], || writer.goes_on());
            assert!(is_locked(&cell[to], name, "records"));
        }
        check_records(&client, &format!("{target}/records"), &writer.stop());
    }
}

/// The mount is the only one on each server that it leaves, so the kernel frees all that it had
/// for that server while requests are queued. With `slub_debug`, any later use of that shows.
fn many_processes_work_through_the_switch(version: Version) {
    crowd_rides(&Cell::new(2), Kernel::V6_12, version);
}

fn crowd_rides(cell: &Cell, kernel: Kernel, version: Version) {
    cell["a"].admin().run("create data --on a --at /data");
    let client = cell.network.guest_with(kernel);
    client.mount(version, &cell["a"].source("/example/data"), "/mnt");
    let mut crowd = client.python();
    crowd.run("import concurrent.futures as c, itertools, time; pool = c.ThreadPoolExecutor(); stop = False");
    crowd.run("fs = [os.open(f'/mnt/{n}', os.O_RDWR | os.O_CREAT) for n in range(4)]; [lock(f) for f in fs]");
    crowd.run("step = lambda n, i: (os.pwrite(fs[n], b'x', i), os.fsync(fs[n]), os.mkdir(f'/mnt/{n}.{i}'), time.sleep(n * n / 50))");
    crowd.run("work = lambda n: len([step(n, i) for i in itertools.takewhile(lambda _: not stop, itertools.count())])");
    crowd.run("workers = [pool.submit(work, n) for n in range(4)]");
    for to in ["b", "a", "b", "a"] {
        cell["a"].admin().run(&format!("migrate data {to}"));
        wait_until_mounted_from(&client, "/mnt", &cell[to], || ());
        assert!(is_locked(&cell[to], "data", "3"));
    }
    crowd.run("stop = True; counts = [worker.result() for worker in workers]");
    assert_eq!(
        crowd.run(
            "[os.fstat(f).st_size for f in fs] == counts, len(os.listdir('/mnt')) - sum(counts)"
        ),
        "(True, 4)"
    );
}

#[cfg(feature = "full")]
#[test]
fn many_processes_work_through_the_switch_on_linux_6_1() {
    for version in [Version::V4_0, Version::V4_2] {
        crowd_rides(&Cell::new(2), Kernel::V6_1, version);
    }
}
