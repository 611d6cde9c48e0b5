//! What one server knows of another.

use crate::{Position, Report, ServerId, Stamp, Standing, Time};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Peer {
    /// It counts as heard until then.
    pub heard_until: Time,
    /// Messages count as passing both ways until then.
    pub touch_until: Time,
    /// By its latest message.
    pub hears_us: bool,
    pub beat_at: Time,
    /// There is news that it waits for.
    pub due: bool,
    pub now: InEpoch,
}

/// The part that a new epoch clears.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct InEpoch {
    pub standing: Standing,
    pub report: Option<Report>,
    /// The end of the lease that it gave us, and of the one that we gave it.
    pub lease_until: Time,
    pub promised_until: Time,
    /// It has our stream up to here, and we have all that it had by then.
    pub confirmed: Stamp,
    /// The report that will raise `confirmed`. It stays fixed, since the latest one may always be
    /// ahead of us.
    pub confirming: Option<Position>,
    /// Our stream has been sent to it up to here.
    pub pushed: Stamp,
    pub pull_from_it: bool,
    pub its_pull: Option<Position>,
    /// The `after` of its last `Halt`.
    pub halted: Position,
    /// What it should have on disk, and by when.
    pub expected: Option<(Position, Time)>,
}

impl Peer {
    pub(crate) fn in_touch(&self, now: Time) -> bool {
        now < self.touch_until
    }

    pub(crate) fn durable(&self, origin: ServerId) -> Stamp {
        self.now.report.as_ref().map(|report| report.durable.get(origin)).unwrap_or_default()
    }
}

impl InEpoch {
    pub(crate) fn confirm(&mut self, me: ServerId, applied: &Position) {
        let Some(report) = &self.report else { return };
        if let Some(awaited) = self.confirming.take_if(|awaited| applied.covers(awaited)) {
            self.confirmed = self.confirmed.max(awaited.get(me));
        }
        if report.applied.get(me) <= self.confirmed {
            return;
        }
        if applied.covers(&report.applied) {
            self.confirmed = report.applied.get(me);
        } else {
            self.confirming.get_or_insert_with(|| report.applied.clone());
        }
    }
}
