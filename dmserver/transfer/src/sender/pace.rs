//! Telling when little enough is left, and slowing the writers until that is so.

use std::time::{Duration, Instant};

use crate::channel::Channel;
use crate::tap::Brake;
use crate::{Control, Tap};

/// This much is little however slow the rounds are.
const TRIFLE_BYTES: u64 = 256 << 10;
/// And this much is if it gathered during a quick round, for the last will be no slower.
const LITTLE_BYTES: u64 = 8 << 20;
const QUICK: Duration = Duration::from_millis(150);
const CALLS_IN_A_ROUND: u32 = 8;
const SLOWEST_BYTES_PER_SECOND: f64 = 16_384.0;

pub(super) struct Pace<'a> {
    tap: &'a Tap,
    control: &'a Control,
    /// With its bytes a second.
    brake: Option<(Brake<'a>, f64)>,
}

/// The start of a round.
pub(super) struct Lap {
    began: Instant,
    load_bytes: u64,
    /// What the round has to send, unless it is the first.
    due_bytes: Option<u64>,
}

impl<'a> Pace<'a> {
    pub(super) fn new(tap: &'a Tap, control: &'a Control) -> Self {
        Self { tap, control, brake: None }
    }

    pub(super) fn start(&self) -> Lap {
        Lap { began: Instant::now(), load_bytes: self.tap.load_bytes(), due_bytes: None }
    }

    /// Ends a round and starts the next. Returns whether little has changed during it.
    pub(super) fn is_nearly_done(&mut self, lap: &mut Lap, channel: &Channel) -> bool {
        let next = self.start();
        let (left_bytes, time) =
            (next.load_bytes.wrapping_sub(lap.load_bytes), lap.began.elapsed());
        let is_quick = time <= QUICK + channel.round_trip_time() * CALLS_IN_A_ROUND;
        let is_little = left_bytes <= if is_quick { LITTLE_BYTES } else { TRIFLE_BYTES };
        if let Some(sent_bytes) = lap.due_bytes.filter(|due| !is_little && left_bytes > due / 4 * 3)
        {
            self.slow_down(sent_bytes.min(left_bytes) as f64 / time.as_secs_f64() / 2.0);
        }
        *lap = Lap { due_bytes: Some(left_bytes), ..next };
        is_little
    }

    fn slow_down(&mut self, bytes_per_second: f64) {
        let rate = self.brake.as_ref().map_or(f64::MAX, |(_, rate)| rate / 2.0);
        let rate = rate.min(bytes_per_second).max(SLOWEST_BYTES_PER_SECOND);
        tracing::debug!("slowing writers to {rate:.0} bytes a second");
        self.brake = Some((self.tap.brake(rate), rate));
        self.control.report(|progress| progress.is_slowing_writers = true);
    }

    pub(super) fn rest(&mut self) {
        if self.brake.take().is_some() {
            self.control.report(|progress| progress.is_slowing_writers = false);
        }
    }
}

impl Drop for Pace<'_> {
    fn drop(&mut self) {
        self.rest();
    }
}
