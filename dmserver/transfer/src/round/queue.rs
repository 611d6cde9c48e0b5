//! The tasks of a round. The newest is taken first, which keeps the stack low on any tree.

use parking_lot::{Condvar, Mutex};

use super::Item;
use super::dirs::Listing;
use super::files::FileSpan;
use crate::error::{Error, Result};

const BATCH_ITEMS: usize = 512;

pub(super) enum Task {
    Item(Item),
    Listing(Listing),
    Spans(Vec<FileSpan>),
}

/// What a worker takes at once.
pub(super) enum Work {
    Items(Vec<Item>),
    Listing(Listing),
    Spans(Vec<FileSpan>),
}

#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    tasks: Vec<Task>,
    busy: usize,
    error: Option<Error>,
}

/// Ends a worker's turn even if it panics, so that the others do not wait for ever.
struct Turn<'a>(&'a Queue);

impl Queue {
    pub(super) fn push(&self, tasks: impl IntoIterator<Item = Task>) {
        self.state.lock().tasks.extend(tasks);
        self.changed.notify_all();
    }

    /// Returns when all is done, or some work has failed.
    pub(super) fn serve(&self, work: impl Fn(Work) -> Result) {
        while let Some((next, _turn)) = self.take() {
            if let Err(error) = work(next) {
                self.state.lock().error.get_or_insert(error);
            }
        }
    }

    fn take(&self) -> Option<(Work, Turn<'_>)> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |it| it.tasks.is_empty() && it.busy > 0);
        if state.error.is_some() {
            return None;
        }
        let work = match state.tasks.pop()? {
            Task::Item(first) => Work::Items(state.batch(first)),
            Task::Listing(listing) => Work::Listing(listing),
            Task::Spans(spans) => Work::Spans(spans),
        };
        state.busy += 1;
        Some((work, Turn(self)))
    }

    pub(super) fn outcome(&self) -> Result {
        self.state.lock().error.take().map_or(Ok(()), Err)
    }
}

impl State {
    fn batch(&mut self, first: Item) -> Vec<Item> {
        let mut items = vec![first];
        while items.len() < BATCH_ITEMS
            && let Some(Task::Item(item)) = self.tasks.pop_if(|it| matches!(it, Task::Item(_)))
        {
            items.push(item);
        }
        items
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.state.lock().busy -= 1;
        self.0.changed.notify_all();
    }
}
