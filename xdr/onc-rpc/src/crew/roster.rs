//! How many threads a crew has.
//!
//! The first few are added whenever none is idle. More help only if those are blocked: with the
//! processors busy they would just lengthen every call. So a supervisor looks before it adds spares.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use tokio::sync::Notify;

use super::Crew;

const THREADS_MAX: usize = 512;
const REGULARS_PER_PROCESSOR: usize = 4;
const REGULARS_MIN: usize = 16;
const LOOK: Duration = Duration::from_millis(2);

pub(super) struct Roster {
    processors: usize,
    threads: AtomicUsize,
    idle: AtomicUsize,
    turns: AtomicUsize,
    none_idle: Notify,
}

impl Roster {
    pub(super) fn new() -> Self {
        let processors = thread::available_parallelism().map_or(1, usize::from);
        let (threads, idle, turns, none_idle) = Default::default();
        Self { processors, threads, idle, turns, none_idle }
    }

    pub(super) fn begin_turn(&self) {
        self.idle.fetch_sub(1, SeqCst);
        self.turns.fetch_add(1, SeqCst);
    }

    pub(super) fn end_turn(&self) {
        self.idle.fetch_add(1, SeqCst);
    }

    /// Takes an idle thread off the roster, unless it is the only one.
    pub(super) fn retire(&self) -> bool {
        let left = self.idle.fetch_update(SeqCst, SeqCst, |idle| (idle > 1).then(|| idle - 1));
        left.inspect(|_| _ = self.threads.fetch_sub(1, SeqCst)).is_ok()
    }

    pub(super) fn alert(&self) {
        self.none_idle.notify_one();
    }

    fn regulars(&self) -> usize {
        (self.processors * REGULARS_PER_PROCESSOR).clamp(REGULARS_MIN, THREADS_MAX)
    }

    fn has_idle(&self) -> bool {
        self.idle.load(SeqCst) > 0
    }

    /// Watches for a moment. Threads are blocked if the process leaves most processors alone, or if
    /// none of them comes back for more.
    async fn are_blocked(&self) -> bool {
        let (began, used, turns) = (Instant::now(), processor_time(), self.turns.load(SeqCst));
        tokio::time::sleep(LOOK).await;
        let available = began.elapsed() * self.processors as u32;
        let is_slack = processor_time().saturating_sub(used) < available / 4;
        !self.has_idle() && (is_slack || self.turns.load(SeqCst) == turns)
    }
}

fn processor_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}

impl Crew {
    pub(super) fn leave_one_waiting(self: &Arc<Self>) {
        let roster = &self.roster;
        if !roster.has_idle()
            && (roster.threads.load(SeqCst) >= roster.regulars() || self.add_thread().is_err())
        {
            roster.alert();
        }
    }

    pub(super) async fn supervise(self: Arc<Self>) {
        let roster = &self.roster;
        while !self.is_dismissed.load(SeqCst) {
            if roster.has_idle() {
                roster.none_idle.notified().await;
            } else if roster.are_blocked().await {
                let threads = roster.threads.load(SeqCst);
                let count = threads.div_ceil(4).min(THREADS_MAX.saturating_sub(threads));
                if let Err(error) = (0..count).try_for_each(|_| self.add_thread()) {
                    tracing::warn!("calls must wait, since no thread can be started: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }

    pub(super) fn add_thread(self: &Arc<Self>) -> io::Result<()> {
        let (roster, crew) = (&self.roster, self.clone());
        let is_spare = roster.threads.fetch_add(1, SeqCst) >= roster.regulars();
        roster.idle.fetch_add(1, SeqCst);
        let started =
            thread::Builder::new().name("rpc".into()).spawn(move || crew.labour(is_spare));
        started.map(drop).inspect_err(|_| {
            roster.threads.fetch_sub(1, SeqCst);
            roster.idle.fetch_sub(1, SeqCst);
            roster.alert();
        })
    }
}
