//! A server dies at each phase of a migration, while a client holds a lock and writes.

use integration::wire::{ANONYMOUS_STATEID, bytes};
use integration::{Cell, Guest, Signal, Version, wait_until};
use nfs4_proto::{Filehandle, Op, StableHow, WriteArgs};

use crate::records::{Records, check_records};
use crate::rig::{is_locked, run_in};

const PHASES: [&str; 5] = ["copying", "converged", "delivered", "fenced", "committed"];
const VERSIONS: [Version; 3] = [Version::V4_0, Version::V4_1, Version::V4_2];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Victim {
    Source,
    Destination,
    Leader,
}

#[test]
fn each_server_dies_at_some_phase() {
    let victims =
        [Victim::Destination, Victim::Source, Victim::Leader, Victim::Source, Victim::Destination];
    at_each_phase(victims, 0);
}

#[test]
fn a_source_with_its_old_export_never_serves_the_old_copy() {
    let mut cell = Cell::new(3);
    let (dir, state) = (cell["a"].dir("data"), cell["a"].daemon.state_dir());
    run_in(&dir, "echo old >f");
    cell["a"].daemon.set_args(["--export".into(), format!("data={}", dir.display())]);
    cell["a"].daemon.restart();
    cell["a"].wire_client().lookup_path("/example/data").unwrap();
    cell["a"].daemon.terminate();
    run_in(&state, "cp -a cells before");
    cell["a"].daemon.start();
    cell["b"].admin().run("set data redirect=forward");
    cell["b"].admin().run("migrate data b");
    cell["a"].daemon.restart();
    let client = cell.network.guest();
    let targets = VERSIONS.map(|version| {
        let target = format!("/mnt/{version}");
        client.mount(version, &cell["a"].source("/example/data"), &target);
        client.run(&format!("echo new >{target}/f"));
        target
    });
    assert_eq!(client.run(&format!("forget; cat {}/f", targets.join("/f "))), "new\nnew\nnew");

    // Alone, and with a database from before the move.
    ["a", "b", "c"].into_iter().for_each(|name| cell[name].daemon.kill());
    run_in(&state, "mv cells after; mv before cells");
    cell["a"].daemon.start();
    let reads =
        targets.iter().enumerate().map(|(n, it)| format!("cat {it}/f >/tmp/seen{n} 2>&1 &"));
    let mut reading = client.spawn(&format!(
        "{} sleep 4; echo seen: $(cat /tmp/seen?); wait; cat /tmp/seen?",
        String::from_iter(reads)
    ));
    assert_eq!(reading.read_line(), "seen:");

    cell["a"].daemon.kill();
    run_in(&state, "rm -r cells; mv after cells");
    ["b", "c", "a"].into_iter().for_each(|name| cell[name].daemon.start());
    assert_eq!(reading.finish(), "seen:\nnew\nnew\nnew");
    assert_eq!(run_in(&dir, "cat f"), "old");
}

/// Each phase meets each victim on each version.
#[cfg(feature = "full")]
mod at_every_phase {
    use super::*;

    #[test]
    fn the_source_dies() {
        (0..3).for_each(|shift| at_each_phase([Victim::Source; PHASES.len()], shift));
    }

    #[test]
    fn the_destination_dies() {
        (0..3).for_each(|shift| at_each_phase([Victim::Destination; PHASES.len()], shift));
    }

    #[test]
    fn the_leader_dies() {
        (0..3).for_each(|shift| at_each_phase([Victim::Leader; PHASES.len()], shift));
    }
}

fn at_each_phase(victims: [Victim; PHASES.len()], shift: usize) {
    let mut cell = Cell::new(3);
    let client = cell.network.guest();
    for (index, (phase, victim)) in PHASES.into_iter().zip(victims).enumerate() {
        let turn = index + shift + victim as usize;
        eprintln!("{victim:?} dies when {phase}, on {}", VERSIONS[turn % 3]);
        Trial::new(&mut cell, phase, turn.is_multiple_of(2)).run(
            &client,
            victim,
            VERSIONS[turn % 3],
        );
    }
}

