//! Copies of a directory that local programs write to, on each kind of file system.

use std::path::Path;

use integration::wire::Client;
use integration::{Cell, Disk, Server, binary, quote, run_in};
use nfs4_proto::{Attr, AttrSet, Filehandle};

use crate::get;

fn disks() -> [(&'static str, Disk); 3] {
    [("ext4", Disk::ext4(64)), ("xfs", Disk::xfs()), ("tmpfs", Disk::tmpfs(64))]
}

/// Stores twice to one page of `db` through one mapping, and syncs. Only the first store faults.
/// `between` is a line of Python, which can call `admin`.
fn store_twice(server: &Server, dir: &Path, [first, second]: [&str; 2], between: &str) {
    let (program, state) = (binary("glamour-admin"), server.daemon.state_dir());
    let script = format!(
        "import json, mmap, subprocess, time
def admin(line): return json.loads(subprocess.check_output([{program:?}, '--state', {state:?}, '--json', *line.split()]))
with open('db', 'r+b') as file, mmap.mmap(file.fileno(), 0) as page:
    page[:3] = b'{first}'
    {between}
    page[:3] = b'{second}'
    page.flush()"
    );
    run_in(dir, &format!("timeout 120 python3 -c {}", quote(script)));
}

fn number(client: &mut Client, file: &Filehandle, attr: Attr) -> u64 {
    client.getattr_of(file, AttrSet::of(&[attr])).unwrap().get(attr)
}

/// The first bytes of `db`, and its change attribute.
fn served(server: &Server, fileset: &str) -> (String, u64) {
    let mut client = server.wire_client();
    let root = client.lookup_path(format!("/example/{fileset}")).unwrap();
    let (data, file) =
        (get(&mut client, &root, "db").unwrap(), client.lookup(&root, "db").unwrap());
    (String::from_utf8_lossy(&data[..3]).into(), number(&mut client, &file, Attr::Change))
}

#[test]
fn a_synced_write_through_mmap_is_in_the_next_release_and_in_a_migration() {
    let (disks, cell) = (disks(), Cell::new(1));
    let (server, admin) = (&cell["a"], cell["a"].admin());
    for (name, disk) in &disks {
        println!("{name}");
        let (dir, copy) = (disk.join("data"), format!("{name}-ro"));
        run_in(
            disk.path(),
            "mkdir data; cd data; head -c 8192 /dev/zero >db; truncate -s 3M db
             echo small >small; truncate -s 100 hollow; fallocate -l 2M reserved",
        );
        admin.run(&format!("promote {name} --dir {} --at /{name}", dir.display()));
        let replicate = format!("admin('replica {name} {copy} --at /{copy}')");
        store_twice(server, &dir, ["old", "new"], &replicate);
        let before = served(server, &copy);
        admin.run(&format!("release {copy}"));
        let after = served(server, &copy);
        assert_eq!((&*before.0, &*after.0), ("old", "new"));
        assert!(after.1 > before.1, "clients would keep what they have cached");
        admin.run(&format!("release {copy}"));
        assert_eq!(served(server, &copy), after);

        let hold = format!(
            "job = admin('--no-wait migrate {name} a --hold')['id']; open('../job', 'w').write(str(job))
    while not admin(f'job show {{job}}').get('held'): time.sleep(0.05)"
        );
        store_twice(server, &dir, ["one", "two"], &hold);
        let job = run_in(disk.path(), "cat job").parse().unwrap();
        admin.run(&format!("job cutover {job}"));
        assert_eq!(admin.ended(job)["state"], "done");
        assert_eq!(served(server, name).0, "two");
    }
}

#[test]
fn a_migration_keeps_what_fallocate_has_reserved() {
    let (disks, cell) = (disks(), Cell::new(1));
    for (name, disk) in &disks[..2] {
        run_in(
            disk.path(),
            "mkdir data; cd data; truncate -s 100M file; fallocate -o 10M -l 20M file
             for at in {50..89}; do fallocate -o ${at}M -l 256K file; done
             echo data | dd of=file bs=1M seek=15 conv=notrunc status=none",
        );
        let dir = disk.join("data");
        cell["a"].admin().run(&format!("promote {name} --dir {} --at /{name}", dir.display()));
        cell["a"].admin().run(&format!("migrate {name} a"));
        let mut client = cell["a"].wire_client();
        let file = client.lookup_path(format!("/example/{name}/file")).unwrap();
        assert_eq!(number(&mut client, &file, Attr::SpaceUsed) >> 20, 30, "{name}");
    }
}

#[test]
fn a_migration_stops_at_a_file_that_would_lose_the_protection_of_chattr() {
    let (disk, cell) = (Disk::ext4(64), Cell::new(1));
    let admin = cell["a"].admin();
    run_in(disk.path(), "mkdir data; echo old >data/db");
    admin.run(&format!("promote data --dir {} --at /data", disk.join("data").display()));
    for flag in ["i", "a"] {
        run_in(disk.path(), &format!("chattr +{flag} data/db"));
        admin.refused("migrate data a", "/db is immutable or append-only");
        admin.run(&format!("replica data read-only-{flag}"));
        run_in(disk.path(), &format!("chattr -{flag} data/db"));
    }
    admin.run("migrate data a");
    assert_eq!(served(&cell["a"], "data").0, "old");
}
