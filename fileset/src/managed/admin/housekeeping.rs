//! The work that no call waits for, on one thread for all filesets.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use super::registry::Registry;
use crate::managed::disk::log::Log;
use crate::managed::family::Family;
use crate::managed::family::slot::Slot;
use crate::managed::ops::orphans;
use crate::{Error, Result};

/// How long the families with work left over may keep the busy ones waiting.
const VISITS_TIME: Duration = Duration::from_millis(200);
const RETRY_TIME: Duration = Duration::from_secs(60);

pub(super) fn run(registry: &Registry) {
    let (server, mut ticked_at) = (&registry.server, Instant::now());
    let mut failed: Vec<(Instant, Arc<Slot>)> = Vec::new();
    loop {
        server.wait_for_work();
        if server.is_stopped.load(SeqCst) {
            return;
        }
        server.open_slots().iter().for_each(|slot| tend(slot));
        for (_, slot) in failed.extract_if(.., |(at, _)| at.elapsed() > RETRY_TIME) {
            slot.needs_visit.store(true, Relaxed);
        }
        if ticked_at.elapsed() >= server.config.tick {
            ticked_at = Instant::now();
            failed.extend(visit_some(registry).into_iter().map(|slot| (Instant::now(), slot)));
        }
    }
}

fn tend(slot: &Slot) {
    if let Some(family) = slot.if_open()
        && let Err(error) = write_out(&family)
    {
        tracing::error!("cannot write out {}: {error}", family.dir.display());
    }
    let has_failed = slot.if_open().is_some_and(|family| family.health.check().is_err());
    if has_failed || slot.idle_for() >= slot.server.config.idle_time {
        slot.try_close();
    }
}

fn write_out(family: &Family) -> Result<()> {
    let Some(keeper) = family.keeper.try_lock() else { return Ok(()) };
    if family.is_checkpoint_due() {
        family.checkpoint(&keeper)
    } else if family.has_spare_at_rest() {
        family.trim(&keeper)
    } else {
        Ok(())
    }
}

/// Returns the families whose visits failed.
fn visit_some(registry: &Registry) -> Vec<Arc<Slot>> {
    let (server, started) = (&registry.server, Instant::now());
    let has_time = || started.elapsed() < VISITS_TIME && !server.is_stopped.load(Relaxed);
    // What is left from before the start is mostly orphans, which must wait for their holders.
    let is_due = |slot: &Arc<Slot>| {
        let has_crashed =
            || slot.if_open().is_none() && Log::exists(&slot.home.family_dir(slot.id));
        let is_left = slot.needs_visit.load(Relaxed) && (!slot.awaits_reclaims() || has_crashed());
        is_left || slot.retained.is_reaping_due.load(SeqCst)
    };
    let mut failed = Vec::new();
    for slot in with_work(registry).into_iter().filter(is_due).take_while(|_| has_time()) {
        if let Err(error) = visit(&slot, has_time) {
            tracing::error!("cannot tidy family {}: {error}", slot.id);
            slot.needs_visit.store(false, Relaxed);
            slot.retained.is_reaping_due.store(false, SeqCst);
            failed.push(slot);
        }
    }
    failed
}

fn with_work(registry: &Registry) -> Vec<Arc<Slot>> {
    registry.each_family(|slot, _| {
        let has_work = slot.needs_visit.load(Relaxed) || slot.retained.is_reaping_due.load(SeqCst);
        has_work.then(|| slot.clone())
    })
}

fn visit(slot: &Arc<Slot>, go_on: impl FnMut() -> bool) -> Result<()> {
    let family = match slot.family() {
        Err(Error::Stale | Error::Busy) => return Ok(()),
        family => family?,
    };
    slot.needs_visit.store(false, Relaxed);
    let was_early = slot.awaits_reclaims();
    orphans::reap(&family)?;
    let has_chores = family.do_chores(go_on)?;
    if has_chores || was_early && family.has_orphans.load(Relaxed) {
        slot.needs_visit.store(true, Relaxed);
    }
    Ok(())
}

pub(super) fn tidy(registry: &Registry) -> Result<()> {
    let mut outcome = Ok(());
    for slot in with_work(registry) {
        outcome = outcome.and(visit(&slot, || true));
    }
    for slot in registry.server.open_slots() {
        let flushed = slot.if_open().map(|family| family.flush(&family.keeper.lock()));
        outcome = outcome.and(flushed.unwrap_or(Ok(())));
        slot.try_close();
    }
    outcome
}
