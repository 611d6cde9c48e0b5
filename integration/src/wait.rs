//! Waiting for something to happen, with a limit.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long a step may take before the test counts it as hung: ample for an emulated guest on a
/// busy machine. A test that must not wait out a lease sets a lease well above this.
pub const PATIENCE: Duration = Duration::from_secs(120);

const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Returns once `condition` holds. Panics, naming `what`, if that takes more than [`PATIENCE`].
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let met = poll(PATIENCE, || condition().then_some(()));
    assert!(met.is_some(), "gave up after {PATIENCE:?} of waiting until {what}");
}

/// The first answer of `attempt`, or `None` if it has given none within `limit`.
pub(crate) fn poll<T>(limit: Duration, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + limit;
    loop {
        let answer = attempt();
        if answer.is_some() || Instant::now() >= deadline {
            return answer;
        }
        sleep(POLL_INTERVAL);
    }
}
