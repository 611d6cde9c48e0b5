//! What each client does, in a random order.

mod data;
mod locks;
pub(crate) mod race;
mod retries;

use std::iter::repeat_n;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;

pub(crate) use data::read;

use crate::clients::{Client, Wire};
use crate::logs::count;
use crate::model::{DIRECTORIES, Fileset, NameChange};
use crate::rig::{REPLICATED, SERVERS, SERVICE, SINGLE};

/// One client at work on one fileset.
struct Worker<'a> {
    fileset: &'a Fileset,
    client: &'a mut dyn Client,
    /// Among the clients of its workload.
    index: usize,
    rng: Rng,
    hold: Option<locks::Hold<'a>>,
}

/// Does nothing, and returns `None`, if other clients have what it needs.
type Step = fn(&mut Worker) -> Option<()>;

/// What a client does.
pub(crate) struct Workload {
    pub(crate) name: &'static str,
    pub(crate) fileset: &'static str,
    /// There is a client at each of these.
    pub(crate) servers: &'static [&'static str],
    /// Each step, with its weight.
    steps: &'static [(usize, Step)],
    pause_ms_max: u64,
}

pub(crate) const WORKLOADS: [Workload; 3] = [
    Workload {
        name: "mixed",
        fileset: REPLICATED,
        servers: &[SERVICE, SERVICE, "a", "b", "c", "d"],
        steps: MIXED,
        pause_ms_max: 40,
    },
    Workload {
        name: "single",
        fileset: SINGLE,
        servers: &[SERVICE, "a", "b", "c", "d"],
        steps: MIXED,
        pause_ms_max: 200,
    },
    Workload {
        name: "updating",
        fileset: REPLICATED,
        servers: &SERVERS,
        steps: &[(1, retries::update_own_file)],
        pause_ms_max: 100,
    },
];

const MIXED: &[(usize, Step)] = &[
    (28, data::read_any),
    (5, data::check_size),
    (14, data::write),
    (8, data::write_and_commit),
    (8, data::truncate),
    (5, data::punch),
    (2, data::allocate),
    (4, data::clone_range),
    (3, data::copy),
    (1, data::rewrite),
    (10, change_name),
    (4, check_names),
    (9, locks::step),
    (20, retries::overtake_stalled_update),
];

/// Makes the files and directories that the model has.
pub(crate) fn populate(fileset: &Fileset, client: &mut Wire, rng: &mut Rng) {
    DIRECTORIES.iter().for_each(|name| drop(client.mkdir(name)));
    let paths = fileset.files().map(|it| &it.path).chain(fileset.locks.iter().map(|it| &it.path));
    paths.for_each(|path| client.change_name(&NameChange::Create(path.clone())));
    for file in fileset.files() {
        data::grow_from_nothing(&file.exclusive().expect("no client runs yet"), client, rng);
    }
}

impl Workload {
    pub(crate) fn run(
        &self,
        fileset: &Fileset,
        client: &mut dyn Client,
        index: usize,
        rng: Rng,
        is_over: &AtomicBool,
    ) {
        let deck =
            Vec::from_iter(self.steps.iter().flat_map(|&(weight, step)| repeat_n(step, weight)));
        let mut worker = Worker { fileset, client, index, rng, hold: None };
        while !is_over.load(Ordering::Relaxed) {
            deck[worker.rng.usize(..deck.len())](&mut worker);
            sleep(Duration::from_millis(worker.rng.u64(..self.pause_ms_max)));
        }
        locks::release(&mut worker);
    }
}

fn change_name(worker: &mut Worker) -> Option<()> {
    let mut names = worker.rng.choice(&worker.fileset.names)?.try_lock()?;
    // First, so that a lost change is reported as that, and not as an error from the next.
    names.check(worker.client);
    let change = names.choose_change(&mut worker.rng);
    names.change(worker.client, change);
    count("requests: create, link, rename or remove");
    Some(())
}

fn check_names(worker: &mut Worker) -> Option<()> {
    worker.rng.choice(&worker.fileset.names)?.try_lock()?.check(worker.client);
    Some(())
}
