//! A directory becomes a fileset, and a directory again, while it is mounted and in use.

use integration::{Cell, Version, wait_until};

use crate::rig::{Rig, Setup, opener};

on_every_setup!(one_copy: a_promote_disturbs_nothing_that_is_open);

fn a_promote_disturbs_nothing_that_is_open(setup: Setup) {
    let mut rig = Rig::new(setup);
    rig.on_client("mkdir -p home/ann/work; echo outside >home/other");
    let inodes = "stat -c %i home/ann/work home/ann/work/f home/other | xargs";
    let (mut inside, mut outside) =
        (opener(&rig.client, "/mnt/home/ann/work/f"), opener(&rig.client, "/mnt/home/other"));
    inside.run("os.chdir('/mnt/home/ann/work'); lock(f); os.write(f, b'before '); os.fsync(f)");
    outside.run("lock(f)");
    let mut at_the_top = rig.client.python();
    at_the_top.run("os.chdir('/mnt/home/ann')");
    let before = rig.on_client(inodes);

    rig.admin("promote ann --path /data/home/ann");
    let has_boundary =
        || rig.on_client("touch home/x; stat -c %d home home/ann/. | uniq | wc -l") == "2";
    wait_until("a new path walk sees the boundary", has_boundary);
    assert_eq!(rig.on_client(inodes), before);
    inside.run("os.write(f, b'after'); os.fsync(f); os.mkdir('d'); open('d/new', 'w').close(); os.rename('d/new', 'moved')");
    assert_eq!(inside.run("os.getcwd()"), "'/mnt/home/ann/work'");
    at_the_top.run("os.mkdir('more')");
    assert_eq!(at_the_top.run("sorted(os.listdir())"), "['more', 'work']");
    // Linux has dropped the name that led there, as the manual says.
    assert_eq!(at_the_top.errno("os.getcwd()"), "ENOENT");
    assert_eq!(outside.run("os.read(f, 7)"), "b'outside'");
    rig.on_client("same \"$(<home/ann/work/f)\" 'before after'; test -f home/ann/work/moved; refused 'cross-device' ln home/ann/work/f home/link");

    // The lock was taken through the old handle, and holds against the new one, also after a restart.
    for _ in 0..2 {
        assert_eq!(opener(&rig.client, "/mnt/home/ann/work/f").errno("lock(f)"), "EAGAIN");
        rig.daemon.restart();
        inside.run("os.write(f, b'.'); os.fsync(f)");
    }
    inside.run("unlock(f)");
    opener(&rig.client, "/mnt/home/ann/work/f").run("lock(f)");
}

on_every_store!(one_copy:
    a_demote_waits_for_open_files_unless_it_is_forced,
    hard_links_across_the_boundary_are_refused_with_their_names,
    a_reader_that_walks_in_never_finds_the_name_missing,
);

fn a_demote_waits_for_open_files_unless_it_is_forced(setup: Setup) {
    let rig = Rig::new(setup);
    rig.on_client("mkdir -p outer/inner; echo kept >outer/inner/f");
    let inode = rig.on_client("stat -c %i outer/inner/f");
    rig.admin("promote inner --path /data/outer/inner");
    rig.admin("promote outer --path /data/outer");
    rig.on_client("forget; echo added >>outer/inner/f");
    let holder = opener(&rig.client, "/mnt/outer/inner/f");

    rig.daemon.admin().refused("demote inner", "clients have 1 of its files open");
    rig.admin("demote outer");
    assert_eq!(rig.daemon.admin().json("show inner")["paths"][0], "/data/outer/inner");
    rig.admin("demote inner --force");
    drop(holder);
    let look = "forget; (stat -c %d . outer/inner/. | uniq | wc -l; stat -c %i outer/inner/f; cat outer/inner/f) 2>&1 | xargs || true";
    wait_until("it is a directory again", || {
        rig.on_client(look) == format!("1 {inode} kept added")
    });
    rig.on_client("ln outer/inner/f link; mv outer renamed");
    assert_eq!(rig.admin("check"), "no damage found");
}

fn hard_links_across_the_boundary_are_refused_with_their_names(setup: Setup) {
    let rig = Rig::new(setup);
    rig.on_client(
        "mkdir -p sub/d; touch sub/d/in sub/pair; ln sub/d/in out; ln sub/pair sub/d/pair",
    );
    rig.daemon.admin().refused(
        "promote sub --path /data/sub",
        r#"hard links would cross the boundary: "/sub/d/in", "/out";"#,
    );
    rig.on_client("rm out");
    rig.admin("promote sub --path /data/sub");
}

fn a_reader_that_walks_in_never_finds_the_name_missing(setup: Setup) {
    let rig = Rig::new(setup);
    rig.on_client("for n in {0..4}; do mkdir d$n; echo here >d$n/f; done");
    rig.client.mount_with(
        "nosharecache,actimeo=0,lookupcache=none",
        &rig.source("/local/data"),
        "/eager",
    );
    let mut reader = rig.client.python();
    reader.run("import itertools");
    reader.begin("any(open(f'/eager/d{n % 5}/f').read() != 'here\\n' or os.path.exists('/run/enough') for n in itertools.count()) and os.path.exists('/run/enough')");
    (0..5).for_each(|count| drop(rig.admin(&format!("promote d{count} --path /data/d{count}"))));
    rig.client.run("touch /run/enough");
    assert_eq!(reader.answer().unwrap(), "True");
    rig.client.run("rm /run/enough");
}

#[test]
fn a_promoted_directory_stays_private_on_a_client_that_its_owner_shares() {
    let cell = Cell::new(2);
    let (admin, guest) = (cell["a"].admin(), cell.network.guest());
    admin.run("create home --on a --at /home");
    guest.mount(Version::V4_2, &cell["a"].source("/example"), "/mnt");
    guest.run(
        "cd /mnt/home; mkdir -p ann/near ann/far; echo private | tee ann/near/f >ann/far/f
         chown -R 1000 ann; chmod 700 ann; cd /; umount -R /mnt",
    );
    for line in
        ["promote near --path /home/ann/near", "promote far --path /home/ann/far", "migrate far b"]
    {
        admin.run(line);
    }
    guest.mount(Version::V4_2, &cell["a"].source("/example"), "/mnt");
    // The second refusal comes when the kernel has the name cached, and looks nothing up.
    guest.run(
        "cd /mnt; for name in near far; do
             refused 'Permission denied' as 1001 cat .filesets/$name/f
             same $(as 1000 cat home/ann/$name/f) private
             same $(as 1000 cat .filesets/$name/f) private
             refused 'Permission denied' as 1001 cat .filesets/$name/f
             refused 'Permission denied' as 1001 ls .filesets/$name/
         done",
    );
}

on_every_store!(one_copy: a_working_directory_from_before_a_promote_obeys_the_new_filesets_rules);

fn a_working_directory_from_before_a_promote_obeys_the_new_filesets_rules(setup: Setup) {
    let rig = Rig::new(setup);
    rig.on_client("mkdir -p hr/pay; touch hr/pay/old");
    let mut inside = rig.client.python();
    inside.run("os.chdir('/mnt/hr/pay')");
    rig.admin("promote hr --path /data/hr");
    rig.admin("set hr allow=203.0.113.1");
    assert_eq!(inside.errno("os.mkdir('new')"), "EACCES");
    assert_eq!(inside.errno("os.remove('old')"), "EACCES");
    rig.admin("set hr allow=");
    inside.run("os.mkdir('later')");
}
