//! The clock by which leases run.

use replication::Time;

/// It runs on while the machine is suspended.
pub(crate) fn now() -> Time {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
    Time(time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000)
}
