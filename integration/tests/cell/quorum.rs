//! Losing the leader, the quorum, and a majority for good.

use integration::wire::Open;
use integration::{Cell, Signal, wait_until};
use nfs4_proto::Status;

use crate::{leader, listing, locations};

/// A command waits ten seconds at most for a leader, so one that succeeds has had one within that.
#[test]
fn commands_work_on_the_others_when_the_leader_dies_or_hangs() {
    let mut cell = Cell::new(3);
    for (round, signal) in [Signal::STOP, Signal::KILL].into_iter().enumerate() {
        let old = leader(&cell["a"]);
        cell[&old].daemon.signal(signal);
        for name in cell.names().iter().filter(|name| **name != old) {
            cell[name].promote(&format!("{name}{round}"), &format!("/{round}/{name}"));
            assert_ne!(leader(&cell[name]), old);
        }
        if signal == Signal::STOP {
            cell[&old].daemon.signal(Signal::CONT);
            wait_until("it has caught up", || {
                listing(&mut cell[&old].wire_client(), "/example") == "0"
            });
        }
    }
}

#[test]
fn without_a_quorum_files_are_served_and_commands_say_why_they_cannot_run() {
    let mut cell = Cell::new(3);
    cell["c"].promote("data", "/deep/data");
    cell["a"].daemon.kill();
    cell["b"].daemon.kill();
    for round in 0..2 {
        let mut client = cell["c"].wire_client();
        let data = client.lookup_path("/example/deep/data").unwrap();
        let file = client.open(&data, format!("new{round}"), Open::create(0o644)).unwrap();
        client.write(&file, 0, "written").unwrap();
        cell["c"].admin().refused(
            "mount data /other",
            "the cell has no quorum: no answer from a, b (2 of 3 voters)",
        );
        assert_eq!(cell["c"].admin().json("status")["quorum"], false);
        let listed = cell["c"].admin().attempt("list");
        assert!(
            listed.status.success()
                && String::from_utf8_lossy(&listed.stderr).contains("may be out of date")
        );
        cell["c"].daemon.restart();
    }
    cell["b"].daemon.start();
    cell["c"].admin().run("mount data /again");
    assert_eq!(listing(&mut cell["b"].wire_client(), "/example"), "again deep");
}

#[test]
fn a_referral_lists_a_server_only_while_it_answers() {
    let mut cell = Cell::new(3);
    cell["b"].promote("data", "/data");
    let there = Ok(vec![cell["b"].source("/example/.filesets/data")]);
    assert_eq!(locations(&cell["a"], "/example/data"), there);
    cell["b"].daemon.kill();
    wait_until("b is left out", || locations(&cell["a"], "/example/data") == Err(Status::Io));
    assert_eq!(cell["a"].admin().json("show data")["locations"][0]["state"], "down");
    assert!(cell["c"].admin().run("status").contains("b is down, with 1 fileset"));
    cell["b"].daemon.start();
    wait_until("b is listed again", || locations(&cell["a"], "/example/data") == there);
}

#[test]
fn a_cell_is_recovered_from_a_majority_lost_for_good() {
    let mut cell = Cell::new(4);
    cell["a"].promote("gone", "/gone");
    cell["c"].promote("kept", "/kept");
    cell["c"].admin().refused("cell recover --yes", "the cell has a quorum");
    let handle = cell["c"].wire_client().lookup_path("/example/kept/origin").unwrap();
    cell["a"].daemon.kill();
    cell["b"].daemon.kill();

    cell["d"].admin().refused("cell recover --yes", "c has the best copy");
    cell["c"].admin().refused("cell recover", "This removes a, b from the cell");
    assert_eq!(cell["c"].admin().run("cell recover --yes"), "recovered, without a, b");
    wait_until("d follows", || cell["d"].admin().servers("role") == "c=leader d=learner");
    cell["d"].admin().run("destroy gone --yes");
    cell["c"].daemon.restart();
    assert!(cell["c"].wire_client().getattr(&handle).is_ok());

    // Together they would be a majority of the old cell.
    for name in ["a", "b"] {
        cell[name].daemon.start();
        cell[name].daemon.wait_for_log("has been removed from the cell");
        cell[name].daemon.kill();
    }
    cell.grow(|daemon| daemon);
    assert_eq!(cell["e"].admin().servers("role"), "c=leader d=voter e=voter");
    assert_eq!(listing(&mut cell["e"].wire_client(), "/example"), "kept");
}

#[test]
fn a_lone_server_that_has_lost_its_database_does_not_start() {
    let mut cell = Cell::new(1);
    cell["a"].daemon.terminate();
    let own = std::fs::read_dir(cell["a"].daemon.state_dir().join("cells"))
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    std::fs::remove_file(own.join("cell.db")).unwrap();
    assert!(
        cell["a"].daemon.start_refused().contains("it is missing, and no other server has a copy")
    );
}
