//! Holds a fileset's requests back while it changes hands, so that none sees both sides of that.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// After this long a request gives up its thread, and the client is told to try again.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Gate {
    counts: Mutex<Counts>,
    changed: Condvar,
}

#[derive(Default)]
struct Counts {
    inside: usize,
    closers: usize,
}

/// A COMPOUND keeps one to its end for each fileset that it has entered.
pub(crate) struct Pass(Arc<Gate>);

/// The gate opens when the last of these is dropped.
pub struct Closed(Arc<Gate>);

impl Gate {
    /// Returns when no request is inside.
    pub fn close(self: &Arc<Self>) -> Closed {
        let mut counts = self.counts.lock();
        counts.closers += 1;
        self.changed.wait_while(&mut counts, |counts| counts.inside > 0);
        Closed(self.clone())
    }

    pub(crate) fn enter(self: &Arc<Self>) -> Option<Pass> {
        let mut counts = self.counts.lock();
        if counts.closers > 0 {
            let deadline = Instant::now() + PATIENCE;
            self.changed.wait_while_until(&mut counts, |counts| counts.closers > 0, deadline);
        }
        (counts.closers == 0).then(|| {
            counts.inside += 1;
            Pass(self.clone())
        })
    }
}

impl Pass {
    pub(crate) fn is_for(&self, gate: &Arc<Gate>) -> bool {
        Arc::ptr_eq(&self.0, gate)
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let mut counts = self.0.counts.lock();
        counts.inside -= 1;
        if counts.inside == 0 && counts.closers > 0 {
            self.0.changed.notify_all();
        }
    }
}

impl Drop for Closed {
    fn drop(&mut self) {
        self.0.counts.lock().closers -= 1;
        self.0.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;

    use super::*;

    #[test]
    fn closing_waits_for_those_inside_and_keeps_others_out() {
        let gate = Arc::new(Gate::default());
        let pass = gate.enter().unwrap();
        let (closed, was_closed) = mpsc::channel();
        thread::scope(|scope| {
            scope.spawn(|| closed.send(gate.close()).unwrap());
            assert!(was_closed.recv_timeout(Duration::from_millis(50)).is_err());
            drop(pass);
            let closed = was_closed.recv().unwrap();
            let waiter = scope.spawn(|| gate.enter().is_some());
            thread::sleep(Duration::from_millis(50));
            assert!(!waiter.is_finished());
            drop(closed);
            assert!(waiter.join().unwrap());
        });
    }
}
