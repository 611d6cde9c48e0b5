//! Totals since the start, by operation.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nfs4_proto::Opcode;
use nfs4d::Served;

const BUCKETS: usize = 12;
/// The upper ends. The last bucket has none.
const BOUNDS_MICROS: [u128; BUCKETS - 1] =
    [50, 100, 250, 1000, 2500, 10_000, 25_000, 100_000, 250_000, 1_000_000, 5_000_000];

#[derive(Clone, Debug)]
pub struct Counters {
    /// Of the filesets on this server, whichever server their clients talk to.
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Of this server's own clients, and only those that have occurred.
    pub operations: Vec<OperationCounts>,
}

#[derive(Clone, Debug)]
pub struct OperationCounts {
    pub name: String,
    pub count: u64,
    pub failed: u64,
    pub seconds: f64,
    /// Each one's upper end in seconds, and its own count. The last ends at infinity.
    pub buckets: Vec<(f64, u64)>,
}

pub(super) struct Meters {
    read_bytes: AtomicU64,
    written_bytes: AtomicU64,
    /// By [`slot`].
    operations: Vec<Meter>,
}

#[derive(Default)]
struct Meter {
    failed: AtomicU64,
    nanos: AtomicU64,
    buckets: [AtomicU64; BUCKETS],
}

impl Meters {
    pub(super) fn new() -> Self {
        let last = Opcode::ALL.iter().copied().map(slot).max().unwrap_or_default();
        let operations = (0..=last).map(|_| Meter::default()).collect();
        Self { read_bytes: 0.into(), written_bytes: 0.into(), operations }
    }

    pub(super) fn count(&self, served: &Served) {
        add(&self.read_bytes, served.read_bytes);
        add(&self.written_bytes, served.written_bytes);
        let Some(meter) = served.operation.map(|op| &self.operations[slot(op)]) else { return };
        let bucket = BOUNDS_MICROS.partition_point(|&it| it * 1000 < served.elapsed.as_nanos());
        add(&meter.buckets[bucket], 1);
        add(&meter.failed, served.has_failed.into());
        add(&meter.nanos, served.elapsed.as_nanos() as u64);
    }

    pub(super) fn read(&self) -> Counters {
        let operations = Opcode::ALL.iter().map(|&op| self.operations[slot(op)].read(op));
        Counters {
            read_bytes: self.read_bytes.load(Relaxed),
            written_bytes: self.written_bytes.load(Relaxed),
            operations: operations.filter(|it| it.count > 0).collect(),
        }
    }
}

impl Meter {
    fn read(&self, opcode: Opcode) -> OperationCounts {
        let bounds = BOUNDS_MICROS.iter().map(|&it| it as f64 / 1e6).chain([f64::INFINITY]);
        let buckets = Vec::from_iter(bounds.zip(self.buckets.iter().map(|it| it.load(Relaxed))));
        OperationCounts {
            name: snake_case(&format!("{opcode:?}")),
            count: buckets.iter().map(|it| it.1).sum(),
            failed: self.failed.load(Relaxed),
            seconds: Duration::from_nanos(self.nanos.load(Relaxed)).as_secs_f64(),
            buckets,
        }
    }
}

/// The numbers of operations run on from 3, apart from one that is far above the rest.
fn slot(opcode: Opcode) -> usize {
    if opcode == Opcode::Illegal { 0 } else { opcode as usize }
}

/// Adding nothing would still take the cache line from the other processors.
fn add(counter: &AtomicU64, amount: u64) {
    if amount > 0 {
        counter.fetch_add(amount, Relaxed);
    }
}

fn snake_case(name: &str) -> String {
    let parts = name.char_indices().flat_map(|(at, letter)| {
        (at > 0 && letter.is_uppercase()).then_some('_').into_iter().chain(letter.to_lowercase())
    });
    parts.collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn each_operation_has_a_meter_of_its_own() {
        let slots = BTreeSet::from_iter(Opcode::ALL.iter().copied().map(slot));
        assert_eq!(slots.len(), Opcode::ALL.len());
        assert!(Meters::new().operations.len() < 2 * slots.len());
    }
}
