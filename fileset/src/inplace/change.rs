//! Change values: the change time in nanoseconds, raised where an update would not raise it.
//!
//! Before Linux 6.13 the clock of change times moves only every few milliseconds, and on any
//! version it can be set back.

use std::sync::LazyLock;
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

use super::errno::after_change;
use super::tree::Node;
use super::{Export, StoreKey};
use crate::{Attrs, Change, ChangeSpan, ObjectId, Result, Timestamp};

const BUMPS_MAX: usize = 65_536;
const SECOND_NANOS: u64 = 1_000_000_000;

static BUMPS: LazyLock<Mutex<LruCache<(StoreKey, ObjectId), Bump>>> =
    LazyLock::new(|| Mutex::new(LruCache::new(BUMPS_MAX)));

/// While an object's change time is `time`, its change value is `value`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Bump {
    time: Change,
    value: Change,
}

impl Bump {
    /// The state after an update that took the change time from `before` to `after`.
    fn next(last: Option<Self>, before: Change, after: Change) -> Self {
        let highest = last.map_or(before, |last| last.value.max(before));
        Self { time: after, value: after.max(Change(highest.0.saturating_add(1))) }
    }
}

impl Export {
    /// The node's attributes as clients see them.
    pub(super) fn attrs_of(&self, node: &Node) -> Result<Attrs> {
        let key = (self.key, node.id());
        let bump = BUMPS.lock().get(&key).copied();
        let Some(bump) = bump.filter(|bump| bump.value > node.attrs.change) else {
            return Ok(node.attrs.clone());
        };
        // Looks again, so that the attributes are no older than the value that labels them.
        let attrs = node.attrs_now()?;
        let mut change = bump.value.max(attrs.change);
        if attrs.change != bump.time && attrs.change <= bump.value {
            // The object has changed since, and its time has not passed the value that it had.
            let mut bumps = BUMPS.lock();
            let present = bumps.get(&key).copied();
            let next = Bump::next(present, bump.value, attrs.change);
            bumps.insert(key, next);
            // If an update has come in between, these attributes may be older than it.
            change = if present == Some(bump) {
                next.value
            } else {
                Change(bump.value.0.saturating_add(1))
            };
        }
        Ok(Attrs { change, ..attrs })
    }

    /// Whether clients must be given a higher change value than the bare one in `attrs`.
    pub(super) fn is_bumped(&self, attrs: &Attrs) -> bool {
        let key = (self.key, attrs.object.id);
        BUMPS.lock().get(&key).is_some_and(|bump| bump.value > attrs.change)
    }

    /// Follows each of our updates of an object. Returns the attributes that result.
    pub(super) fn updated(&self, node: &Node) -> Result<Attrs> {
        let attrs = node.attrs_now().map_err(after_change)?;
        let key = (self.key, node.id());
        let mut bumps = BUMPS.lock();
        let bump = Bump::next(bumps.get(&key).copied(), node.attrs.change, attrs.change);
        bumps.insert(key, bump);
        Ok(Attrs { change: bump.value, ..attrs })
    }

    /// Like [`Export::updated`], for a caller that noted the change value beforehand.
    pub(super) fn span(&self, node: &Node, before: Change) -> Result<ChangeSpan> {
        Ok(ChangeSpan { before, after: self.updated(node)?.change, atomic: false })
    }
}

/// A moment, on the clock that stamps change times.
#[derive(Clone, Copy)]
pub(super) struct Mark(u64);

impl Mark {
    pub(super) fn now() -> Self {
        let now = clock_gettime(ClockId::RealtimeCoarse);
        Self(Timestamp { seconds: now.tv_sec, nanos: now.tv_nsec as u32 }.as_nanos())
    }

    /// Whether `time` is this moment, or at most `margin` later.
    pub(super) fn is_shortly_before(self, time: Timestamp, margin: Duration) -> bool {
        time.as_nanos()
            .checked_sub(self.0)
            .is_some_and(|nanos| Duration::from_nanos(nanos) <= margin)
    }

    /// Whether any change made after this moment must have a later time than `changed`.
    pub(super) fn is_safely_after(self, changed: Timestamp) -> bool {
        // Some file systems keep whole seconds, or even ones, and some keep hundredths.
        let grain_nanos = if changed.nanos == 0 { 2 * SECOND_NANOS } else { SECOND_NANOS / 100 };
        changed.as_nanos().saturating_add(grain_nanos) <= self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Change = Change(5 * SECOND_NANOS);
    const NEXT_TICK: Change = Change(TICK.0 + 4_000_000);

    #[test]
    fn updates_within_one_tick_give_rising_values() {
        let first = Bump::next(None, TICK, TICK);
        let second = Bump::next(Some(first), TICK, TICK);
        let third = Bump::next(Some(second), TICK, NEXT_TICK);
        assert!(TICK < first.value && first.value < second.value && second.value < third.value);
        assert_eq!(third.value, NEXT_TICK);
    }

    #[test]
    fn an_update_that_was_overtaken_still_raises_the_value() {
        let fast = Bump::next(None, TICK, NEXT_TICK);
        let slow = Bump::next(Some(fast), TICK, TICK);
        assert!(slow.value > fast.value);
    }

    #[test]
    fn a_time_in_whole_seconds_is_not_trusted_within_the_second() {
        let mark = Mark(TICK.0 + SECOND_NANOS / 2);
        assert!(!mark.is_safely_after(Timestamp { seconds: 5, nanos: 0 }));
        assert!(mark.is_safely_after(Timestamp { seconds: 5, nanos: 1 }));
    }
}
