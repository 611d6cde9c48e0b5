//! The README's first commands, with daemon and client on one machine.

use integration::{Network, binary, quote};

#[test]
fn one_command_serves_a_directory_to_localhost() {
    let glamourd = binary("glamourd");
    let mut machine = Network::new().guest();
    machine.never_reuse();
    machine.run(&format!(
        "mount -t tmpfs fresh /var/lib; mount -t tmpfs fresh /usr/local/sbin
         cp {} /usr/local/sbin/
         mount -t tmpfs fresh ~; mkdir ~/photos; echo picture >~/photos/cat.jpg; chown -R 1000 ~/photos",
        quote(glamourd)
    ));

    let mut daemon = machine.spawn("glamourd --export ~/photos");
    let ready = daemon.read_line();
    assert!(
        ready.starts_with("ready") && ready.contains("mount -t nfs4 localhost:/local"),
        "{ready}"
    );

    machine.run("mount -t nfs4 localhost:/local/photos /mnt");
    assert_eq!(machine.run("cat /mnt/cat.jpg"), "picture");
    assert_eq!(
        machine.run("as 1000 cp /mnt/cat.jpg /mnt/copy.jpg; cat ~/photos/copy.jpg"),
        "picture"
    );
    machine.run("test -d /var/lib/glamour; umount /mnt");
}
