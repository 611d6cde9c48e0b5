//! Forks, promotes, demotes and restores of a replicated fileset, while the faults go on.
//!
//! They work on a fork of their own, since the other clients keep their handles for the whole run.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;

use crate::admins::{Admins, items, retry};
use crate::clients::Client;
use crate::logs::count;
use crate::model::{NameChange, Update};
use crate::rig::{BASE_SNAPSHOT, REPLICATED, SERVERS, SERVICE};

/// Some faults begin only while no job runs.
const REST: Duration = Duration::from_secs(10);
const FILE: &str = "promoted/f";

struct Round<'a> {
    admins: &'a Admins,
    fork: String,
    child: String,
    rng: Rng,
}

pub(crate) fn run(admins: &Admins, mut rng: Rng, is_over: &AtomicBool) {
    for number in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
        let (fork, child) = (format!("fork{number}"), format!("fork{number}-child"));
        Round { admins, fork, child, rng: rng.fork() }.run();
        sleep(REST);
    }
}

impl Round<'_> {
    fn run(mut self) {
        let (fork, child) = (self.fork.clone(), self.child.clone());
        self.make(&fork, &format!("fork {REPLICATED}@{BASE_SNAPSHOT} {fork} --at /{fork}"));
        let mut client = self.admins.client(&fork, SERVICE);
        client.mkdir("promoted");
        client.change_name(&NameChange::Create(FILE.into()));
        let first = self.write(&mut client);
        retry("there is a snapshot", || match self.command(&format!("snapshot {fork}@first")) {
            Err(cause) if !cause.contains("already") => Err(cause),
            _ => Ok(()),
        });

        self.make(&child, &format!("promote {child} --path /{fork}/promoted"));
        self.assert_reads(&first);
        // This goes through the handle from before the promote.
        let second = self.write(&mut client);
        self.assert_reads(&second);
        // It is refused at a location whose copy of the child has been made anew.
        if self.command(&format!("demote {child}")).is_ok() {
            self.assert_reads(&second);
        }
        self.destroy(&child);

        retry("it is restored", || self.command(&format!("restore {fork}@first")));
        self.assert_reads(&first);
        if let Err(complaint) = self.command(&format!("check {fork}")) {
            assert!(!complaint.contains("differ"), "{complaint}");
        }
        self.destroy(&fork);
    }

    fn server(&mut self) -> &'static str {
        SERVERS[self.rng.usize(..SERVERS.len())]
    }

    /// When it returns, the command's job has ended, if it had begun.
    fn command(&mut self, line: &str) -> Result<(), String> {
        let via = self.server();
        let result = self.admins.command(via, line);
        match &result {
            Ok(_) => count(&format!("commands: {}", line.split(' ').next().unwrap_or(line))),
            Err(_) => retry("the command's job has ended", || {
                let jobs = self.admins.query(via, "job list");
                let is_ours =
                    |it: &&serde_json::Value| it["command"].to_string().contains(&self.fork);
                let has_ended = items(&jobs).filter(is_ours).all(|job| job["doing"].is_null());
                (jobs.is_array() && has_ended)
                    .then_some(())
                    .ok_or(format!("{via} lists it, or nothing"))
            }),
        }
        result.map(drop)
    }

    fn make(&mut self, name: &str, line: &str) {
        let is_made = format!("there is a fileset {name} already");
        retry(line, || {
            self.command(line).or_else(|it| if it.contains(&is_made) { Ok(()) } else { Err(it) })
        });
    }

    fn destroy(&mut self, name: &str) {
        let (line, is_gone) =
            (format!("destroy {name} --force"), format!("there is no fileset {name}"));
        retry(&line, || {
            self.command(&line).or_else(|it| if it.contains(&is_gone) { Ok(()) } else { Err(it) })
        });
    }

    /// Each is large enough to go into a segment alone.
    fn write(&mut self, client: &mut dyn Client) -> Bytes {
        let data = Bytes::from_iter(std::iter::repeat_with(|| self.rng.u8(..)).take(200_000));
        client.update(FILE, &Update::Write { offset: 0, data: data.clone() });
        data
    }

    #[track_caller]
    fn assert_reads(&mut self, expected: &Bytes) {
        for server in [SERVICE, self.server()] {
            let found = self.admins.client(&self.fork, server).read(FILE);
            assert!(found == expected, "{}/{FILE} is wrong at {server}", self.fork);
        }
    }
}
