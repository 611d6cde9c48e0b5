//! Chooses the faults, one after another, and waits for the cell where its promise needs that.

mod data_loss;
mod disks;
mod servers;

use std::sync::atomic::Ordering;
use std::thread::sleep;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use fastrand::Rng;
use integration::{Disk, Fault};

use crate::admins::Admins;
use crate::logs::{count, note};
use crate::operator::Operator;
use crate::rig::{LEASE_SECONDS, POOL, REPLICATED, Rig, SERVERS, SINGLE};

/// What a server logs when it keeps a state that the others do not have.
const OVERRULED: &str = "has updates that the others lack";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Kind {
    /// No fault, for a few seconds
    None,
    /// kill -9
    Kill,
    /// SIGTERM
    Stop,
    /// SIGSTOP
    Pause,
    /// A server is cut off from its peers, and not from clients
    Partition,
    /// A server's peers hear it, but it does not hear them
    Deaf,
    /// A server is cut off from everything
    DeadLink,
    /// A server's wall clock jumps ahead or back, and later returns
    Clock,
    /// A server loses what it has not synced
    PowerCut,
    /// All servers do, at once
    PowerCutAll,
    /// All I/O of a disk fails
    Errors,
    /// All writes to a disk hang
    Hang,
    /// A disk has no blocks left, or no inodes
    Full,
    /// A disk refuses all writes
    ReadOnly,
    /// A server starts before one of its disks is mounted
    Unmounted,
    /// Bytes change in a disk's files
    Damage,
    /// A disk comes back as it was some seconds before
    Older,
    /// A disk comes back empty
    Empty,
}

/// Where a fault strikes.
#[derive(Clone, Copy)]
struct Target {
    server: &'static str,
    /// Which of its disks, for a fault of a disk.
    is_state_disk: bool,
}

pub(crate) struct Injector<'a> {
    rig: &'a mut Rig,
    admins: Admins,
    operator: &'a Operator<'a>,
    rng: Rng,
}

impl<'a> Injector<'a> {
    pub(crate) fn new(rig: &'a mut Rig, operator: &'a Operator<'a>, rng: Rng) -> Self {
        Self { admins: rig.admins(), rig, operator, rng }
    }

    /// Every kind has its turn before any has another.
    pub(crate) fn run(&mut self, kinds: &[Kind], deadline: Instant) {
        let mut deck = Vec::new();
        while Instant::now() < deadline {
            if deck.is_empty() {
                deck.extend(kinds);
                self.rng.shuffle(&mut deck);
            }
            // A fault's own choices depend on timing, and must not change those of the next.
            let rest = self.rng.fork();
            sleep(Duration::from_millis(self.rng.u64(500..2500)));
            self.inject(deck.pop().expect("no kind of fault is chosen"));
            self.check_daemons();
            // Or else the next fault meets servers that are still recovering.
            if self.rng.u32(..3) != 0 {
                self.admins.wait_until_healthy();
            }
            self.rng = rest;
        }
    }

