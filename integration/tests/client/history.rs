//! Snapshots, forks and restores.

use integration::{Version, wait_until};

use crate::rig::{Rig, Setup, Store, opener};

mod a_snapshot_shows_the_past_read_only {
    setups!(a_snapshot_shows_the_past_read_only: v4_0 V4_0 Managed, three_copies_v4_2 V4_2 ThreeCopies);
    #[cfg(feature = "full")]
    setups!(a_snapshot_shows_the_past_read_only: v4_1 V4_1 Managed, v4_2 V4_2 Managed,
        three_copies_v4_0 V4_0 ThreeCopies);
}

fn a_snapshot_shows_the_past_read_only(setup: Setup) {
    let rig = Rig::new(setup);
    rig.on_client(
        "mkdir d; echo old >d/f; echo doomed >g; chmod 600 g; none=$(ls .snapshot); same \"$none\" ''",
    );
    rig.admin("snapshot data@one");
    rig.on_client(
        r#"echo new >d/f; rm g; forget
         same "$(ls -A)" d
         same "$(ls .snapshot)" one
         same "$(cat d/f .snapshot/one/d/f .snapshot/one/g | xargs)" 'new old doomed'
         refused 'Read-only file system' touch .snapshot/one/d/f
         refused 'Read-only file system' rm .snapshot/one/g
         refused 'Permission denied' as 1000 cat .snapshot/one/g
         refused 'File exists' mkdir .snapshot
         cp .snapshot/one/g g; same $(<g) doomed"#,
    );
    rig.admin("destroy data@one --yes");
    wait_until("the snapshot is gone", || {
        rig.on_client("forget; ls .snapshot; cat .snapshot/one/g 2>/dev/null || true").is_empty()
    });
}

on_every_store!(managed: a_snapshot_is_one_moment_of_a_running_writer);

/// The writer always brings `a` to a number before `b`.
fn a_snapshot_is_one_moment_of_a_running_writer(setup: Setup) {
    let rig = Rig::new(setup);
    let mut writer = rig.client.python();
    writer.run(
        "a, b = (os.open('/mnt/' + name, os.O_RDWR | os.O_CREAT | os.O_SYNC) for name in 'ab')",
    );
    writer.run("os.pwrite(a, b'%08d' % 0, 0); os.pwrite(b, b'%08d' % 0, 0); import itertools");
    writer.begin(
        "any(os.pwrite(a, b'%08d' % n, 0) and os.pwrite(b, b'%08d' % n, 0) and os.path.exists('/run/enough') for n in itertools.count(1))",
    );
    wait_until("it has written", || rig.on_server("cat b") != "00000000");
    (0..10).for_each(|count| drop(rig.admin(&format!("snapshot data@{count}"))));
    rig.client.run("touch /run/enough");
    writer.answer().unwrap();
    rig.client.run("rm /run/enough");
    let pairs = rig
        .on_client("forget; for n in {0..9}; do echo $(<.snapshot/$n/a) $(<.snapshot/$n/b); done");
    let pairs = Vec::from_iter(pairs.lines().map(|line| {
        line.split_once(' ').map(|(a, b)| [a, b].map(|n| n.parse::<u64>().unwrap())).unwrap()
    }));
    assert!(
        pairs.iter().all(|[a, b]| [*b, b + 1].contains(a))
            && pairs.is_sorted()
            && pairs[0] < pairs[9],
        "{pairs:?}"
    );
}

on_every_store!(managed: a_fork_starts_as_its_origin_and_then_shares_neither_writes_nor_locks);

fn a_fork_starts_as_its_origin_and_then_shares_neither_writes_nor_locks(setup: Setup) {
    let rig = Rig::new(setup);
    rig.on_client("head -c 3M /dev/urandom | tee f >$TMPDIR/expected");
    rig.admin("snapshot data@base");
    rig.admin("fork data@base trial --at /data/trial");
    rig.client.run("forget");
    let (mut original, mut forked) =
        (opener(&rig.client, "/mnt/f"), opener(&rig.client, "/mnt/trial/f"));
    original.run("lock(f); os.write(f, b'origin'); os.close(f)");
    forked.run("lock(f); os.write(f, b'forked'); os.close(f)");
    rig.admin("destroy data@base --yes");
    rig.on_client("forget; same $(head -c 6 f)$(head -c 6 trial/f) originforked; cmp -i 6 $TMPDIR/expected trial/f");
    assert_eq!(rig.admin("check"), "no damage found");
}

on_every_version!(a_restore_needs_no_remount_and_lets_no_old_writer_in);

fn a_restore_needs_no_remount_and_lets_no_old_writer_in(version: Version) {
    let rig = Rig::new(Setup { version, store: Store::Managed });
    rig.on_client("mkdir d; echo good >d/f");
    rig.admin("snapshot data@good");
    rig.on_client("echo evil >d/f; touch later");
    rig.admin("snapshot data@bad");
    let mut writer = opener(&rig.client, "/mnt/d/f");
    rig.admin("restore data@good --yes");

    assert_eq!(writer.errno("os.write(f, b'late'); os.fsync(f)"), "ESTALE");
    drop(writer);
    assert_eq!(rig.on_client("ls; cat d/f .snapshot/bad/d/f; echo more >>d/f"), "d\ngood\nevil");
    assert_eq!(rig.on_server("cat d/f"), "good\nmore");
    assert_eq!(rig.on_client("cat .snapshot/before-restore-*/d/f"), "evil");
}
