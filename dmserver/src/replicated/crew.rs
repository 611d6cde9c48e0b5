//! Threads that are kept for a while between errands.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

const IDLE_TIME: Duration = Duration::from_secs(10);

type Errand = Box<dyn FnOnce() + Send>;

/// No errand waits for another, so whoever hands them out must bound their number.
#[derive(Default)]
pub(super) struct Crew {
    state: Mutex<State>,
    work: Condvar,
}

#[derive(Default)]
struct State {
    errands: VecDeque<Errand>,
    idle: usize,
}

impl Crew {
    pub(super) fn run(self: &Arc<Self>, errand: impl FnOnce() + Send + 'static) {
        let mut state = self.state.lock();
        state.errands.push_back(Box::new(errand));
        if state.errands.len() <= state.idle {
            self.work.notify_one();
            return;
        }
        drop(state);
        let crew = self.clone();
        // The errand then waits for a thread that exists.
        if let Err(cause) =
            thread::Builder::new().name("replicate".into()).spawn(move || crew.serve())
        {
            tracing::warn!("cannot start a thread: {cause}");
        }
    }

    fn serve(&self) {
        while let Some(errand) = self.next() {
            errand();
        }
    }

    fn next(&self) -> Option<Errand> {
        let mut state = self.state.lock();
        state.idle += 1;
        self.work.wait_while_for(&mut state, |state| state.errands.is_empty(), IDLE_TIME);
        state.idle -= 1;
        state.errands.pop_front()
    }
}
