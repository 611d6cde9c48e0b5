//! A disk that fills up.

use integration::{Disk, Version};

use crate::rig::{Rig, trusting};

on_every_version!(a_full_disk_gives_enospc_and_recovers);

fn a_full_disk_gives_enospc_and_recovers(version: Version) {
    let rig = Rig::start(Disk::ext4(16), trusting).mounted(version);
    rig.on_client(
        "echo kept >earlier
         refused 'No space left' dd if=/dev/zero of=big bs=1M count=20 conv=fsync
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