    fn inject(&mut self, kind: Kind) {
        let destroys_data = matches!(kind, Kind::Damage | Kind::Older | Kind::Empty);
        let mut candidates = SERVERS.to_vec();
        // Three copies survive one such fault at a time, and one copy survives none.
        if destroys_data || kind == Kind::Full {
            let _paused = self.operator.pause();
            self.admins.wait_until_settled();
            if destroys_data {
                self.operator.is_single_pinned.store(true, Ordering::SeqCst);
                let spared = self.admins.holders("a", SINGLE);
                candidates = self.admins.holders("a", REPLICATED);
                candidates.retain(|server| !spared.contains(server));
            }
        }
        let is_state_disk = self.rng.bool();
        let target = Target { server: self.choose_server(&candidates), is_state_disk };
        let name = kind.to_possible_value().expect("no kind is hidden").get_name().to_owned();
        count(&format!("faults: {name}"));
        match kind {
            Kind::None => self.let_it_last(),
            Kind::Kill => self.lose_server(Fault::Kill, target.server),
            Kind::Stop => self.lose_server(Fault::Stop, target.server),
            Kind::Pause => self.lose_server(Fault::Pause, target.server),
            Kind::Partition => self.lose_server(Fault::Partition, target.server),
            Kind::DeadLink => self.lose_server(Fault::DeadLink, target.server),
            Kind::Deaf => self.deafen(target.server),
            Kind::Clock => self.step_clock(target.server),
            Kind::PowerCut => self.cut_power(&[target.server]),
            Kind::PowerCutAll => self.cut_power(&SERVERS),
            Kind::Errors => self.break_disk(target, "fails", Disk::shut_down),
            Kind::ReadOnly => self.break_disk(target, "turns read-only", Disk::turn_read_only),
            Kind::Hang => self.hang(target),
            Kind::Full => self.fill(target),
            Kind::Unmounted => self.mount_late(target),
            Kind::Damage => self.damage(target),
            Kind::Older => self.roll_back(target),
            Kind::Empty => self.empty(target),
        }
        note!("  {name} is over");
        if destroys_data {
            self.admins.wait_until_healthy();
            self.operator.is_single_pinned.store(false, Ordering::SeqCst);
        }
    }

    /// Prefers the holder of the service address, and the locations of [`REPLICATED`].
    fn choose_server(&mut self, candidates: &[&'static str]) -> &'static str {
        let addresses = self.admins.query(candidates[0], "address list");
        let locations = self.admins.holders(candidates[0], REPLICATED);
        let mut lots = candidates.to_vec();
        lots.extend(candidates.iter().filter(|it| locations.contains(it)).flat_map(|it| [it; 2]));
        lots.extend(
            candidates.iter().filter(|it| addresses[0]["server"] == **it).flat_map(|it| [it; 2]),
        );
        lots[self.rng.usize(..lots.len())]
    }

    /// Some faults end before anybody has noticed them, and some outlast a lease.
    fn let_it_last(&mut self) {
        let lease_ms = u64::from(LEASE_SECONDS) * 1000;
        sleep(Duration::from_millis(match self.rng.u32(..6) {
            0 => self.rng.u64(..1000),
            1 => self.rng.u64(lease_ms + 2000..2 * lease_ms),
            _ => self.rng.u64(1500..lease_ms),
        }));
    }

    fn disk(&self, target: Target) -> &Disk {
        let server = &self.rig.cell[target.server];
        if target.is_state_disk { server.state_disk() } else { server.pool_disk(POOL) }
    }

    fn start(&mut self, server: &str) {
        let has_started = self.rig.cell[server].daemon.try_start();
        assert!(has_started, "{server} does not start: {}", self.last_words(server));
    }

    fn kill(&mut self, server: &str) {
        self.rig.cell[server].daemon.kill_if_running();
    }

    /// A server may end when its own disk fails. Its service manager then starts it again.
    fn start_if_ended(&mut self, server: &str) {
        if !self.rig.cell[server].daemon.is_running() {
            note!("  {server} has ended: {}", self.last_words(server));
            self.kill(server);
            self.start(server);
        }
    }

    fn last_words(&self, server: &str) -> String {
        self.rig.cell[server].daemon.log().lines().last().unwrap_or_default().into()
    }

    fn check_daemons(&mut self) {
        for server in SERVERS {
            let daemon = &mut self.rig.cell[server].daemon;
            if let Some((_, rest)) = daemon.log().split_once("panicked at") {
                panic!("{server} panicked at{}", Vec::from_iter(rest.lines().take(2)).join(" "));
            }
            // A repair from the majority would hide the bug that has made a copy differ.
            if let Some(line) = daemon.log().lines().find(|line| line.contains(OVERRULED)) {
                panic!("{server} has been overruled: {line}");
            }
            assert!(daemon.is_running(), "{server} has ended: {}", self.last_words(server));
        }
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}'s {} disk", self.server, if self.is_state_disk { "state" } else { "pool" })
    }
}
