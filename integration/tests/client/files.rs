//! Kinds of file, links, names and attributes.

use integration::{Version, wait_until};

use crate::rig::{Rig, Setup, opener};

on_every_setup!(
    special_files_and_links_are_the_same_on_both_sides,
    names_are_made_and_removed_as_posix_says
);

fn special_files_and_links_are_the_same_on_both_sides(setup: Setup) {
    let rig = Rig::new(setup);
    rig.client.python().run("os.mknod('/mnt/socket', 0o140640)");
    rig.on_client(
        r#"mkfifo -m 600 fifo; mknod -m 666 char c 1 3; mknod -m 660 block b 259 70000
         echo linked >file; ln file hard; ln -s file soft; ln -s '../no such/place' dangling
         ln -s "$(printf %04000d 0)" long
         forget
         same "$(cat hard soft)" $'linked\nlinked'
         same "$(readlink dangling)" '../no such/place'
         same "$(readlink long)" "$(printf %04000d 0)"
         test file -ef hard
         echo through >fifo & same $(<fifo) through"#,
    );
    let stat = "stat -c '%n %A %h %s %Hr,%Lr' block char fifo hard soft socket";
    let expected = "block brw-rw---- 1 0 259,70000\nchar crw-rw-rw- 1 0 1,3\nfifo prw------- 1 0 0,0\n\
                    hard -rw-r--r-- 2 7 0,0\nsoft lrwxrwxrwx 1 4 0,0\nsocket srw-r----- 1 0 0,0";
    assert_eq!(rig.on_client(stat), expected);
    assert_eq!(rig.on_server(stat), expected);
}

fn names_are_made_and_removed_as_posix_says(setup: Setup) {
    let rig = Rig::new(setup);
    rig.on_server("mkdir empty full other; echo old >full/f; echo new >g");
    let mut process = rig.client.python();
    process.run("os.chdir('/mnt')");
    assert_eq!(process.errno("os.open('g', os.O_CREAT | os.O_EXCL)"), "EEXIST");
    assert_eq!(process.errno("os.mkdir('other')"), "EEXIST");
    assert_eq!(process.errno("os.rmdir('full')"), "ENOTEMPTY");
    assert!(
        ["ENOTEMPTY", "EEXIST"].contains(&process.errno("os.rename('empty', 'full')").as_str())
    );
    assert_eq!(process.errno("os.mkdir('n' * 256)"), "ENAMETOOLONG");

    process.run("os.mkdir('n' * 255); os.rmdir('n' * 255); os.rename('g', 'full/f'); os.rename('full', 'empty')");
    assert_eq!(rig.on_server("echo *; cat empty/f"), "empty other\nnew");
}

on_every_store!(
    a_removed_file_works_until_it_is_closed,
    sizes_and_times_keep_their_full_range,
    what_one_client_closes_the_next_one_opens
);

fn a_removed_file_works_until_it_is_closed(setup: Setup) {
    let rig = Rig::new(setup);
    let mut process = opener(&rig.client, "/mnt/f");
    process.run("os.unlink('/mnt/f'); os.write(f, b'nameless'); os.fsync(f)");
    rig.client.run("forget");
    assert_eq!(process.run("os.pread(f, 8, 0)"), "b'nameless'");
    process.run("os.close(f)");
    wait_until("the client has removed its stand-in name", || rig.on_server("ls -A").is_empty());
}

fn sizes_and_times_keep_their_full_range(setup: Setup) {
    let rig = Rig::new(setup);
    let mut process = opener(&rig.client, "/mnt/f");
    process.run("os.pwrite(f, b'far out', 2**40); os.fsync(f); os.ftruncate(f, 2**40 + 3)");
    process.run("os.utime(f, ns=(-86_400_000_000_000, 4_200_000_000_123_456_789)); os.close(f)");
    let (stat, expected) = ("stat -c '%s %X %.9Y' f", "1099511627779 -86400 4200000000.123456789");
    assert_eq!(rig.on_server(stat), expected);
    assert_eq!(rig.on_client(&format!("forget; {stat}")), expected);
    assert_eq!(rig.on_client("tail -c 3 f"), "far");
}

fn what_one_client_closes_the_next_one_opens(setup: Setup) {
    let rig = Rig::new(setup);
    let second = rig.another_client(Version::V4_0);
    // The size never changes, so only the change attribute can tell the reader's cache.
    for text in ["one", "two", "six"] {
        rig.on_client(&format!("echo {text} 1<>f"));
        assert_eq!(second.run("cat /mnt/f"), text);
    }
}
