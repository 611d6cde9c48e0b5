//! Benchmarks of the managed store. Each figure is set beside another from the same run.
//!
//!     cargo bench -p fileset --bench managed [-- PART...]
//!
//! They need 12 GB in the temporary directory. The parts are listed in `PARTS`.

mod calls;
mod history;

use std::sync::Arc;
use std::time::{Duration, Instant};

use fileset::managed::{Config, NewFileset, Storage};
use fileset::{Body, FilesetId, Name, NewObject, ObjectRef, Stability, Store};
use tempfile::TempDir;

const PARTS: [(&str, fn()); 5] = [
    ("idle", history::idle),
    ("calls", calls::run),
    ("depth", history::depth),
    ("size", history::size),
    ("write", history::write),
];
const MAIN: FilesetId = FilesetId(1);
const MIB: usize = 1 << 20;
const FILE: Body = Body::File { size_bytes: 0, verifier: None };

fn main() {
    let wanted = Vec::from_iter(std::env::args().skip(1).filter(|it| !it.starts_with('-')));
    for (name, part) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|it| it == name) {
            println!("{name}:");
            part();
        }
    }
}

struct Bench {
    storage: Storage,
    dir: TempDir,
}

impl Bench {
    fn new(config: Config) -> Self {
        let dir = TempDir::new().unwrap();
        Self { storage: Storage::open(config, [("pool".into(), dir.path().into())]).unwrap(), dir }
    }

    fn reopen(&mut self, config: Config) {
        self.storage.shutdown().unwrap();
        self.storage = Storage::open(config, [("pool".into(), self.dir.path().into())]).unwrap();
    }

    fn create(&self, id: FilesetId) -> Arc<dyn Store> {
        let new = NewFileset { pool: "pool".into(), uid: 0, gid: 0, mode: 0o755 };
        self.storage.create(id, &new).unwrap();
        self.storage.store(id).unwrap()
    }
}

fn name(number: impl ToString) -> Name {
    Name::new(number.to_string()).unwrap()
}

fn make(store: &dyn Store, dir: ObjectRef, name: &Name, body: Body) -> ObjectRef {
    let new = NewObject::new(body, 0o644, (0, 0));
    store.create(dir, name, &new).unwrap().attrs.object
}

fn make_filled(store: &dyn Store, name: &Name, mebibytes: u64) -> ObjectRef {
    let (file, data) = (make(store, store.root(), name, FILE), vec![7; MIB]);
    for at in 0..mebibytes {
        store.write(file, at << 20, &data, Stability::Unstable).unwrap();
    }
    store.commit(file).unwrap();
    file
}

fn timed(work: impl FnOnce()) -> Duration {
    let started = Instant::now();
    work();
    started.elapsed()
}

fn median<T: PartialOrd>(samples: impl IntoIterator<Item = T>) -> T {
    let mut samples = Vec::from_iter(samples);
    samples.sort_by(|one, other| one.partial_cmp(other).unwrap());
    samples.swap_remove(samples.len() / 2)
}

/// Spreads a count over `0..limit`.
fn scatter(count: u64, limit: u64) -> u64 {
    (count.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 24) % limit
}

/// Calls a second. Each call gets its thread's number, and a count that no other call has.
fn rate(threads: u64, time: Duration, call: impl Fn(u64, u64) + Sync) -> f64 {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    static RUNS: AtomicU64 = AtomicU64::new(0);
    let (call, started) = (&call, Instant::now());
    let run = |thread| {
        let counts = (RUNS.fetch_add(1, Relaxed) << 32..).take_while(|_| started.elapsed() < time);
        counts.map(|count| call(thread, count)).count()
    };
    let calls: usize = std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..threads).map(|thread| scope.spawn(move || run(thread))));
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    calls as f64 / started.elapsed().as_secs_f64()
}

/// A figure in kibibytes or bytes from a file under `/proc/self`.
fn own_figure(file: &str, label: &str) -> f64 {
    let text = std::fs::read_to_string(format!("/proc/self/{file}")).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(label)).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}
