//! The administrator, who takes snapshots and moves locations while the faults go on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread::sleep;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use crate::admins::{Admins, items};
use crate::clients::Client;
use crate::logs::count;
use crate::model::{Fileset, Outcome};
use crate::rig::{POOL, REPLICATED, SERVERS, SERVICE, SINGLE};

const KEPT_SNAPSHOTS: usize = 3;

/// A snapshot whose command succeeded, with what one of its files held.
pub(crate) struct Snapshot {
    pub(crate) path: String,
    pub(crate) contents: Bytes,
}

pub(crate) struct Operator<'a> {
    admins: &'a Admins,
    filesets: &'a [Fileset],
    /// Held during each step.
    turn: Mutex<()>,
    /// Keeps [`SINGLE`] away from a server whose disk is about to lose data.
    pub(crate) is_single_pinned: AtomicBool,
    snapshots_begun: AtomicU32,
    /// By fileset and name, those that must exist.
    pub(crate) snapshots: Mutex<BTreeMap<(&'static str, String), Snapshot>>,
    /// Those that must not.
    pub(crate) destroyed: Mutex<BTreeSet<(&'static str, String)>>,
}

impl<'a> Operator<'a> {
    pub(crate) fn new(admins: &'a Admins, filesets: &'a [Fileset]) -> Self {
        Self {
            admins,
            filesets,
            turn: Mutex::default(),
            is_single_pinned: false.into(),
            snapshots_begun: 0.into(),
            snapshots: Mutex::default(),
            destroyed: Mutex::default(),
        }
    }

    /// Keeps the operator from beginning anything.
    pub(crate) fn pause(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    pub(crate) fn run(&self, mut rng: Rng, is_over: &AtomicBool) {
        while !is_over.load(Ordering::Relaxed) {
            sleep(Duration::from_millis(rng.u64(..1500)));
            let (_turn, via) = (self.turn.lock(), SERVERS[rng.usize(..SERVERS.len())]);
            let status = self.admins.query(via, "status");
            // One job at a time, so that no two together leave fewer than three locations.
            if status["running_jobs"] != 0 || status["quorum"] != true {
                continue;
            }
            let holders = self.admins.holders(via, REPLICATED);
            match rng.u32(..10) {
                0..4 => self.take_snapshot(via, &mut rng),
                4..8 => self.move_replicated(via, &holders, &mut rng),
                _ => self.move_single(via, &mut rng),
            };
        }
    }

    fn command(&self, via: &str, line: &str) -> Option<()> {
        self.admins.command(via, line).ok()?;
        count(&format!("commands: {}", line.split(' ').next()?));
        Some(())
    }

    /// To the model, a snapshot is a read that takes as long as the command.
    fn take_snapshot(&self, via: &str, rng: &mut Rng) -> Option<()> {
        let fileset = rng.choice(self.filesets)?;
        self.destroy_old_snapshot(via, fileset.name);
        let name = format!("s{:06}", self.snapshots_begun.fetch_add(1, Ordering::Relaxed));
        rng.choice(&fileset.busy_files)?.shared()?.record(&format!("snapshot {name}"), |path| {
            if self.command(via, &format!("snapshot {}@{name}", fileset.name)).is_none() {
                return Outcome::Nothing;
            }
            let path = format!(".snapshot/{name}/{path}");
            let contents = self.admins.client(fileset.name, SERVICE).read(&path);
            let snapshot = Snapshot { path, contents: contents.clone() };
            self.snapshots.lock().insert((fileset.name, name.clone()), snapshot);
            Outcome::Contents(contents)
        });
        Some(())
    }

    fn destroy_old_snapshot(&self, via: &str, fileset: &'static str) -> Option<()> {
        let shown = self.admins.query(via, &format!("show {fileset}"));
        let own = items(&shown["snapshots"]).filter(|it| it["schedule"].is_null());
        let names = BTreeSet::from_iter(own.filter_map(|it| it["name"].as_str()));
        let key = (fileset, names.iter().nth_back(KEPT_SNAPSHOTS - 1)?.to_string());
        self.snapshots.lock().remove(&key);
        self.command(via, &format!("destroy {fileset}@{}", key.1))?;
        self.destroyed.lock().insert(key);
        Some(())
    }

    fn move_replicated(&self, via: &str, holders: &[&str], rng: &mut Rng) -> Option<()> {
        let (from, pool) = (rng.choice(holders)?, choose_pool(rng));
        let line = match SERVERS.iter().find(|server| !holders.contains(server)) {
            None => format!("unplace {REPLICATED} {from}"),
            Some(to) if rng.bool() => format!("place {REPLICATED} {to} --pool {pool}"),
            Some(to) => format!("migrate {REPLICATED} {to} --from {from} --pool {pool}"),
        };
        self.command(via, &line)
    }

    fn move_single(&self, via: &str, rng: &mut Rng) -> Option<()> {
        let (holders, to) = (self.admins.holders(via, SINGLE), rng.choice(SERVERS)?);
        if self.is_single_pinned.load(Ordering::SeqCst) || holders.contains(&to) {
            return None;
        }
        self.command(via, &format!("migrate {SINGLE} {to} --pool {}", choose_pool(rng)))
    }
}

fn choose_pool(rng: &mut Rng) -> &'static str {
    if rng.u32(..4) == 0 { "default" } else { POOL }
}
