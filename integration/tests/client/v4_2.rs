//! The operations that 4.2 adds. The client hides a server's refusal of most of them by doing the
//! work itself, so each test also checks that the operation succeeded on the wire.

use integration::{Disk, Version};

use crate::rig::{Rig, Setup, disk_with, opener, trusting};

fn rig_on(disk: Disk) -> Rig<Disk> {
    Rig::start(disk, trusting).mounted(Version::V4_2)
}

#[track_caller]
fn assert_used(rig: &Rig<Disk>, operations: &[&str]) {
    for operation in operations {
        assert!(rig.client.successes("/mnt", operation) > 0, "no {operation} succeeded");
    }
}

/// 16 MiB, with data only in the second and the ninth.
const MAKE_SPARSE_FILE: &str = "truncate -s 16M f
    for at in 1 8; do dd if=/dev/urandom of=f bs=1M seek=$at count=1 conv=notrunc,fsync status=none; done";

on_every_store!(
    seek_finds_holes_and_data,
    a_sparse_file_reads_back_through_read_plus,
    fallocate_reserves_space_and_keeps_data,
    a_punched_hole_reads_as_zeros_and_frees_space,
    copy_file_range_copies_on_the_server
);

fn seek_finds_holes_and_data(setup: Setup) {
    let rig = Rig::on(disk_with(32, setup), setup);
    rig.on_server(MAKE_SPARSE_FILE);
    let mut process = opener(&rig.client, "/mnt/f");
    let mut seek = |kind: &str, mib: u32| {
        process.attempt(&format!("os.lseek(f, {mib} << 20, os.SEEK_{kind}) / 2**20"))
    };
    assert_eq!(seek("HOLE", 0).unwrap(), "0.0");
    assert_eq!(seek("DATA", 0).unwrap(), "1.0");
    assert_eq!(seek("HOLE", 1).unwrap(), "2.0");
    assert_eq!(seek("DATA", 2).unwrap(), "8.0");
    assert_eq!(seek("DATA", 9).unwrap_err(), "ENXIO");
    assert_eq!(seek("HOLE", 17).unwrap_err(), "ENXIO");
    assert_used(&rig, &["SEEK"]);
}

fn a_sparse_file_reads_back_through_read_plus(setup: Setup) {
    let rig = Rig::on(disk_with(32, setup), setup);
    rig.on_server(MAKE_SPARSE_FILE);
    rig.on_server(
        "printf island | dd of=f bs=1 seek=12345678 conv=notrunc status=none; truncate -s +123 f",
    );
    let expected = rig.on_server("cksum <f");
    assert_eq!(rig.on_client("cksum <f"), expected);
    // Requests that begin and end in the middle of holes and of data.
    assert_eq!(rig.on_client("dd if=f bs=700001 iflag=direct | cksum"), expected);
    assert_used(&rig, &["READ_PLUS"]);
    assert_eq!(rig.client.successes("/mnt", "READ"), 0);
}

