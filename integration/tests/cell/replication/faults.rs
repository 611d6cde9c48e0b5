//! Servers die, pause and are cut off.

use integration::wire::{Open, patiently};
use integration::{Cell, Signal, wait_until};
use nfs4_proto::Status;

use super::{Visitor, Writer, journal_bytes, three_locations};
use crate::noise;

#[test]
fn writers_go_on_while_each_server_in_turn_is_killed_paused_or_cut_off() {
    let mut cell = three_locations();
    for (victim, others) in [("a", "b c"), ("b", "a c"), ("c", "a b")] {
        let writers =
            ["a", "b", "c"].map(|at| (at, Writer::start(&cell[at], &format!("{victim}-{at}"))));
        let all_go_on =
            |but: &str| writers.iter().filter(|it| it.0 != but).for_each(|it| it.1.goes_on());
        let admin = cell[&others[..1]].admin();
        for fault in ["cut", "pause", "kill"] {
            all_go_on("");
            match fault {
                "cut" => cell.isolate(victim),
                "pause" => cell[victim].daemon.signal(Signal::STOP),
                _ => cell[victim].daemon.kill(),
            }
            admin.wait_for_view("home", others);
            all_go_on(victim);
            match fault {
                "cut" => cell.network.heal(),
                "pause" => cell[victim].daemon.signal(Signal::CONT),
                _ => cell[victim].daemon.start(),
            }
            admin.wait_for_view("home", "a b c");
        }
        writers.into_iter().for_each(|(_, writer)| writer.verify(&cell, "a b c"));
    }
    cell["a"].admin().run("check home");
}

#[test]
fn five_locations_go_on_without_two() {
    let mut cell = Cell::new(5);
    cell.replicate("home", "a b c d e");
    let admin = cell["e"].admin();
    wait_until("all five vote", || !admin.servers("role").contains("learner"));
    assert_eq!(admin.json("show home")["view"]["tolerates"], 2);
    let writers = ["a", "c", "e"].map(|at| Writer::start(&cell[at], at));
    writers.iter().for_each(Writer::goes_on);
    ["a", "b"].into_iter().for_each(|name| cell[name].daemon.kill());
    admin.wait_for_view("home", "c d e");
    writers[1..].iter().for_each(Writer::goes_on);
    ["a", "b"].into_iter().for_each(|name| cell[name].daemon.start());
    admin.wait_for_view("home", "a b c d e");
    writers.into_iter().for_each(|writer| writer.verify(&cell, "a b d"));
    admin.run("check home");
}

#[test]
fn the_fileset_comes_back_by_itself_after_all_servers_die_at_once() {
    let mut cell = three_locations();
    for (round, back) in ["b c", "a b c"].into_iter().enumerate() {
        let writers = ["a", "b", "c"].map(|at| Writer::start(&cell[at], &format!("{round}{at}")));
        writers.iter().for_each(Writer::goes_on);
        ["a", "b", "c"].into_iter().for_each(|name| cell[name].daemon.signal(Signal::STOP));
        ["a", "b", "c"].into_iter().for_each(|name| cell[name].daemon.kill());
        back.split(' ').for_each(|name| cell[name].daemon.start());
        writers.into_iter().for_each(|writer| writer.verify(&cell, back));
        if round == 0 {
            cell["a"].daemon.start();
        }
        cell["a"].admin().wait_for_view("home", "a b c");
    }
    cell["a"].admin().run("check home");
}

#[test]
fn a_location_that_is_cut_off_acknowledges_nothing_and_reads_only_if_ordered() {
    let cell = three_locations();
    let (mut a, mut c, admin) =
        (Visitor::at(&cell["a"]), Visitor::at(&cell["c"]), cell["a"].admin());
    for (mode, alone) in [("synchronized", Err(Status::Delay)), ("ordered", Ok(b"old".into()))] {
        admin.run(&format!("set home consistency={mode}"));
        c.put(mode, "old");
        cell.isolate("c");
        patiently(|| a.poke(mode, 0, "new")).unwrap();
        assert_eq!(c.peek(mode), alone);
        assert_eq!(c.poke(mode, 3, "!"), Err(Status::Delay));
        cell.network.heal();
        admin.wait_for_view("home", "a b c");
        assert_eq!(c.get(mode), b"new");
    }
    admin.run("check home");
}

#[test]
fn a_location_that_is_far_behind_costs_the_others_little_and_is_copied_by_delta() {
    let mut cell = three_locations();
    let (mut a, admin) = (Visitor::at(&cell["a"]), cell["a"].admin());
    a.put("old", noise(1, 1 << 20));
    admin.run("snapshot home@doomed");
    cell["c"].daemon.signal(Signal::STOP);
    a.put("new", noise(2, 64 << 20));
    admin.run("destroy home@doomed --yes");
    admin.run("snapshot home@missed");
    admin.run("set home quota=80M");
    a.client.rename((&a.root, "old"), (&a.root, "renamed")).unwrap();
    wait_until("the journal is trimmed", || journal_bytes(&cell["a"]) < 32 << 20);

    let writer = Writer::start(&cell["b"], "meanwhile");
    cell["c"].daemon.signal(Signal::CONT);
    admin.wait_for_view("home", "a b c");
    writer.verify(&cell, "c");
    admin.run("check home");
    cell["a"].daemon.kill();
    let mut c = Visitor::at(&cell["c"]);
    assert!(
        c.get("new") == noise(2, 64 << 20) && c.get("renamed") == c.get(".snapshot/missed/old")
    );
}

