//! A panic ends the process, unless it comes from applying an update, which stops only that fileset.

use std::fs;
use std::path::PathBuf;

use integration::{Cell, Server, wait_until};

use super::failed_disks::{
    ADDRESS, HOME, behind_address, overwrite, start_again, wait_for_contents, wait_for_problem,
    write_at_address,
};
use crate::put;

/// Has a debug build panic at the point, if what it deals with there has the text. That lasts until
/// the returned file is removed.
fn panic_when(server: &Server, point: &str, text: &str) -> PathBuf {
    let order = server.daemon.state_dir().join(format!("panic-when-{point}"));
    fs::write(order.with_extension("new"), text).unwrap();
    fs::rename(order.with_extension("new"), &order).unwrap();
    order
}

#[test]
fn a_panic_on_any_thread_ends_the_process_and_a_standby_takes_over() {
    let mut cell = behind_address(Cell::new(3));
    let host = cell.network.host("client");
    // A worker for clients' requests, a task for peers' calls, and a thread of the server's own.
    for point in ["serving", "answering", "reconciling"] {
        let holder = cell.holder_of(ADDRESS, "");
        let order = panic_when(&cell[&holder], point, "");
        write_at_address(&host, "new");
        wait_until("the holder has exited", || !cell[&holder].daemon.is_running());
        cell[&holder].daemon.wait_for_log(&format!("a test has asked for a panic when {point}"));
        write_at_address(&host, "new");
        fs::remove_file(order).unwrap();
        start_again(&mut cell[&holder]);
        cell.wait_until_healthy();
    }
}

#[test]
fn an_update_that_cannot_be_applied_stops_only_its_fileset_also_after_a_restart() {
    const OTHER: &str = "/example/.filesets/other";
    let mut cell = Cell::new(3);
    let mut client = cell["a"].wire_client();
    for (name, path) in [("home", HOME), ("other", OTHER)] {
        cell.replicate(name, "a b c");
        let root = client.lookup_path(path).unwrap();
        put(&mut client, &root, "f", "old");
    }
    cell.wait_until_healthy();
    let order = panic_when(&cell["c"], "applying", "poison");
    wait_until("the update is made", || overwrite(&mut client, HOME, "poison").is_ok());
    let problem = "home on c: it has stopped, and only forwards: applying an update panicked";
    wait_for_problem(&cell["a"], problem);
    cell["c"].daemon.restart();
    wait_for_problem(&cell["a"], problem);
    cell["a"].admin().wait_for_view("other", "a b c");
    wait_until("the other is written", || overwrite(&mut client, OTHER, "new").is_ok());
    wait_for_contents(&cell["c"], OTHER, "new");
    assert!(cell["c"].daemon.is_running());

    fs::remove_file(order).unwrap();
    cell.wait_until_healthy();
    wait_for_contents(&cell["c"], HOME, "poison");
    cell["a"].admin().run("check home");
}
