//! Tells a disk that hangs from one that is only busy, while a probe waits for it.

use std::time::Duration;

pub(super) const TICK: Duration = Duration::from_millis(100);
/// A disk hangs if its device completes no write for so long.
const WITHOUT_PROGRESS: Duration = Duration::from_secs(4);
/// A disk also hangs if a probe takes so long, whatever else its device completes.
const WITH_PROGRESS: Duration = Duration::from_secs(30);

/// It counts ticks and reads no clock, so a pause of the whole process is not held against the disk.
#[derive(Default)]
pub(super) struct Deadline {
    waited: Duration,
    stalled: Duration,
    completed_writes: Option<u64>,
}

impl Deadline {
    /// Call it after each [`TICK`] of waiting. Returns whether the disk hangs.
    pub(super) fn has_passed(&mut self, completed_writes: Option<u64>) -> bool {
        let before = std::mem::replace(&mut self.completed_writes, completed_writes);
        let has_progressed = before.zip(completed_writes).is_some_and(|(old, new)| old != new);
        self.waited += TICK;
        self.stalled = if has_progressed { Duration::ZERO } else { self.stalled + TICK };
        self.stalled >= WITHOUT_PROGRESS || self.waited >= WITH_PROGRESS
    }
}

/// The kernel's count for a block device. `None` for a file system that names none, such as ZFS.
pub(super) fn completed_writes(device: u64) -> Option<u64> {
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    let counts = std::fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/stat")).ok()?;
    counts.split_whitespace().nth(4)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time_to_hang(completed_writes: impl Fn(u64) -> Option<u64>) -> Duration {
        let mut deadline = Deadline::default();
        TICK * (1..).find(|&tick| deadline.has_passed(completed_writes(tick))).unwrap() as u32
    }

    #[test]
    fn a_busy_disk_gets_more_time_than_one_that_completes_nothing() {
        assert_eq!(time_to_hang(|_| Some(7)), WITHOUT_PROGRESS);
        assert_eq!(time_to_hang(|_| None), WITHOUT_PROGRESS);
        assert_eq!(time_to_hang(|tick| Some(tick.min(10))), TICK * 10 + WITHOUT_PROGRESS);
        assert_eq!(time_to_hang(|tick| Some(tick / 30)), WITH_PROGRESS);
    }
}
