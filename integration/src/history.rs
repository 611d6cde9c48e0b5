//! Checks that concurrent requests are linearizable: that each took effect at one moment between its
//! beginning and its end, so that some serial order explains all replies.
//!
//! It keeps every state that the model can be in. When a request ends, the running requests are tried
//! in every order, and only the states in which that request has taken effect are kept. So the cost
//! grows with the factorial of the number of requests that overlap.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt::Display;
use std::time::SystemTime;

use parking_lot::Mutex;

/// More lost tries than this add states, and hardly any new contents.
const LOST_TRIES_MAX: u32 = 2;
const REMEMBERED_REQUESTS: usize = 3000;
const PRINTED_REQUESTS: usize = 15;
const PRINTED_STATES: usize = 8;

/// A request with its reply, and what the two mean for a model.
pub trait Outcome: Display {
    /// The default is the state before the first request.
    type State: Clone + Default + Ord;

    /// The state after the request, or `None` if it cannot have had this reply in `state`.
    fn after(&self, state: &Self::State) -> Option<Self::State>;

    /// Whether [`Outcome::after`] never gives a state other than the one that it is given.
    fn is_read_only(&self) -> bool;

    /// How many other tries at the request may have taken effect without the client's knowledge.
    fn lost_tries(&self) -> u32;

    fn after_lost_try(&self, state: &Self::State) -> Self::State;

    /// Describes a state that does not explain the reply.
    fn difference(&self, state: &Self::State) -> String;
}

/// No order of the requests explains their replies.
#[derive(Debug)]
pub struct Violation {
    /// The first request that cannot be explained, those around it, and what it should have seen.
    pub summary: String,
    /// All the requests that are remembered, a line for each.
    pub requests: String,
}

/// The requests of any number of threads.
pub struct History<O: Outcome> {
    checker: Mutex<Checker<O>>,
}

type RequestId = u64;

enum Event {
    Begin(RequestId),
    End(RequestId),
}

/// A state of the model, and what the running requests have done to reach it.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate<S> {
    done: BTreeSet<RequestId>,
    lost_tries: BTreeMap<RequestId, u32>,
    state: S,
}

struct Checker<O: Outcome> {
    next_id: RequestId,
    /// An event waits here until the outcomes of all requests that began before it are known.
    unchecked: VecDeque<Event>,
    outcomes: BTreeMap<RequestId, O>,
    /// The requests that had begun and not ended at the last event that was checked.
    running: BTreeMap<RequestId, O>,
    candidates: BTreeSet<Candidate<O::State>>,
    /// The latest requests, in the order of their ends, for a violation's report.
    latest: VecDeque<(RequestId, String)>,
}

impl<O: Outcome> Default for History<O> {
    fn default() -> Self {
        let checker = Checker {
            next_id: 0,
            unchecked: VecDeque::new(),
            outcomes: BTreeMap::new(),
            running: BTreeMap::new(),
            candidates: BTreeSet::from([Candidate::default()]),
            latest: VecDeque::new(),
        };
        Self { checker: checker.into() }
    }
}

impl<O: Outcome> History<O> {
    /// Runs `request`, and checks its outcome against all others. A violation may be about an earlier
    /// request, and only the first is reported.
    pub fn record(&self, client: &str, request: impl FnOnce() -> O) -> Result<(), Violation> {
        let (began, id) = (time_of_day(), self.checker.lock().begin());
        let outcome = request();
        let mut checker = self.checker.lock();
        if checker.latest.len() == REMEMBERED_REQUESTS {
            checker.latest.pop_front();
        }
        checker.latest.push_back((id, format!("{began} to {} {client}: {outcome}", time_of_day())));
        checker.end(id, outcome)
    }
}

/// In UTC, as in the servers' logs.
pub fn time_of_day() -> String {
    humantime::format_rfc3339_millis(SystemTime::now()).to_string()[11..23].into()
}

impl<O: Outcome> Checker<O> {
    fn begin(&mut self) -> RequestId {
        self.next_id += 1;
        self.unchecked.push_back(Event::Begin(self.next_id));
        self.next_id
    }

    fn end(&mut self, id: RequestId, outcome: O) -> Result<(), Violation> {
        self.outcomes.insert(id, outcome);
        self.unchecked.push_back(Event::End(id));
        while let Some(event) = self.unchecked.front().filter(|_| !self.candidates.is_empty()) {
            match *event {
                Event::Begin(id) => match self.outcomes.remove(&id) {
                    Some(outcome) => drop(self.running.insert(id, outcome)),
                    None => break,
                },
                Event::End(id) => self.check_end(id)?,
            }
            self.unchecked.pop_front();
        }
        Ok(())
    }

    fn check_end(&mut self, id: RequestId) -> Result<(), Violation> {
        let reachable = self.reachable();
        let outcome = self.running.remove(&id).expect("a request ends before it begins");
        for mut candidate in reachable.iter().filter(|it| it.done.contains(&id)).cloned() {
            candidate.done.remove(&id);
            candidate.lost_tries.remove(&id);
            self.candidates.insert(candidate);
        }
        if !self.candidates.is_empty() {
            return Ok(());
        }
        let states = BTreeSet::from_iter(reachable.iter().map(|it| &it.state));
        let differences = states.into_iter().take(PRINTED_STATES).map(|it| outcome.difference(it));
        Err(self.violation(id, &Vec::from_iter(differences).join("\nor ")))
    }

    /// Takes the candidates, and adds all that the running requests can make of them.
    fn reachable(&mut self) -> BTreeSet<Candidate<O::State>> {
        let mut unexplored = Vec::from_iter(std::mem::take(&mut self.candidates));
        let mut found = BTreeSet::new();
        while let Some(mut candidate) = unexplored.pop() {
            // A read changes nothing, so it loses nothing by taking effect as soon as it can.
            let reads = self.running.iter().filter(|(_, it)| it.is_read_only());
            let explained = reads.filter(|(_, it)| it.after(&candidate.state).is_some());
            candidate.done.extend(explained.map(|(id, _)| id));
            if found.contains(&candidate) {
                continue;
            }
            for (&id, outcome) in &self.running {
                if !candidate.done.contains(&id)
                    && let Some(state) = outcome.after(&candidate.state)
                {
                    let mut next = Candidate { state, ..candidate.clone() };
                    next.done.insert(id);
                    unexplored.push(next);
                }
                let lost = candidate.lost_tries.get(&id).copied().unwrap_or(0);
                if lost < outcome.lost_tries().min(LOST_TRIES_MAX) {
                    let state = outcome.after_lost_try(&candidate.state);
                    if state != candidate.state {
                        let mut next = Candidate { state, ..candidate.clone() };
                        next.lost_tries.insert(id, lost + 1);
                        unexplored.push(next);
                    }
                }
            }
            found.insert(candidate);
        }
        found
    }

    fn violation(&self, id: RequestId, expected: &str) -> Violation {
        let lines = Vec::from_iter(self.latest.iter().map(|(_, line)| line.as_str()));
        let end = self.latest.iter().position(|it| it.0 == id).map_or(lines.len(), |at| at + 1);
        let running = self.latest.iter().skip(end).filter(|it| self.running.contains_key(&it.0));
        let summary = format!(
            "No order explains the last of these requests:\n{}\nIt should have seen {expected}{}",
            lines[end.saturating_sub(PRINTED_REQUESTS)..end].join("\n"),
            String::from_iter(running.map(|(_, line)| format!("\nStill running: {line}"))),
        );
        Violation { summary, requests: lines.join("\n") }
    }
}
