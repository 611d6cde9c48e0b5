//! Read-only replicas, as their readers see them.

use integration::{Cell, Version};

use crate::rig::{run_in, wait_until_mounted_from};

on_every_version!(a_reader_sees_each_release_and_follows_its_location);

/// Each release has its number in every file, so a number that falls would show one half applied.
#[test]
fn readers_past_their_caches_never_see_part_of_a_release() {
    let cell = Cell::new(2);
    let (admin, source) = (cell["a"].admin(), cell["a"].dir("tools"));
    let fill = |number: u32| {
        run_in(&source, &format!("for f in $(seq 0 199); do echo {number} >$f; done"))
    };
    fill(0);
    cell["a"].promote("tools", "/src");
    admin.run("replica tools published --on b --at /tools");
    let client = cell.network.guest();
    let mut readers = [Version::V4_0, Version::V4_1, Version::V4_2].map(|version| {
        client.mount(version, &cell["b"].source("/example/tools"), &format!("/mnt/{version}"));
        let mut reader = client.python();
        reader.run(&format!(
            "fs = [os.open(f'/mnt/{version}/{{n}}', os.O_DIRECT) for n in range(0, 200, 33)]"
        ));
        reader
            .run("import itertools as i; numbers = (int(os.pread(f, 9, 0)) for f in i.cycle(fs))");
        reader.begin("seen = [n for n, _ in i.groupby(i.takewhile(lambda n: n < 5, numbers))]");
        reader
    });
    for number in 1..=5 {
        fill(number);
        admin.run("release published");
    }
    for reader in &mut readers {
        reader.answer().unwrap();
        assert_eq!(reader.run("seen == sorted(seen), len(seen) > 1"), "(True, True)");
    }
}

fn a_reader_sees_each_release_and_follows_its_location(version: Version) {
    let mut cell = Cell::new(3);
    let (admin, source) = (cell["a"].admin(), cell["a"].dir("tools"));
    run_in(
        &source,
        "mkdir bin; echo one >bin/edited; echo one >bin/replaced; echo one >bin/removed",
    );
    cell["a"].promote("tools", "/src");
    admin.run("replica tools published --on b --at /tools");
    let client = cell.network.guest();
    client.mount_with(&format!("vers={version},actimeo=1"), &cell["a"].source("/example"), "/mnt");
    let mut reader = client.python();
    reader
        .run("os.chdir('/mnt/tools/bin'); inode = os.stat('edited').st_ino; open('edited').read()");
    reader.run(
        "old = os.open('replaced', os.O_RDONLY | os.O_DIRECT); f = os.open('edited', os.O_RDONLY)",
    );
    reader.run("lock(f, shared=True)");
    for change in
        ["open('edited', 'w')", "os.mkdir('new')", "os.unlink('removed')", "os.chmod('edited', 0)"]
    {
        assert_eq!(reader.errno(change), "EROFS", "{change}");
    }

    client.run("cd /mnt/src/bin; echo two >edited; echo two >new; mv new replaced; rm removed; echo two >added");
    assert_eq!(client.run("cat /mnt/tools/bin/edited"), "one");
    admin.run("release published");
    let look = "cd /mnt/tools/bin; until [ -e added ]; do sleep 0.2; done; grep . * | xargs";
    assert_eq!(client.run(look), "added:two edited:two replaced:two");
    assert_eq!(
        reader.run("os.stat('edited').st_ino == inode, os.pread(old, 9, 0)"),
        "(True, b'one\\n')"
    );
    reader.run("os.close(old)");

    admin.run("place published c");
    admin.run("unplace published b");
    wait_until_mounted_from(&client, "/mnt/tools", &cell["c"], || {
        _ = reader.run("open('added').close()")
    });
    cell["b"].daemon.kill();
    client.run("forget");
    assert_eq!(reader.run("os.pread(f, 9, 0), os.getcwd()"), "(b'two\\n', '/mnt/tools/bin')");
    reader.run("unlock(f)");
}

#[test]
fn a_mounted_reader_keeps_a_directory_that_is_promoted_out_of_the_source() {
    let cell = Cell::new(2);
    let (admin, client) = (cell["a"].admin(), cell.network.guest());
    admin.run("create tools --on a --at /src");
    client.mount_with("vers=4.2,actimeo=1", &cell["a"].source("/example"), "/mnt");
    client.run("mkdir /mnt/src/bin; echo one >/mnt/src/bin/f");
    admin.run("replica tools published --on b --at /tools");
    assert_eq!(client.run("cat /mnt/tools/bin/f"), "one");
    admin.run("promote bin --path /src/bin");
    for text in ["two", "three"] {
        client.run(&format!("echo {text} >/mnt/src/bin/f"));
        admin.run("release published");
        client.run(&format!("until grep -qx {text} /mnt/tools/bin/f; do sleep 0.2; done"));
    }
    assert_eq!(client.run("ls /mnt/tools"), "bin");
}
