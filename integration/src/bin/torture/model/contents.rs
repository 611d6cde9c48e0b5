//! What each request for a file's contents has seen or changed.

use std::fmt;

use bytes::Bytes;
use integration::history;

use super::update::{Update, excerpt};

pub(crate) enum Outcome {
    /// The update has run once, and up to `repeats` times more.
    Updated {
        update: Update,
        repeats: u32,
    },
    Contents(Bytes),
    Size(usize),
    /// A read that gave no answer.
    Nothing,
}

impl history::Outcome for Outcome {
    type State = Bytes;

    fn after(&self, contents: &Bytes) -> Option<Bytes> {
        match self {
            Self::Updated { update, .. } => Some(update.applied_to(contents)),
            Self::Contents(seen) => (seen == contents).then(|| contents.clone()),
            Self::Size(size) => (*size == contents.len()).then(|| contents.clone()),
            Self::Nothing => Some(contents.clone()),
        }
    }

    fn is_read_only(&self) -> bool {
        !matches!(self, Self::Updated { .. })
    }

    fn lost_tries(&self) -> u32 {
        if let Self::Updated { repeats, .. } = self { *repeats } else { 0 }
    }

    fn after_lost_try(&self, contents: &Bytes) -> Bytes {
        self.after(contents).unwrap_or_else(|| contents.clone())
    }

    fn difference(&self, expected: &Bytes) -> String {
        let size = format!("{} bytes", expected.len());
        let Self::Contents(seen) = self else { return size };
        let differs = |at: &usize| seen.get(*at) != expected.get(*at);
        let mut differing = (0..seen.len().max(expected.len())).filter(differs);
        let first = differing.next().unwrap_or_default();
        let end = differing.next_back().unwrap_or(first) + 1;
        let (expected, seen) = (excerpt(expected, first), excerpt(seen, first));
        format!("{size}, which differ in {first}..{end}: {expected} and not {seen}")
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Updated { update, repeats: 0 } => write!(out, "{update}"),
            Self::Updated { update, repeats } => write!(out, "{update}, {repeats} tries in doubt"),
            Self::Contents(seen) => write!(out, "read {} bytes", seen.len()),
            Self::Size(size) => write!(out, "saw the size {size}"),
            Self::Nothing => write!(out, "saw nothing"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type History = history::History<Outcome>;

    fn write(text: &'static str) -> Outcome {
        Outcome::Updated { update: Update::Write { offset: 0, data: text.into() }, repeats: 0 }
    }

    fn read(text: &'static str) -> Outcome {
        Outcome::Contents(text.into())
    }

    fn accepts(history: &History, outcomes: impl IntoIterator<Item = Outcome>) -> bool {
        outcomes.into_iter().all(|outcome| history.record("", || outcome).is_ok())
    }

    /// Whether the outcomes may follow each other while one truncate runs.
    fn accepts_during_truncate<const N: usize>(repeats: u32, outcomes: [Outcome; N]) -> bool {
        let history = History::default();
        assert!(accepts(&history, [write("old")]));
        let truncate = || {
            assert!(accepts(&history, outcomes));
            Outcome::Updated { update: Update::Truncate { size: 0 }, repeats }
        };
        history.record("", truncate).is_ok()
    }

    #[test]
    fn an_acknowledged_write_must_be_seen() {
        assert!(accepts(&History::default(), [write("old"), write("new"), read("new")]));
        assert!(!accepts(&History::default(), [write("old"), write("new"), read("old")]));
    }

    #[test]
    fn a_running_update_takes_effect_at_any_moment_and_is_not_undone() {
        assert!(accepts_during_truncate(0, [read("old"), read("")]));
        assert!(!accepts_during_truncate(0, [read(""), read("old")]));
    }

    #[test]
    fn an_update_runs_twice_only_if_a_try_is_in_doubt() {
        let twice = || [Outcome::Size(0), write("new"), read("")];
        assert!(!accepts_during_truncate(0, twice()));
        assert!(accepts_during_truncate(1, twice()));
    }
}