fn fallocate_reserves_space_and_keeps_data(setup: Setup) {
    let rig = Rig::on(disk_with(32, setup), setup);
    rig.on_client(
        "printf kept >f
         fallocate --length 4M f
         same $(stat -c %s f) 4194304
         refused 'No space left' fallocate --length 128M huge",
    );
    rig.on_server(r#"test $(stat -c %b f) -ge 8192; same "$(tr -d '\0' <f)" kept"#);
    assert_used(&rig, &["ALLOCATE"]);
}

fn a_punched_hole_reads_as_zeros_and_frees_space(setup: Setup) {
    let rig = Rig::on(disk_with(32, setup), setup);
    rig.on_client(
        "head -c 4M /dev/urandom | tee f >$TMPDIR/expected
         fallocate --punch-hole --offset 1000 --length 3M f
         dd if=/dev/zero of=$TMPDIR/expected bs=3M count=1 seek=1000 oflag=seek_bytes conv=notrunc
         forget
         cmp $TMPDIR/expected f",
    );
    rig.on_server("test $(stat -c %b f) -lt 2100");
    assert_used(&rig, &["DEALLOCATE"]);
}

fn copy_file_range_copies_on_the_server(setup: Setup) {
    let rig = Rig::on(disk_with(64, setup), setup);
    rig.on_server("head -c 12M /dev/urandom >source");
    let mut process = opener(&rig.client, "/mnt/copy");
    process.run("source = os.open('/mnt/source', os.O_RDONLY); os.write(f, b'head'); os.lseek(source, 7, 0)");
    process.run("while os.copy_file_range(source, f, 2**30): pass");
    process.run("os.close(f)");
    rig.on_server("cmp copy <(printf head; tail -c +8 source)");
    assert_used(&rig, &["COPY"]);
    assert_eq!(rig.client.successes("/mnt", "READ_PLUS") + rig.client.successes("/mnt", "READ"), 0);
}

#[test]
fn a_reflink_on_xfs_shares_blocks_until_they_are_written() {
    let rig = rig_on(Disk::xfs());
    rig.on_server("head -c 4M /dev/urandom >source");
    let original = rig.on_server("cksum <source");
    rig.on_client("cp --reflink=always source clone");
    rig.on_server("cmp source clone; [[ $(filefrag -v clone) == *shared* ]]");

    rig.on_client("printf changed | dd of=clone conv=notrunc");
    assert_eq!(rig.on_server("cksum <source"), original);
    assert_eq!(rig.on_server("head -c 7 clone"), "changed");
    assert_used(&rig, &["CLONE"]);
}

#[test]
fn a_reflink_on_ext4_is_refused_and_a_plain_copy_works() {
    let rig = rig_on(Disk::ext4(32));
    rig.on_server("head -c 1M /dev/urandom >source");
    rig.on_client(
        "refused 'Operation not supported' cp --reflink=always source clone; cp source copy",
    );
    rig.on_server("test ! -s clone; cmp source copy");
}

#[test]
fn extended_attributes_are_set_listed_and_removed() {
    let rig = rig_on(Disk::xfs());
    rig.on_server(
        "mkdir d; touch f; setfattr -n user.direct -v server f; setfattr -n trusted.secret -v 1 f",
    );
    let mut process = rig.client.python();
    process.run("os.chdir('/mnt'); big = bytes(range(256)) * 200");
    process.run("os.setxattr('f', 'user.big', big); os.setxattr('f', 'user.empty', b''); os.setxattr('d', 'user.a', b'1')");
    assert_eq!(process.errno("os.setxattr('f', 'user.big', b'', os.XATTR_CREATE)"), "EEXIST");
    assert_eq!(process.errno("os.setxattr('f', 'user.none', b'', os.XATTR_REPLACE)"), "ENODATA");
    assert_eq!(rig.on_server("getfattr --only-values -n user.a d"), "1");

    rig.client.run("forget");
    assert_eq!(
        process.run("sorted(os.listxattr('f'))"),
        "['user.big', 'user.direct', 'user.empty']"
    );
    assert_eq!(process.run("os.getxattr('f', 'user.big') == big"), "True");
    assert_eq!(
        process.run("os.getxattr('f', 'user.direct'), os.getxattr('f', 'user.empty')"),
        "(b'server', b'')"
    );
    rig.on_client("refused 'Permission denied' as 1000 setfattr -n user.direct -v intruder f");

    process.run("os.removexattr('f', 'user.direct')");
    assert_eq!(process.errno("os.getxattr('f', 'user.direct')"), "ENODATA");
    assert_eq!(process.errno("os.removexattr('f', 'user.direct')"), "ENODATA");
    rig.on_server("refused 'No such attribute' getfattr -n user.direct f");
    assert_used(&rig, &["SETXATTR", "GETXATTR", "LISTXATTRS", "REMOVEXATTR"]);
}

on_every_store!(managed: a_managed_fileset_clones_and_keeps_attributes_on_a_disk_that_cannot);

fn a_managed_fileset_clones_and_keeps_attributes_on_a_disk_that_cannot(setup: Setup) {
    let rig = Rig::on(Disk::ext4(64), setup);
    rig.on_client(
        "head -c 20M /dev/urandom | tee source >$TMPDIR/expected
         for copy in 1 2 3 4; do cp --reflink=always source $copy; done
         printf changed | dd of=1 conv=notrunc
         setfattr -n user.big -v $(printf %050000d 7) 2; setfattr -n user.gone 2; setfattr -x user.gone 2",
    );
    rig.on_server(
        "cmp $TMPDIR/expected source; cmp source 4; same $(head -c 7 1) changed
         same $(getfattr 2 | grep user) user.big; same $(getfattr --only-values -n user.big 2) $(printf %050000d 7)",
    );
    assert_used(&rig, &["CLONE", "SETXATTR", "REMOVEXATTR"]);
}
