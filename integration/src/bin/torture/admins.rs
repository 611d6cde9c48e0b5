//! The cell as any thread can reach it: by `glamour-admin`, and by NFS.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use integration::{Admin, Cell, Host, Network, PATIENCE};
use serde_json::Value;

use crate::clients::Wire;
use crate::logs::detail;
use crate::rig::{SERVERS, SERVICE};

const QUERY_SECONDS: u64 = 5;
const COMMAND_SECONDS: u64 = 20;

pub(crate) struct Admins {
    servers: BTreeMap<&'static str, (Admin, Ipv4Addr)>,
    host: Host,
}

impl Admins {
    pub(crate) fn new(cell: &Cell, host: Host) -> Self {
        let servers = SERVERS.map(|name| (name, (cell[name].admin(), cell[name].host.ipv4())));
        Self { servers: servers.into(), host }
    }

    /// The address of a server, or [`SERVICE`].
    pub(crate) fn address(&self, server: &str) -> Ipv4Addr {
        match server {
            SERVICE => Network::SPARE_IPV4.parse().expect("not an address"),
            _ => self.servers[server].1,
        }
    }

    pub(crate) fn client(&self, fileset: &str, server: &str) -> Wire {
        let name = format!("checker@{server}");
        Wire::new(&name, self.host.clone(), self.address(server), fileset)
    }

    /// Gives a command's output, or why it failed. One that has failed may yet take effect.
    pub(crate) fn command(&self, server: &str, line: &str) -> Result<String, String> {
        detail!("at {server}: {line}");
        let output =
            self.servers[server].0.attempt_within(COMMAND_SECONDS, &format!("--yes {line}"));
        let [said, complained] = [&output.stdout, &output.stderr]
            .map(|it| String::from_utf8_lossy(it).trim().to_owned());
        detail!("at {server}: {line}: {} {said} {complained}", output.status);
        if output.status.success() { Ok(said) } else { Err(format!("{said} {complained}")) }
    }

    /// The JSON of a read-only command, or null if the server does not give it.
    pub(crate) fn query(&self, server: &str, line: &str) -> Value {
        let output =
            self.servers[server].0.attempt_within(QUERY_SECONDS, &format!("--json {line}"));
        serde_json::from_slice(&output.stdout).unwrap_or_default()
    }

    /// The servers of a fileset's locations, as `server` knows them.
    pub(crate) fn holders(&self, server: &str, fileset: &str) -> Vec<&'static str> {
        let shown = self.query(server, &format!("show {fileset}"));
        let holds = |name: &&str| items(&shown["locations"]).any(|it| it["server"] == *name);
        SERVERS.into_iter().filter(holds).collect()
    }

    /// Returns when no server's `status` has a problem.
    pub(crate) fn wait_until_healthy(&self) {
        retry("the cell is healthy", || self.each_status(|_| Ok(())));
    }

    /// Returns when the cell is healthy and runs no job. The operator must be idle.
    pub(crate) fn wait_until_settled(&self) {
        retry("the cell is healthy and its jobs have ended", || {
            self.each_status(|status| match status["running_jobs"].as_u64() {
                Some(0) => Ok(()),
                _ => {
                    let jobs = self.query("a", "job list");
                    let running = items(&jobs).filter(|job| !job["doing"].is_null());
                    Err(format!("jobs run: {}", Value::from_iter(running.cloned())))
                }
            })
        });
    }

    fn each_status(&self, also: impl Fn(&Value) -> Result<(), String>) -> Result<(), String> {
        SERVERS.into_iter().try_for_each(|server| {
            let status = self.query(server, "status");
            match status["problems"].as_array() {
                None => Err(format!("{server} gives no status")),
                Some(problems) if problems.is_empty() => also(&status),
                Some(_) => Err(format!("{server} says {}", status["problems"])),
            }
        })
    }
}

/// The members of a JSON array, and nothing for any other value.
pub(crate) fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

/// The first success of `attempt`. Each new reason for its failure goes into the timeline.
#[track_caller]
pub(crate) fn retry<T>(goal: &str, mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let (started, mut last) = (Instant::now(), String::new());
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(reason) if reason == last => {}
            Err(reason) => {
                detail!("waiting until {goal}: {reason}");
                last = reason;
            }
        }
        assert!(started.elapsed() < PATIENCE, "waited {PATIENCE:?} until {goal}: {last}");
        sleep(Duration::from_millis(300));
    }
}
