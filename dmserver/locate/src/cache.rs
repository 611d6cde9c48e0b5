//! What is known about one reference, and when to ask again. It has no clock and does no I/O.

use std::time::{Duration, Instant};

use crate::LocateError;
use crate::location::{self, Listing, Location, Target};

/// How long callers wait for a look-up when there is no earlier answer to give them.
const FIRST_WAIT: Duration = Duration::from_secs(2);
/// How long they wait for a fresh answer when there is an expired one.
const REFRESH_WAIT: Duration = Duration::from_millis(200);
/// A look-up goes on after its callers have left, so that a slow directory still fills the cache.
pub(crate) const LOOK_UP_LIMIT: Duration = Duration::from_secs(5);
/// How long a failure stands before the directory is asked again.
pub(crate) const RETRY_AFTER: Duration = Duration::from_secs(5);
/// One walk into a junction takes several requests, which should not each cost a query.
const TTL_MIN: Duration = Duration::from_secs(1);
const TTL_MAX: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Default)]
pub(crate) struct Entry {
    /// The last answer, kept until the directory gives another or says that there is none.
    locations: Vec<Location>,
    /// Why the latest look-up failed.
    failure: Option<LocateError>,
    remarks: Vec<String>,
    expires: Option<Instant>,
    /// When the look-up that is under way began.
    began: Option<Instant>,
}

impl Entry {
    /// Whether the caller must start a look-up, and have it end in [`finish`](Self::finish).
    pub(crate) fn begin(&mut self, now: Instant) -> bool {
        // A look-up that was lost with its task must not block the reference for good.
        let is_running = self.began.is_some_and(|began| now < began + 2 * LOOK_UP_LIMIT);
        let is_due = !is_running && self.expires.is_none_or(|expires| now >= expires);
        if is_due {
            self.began = Some(now);
        }
        is_due
    }

    /// Until when the running look-up is worth waiting for. All its callers share the one deadline.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        match (self.locations.is_empty(), &self.failure) {
            (true, _) => Some(self.began? + FIRST_WAIT),
            (false, None) => Some(self.began? + REFRESH_WAIT),
            (false, Some(_)) => None,
        }
    }

    pub(crate) fn finish(
        &mut self,
        outcome: Result<Listing, LocateError>,
        retry_after: Duration,
        now: Instant,
    ) {
        let ttl = outcome.as_ref().map_or(retry_after, |listing| listing.ttl);
        (self.began, self.expires) = (None, Some(now + ttl.clamp(TTL_MIN, TTL_MAX)));
        match outcome {
            Ok(Listing { locations, remarks, .. }) => {
                (self.locations, self.remarks, self.failure) = (locations, remarks, None);
            }
            Err(failure @ LocateError::NotFound(_)) => {
                (self.locations, self.failure) = (Vec::new(), Some(failure));
            }
            Err(failure) => self.failure = Some(failure),
        }
    }

    pub(crate) fn locations(&self) -> &[Location] {
        &self.locations
    }

    pub(crate) fn answer(&self) -> Result<Vec<Target>, LocateError> {
        if self.locations.is_empty() {
            return Err(self.failure.clone().unwrap_or_else(|| no_answer(FIRST_WAIT)));
        }
        Ok(location::targets(&self.locations))
    }

    /// What is wrong with the reference at present.
    pub(crate) fn trouble(&self) -> Option<String> {
        match &self.failure {
            Some(failure) if self.locations.is_empty() => Some(failure.to_string()),
            Some(failure) => Some(format!("{failure}; the last answer is kept")),
            None => (!self.remarks.is_empty()).then(|| self.remarks.join("; ")),
        }
    }
}

pub(crate) fn no_answer(limit: Duration) -> LocateError {
    LocateError::Unavailable(format!("no answer within {} seconds", limit.as_secs()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TTL: Duration = Duration::from_secs(60);
    const TICK: Duration = Duration::from_millis(1);

    fn target() -> Target {
        "a:/b".parse().unwrap()
    }

    /// An entry whose answer expires at the time returned.
    fn answered() -> (Entry, Instant) {
        let (mut entry, now) = (Entry::default(), Instant::now());
        entry.finish(Listing::new([Ok(Location::nth(0, target()))], TTL), RETRY_AFTER, now);
        (entry, now + TTL)
    }

    #[test]
    fn callers_share_one_look_up_and_one_deadline() {
        let (mut entry, now) = (Entry::default(), Instant::now());
        assert!(entry.begin(now));
        assert!(!entry.begin(now + LOOK_UP_LIMIT));
        assert_eq!(entry.deadline(), Some(now + FIRST_WAIT));
        assert!(entry.begin(now + 2 * LOOK_UP_LIMIT), "a lost look-up is replaced");
    }

    #[test]
    fn an_answer_lasts_its_ttl_and_its_refresh_is_barely_waited_for() {
        let (mut entry, expiry) = answered();
        assert!(!entry.begin(expiry - TICK));
        assert_eq!(entry.deadline(), None);
        assert!(entry.begin(expiry));
        assert_eq!(entry.deadline(), Some(expiry + REFRESH_WAIT));
        assert_eq!(entry.answer(), Ok(vec![target()]));
    }

    #[test]
    fn a_directory_that_is_down_is_not_waited_for_again() {
        let (mut entry, now) = answered();
        entry.finish(Err(no_answer(LOOK_UP_LIMIT)), RETRY_AFTER, now);
        assert!(entry.begin(now + RETRY_AFTER));
        assert_eq!((entry.deadline(), entry.answer()), (None, Ok(vec![target()])));
    }

    #[test]
    fn a_failure_is_repeated_at_once_for_a_while() {
        let (mut entry, now) = answered();
        let gone = LocateError::NotFound("gone".into());
        entry.finish(Err(gone.clone()), RETRY_AFTER, now);
        assert!(!entry.begin(now + RETRY_AFTER - TICK));
        assert_eq!((entry.deadline(), entry.answer()), (None, Err(gone)));
        assert!(entry.begin(now + RETRY_AFTER));
    }
}
