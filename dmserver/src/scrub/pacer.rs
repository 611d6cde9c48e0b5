//! Keeps the scrub to the cell's rate, and to a small share of the server's time.

use std::cell::Cell;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use crate::Member;

/// The scrub rests this many times as long as it has worked. So it takes at most a twentieth of a
/// disk's time and of one processor, and slows down when clients keep those busy.
const REST_RATIO: u32 = 19;
/// Shorter rests are gathered, since each costs a wake-up.
const REST_MIN: Duration = Duration::from_millis(20);
/// Work that took longer has waited for something, and has not kept the disk busy.
const WORK_MAX: Duration = Duration::from_millis(500);

pub(crate) struct Pacer<'a> {
    member: &'a Member,
    working_since: Cell<Instant>,
    owed: Cell<Duration>,
}

impl<'a> Pacer<'a> {
    pub(crate) fn new(member: &'a Member) -> Self {
        Self { member, working_since: Instant::now().into(), owed: Cell::default() }
    }

    /// Is called after so many bytes have been read. Breaks if the scrub has been switched off.
    pub(crate) fn pace(&self, bytes: u64) -> ControlFlow<()> {
        let settings = self.member.database().cell.scrub;
        let Some(rate) = settings.bytes_per_second.filter(|_| !self.member.is_removed()) else {
            return ControlFlow::Break(());
        };
        let owed = self.owed.take() + rest(bytes, rate, self.working_since.get().elapsed());
        if owed < REST_MIN {
            self.owed.set(owed);
        } else {
            self.member.wait_for_database(owed, |database| database.cell.scrub != settings);
        }
        self.working_since.set(Instant::now());
        ControlFlow::Continue(())
    }
}

fn rest(bytes: u64, bytes_per_second: u64, worked: Duration) -> Duration {
    let allowed = Duration::from_secs_f64(bytes as f64 / bytes_per_second.max(1) as f64);
    allowed.saturating_sub(worked).max(worked.min(WORK_MAX) * REST_RATIO)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scrub_keeps_to_its_rate_and_to_a_twentieth_of_the_time() {
        let millis = Duration::from_millis;
        assert_eq!(rest(1 << 20, 1 << 20, millis(10)), millis(990));
        assert_eq!(rest(1 << 20, 1 << 30, millis(10)), millis(190));
    }
}
