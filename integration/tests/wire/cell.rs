//! Three copies on loopback, for the check that has no root. `tests/cell/` has the rest.

use integration::Daemon;
use integration::wire::{Client, Open, OpenFile, patiently};

use crate::rig::TRUSTING;

/// The servers `a`, `b` and `c`, each with a location of `home`.
fn three_copies() -> [Daemon; 3] {
    let a =
        Daemon::on_loopback().args(["--cell", "example", "--name", "a"]).allow(TRUSTING).start();
    let admin = a.admin();
    admin.run("create home --on a --at /home --mode 777");
    let [b, c] = ["b", "c"].map(|name| {
        let token = admin.run("server invite");
        let daemon = Daemon::on_loopback().args(["--name", name, "--join", &token]).start();
        admin.run(&format!("place home {name}"));
        daemon
    });
    [a, b, c]
}

fn client_of(daemon: &Daemon) -> Client {
    let mut client = Client::connect(daemon.address(), 2);
    client.establish().unwrap();
    client
}

fn write(daemon: &Daemon, name: &str, contents: &str) {
    let mut client = client_of(daemon);
    let home = patiently(|| client.lookup_path("/example/home")).unwrap();
    let exists = patiently(|| client.lookup(&home, name)).is_ok();
    let how = if exists { Open::BOTH } else { Open::create(0o644) };
    let file = patiently(|| client.open(&home, name, how.clone())).unwrap();
    patiently(|| client.write(&file, 0, contents)).unwrap();
    patiently(|| client.close(file.clone())).unwrap();
}

fn read(daemon: &Daemon, path: &str) -> String {
    let mut client = client_of(daemon);
    let file = patiently(|| client.lookup_path(format!("/example/home/{path}"))).unwrap();
    let file = OpenFile::anonymous(file);
    String::from_utf8(patiently(|| client.read_to_end(&file)).unwrap()).unwrap()
}

#[test]
fn every_location_has_the_writes_of_every_other_and_the_same_snapshot() {
    let servers = three_copies();
    for (index, writer) in servers.iter().enumerate() {
        write(writer, "f", &format!("from {index}"));
        servers.iter().for_each(|reader| assert_eq!(read(reader, "f"), format!("from {index}")));
    }
    servers[1].admin().run("snapshot home@then");
    write(&servers[0], "f", "afterwards");
    servers.iter().for_each(|reader| assert_eq!(read(reader, ".snapshot/then/f"), "from 2"));
    assert_eq!(servers[2].admin().run("check home"), "no damage found");
}

#[test]
fn two_locations_go_on_without_the_third_which_then_catches_up() {
    let [mut a, b, mut c] = three_copies();
    write(&a, "before", "one");
    a.kill();
    write(&b, "meanwhile", "two");
    a.start();
    b.admin().wait_for_view("home", "a b c");
    c.kill();
    assert_eq!([read(&a, "before"), read(&a, "meanwhile")], ["one", "two"]);
}