/// One migration, of a fileset that is named after its phase.
struct Trial<'a> {
    cell: &'a mut Cell,
    phase: &'static str,
    /// The source, the destination and the leader.
    servers: [String; 3],
    /// A file in which each write that any server acknowledges sets one byte.
    marks: Filehandle,
    acknowledged: Vec<u64>,
}

impl<'a> Trial<'a> {
    fn new(cell: &'a mut Cell, phase: &'static str, is_managed: bool) -> Self {
        let status = cell.wait_until_healthy();
        let mut servers: [String; 3] = cell.names().try_into().unwrap();
        servers.sort_by_key(|name| status["leader"] == **name);
        let source = &cell[&servers[0]];
        run_in(source.dir(phase), "head -c 3M /dev/urandom >bulk; touch marks");
        source.promote(phase, &format!("/{phase}"));
        if is_managed {
            source.admin().run(&format!("migrate {phase} {}", source.name));
        }
        let marks = source.wire_client().lookup_path(format!("/example/{phase}/marks")).unwrap();
        Self { cell, phase, servers, marks, acknowledged: Vec::new() }
    }

    fn run(mut self, client: &Guest, victim: Victim, version: Version) {
        let (phase, [source, destination, _]) = (self.phase, self.servers.clone());
        let (target, victim) = (format!("/mnt/{phase}"), self.servers[victim as usize].clone());
        client.mount(version, &self.cell[&source].source(&format!("/example/{phase}")), &target);
        let mut writer = Records::start(client, "write", &format!("{target}/records"));

        let job = self.migrate_until_phase();
        self.cell[&victim].daemon.kill();
        if victim != source {
            self.cell[&source].daemon.signal(Signal::CONT);
        }
        self.write_everywhere(0);
        self.cell[&victim].daemon.start();
        self.write_everywhere(3);

        let job = self.cell[&destination].admin().ended(job);
        assert_eq!(job["state"], "done", "{job}");
        assert!(is_locked(&self.cell[&destination], phase, "records"));
        writer.goes_on();
        writer.goes_on();
        assert!(is_locked(&self.cell[&destination], phase, "records"));
        check_records(client, &format!("{target}/records"), &writer.stop());
        self.check_one_copy(client, &target);
        client.run(&format!("umount {target}"));
    }

    fn migrate_until_phase(&self) -> u64 {
        let ([source, destination, _], phase) = (&self.servers, self.phase);
        let (admin, migrate) =
            (self.cell[source].admin(), format!("migrate {phase} {destination}"));
        if phase == "copying" {
            let job = admin.begin(&format!("{migrate} --limit 1M"));
            admin.job_when(job, "has copied some", |job| {
                job["traffic"]["wire_bytes"].as_u64() > Some(500_000)
            });
            return job;
        }
        self.cell[source].daemon.stop_when(phase);
        let job = self.cell[destination].admin().begin(&migrate);
        self.cell[source].daemon.wait_until_stopped();
        job
    }

    fn write_everywhere(&mut self, first_offset: u64) {
        for (name, offset) in self.servers.iter().zip(first_offset..) {
            if self.cell[name].daemon.is_running() {
                let (stateid, stable) = (ANONYMOUS_STATEID, StableHow::FileSync);
                let write = Op::Write(WriteArgs { stateid, offset, stable, data: bytes("x") });
                let reply = self.cell[name].wire_client().on(&self.marks, [write]);
                self.acknowledged.extend(reply.ok().is_ok().then_some(offset));
            }
        }
    }

    /// A second writable copy would have taken some of the writes.
    fn check_one_copy(&mut self, client: &Guest, target: &str) {
        wait_until("every server takes a write", || {
            self.write_everywhere(6);
            self.acknowledged.ends_with(&[6, 7, 8])
        });
        let marks = client.run(&format!("forget; tr '\\0' . <{target}/marks")).into_bytes();
        assert!(self.acknowledged.iter().all(|&at| marks[at as usize] == b'x'), "{marks:?}");
        let original = run_in(self.cell[&self.servers[0]].dir(self.phase), "cksum <bulk");
        assert_eq!(client.run(&format!("cksum <{target}/bulk")), original);
    }
}
