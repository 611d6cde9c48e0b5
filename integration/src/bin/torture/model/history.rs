//! Checks that the requests for one file are linearizable: that each took effect at one moment
//! between its beginning and its end.
//!
//! It keeps every state that the file can be in. When a request ends, the running updates are tried
//! in every order, and only the states in which that request has taken effect are kept.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;

use bytes::Bytes;

use super::update::{Update, excerpt};

/// More repeats than this add states, and hardly any new contents.
const REPEATS_MAX: u32 = 2;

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

type RequestId = u64;

enum Event {
    Begin(RequestId),
    End(RequestId),
}

#[derive(Clone, Default, PartialEq)]
struct State {
    /// How often each running request has taken effect, if it has.
    runs: BTreeMap<RequestId, u32>,
    contents: Bytes,
}

pub(super) struct History {
    next_id: RequestId,
    /// An event waits here until the outcomes of all requests that began before it are known.
    unchecked: VecDeque<Event>,
    outcomes: BTreeMap<RequestId, Outcome>,
    /// The requests that had begun and not ended at the last event that was checked.
    running: BTreeMap<RequestId, Outcome>,
    states: Vec<State>,
}

impl History {
    /// Of an empty file.
    pub(super) fn new() -> Self {
        Self {
            next_id: 0,
            unchecked: VecDeque::new(),
            outcomes: BTreeMap::new(),
            running: BTreeMap::new(),
            states: vec![State::default()],
        }
    }

    pub(super) fn begin(&mut self) -> RequestId {
        self.next_id += 1;
        self.unchecked.push_back(Event::Begin(self.next_id));
        self.next_id
    }

    /// The error is about this request or an earlier one, and says what it should have seen.
    pub(super) fn end(
        &mut self,
        id: RequestId,
        outcome: Outcome,
    ) -> Result<(), (RequestId, String)> {
        self.outcomes.insert(id, outcome);
        self.unchecked.push_back(Event::End(id));
        while let Some(event) = self.unchecked.front() {
            match *event {
                Event::Begin(id) => match self.outcomes.remove(&id) {
                    Some(outcome) => drop(self.running.insert(id, outcome)),
                    None => break,
                },
                Event::End(id) => self.check_end(id).map_err(|reason| (id, reason))?,
            }
            self.unchecked.pop_front();
        }
        Ok(())
    }

    fn check_end(&mut self, id: RequestId) -> Result<(), String> {
        let reachable = self.reachable_states();
        let outcome = self.running.remove(&id).expect("a request ends before it begins");
        for mut state in reachable.iter().cloned() {
            if state.runs.remove(&id).is_some() && !self.states.contains(&state) {
                self.states.push(state);
            }
        }
        if self.states.is_empty() {
            let differences = reachable.iter().take(8).map(|it| outcome.difference(&it.contents));
            return Err(Vec::from_iter(differences).join("\nor "));
        }
        Ok(())
    }

    /// Takes the states, and adds all that the running requests can make of them.
    fn reachable_states(&mut self) -> Vec<State> {
        let (mut found, mut unexplored) = (Vec::new(), std::mem::take(&mut self.states));
        while let Some(mut state) = unexplored.pop() {
            // A read changes nothing, so it loses nothing by taking effect as soon as it can.
            let seen = self.running.iter().filter(|(_, outcome)| outcome.shows(&state.contents));
            state.runs.extend(seen.map(|(&id, _)| (id, 1)));
            if found.contains(&state) {
                continue;
            }
            for (&id, outcome) in &self.running {
                let runs = state.runs.get(&id).copied().unwrap_or(0);
                if let Outcome::Updated { update, repeats } = outcome
                    && runs <= REPEATS_MAX.min(*repeats)
                {
                    let contents = update.applied_to(&state.contents);
                    let mut next = State { runs: state.runs.clone(), contents };
                    next.runs.insert(id, runs + 1);
                    unexplored.push(next);
                }
            }
            found.push(state);
        }
        found
    }
}

impl Outcome {
    fn shows(&self, contents: &Bytes) -> bool {
        match self {
            Self::Updated { .. } => false,
            Self::Contents(seen) => seen == contents,
            Self::Size(size) => *size == contents.len(),
            Self::Nothing => true,
        }
    }

    fn difference(&self, expected: &[u8]) -> String {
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

    fn write(text: &'static str) -> Outcome {
        Outcome::Updated { update: Update::Write { offset: 0, data: text.into() }, repeats: 0 }
    }

    fn read(text: &'static str) -> Outcome {
        Outcome::Contents(text.into())
    }

    fn accepts(history: &mut History, outcomes: impl IntoIterator<Item = Outcome>) -> bool {
        outcomes.into_iter().all(|outcome| {
            let id = history.begin();
            history.end(id, outcome).is_ok()
        })
    }

    /// Whether the outcomes may follow each other while one truncate runs.
    fn accepts_during_truncate<const N: usize>(repeats: u32, outcomes: [Outcome; N]) -> bool {
        let mut history = History::new();
        assert!(accepts(&mut history, [write("old")]));
        let truncate = history.begin();
        assert!(accepts(&mut history, outcomes));
        let update = Update::Truncate { size: 0 };
        history.end(truncate, Outcome::Updated { update, repeats }).is_ok()
    }

    #[test]
    fn an_acknowledged_write_must_be_seen() {
        assert!(accepts(&mut History::new(), [write("old"), write("new"), read("new")]));
        assert!(!accepts(&mut History::new(), [write("old"), write("new"), read("old")]));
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
