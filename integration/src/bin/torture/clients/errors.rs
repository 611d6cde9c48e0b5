//! The errors that a fault excuses. A client that gets one tries again, until it succeeds.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use integration::PATIENCE;
use nfs4_proto::Status;

use crate::logs::{count, detail};
use crate::rig::REPLICATED;

/// Set while a disk is full. A location may then refuse a write that the others have room for.
pub(crate) static IS_A_DISK_FULL: AtomicBool = AtomicBool::new(false);

/// The tries at one request.
pub(super) struct Tries {
    began: Instant,
    /// Each may have taken effect, wholly or in part.
    pub(super) failed: u32,
}

impl Tries {
    pub(super) fn new() -> Self {
        Self { began: Instant::now(), failed: 0 }
    }

    /// Whether to try again after this error. If so, it first waits a moment.
    pub(super) fn go_on_after(&mut self, status: Status, client: &str, fileset: &str) -> bool {
        let is_excused = match status {
            Status::Nospc if IS_A_DISK_FULL.load(Ordering::SeqCst) => true,
            Status::Io | Status::Nospc | Status::Rofs => fileset != REPLICATED,
            _ => false,
        };
        if !is_excused || self.began.elapsed() > PATIENCE {
            return false;
        }
        if self.failed == 0 {
            detail!("{client}: {status:?}");
            count(&format!("errors: {status:?} in {fileset}"));
        }
        self.failed += 1;
        sleep(Duration::from_millis(200));
        true
    }
}
