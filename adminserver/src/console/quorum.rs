//! Finds out whether the cell has a quorum, without waiting out an election as a command does.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::Duration;

use parking_lot::Mutex;
use peer::Refusal;

use crate::Cell;

const PATIENCE: Duration = Duration::from_secs(2);
const NO_ANSWER: &str = "the cell seems to have no quorum: no leader has answered within 2 seconds";

/// Has one question to the leader under way at most.
#[derive(Default)]
pub(super) struct Probe(Mutex<Option<Receiver<Result<(), Refusal>>>>);

impl Probe {
    /// Why this server's copy of the database may be out of date. `None` if it is the latest.
    pub(super) fn doubt(&self, cell: &Arc<Cell>) -> Option<String> {
        let mut pending = self.0.lock();
        // An answer that came when nobody waited may be of any age.
        pending.take_if(|answer| !matches!(answer.try_recv(), Err(TryRecvError::Empty)));
        match pending.get_or_insert_with(|| ask(cell.clone())).recv_timeout(PATIENCE) {
            Ok(outcome) => {
                *pending = None;
                outcome.err().map(|cause| cause.to_string())
            }
            Err(_) => Some(NO_ANSWER.into()),
        }
    }
}

fn ask(cell: Arc<Cell>) -> Receiver<Result<(), Refusal>> {
    let (done, answer) = mpsc::channel();
    // If there is no thread to be had, there is no answer.
    let _ = std::thread::Builder::new()
        .name("quorum".into())
        .spawn(move || done.send(cell.read().map(drop)));
    answer
}
