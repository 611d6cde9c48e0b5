//! Letting changes begin.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fileset::{Error, Result};
use parking_lot::{Condvar, Mutex};

use super::Ledger;

/// How long a change waits before it is told to come back.
const PATIENCE: Duration = Duration::from_secs(5);
/// What a change weighs apart from its data.
const CHANGE_BYTES: u64 = 4096;

#[derive(Default)]
pub(super) struct Gate {
    state: Mutex<State>,
    opened: Condvar,
    emptied: Condvar,
}

#[derive(Default)]
struct State {
    changes: usize,
    freezes: usize,
    is_sealed: bool,
    load_bytes: u64,
    ledgers: Vec<Arc<Ledger>>,
    /// Keys, and bytes a second. The slowest applies.
    brakes: Vec<(u64, f64)>,
    last_key: u64,
    /// When the last change will have been paid for. Each pays afterwards, so none is too large.
    paid_at: Option<Instant>,
}

/// A change in progress.
pub(super) struct Pass<'a> {
    gate: &'a Gate,
    pub ledgers: Vec<Arc<Ledger>>,
}

impl Gate {
    pub(super) fn enter(&self, data_bytes: u64) -> Result<Pass<'_>> {
        let (mut state, mut deadline) = (self.state.lock(), None);
        while !state.is_open() {
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + PATIENCE);
            if state.is_sealed || Instant::now() >= deadline {
                return Err(Error::Busy);
            }
            let paid_at = state.paid_at.filter(|_| state.freezes == 0);
            self.opened.wait_until(&mut state, paid_at.map_or(deadline, |at| at.min(deadline)));
        }
        state.admit(data_bytes.saturating_add(CHANGE_BYTES));
        Ok(Pass { gate: self, ledgers: state.ledgers.clone() })
    }

    pub(super) fn freeze(&self) {
        let mut state = self.state.lock();
        state.freezes += 1;
        self.emptied.wait_while(&mut state, |state| state.changes > 0);
    }

    pub(super) fn thaw(&self) {
        self.state.lock().freezes -= 1;
        self.opened.notify_all();
    }

    pub(super) fn seal(&self) {
        self.state.lock().is_sealed = true;
        self.opened.notify_all();
    }

    pub(super) fn ledgers(&self) -> Vec<Arc<Ledger>> {
        self.state.lock().ledgers.clone()
    }

    pub(super) fn alter_ledgers(&self, alter: impl FnOnce(&mut Vec<Arc<Ledger>>)) {
        alter(&mut self.state.lock().ledgers);
    }

    pub(super) fn add_brake(&self, bytes_per_second: f64) -> u64 {
        let state = &mut *self.state.lock();
        state.last_key += 1;
        state.brakes.push((state.last_key, bytes_per_second));
        state.last_key
    }

    pub(super) fn remove_brake(&self, key: u64) {
        let state = &mut *self.state.lock();
        state.brakes.retain(|(other, _)| *other != key);
        state.paid_at = state.paid_at.filter(|_| !state.brakes.is_empty());
        self.opened.notify_all();
    }

    pub(super) fn load_bytes(&self) -> u64 {
        self.state.lock().load_bytes
    }
}

impl State {
    fn is_open(&self) -> bool {
        !self.is_sealed && self.freezes == 0 && self.paid_at.is_none_or(|at| at <= Instant::now())
    }

    fn admit(&mut self, load_bytes: u64) {
        self.changes += 1;
        self.load_bytes = self.load_bytes.wrapping_add(load_bytes);
        if let Some(rate) = self.brakes.iter().map(|(_, rate)| *rate).reduce(f64::min) {
            self.paid_at = Some(Instant::now() + Duration::from_secs_f64(load_bytes as f64 / rate));
        }
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        let mut state = self.gate.state.lock();
        state.changes -= 1;
        if state.changes == 0 && state.freezes > 0 {
            self.gate.emptied.notify_all();
        }
    }
}
