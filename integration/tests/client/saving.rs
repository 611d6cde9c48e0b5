//! Programs save one file by rename while others read it.

use std::time::{Duration, Instant};

use integration::{Cell, Guest, Network, Version};

use crate::records::Records;
use crate::rig::{Rig, Setup};

const DURATION: Duration = Duration::from_secs(if cfg!(feature = "full") { 60 } else { 5 });

on_every_setup!(no_saver_or_reader_gets_an_error);

/// Four programs save `/mnt/f`, and two read it. The readers are all in the savers' guest, or all in
/// another: Linux first moves aside a file that it has open itself, and other clients then find no `f`.
fn save_and_read(saving: &Guest, reading: &Guest, version: Version) {
    let read = if version == Version::V4_0 { "read-4.0" } else { "read" };
    let start = |guest, role| Records::spawn("savers.py", guest, role, "/mnt/f");
    let mut programs = Vec::from_iter((0..4).map(|_| start(saving, "save")));
    Records::all_go_on(&mut programs);
    programs.extend((0..2).map(|_| start(reading, read)));
    Records::all_go_on(&mut programs);
    let end = Instant::now() + DURATION;
    while Instant::now() < end {
        std::thread::sleep(Duration::from_millis(500));
        Records::all_go_on(&mut programs);
    }
    eprintln!("rounds: {:?}", Vec::from_iter(programs.into_iter().map(Records::stop)));
    assert_eq!(saving.run("ls /mnt"), "f");
}

fn no_saver_or_reader_gets_an_error(setup: Setup) {
    let rig = Rig::new(setup);
    save_and_read(&rig.client, &rig.client, setup.version);
    save_and_read(&rig.client, &rig.another_client(setup.version), setup.version);
}

#[test]
fn no_saver_or_reader_gets_an_error_at_different_locations() {
    let cell = Cell::new(3);
    cell.replicate("home", "a b c");
    cell["a"].admin().run(&format!("address add {}/24 --on a", Network::SPARE_IPV4));
    let addresses = [Network::SPARE_IPV4.to_owned(), cell["b"].host.ipv4().to_string()];
    let [saving, reading] = addresses.map(|address| {
        let guest = cell.network.guest();
        guest.mount(Version::V4_2, &format!("{address}:/example/.filesets/home"), "/mnt");
        guest
    });
    save_and_read(&saving, &saving, Version::V4_2);
    save_and_read(&saving, &reading, Version::V4_2);
}
