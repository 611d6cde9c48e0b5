//! Takes a lock, keeps it during other steps, and gives it back.

use std::time::{Duration, Instant};

use super::Worker;
use crate::logs::{count, detail};
use crate::model::Lock;

pub(super) struct Hold<'a> {
    lock: &'a Lock,
    granted: Instant,
    wanted_for: Duration,
}

pub(super) fn step(worker: &mut Worker) -> Option<()> {
    match &worker.hold {
        Some(hold) if hold.granted.elapsed() > hold.wanted_for => release(worker),
        Some(_) => confirm(worker),
        None => {
            let lock = worker.rng.choice(&worker.fileset.locks)?;
            worker.client.try_lock(&lock.path).then_some(())?;
            let wanted_for = Duration::from_millis(worker.rng.u64(..2000));
            worker.hold = Some(Hold { lock, granted: Instant::now(), wanted_for });
            detail!("{}: has {}", worker.client.name(), lock.path);
            count("locks granted");
            confirm(worker);
        }
    }
    Some(())
}

pub(super) fn release(worker: &mut Worker) {
    confirm(worker);
    if let Some(hold) = worker.hold.take() {
        detail!("{}: releases {}", worker.client.name(), hold.lock.path);
        worker.client.unlock();
    }
}

fn confirm(worker: &mut Worker) {
    let (Some(hold), asked) = (&worker.hold, Instant::now()) else { return };
    if worker.client.still_has_lock() {
        hold.lock.was_held(worker.client.name(), hold.granted, asked);
    } else {
        detail!("{}: has lost {}", worker.client.name(), hold.lock.path);
        count("locks lost, and their holders told");
        worker.hold = None;
    }
}
