//! A location's upkeep, on one thread at a time.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use celldb::Placement;
use parking_lot::Mutex;

use super::Group;
use super::reaper::Reaper;
use super::recovery::Failure;

const INTERVAL: Duration = Duration::from_secs(1);
/// How long the base of a copy by delta is kept for a location that has not joined.
const BASE_TIME: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Chores {
    pub reaper: Reaper,
    /// The scrub is comparing the locations.
    pub is_comparing: AtomicBool,
    is_running: AtomicBool,
    done_at: Mutex<Option<Instant>>,
    /// The quota and the rules that the store was last given.
    settings: Mutex<Option<(Option<u64>, Vec<Placement>)>>,
}

impl Group {
    pub(super) fn begin_chores(&self) {
        let chores = &self.chores;
        let is_due = chores.reaper.is_roused()
            || chores.done_at.lock().is_none_or(|at| at.elapsed() >= INTERVAL);
        if is_due && self.pool.is_some() && !chores.is_running.swap(true, SeqCst) {
            self.spawn(|group| {
                group.do_chores();
                *group.chores.done_at.lock() = Some(Instant::now());
                group.chores.is_running.store(false, SeqCst);
            });
        }
    }

    fn do_chores(&self) {
        let complain =
            |cause| tracing::debug!("fileset {}: its upkeep must wait: {cause}", self.id);
        self.trim_journal().unwrap_or_else(complain);
        self.reap().unwrap_or_else(complain);
        self.appoint_if_awaited().unwrap_or_else(complain);
        self.leave_if_damaged();
        if self.is_serving() {
            self.settle_tenures();
            self.end_former_tenures().map_err(Failure::from).unwrap_or_else(complain);
            self.follow_settings().and_then(|()| self.drop_bases()).unwrap_or_else(complain);
            self.record_kept_snapshots().unwrap_or_else(complain);
            self.forget_abandoned_comparison().unwrap_or_else(complain);
            let is_noted = self.note_agreed(&mut self.core.lock());
            if is_noted && let Err(cause) = self.journal.sync() {
                self.fail(cause.into());
            }
        }
    }

    fn trim_journal(&self) -> Result<(), Failure> {
        if !self.journal.has_old_files() {
            return Ok(());
        }
        // No snapshot is half taken, and no copy by delta starts the count again.
        let order = self.order.lock();
        let saved_deeds = self.local()?.shared.saved_deeds()?.unwrap_or_default();
        let dispensable = self.core.lock().machine.dispensable();
        let spent = self.journal.trim(&dispensable, saved_deeds);
        drop(order);
        Ok(spent.into_iter().try_for_each(std::fs::remove_file)?)
    }

    /// A location that was away when they were set gets no step for them.
    fn follow_settings(&self) -> Result<(), Failure> {
        let database = self.hub.member.database();
        let managed = database.filesets.get(&self.id).map(|record| &record.managed);
        let (wanted, mut given) =
            (managed.map(|it| (it.quota_bytes, it.placement.clone())), self.chores.settings.lock());
        if wanted != *given {
            self.hub.node().configure(&self.hub.member, self.id)?;
            *given = wanted;
        }
        Ok(())
    }

    fn drop_bases(&self) -> Result<(), Failure> {
        let (view, storage) = (self.view(), &self.hub.node().storage);
        if storage.origin_of(transfer::fallback_of(self.id)).is_some() {
            // With this lock and while it is serving, no copy by delta has begun.
            let _order = self.order.lock();
            if self.is_serving() {
                self.local()?.shared.forget_snapshot(transfer::fallback_of(self.id))?;
            }
        }
        if self.donating.idle_for()
            > if view.members == view.locations { INTERVAL } else { BASE_TIME }
        {
            let mut bases = storage.snapshots_of(self.id);
            bases.retain(|&id| transfer::is_temporary(self.id, id));
            bases.into_iter().try_for_each(|id| storage.destroy_snapshot(id))?;
        }
        Ok(())
    }
}
