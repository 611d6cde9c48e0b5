//! Keeps a directory that fails for thousands of references from filling the log.

use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(60);
const LINES_PER_PERIOD: u32 = 20;

#[derive(Default)]
pub(crate) struct Throttle {
    period_start: Option<Instant>,
    lines: u32,
}

impl Throttle {
    /// Whether one more line may be logged.
    pub(crate) fn admit(&mut self, now: Instant) -> bool {
        if self.period_start.is_none_or(|start| now >= start + PERIOD) {
            *self = Self { period_start: Some(now), lines: 0 };
        }
        self.lines = self.lines.saturating_add(1);
        if self.lines == LINES_PER_PERIOD + 1 {
            tracing::warn!("many references have trouble; no more are logged for up to a minute");
        }
        self.lines <= LINES_PER_PERIOD
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_short_until_the_next_period() {
        let (mut throttle, now) = (Throttle::default(), Instant::now());
        assert_eq!((0..1000).filter(|_| throttle.admit(now)).count(), LINES_PER_PERIOD as usize);
        assert!(throttle.admit(now + PERIOD));
    }
}
