//! The two promises to users, and the cell that both are tried on.

mod json;
mod state;

use integration::{Cell, Network};

use crate::{noise, put};

fn contents(path: &str) -> Vec<u8> {
    if path.ends_with("large") { noise(1, 20_000) } else { b"a few words".into() }
}

/// Has one of everything that is stored.
fn populated() -> Cell {
    let cell = Cell::on(Network::new(), 3, |daemon| daemon.lease(5));
    let run = |lines: &[&str]| lines.iter().for_each(|line| _ = cell["a"].admin().run(line));
    run(&["create home --on a --at /home --quota 1G", "create lone --on a --at /home/lone"]);
    let mut client = cell["a"].wire_client();
    for (fileset, name) in [("home", "large"), ("home", "small"), ("lone", "small")] {
        let root = client.lookup_path(format!("/example/.filesets/{fileset}")).unwrap();
        put(&mut client, &root, name, contents(name));
    }
    run(&[
        "snapshot home@monday",
        "fork home@monday trial --at /trial",
        "replica home copy --on c",
        "place home b",
        "place home c --witness",
        "migrate lone c",
        "schedule add trial --every 3650days --keep 2",
        "set lone pin=on uid_map=1000:5000 placement=*.iso:default allow=192.0.2.0/24(no_root_squash)",
        "mount --external server://192.0.2.99:/old /old",
        "server set b site=east subnets=192.0.2.0/25 tier=slow",
        "policy set window=22:00-06:00 limit=1M",
        "autocreate add /scratch --quota 1M",
        "admin add ann --subtree /home",
        "address add 192.0.2.200/24 --on a",
    ]);
    cell
}