#[test]
fn a_witness_lets_either_of_two_go_on_and_never_a_stale_one() {
    let mut cell = Cell::new(3);
    let admin = cell["c"].admin();
    admin.run("create home --on a");
    admin.refused("place home c --witness", "even number");
    assert!(
        admin.run("place home b").contains("Losing either loses no data, but the other then stops")
    );
    assert_eq!(admin.run("place home c --witness"), "home survives the loss of any 1 server");
    for (lost, left) in [("a", "b"), ("b", "a")] {
        cell[lost].daemon.kill();
        Visitor::at(&cell[left]).put(lost, "missed");
        assert_eq!(admin.json("show home")["view"]["needs"][0], left);
        cell[lost].daemon.start();
        admin.wait_for_view("home", "a b");
    }

    cell["b"].daemon.kill();
    let mut alone = Visitor::at(&cell["a"]);
    patiently(|| alone.poke("a", 0, "MISSED")).unwrap();
    cell["a"].daemon.kill();
    cell["b"].daemon.start();
    let mut stale = Visitor { client: cell["b"].wire_client(), root: alone.root };
    assert_eq!([stale.peek("a").err(), stale.poke("a", 0, "x").err()], [Some(Status::Delay); 2]);
    admin.refused("unplace home a", "bring a");
    cell["a"].daemon.start();
    assert_eq!(stale.get("a"), b"MISSED");
    admin.wait_for_view("home", "a b");
    admin.run("check home");
    assert_eq!(integration::run_in(cell["c"].daemon.state_dir(), "find pool -type f"), "");
}

#[test]
fn two_locations_wait_for_each_other_until_the_lost_one_is_removed() {
    let mut cell = Cell::new(4);
    cell.replicate("home", "a d");
    let (mut a, admin) = (Visitor::at(&cell["a"]), cell["a"].admin());
    Visitor::at(&cell["d"]).put("f", "one");
    cell["d"].daemon.kill();
    assert_eq!(a.poke("f", 0, "two"), Err(Status::Delay));
    wait_until("status says so", || {
        admin.run("status").contains("home on a waits for its other servers")
    });
    admin.refused("server remove d", "d holds home");
    admin.run("server remove d --force --yes");
    patiently(|| a.poke("f", 0, "two")).unwrap();
    admin.run("place home b");
    assert_eq!(Visitor::at(&cell["b"]).get("f"), b"two");
    admin.run("check home");
}

#[test]
fn a_write_that_was_forwarded_and_given_up_on_never_undoes_a_newer_one() {
    let mut cell = three_locations();
    let (mut near, mut far) = (Visitor::at(&cell["a"]), Visitor::at(&cell["b"]));
    far.put("f", "first");
    cell["b"].daemon.signal(Signal::STOP);
    patiently(|| near.poke("f", 0, "stray")).unwrap();
    patiently(|| near.poke("f", 0, "newer")).unwrap();
    cell["b"].daemon.signal(Signal::CONT);
    cell["a"].admin().wait_for_view("home", "a b c");
    cell["a"].admin().run("check home");
    assert_eq!([near.get("f"), far.get("f")], [b"newer"; 2]);
}

#[test]
fn a_denial_heeds_the_opens_at_a_location_that_is_out_of_the_view() {
    let cell = three_locations();
    let (mut away, mut denier) = (Visitor::at(&cell["c"]), Visitor::at(&cell["a"]));
    away.open("f", Open::create(0o666)).unwrap();
    cell.isolate("c");
    cell["a"].admin().wait_for_view("home", "a b");
    let sole_writer = Open::BOTH.denying(nfs4_proto::SHARE_WRITE);
    assert_eq!(denier.client.open(&denier.root, "f", sole_writer.clone()), Err(Status::Delay));
    cell.network.heal();
    assert_eq!(denier.open("f", sole_writer), Err(Status::ShareDenied));
}

#[test]
fn a_lock_that_was_given_away_does_not_come_back_with_an_unplace() {
    let cell = Cell::on(integration::Network::new(), 3, |daemon| daemon.lease(2));
    cell.replicate("home", "a b c");
    let (mut first, mut second) = (Visitor::at(&cell["c"]), Visitor::at(&cell["a"]));
    let mut lost = first.open("f", Open::create(0o666)).unwrap();
    first.client.lock(&mut lost, integration::wire::WHOLE_FILE).unwrap();
    cell.isolate("c");
    cell["a"].admin().wait_for_view("home", "a b");
    let mut taken = second.open("f", Open::BOTH).unwrap();
    wait_until("the lock is given away", || {
        first.client.renew().unwrap();
        second.client.lock(&mut taken, integration::wire::WHOLE_FILE).is_ok()
    });
    let job = cell["a"].admin().begin("unplace home c");
    cell.network.heal();
    cell["a"].admin().job_when(job, "ends", |job| {
        let _ = (first.client.renew(), second.client.renew());
        job["state"] == "done"
    });
    assert!(patiently(|| first.client.write(&lost, 0, "x")).is_err());
    patiently(|| second.client.write(&taken, 0, "x")).unwrap();
}

#[test]
fn the_only_location_that_is_up_is_not_unplaced() {
    let mut cell = Cell::new(3);
    cell.replicate("home", "a b");
    Visitor::at(&cell["a"]).put("f", "kept");
    let admin = cell["a"].admin();
    cell.wait_until_healthy();
    cell["b"].daemon.kill();
    let job = admin.begin("unplace home a");
    admin.job_when(job, "waits for b", |job| {
        job["doing"].as_str().is_some_and(|it| it.contains("b, which does not answer"))
    });
    admin.run("server remove b --force --yes");
    assert_eq!(admin.ended(job)["state"], "failed");
    assert_eq!(Visitor::at(&cell["a"]).get("f"), b"kept");
}
