//! Timing one spell of work.

use std::fs;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use crate::report::median;

/// Linux reports processor time in hundredths of a second.
const TICK_MICROS: f64 = 10_000.0;

#[derive(Default)]
pub(super) struct Rounds {
    rates: Vec<f64>,
    waits: Vec<Duration>,
    ticks: u64,
}

impl Rounds {
    /// Has each client do `step` until the time is up and a step has returned true.
    pub(super) fn run<C: Send>(
        &mut self,
        (clients, server_pid): (&mut [C], u32),
        length: Duration,
        step: impl Fn(&mut C) -> bool + Sync,
    ) {
        let (ready, ticks) = (Barrier::new(clients.len()), ticks_of(server_pid));
        let work = |client: &mut C| {
            ready.wait();
            let (mut marks, mut may_stop) = (vec![Instant::now()], false);
            while !may_stop || marks[marks.len() - 1] < marks[0] + length {
                may_stop = step(client);
                marks.push(Instant::now());
            }
            marks
        };
        let marks = thread::scope(|scope| {
            let threads = Vec::from_iter(clients.iter_mut().map(|it| scope.spawn(|| work(it))));
            Vec::from_iter(threads.into_iter().map(|it| it.join().expect("a client failed")))
        });
        self.ticks += ticks_of(server_pid) - ticks;
        let (all, before) = (|| marks.iter().flatten(), self.waits.len());
        let span = *all().max().expect("no client") - *all().min().expect("no client");
        self.waits.extend(marks.iter().flat_map(|it| it.windows(2)).map(|it| it[1] - it[0]));
        self.rates.push((self.waits.len() - before) as f64 / span.as_secs_f64());
    }

    pub(super) fn rate(&self) -> f64 {
        median(self.rates.iter().copied())
    }

    /// The median of the ratios of rounds that ran next to each other.
    pub(super) fn over(&self, other: &Self) -> f64 {
        median(self.rates.iter().zip(&other.rates).map(|(own, other)| own / other))
    }

    pub(super) fn percentile_99_micros(&mut self) -> u128 {
        let rank = self.waits.len() * 99 / 100;
        self.waits.select_nth_unstable(rank).1.as_micros()
    }

    pub(super) fn processor_micros(&self) -> f64 {
        self.ticks as f64 * TICK_MICROS / self.waits.len() as f64
    }
}

fn ticks_of(pid: u32) -> u64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).expect("the server has ended");
    let fields = stat.rsplit_once(") ").expect("a process has a name").1.split(' ');
    // Its user time and its system time.
    fields.skip(11).take(2).map(|it| it.parse::<u64>().expect("not a number")).sum()
}
