//! An exported directory that others change too, and what that does to handles.

use integration::{Disk, Guest, Python, Scratch, Version, quote};

use crate::rig::{Rig, opener, trusting};

fn uncached_rig() -> Rig {
    Rig::start(Scratch::new(), trusting).mounted_uncached(Version::V4_2)
}

/// A process that holds the handles of the directory `d` and the file `d/f`, as `d` and `f`.
/// `O_PATH` opens nothing on the server.
fn handle_holder(client: &Guest) -> Python<'_> {
    let mut process = client.python();
    process.run("d = os.open('/mnt/d', os.O_PATH); f = os.open('/mnt/d/f', os.O_PATH)");
    process
}

const READ_BY_HANDLE: &str = "open(f'/proc/self/fd/{f}').read()";
const IDENTITY: &str = "[(s.st_dev, s.st_ino) for s in map(os.fstat, (d, f))]";

on_every_version!(direct_changes_show_at_the_next_request);

fn direct_changes_show_at_the_next_request(version: Version) {
    let rig = Rig::start(Scratch::new(), trusting).mounted_uncached(version);
    let look = "stat -c '%n %a %u %s %.9Y' *; cat f";
    for change in [
        "echo first >f; touch g",
        "echo other 1<>f",
        "echo longer >>f; chmod 600 g; chown 1000 g",
        "mv g h; mkdir d",
        "echo replaced >new; mv new f; rm h",
    ] {
        rig.on_server(change);
        assert_eq!(rig.on_client(look), rig.on_server(look), "after {change}");
    }
}

#[test]
fn a_caching_client_sees_direct_changes_when_it_opens() {
    let rig = Rig::new(Version::V4_2);
    // The time is put back, so only the change attribute can give the write away.
    for name in ["one", "two"] {
        rig.on_server(&format!("echo {name} 1<>f; touch {name}; touch -d @1000 f ."));
        assert_eq!(rig.on_client("cat f; ls"), rig.on_server("cat f; ls"));
    }
}

#[test]
fn handles_follow_renames_made_on_the_server() {
    let rig = uncached_rig();
    rig.on_server("mkdir -p d elsewhere/deep; printf text >d/f");
    let (mut holder, mut writer) = (handle_holder(&rig.client), opener(&rig.client, "/mnt/d/log"));

    rig.on_server("mv d/f elsewhere/g; mv d elsewhere/deep/e; mkdir d; printf impostor >d/f");
    assert_eq!(holder.run(READ_BY_HANDLE), "'text'");
    holder.run("os.mkdir('made', dir_fd=d)");
    writer.run("os.write(f, b'written'); os.fsync(f)");
    assert_eq!(rig.on_server("cd elsewhere/deep/e; ls; cat log"), "log\nmade\nwritten");
}

#[test]
fn handles_outlive_a_restart_a_rename_and_a_new_device_number() {
    let mut rig = Rig::start(Disk::ext4(16), trusting).mounted_uncached(Version::V4_2);
    rig.on_server("mkdir d elsewhere; printf text >d/f");
    let mut holder = handle_holder(&rig.client);
    let (identity, device) = (holder.run(IDENTITY), rig.on_server("stat -c %d ."));

    rig.daemon.kill();
    rig.on_server("mv d elsewhere/e; mv elsewhere/e/f g");
    rig.dir.change_device();
    assert_ne!(rig.on_server("stat -c %d ."), device);
    rig.daemon.start();

    assert_eq!(holder.run(READ_BY_HANDLE), "'text'");
    assert_eq!(holder.run(IDENTITY), identity);
}

#[test]
fn a_removed_files_handle_is_stale() {
    let rig = uncached_rig();
    rig.on_server("mkdir d; printf old >d/f");
    let mut holder = handle_holder(&rig.client);
    rig.on_server("rm -r d; mkdir d; printf new >d/f");
    assert_eq!(holder.errno("os.fstat(f)"), "ESTALE");
    assert_eq!(holder.errno("os.fstat(d)"), "ESTALE");
    assert_eq!(rig.on_client("cat d/f"), "new");
}

#[test]
fn a_handle_is_stale_even_if_its_inode_is_used_again() {
    let mut rig = Rig::start(Disk::ext4(16), trusting).mounted_uncached(Version::V4_2);
    rig.on_server("mkdir d; printf old >d/f");
    let mut holder = handle_holder(&rig.client);

    // With the daemon down, no descriptor of its own can keep the inode from being reused.
    rig.daemon.kill();
    rig.on_server(
        "inode=$(stat -c %i d/f); rm d/f; printf new >d/f; same $(stat -c %i d/f) $inode",
    );
    rig.daemon.start();

    assert_eq!(holder.errno("os.fstat(f)"), "ESTALE");
    assert_eq!(rig.on_client("cat d/f"), "new");
}

#[test]
fn handles_do_not_follow_a_directory_out_of_the_export() {
    let outside = Scratch::new();
    let rig = uncached_rig();
    rig.on_server("mkdir d; printf private >d/f");
    let mut holder = handle_holder(&rig.client);

    rig.on_server(&format!("mv d {0}; ln -s {0}/d d", quote(outside.path())));
    assert_eq!(holder.errno("os.mkdir('escaped', dir_fd=d)"), "ESTALE");
    assert_eq!(holder.errno(READ_BY_HANDLE), "ESTALE");
    assert!(!outside.join("d/escaped").exists());
}

#[test]
fn the_daemon_keeps_nothing_of_its_own_in_the_export() {
    let mut rig = Rig::new(Version::V4_2);
    opener(&rig.client, "/mnt/f")
        .run("lock(f); os.mkdir('/mnt/d'); os.open('/mnt/d/x', os.O_CREAT | os.O_EXCL)");
    rig.client.run("umount /mnt");
    assert!(rig.daemon.terminate().success());
    assert_eq!(
        rig.on_server("find . | sort | xargs; getfattr -R -m '^(user|trusted)' ."),
        ". ./d ./d/x ./f"
    );
}
