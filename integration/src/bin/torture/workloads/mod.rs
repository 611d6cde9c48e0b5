//! What each client does, in a random order.

mod data;
mod locks;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;

pub(crate) use data::read;

use crate::clients::{Client, Wire};
use crate::logs::count;
use crate::model::{DIRECTORIES, Fileset, NameChange};
use crate::rig::REPLICATED;

/// One client at work on one fileset.
struct Worker<'a> {
    fileset: &'a Fileset,
    client: &'a mut dyn Client,
    rng: Rng,
    hold: Option<locks::Hold<'a>>,
}

/// Does nothing, and returns `None`, if other clients have what it needs.
type Step = fn(&mut Worker) -> Option<()>;

/// Each step, with its weight.
const STEPS: &[(u32, Step)] = &[
    (25, data::read_any),
    (5, data::check_size),
    (12, data::write),
    (8, data::write_and_commit),
    (12, data::truncate),
    (5, data::punch),
    (2, data::allocate),
    (4, data::clone_range),
    (3, data::copy),
    (1, data::rewrite),
    (10, change_name),
    (4, check_names),
    (9, locks::step),
];

/// Makes the files and directories that the model has.
pub(crate) fn populate(fileset: &Fileset, client: &mut Wire, rng: &mut Rng) {
    DIRECTORIES.iter().for_each(|name| client.mkdir(name));
    let paths = fileset.files().map(|it| &it.path).chain(fileset.locks.iter().map(|it| &it.path));
    paths.for_each(|path| client.change_name(&NameChange::Create(path.clone())));
    for file in fileset.files() {
        data::grow_from_nothing(&file.exclusive().expect("no client runs yet"), client, rng);
    }
}

pub(crate) fn run(fileset: &Fileset, mut client: Box<dyn Client>, rng: Rng, is_over: &AtomicBool) {
    let deck =
        Vec::from_iter(STEPS.iter().flat_map(|&(weight, step)| (0..weight).map(move |_| step)));
    let pause_ms_max = if fileset.name == REPLICATED { 30 } else { 150 };
    let mut worker = Worker { fileset, client: &mut *client, rng, hold: None };
    while !is_over.load(Ordering::Relaxed) {
        deck[worker.rng.usize(..deck.len())](&mut worker);
        sleep(Duration::from_millis(worker.rng.u64(..pause_ms_max)));
    }
    locks::release(&mut worker);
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
