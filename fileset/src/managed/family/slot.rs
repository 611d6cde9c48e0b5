//! A family's place in memory, which is all that it costs while it is idle.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::Family;
use super::retained::Retained;
use super::server::Server;
use super::sharing::Journals;
use crate::managed::disk::damage::Damage;
use crate::managed::disk::pool::{FamilyId, Pool};
use crate::{Error, Result, WriteVerifier};

pub(crate) struct Slot {
    pub id: FamilyId,
    pub home: Arc<Pool>,
    pub server: Arc<Server>,
    pub retained: Arc<Retained>,
    pub journals: Arc<Journals>,
    pub damage: Arc<Damage>,
    /// Held through each administrative step.
    pub admin: Mutex<()>,
    /// It may have a log to recover, orphans or chores, which the housekeeper must see to.
    pub needs_visit: AtomicBool,
    used_at_ms: AtomicU64,
    state: RwLock<State>,
}

struct State {
    family: Option<Arc<Family>>,
    /// Changes when the family is closed in any way but a clean one.
    verifier: u64,
    is_removed: bool,
    /// It is being, or has been, given to another server.
    is_withheld: bool,
}

impl State {
    fn usable(&self) -> Result<Option<&Arc<Family>>> {
        if self.is_withheld { Err(Error::Busy) } else { Ok(self.family.as_ref()) }
    }
}

pub(crate) fn random() -> Result<u64> {
    getrandom::u64().map_err(|error| Error::Io(format!("cannot get random bytes: {error}")))
}

impl Slot {
    pub(crate) fn new(server: &Arc<Server>, home: &Arc<Pool>, id: FamilyId) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            id,
            home: home.clone(),
            server: server.clone(),
            retained: Arc::default(),
            journals: Arc::default(),
            damage: Arc::default(),
            admin: Mutex::default(),
            needs_visit: AtomicBool::new(false),
            used_at_ms: AtomicU64::new(0),
            state: RwLock::new(State {
                family: None,
                verifier: random()?,
                is_removed: false,
                is_withheld: false,
            }),
        }))
    }

    /// Opens the family if need be. It stays open while the result is held.
    pub(crate) fn family(self: &Arc<Self>) -> Result<Arc<Family>> {
        if self.server.is_stopped.load(Relaxed) {
            return Err(Error::Busy);
        }
        let now_ms = self.server.started.elapsed().as_millis() as u64;
        if self.used_at_ms.load(Relaxed) != now_ms {
            self.used_at_ms.store(now_ms, Relaxed);
        }
        let family = self.state.read().usable()?.cloned();
        family.filter(|family| family.health.check().is_ok()).map_or_else(|| self.open(), Ok)
    }

    /// As [`Slot::family`], unless the family has lost what it had in memory since it had `verifier`.
    pub(crate) fn family_as_of(self: &Arc<Self>, verifier: WriteVerifier) -> Result<Arc<Family>> {
        let lost = || Error::Io("its files were opened again after a failure".into());
        Some(self.family()?).filter(|family| family.verifier == verifier).ok_or_else(lost)
    }

    /// Does not count as a use, and does not wait for an opening or a closing.
    pub(crate) fn if_open(&self) -> Option<Arc<Family>> {
        self.state.try_read()?.family.clone()
    }

    /// Turns new calls away, or lets them in again.
    pub(crate) fn withhold(&self, is_withheld: bool) {
        self.state.write().is_withheld = is_withheld;
    }

    pub(crate) fn awaits_reclaims(&self) -> bool {
        self.retained.awaits_reclaims(&self.server)
    }

    pub(crate) fn idle_for(&self) -> Duration {
        let used_at = Duration::from_millis(self.used_at_ms.load(Relaxed));
        self.server.started.elapsed().saturating_sub(used_at)
    }

    fn open(self: &Arc<Self>) -> Result<Arc<Family>> {
        self.make_way();
        let mut state = self.state.write();
        if let Some(family) = state.usable()? {
            let Err(error) = family.health.check() else { return Ok(family.clone()) };
            if Arc::strong_count(family) > 1 {
                return Err(error);
            }
            tracing::error!("recovering {} from its log: {error}", family.dir.display());
            self.abandon(&mut state);
        }
        if state.is_removed {
            return Err(Error::Stale);
        }
        // Listed before the look at the flag, so that a shutdown finds it or it finds the shutdown.
        self.server.open.lock().push(self.clone());
        let opened = match self.server.is_stopped.load(SeqCst) {
            true => Err(Error::Busy),
            false => Family::open(self, WriteVerifier(state.verifier.to_be_bytes())),
        };
        let opened = opened.inspect_err(|error| self.damage.note(error));
        let family = opened.inspect_err(|_| self.forget(&mut state))?;
        Ok(state.family.insert(Arc::new(family)).clone())
    }

    /// Keeps to the limit on open families, as far as some are not in use.
    fn make_way(&self) {
        let mut open = self.server.open_slots();
        let excess = (open.len() + 1).saturating_sub(self.server.config.open_max);
        open.sort_by_cached_key(|slot| slot.used_at_ms.load(Relaxed));
        open.iter().filter(|slot| slot.try_close()).take(excess).for_each(drop);
    }

    /// Returns whether the family is closed now. One that is in use, or cannot be written out,
    /// stays open.
    pub(crate) fn try_close(&self) -> bool {
        let closed = self.state.try_write().map(|mut state| self.close_unused(&mut state));
        let complain = |error: &Error| tracing::warn!("cannot close family {}: {error}", self.id);
        closed.is_some_and(|closed| closed.inspect_err(complain).unwrap_or(false))
    }

    /// Waits for the calls in progress, and closes the family even if that leaves work to recovery.
    pub(crate) fn close(&self) -> Result<()> {
        loop {
            let mut state = self.state.write();
            if self.close_unused(&mut state).inspect_err(|_| self.abandon(&mut state))? {
                return Ok(());
            }
            drop(state);
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn close_unused(&self, state: &mut State) -> Result<bool> {
        let Some(family) = &mut state.family else { return Ok(true) };
        let Some(family) = Arc::get_mut(family) else { return Ok(false) };
        let closed = family.close();
        match &closed {
            Ok(()) => {
                self.forget(state);
                self.leave_pool();
            }
            Err(_) if family.health.check().is_err() => self.abandon(state),
            Err(_) => {}
        }
        closed.map(|()| true)
    }

    fn leave_pool(&self) {
        let is_last = !self.server.open.lock().iter().any(|it| Arc::ptr_eq(&it.home, &self.home));
        if is_last && let Err(error) = self.home.take_ballast_back() {
            tracing::warn!("pool {} is without its reserve: {error}", self.home.name);
        }
    }

    fn abandon(&self, state: &mut State) {
        state.verifier = state.verifier.wrapping_add(1);
        self.forget(state);
    }

    fn forget(&self, state: &mut State) {
        state.family = None;
        self.server.open.lock().retain(|slot| !std::ptr::eq(&**slot, self));
    }

    /// Removes the files of a family that has no members.
    pub(crate) fn remove(&self, family: Arc<Family>) -> Result<()> {
        let mut state = self.state.write();
        state.is_removed = true;
        self.forget(&mut state);
        drop(state);
        while Arc::strong_count(&family) > 1 {
            std::thread::sleep(Duration::from_millis(1));
        }
        family.remove_files()
    }
}
