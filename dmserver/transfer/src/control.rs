//! What an operator can see of a transfer, and do to it, from another thread.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::error::{Error, Result};

/// Outlives its senders, so the figures add up over a job.
pub struct Control {
    pub(crate) limit_bytes_per_second: Option<u64>,
    pub(crate) quiet_time: Duration,
    state: Mutex<State>,
    cancelled: Condvar,
}

#[derive(Default)]
struct State {
    progress: Progress,
    is_cancelled: bool,
    /// When the bytes so far will have been paid for.
    paid_at: Option<Instant>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Those that have been begun.
    pub rounds: u64,
    /// Those that were sent, in whole or in part, counted once in each round.
    pub objects: u64,
    /// File data that the destination has taken, before deltas and compression.
    pub data_bytes: u64,
    /// In both directions.
    pub wire_bytes: u64,
    pub is_slowing_writers: bool,
}

impl Control {
    pub fn new(limit_bytes_per_second: Option<u64>) -> Self {
        Self {
            limit_bytes_per_second: limit_bytes_per_second.map(|limit| limit.max(1)),
            quiet_time: Duration::from_secs(2),
            state: Mutex::default(),
            cancelled: Condvar::new(),
        }
    }

    /// Sets how long a directory must be free of direct writes before it can be handed over.
    pub fn with_quiet_time(self, quiet_time: Duration) -> Self {
        Self { quiet_time, ..self }
    }

    pub fn cancel(&self) {
        self.state.lock().is_cancelled = true;
        self.cancelled.notify_all();
    }

    pub fn progress(&self) -> Progress {
        self.state.lock().progress
    }

    pub(crate) fn report(&self, alter: impl FnOnce(&mut Progress)) {
        alter(&mut self.state.lock().progress);
    }

    pub(crate) fn check(&self) -> Result {
        if self.state.lock().is_cancelled { Err(Error::Cancelled) } else { Ok(()) }
    }

    pub(crate) fn sleep_until(&self, deadline: Instant) -> Result {
        let mut state = self.state.lock();
        self.cancelled.wait_while_until(&mut state, |it| !it.is_cancelled, deadline);
        drop(state);
        self.check()
    }

    /// Waits until the limit allows this many more bytes.
    pub(crate) fn pay(&self, bytes: usize) -> Result {
        let Some(limit) = self.limit_bytes_per_second else { return Ok(()) };
        let (now, mut state) = (Instant::now(), self.state.lock());
        let start = state.paid_at.map_or(now, |paid_at| paid_at.max(now));
        let paid_at = start + Duration::from_secs_f64(bytes as f64 / limit as f64);
        state.paid_at = Some(paid_at);
        drop(state);
        self.sleep_until(paid_at)
    }
}
