//! Steps that make an update show if it runs twice.
//!
//! It shows only if another client sees its first run and then writes. So each server
//! has a client that does nothing but update a file of its own, and a fault stops it in the middle
//! of one. The other clients touch that file only then.

use std::time::{Duration, Instant};

use super::{Worker, data};
use crate::logs::count;
use crate::model::Update;

/// A request that has taken this long has probably met a fault.
const STALL: Duration = Duration::from_millis(500);
/// Small, so that an update gets out of a server that no longer hears its peers.
const FILE_BYTES: usize = 1000;

pub(super) fn update_own_file(worker: &mut Worker) -> Option<()> {
    let access = worker.fileset.own_files[worker.index].shared()?;
    let (offset, length) = (worker.rng.usize(..FILE_BYTES / 2), FILE_BYTES / 2);
    let update = match worker.rng.u32(..4) {
        0 => Update::write(offset, length),
        1 => Update::Punch { offset, length },
        _ => Update::Truncate { size: offset },
    };
    let began = Instant::now();
    data::apply(&access, worker.client, update);
    if began.elapsed() > STALL {
        data::read(&access, worker.client);
    }
    Some(())
}

pub(super) fn overtake_stalled_update(worker: &mut Worker) -> Option<()> {
    let stalled = worker.fileset.own_files.iter().filter(|file| file.in_use_for() > STALL);
    let access = worker.rng.choice(Vec::from_iter(stalled))?.shared()?;
    data::read(&access, worker.client);
    data::apply(&access, worker.client, Update::write(0, FILE_BYTES));
    count("writes that overtook a stalled update");
    Some(())
}
