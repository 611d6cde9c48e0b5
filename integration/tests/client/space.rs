//! A disk that fills up.

use integration::{Disk, Version};

use crate::rig::{Rig, Setup, disk_with, trusting};

on_every_setup!(one_copy: a_full_disk_gives_enospc_and_recovers);

fn a_full_disk_gives_enospc_and_recovers(setup: Setup) {
    let rig = Rig::on(disk_with(16, setup), setup);
    rig.on_client(
        "echo kept >earlier; touch more
         refused 'No space left' dd if=/dev/zero of=big bs=1M count=40 conv=fsync
         refused 'No space left' dd if=/dev/zero of=more bs=1M count=2 oflag=direct
         same $(<earlier) kept
         rm big more
         head -c 6M /dev/urandom >$TMPDIR/expected
         dd if=$TMPDIR/expected of=later bs=1M conv=fsync
         forget
         cmp $TMPDIR/expected later",
    );
}

#[test]
fn running_out_of_inodes_gives_enospc_and_recovers() {
    let rig = Rig::start(Disk::tmpfs(1), trusting).mounted(Version::V4_2);
    rig.on_server("mount -o remount,nr_inodes=4 .; touch a b c");
    rig.on_client(
        "refused 'No space left' touch file
         refused 'No space left' mkdir dir
         refused 'No space left' ln -s a link
         rm a b c
         touch file; mkdir dir; ln -s a link",
    );
}

#[test]
fn df_shows_the_servers_disk() {
    let rig = Rig::start(Disk::tmpfs(8), trusting).mounted(Version::V4_2);
    rig.on_server("head -c 2M /dev/zero >f");
    let df = "df --block-size=1M --output=size,used,avail,itotal,iavail . | xargs";
    assert_eq!(rig.on_client(df), rig.on_server(df));
}

on_every_store!(managed: a_quota_is_what_df_shows_and_can_change_while_mounted);

fn a_quota_is_what_df_shows_and_can_change_while_mounted(setup: Setup) {
    let rig = Rig::new(setup);
    let df = "df --block-size=1M --output=size,used,avail . | tail -1 | xargs";
    rig.admin("set data quota=10M");
    rig.on_client("head -c 4M /dev/urandom >f; sync f");
    assert_eq!(rig.on_client(df), "10 4 6");
    let fill = "dd if=/dev/urandom of=big bs=1M count=12 conv=fsync";
    rig.on_client(&format!("refused 'Disk quota exceeded' {fill}"));
    rig.admin("set data quota=20M");
    rig.on_client(fill);
    assert_eq!(rig.on_client(df), "20 16 4");
    // Below what is used, it stops growth and nothing else.
    rig.admin("set data quota=5M");
    rig.on_client("refused 'Disk quota exceeded' mkdir d; rm big; mkdir d");
}
