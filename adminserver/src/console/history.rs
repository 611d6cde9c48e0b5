//! The last hour of each server's load, from the pings that are sent anyway. Kept in memory only.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use celldb::ServerId;
use parking_lot::Mutex;
use serde::Serialize;

use super::Console;

const STEP: Duration = Duration::from_secs(5);
const SAMPLES_MAX: usize = 720;
/// As many as a chart can tell apart.
const SERIES_MAX: usize = 6;

/// The requests a second of the servers that answered.
type Sample = Vec<(ServerId, u64)>;

#[derive(Default)]
pub(super) struct History(Mutex<VecDeque<Sample>>);

#[derive(Debug, Serialize)]
pub(super) struct Chart {
    step_seconds: u64,
    series: Vec<Series>,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
struct Series {
    name: String,
    /// Oldest first.
    values: Vec<u64>,
}

pub(super) async fn record(console: Arc<Console>) {
    let mut clock = tokio::time::interval(STEP);
    loop {
        clock.tick().await;
        let (cell, database) = (&console.cell, console.cell.member.database());
        let loads = database.members().filter_map(|it| Some((it.id, cell.load_of(it.id)?)));
        console.history.add(loads.collect());
    }
}

impl History {
    fn add(&self, sample: Sample) {
        let mut samples = self.0.lock();
        if samples.len() == SAMPLES_MAX {
            samples.pop_front();
        }
        samples.push_back(sample);
    }

    /// The busiest servers in the order of their names, and then the others as one.
    pub(super) fn chart(&self, name: impl Fn(ServerId) -> String) -> Chart {
        let samples = self.0.lock();
        let mut by_server = BTreeMap::new();
        for (index, sample) in samples.iter().enumerate() {
            for &(server, load) in sample {
                by_server.entry(server).or_insert_with(|| vec![0; samples.len()])[index] = load;
            }
        }
        let mut series = Vec::from_iter(
            by_server.into_iter().map(|(server, values)| Series { name: name(server), values }),
        );
        series
            .sort_by_cached_key(|it| (Reverse(total(it.values.iter().copied())), it.name.clone()));
        let kept = if series.len() > SERIES_MAX { SERIES_MAX - 1 } else { series.len() };
        let others = series.split_off(kept);
        series.sort_by(|a, b| a.name.cmp(&b.name));
        series.extend((!others.is_empty()).then(|| Series {
            name: format!("{} others", others.len()),
            values:
                (0..samples.len()).map(|at| total(others.iter().map(|it| it.values[at]))).collect(),
        }));
        Chart { step_seconds: STEP.as_secs(), series }
    }
}

fn total(loads: impl Iterator<Item = u64>) -> u64 {
    loads.fold(0, u64::saturating_add)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_chart_has_an_hour_of_the_busiest_servers_and_the_sum_of_the_rest() {
        let history = History::default();
        for _ in 0..SAMPLES_MAX + 5 {
            history.add((1..=8).map(|id| (ServerId(id), id)).collect());
        }
        history.add(vec![(ServerId(8), 9)]);
        let series = history.chart(|id| id.0.to_string()).series;
        let ends = series.iter().map(|it| (it.name.as_str(), &it.values[SAMPLES_MAX - 2..]));
        let expected: [(_, &[u64]); 6] = [
            ("4", &[4, 0]),
            ("5", &[5, 0]),
            ("6", &[6, 0]),
            ("7", &[7, 0]),
            ("8", &[8, 9]),
            ("3 others", &[6, 0]),
        ];
        assert_eq!(Vec::from_iter(ends), expected);
    }
}
