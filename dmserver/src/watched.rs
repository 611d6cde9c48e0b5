//! A value that threads can wait on.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

#[derive(Debug, Default)]
pub struct Watched<T> {
    value: Mutex<T>,
    changed: Condvar,
}

impl<T: Clone> Watched<T> {
    pub fn new(value: T) -> Self {
        Self { value: Mutex::new(value), changed: Condvar::new() }
    }

    pub fn get(&self) -> T {
        self.value.lock().clone()
    }

    pub fn set(&self, value: T) {
        self.update(|old| *old = value);
    }

    pub fn update(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.value.lock());
        self.changed.notify_all();
    }

    /// The first value that will do, or `None` after `timeout`.
    pub fn wait(&self, timeout: Duration, mut will_do: impl FnMut(&T) -> bool) -> Option<T> {
        let (deadline, mut value) = (Instant::now() + timeout, self.value.lock());
        while !will_do(&value) {
            if self.changed.wait_until(&mut value, deadline).timed_out() {
                return will_do(&value).then(|| value.clone());
            }
        }
        Some(value.clone())
    }
}
