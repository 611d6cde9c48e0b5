//! What snapshots, forks and idle filesets cost.

use std::time::Duration;

use fileset::managed::{Config, Record, Step};
use fileset::{
    Attrs, Change, FilesetId, Kind, ObjectGeneration, ObjectId, ObjectRef, ObjectSpace, Stability,
    Timestamp,
};

use crate::{
    Bench, FILE, MAIN, MIB, make, make_filled, median, name, own_figure, rate, scatter, timed,
};

const FILES_IN_DIR: u64 = 1000;

pub(crate) fn idle() {
    let bench = Bench::new(Config::default());
    let mut stores = Vec::new();
    let time = timed(|| stores.extend((1..=10_000).map(|id| bench.create(FilesetId(id)))));
    for store in &stores {
        store
            .write(make(&**store, store.root(), &name(0), FILE), 0, b"x", Stability::File)
            .unwrap();
    }
    bench.storage.tidy().unwrap();
    let descriptors = std::fs::read_dir("/proc/self/fd").unwrap().count();
    let peak_mb = own_figure("status", "VmHWM:") * 1024.0 / 1e6;
    println!("  10,000 filesets, each written to: {peak_mb:.0} MB at the peak (target 300)");
    println!("  {descriptors} descriptors when idle; a create takes {:.1?}", time / 10_000);
}

fn object(id: u64) -> ObjectRef {
    ObjectRef { id: ObjectId(id), generation: ObjectGeneration(1) }
}

/// Object `id`, and its name in `dir`.
fn imported(id: u64, kind: Kind, dir: u64) -> [Step; 3] {
    let (now, is_dir) = (Timestamp::now(), kind == Kind::Directory);
    let attrs = Attrs {
        object: object(id),
        kind,
        mode: 0o755,
        uid: 0,
        gid: 0,
        links: if is_dir { 2 } else { 1 },
        size_bytes: 0,
        used_bytes: 0,
        device: Default::default(),
        accessed: now,
        modified: now,
        changed: now,
        change: Change(1),
    };
    [
        Step::Entry { dir: object(dir), name: name(id), child: Some(ObjectId(id)) },
        Step::Open(Record { attrs, parent: is_dir.then(|| object(dir)), verifier: None }),
        Step::Seal { object: object(id), change: Change(1) },
    ]
}

/// Directory 2 holds directories from 10,000 on, every 10,000, each followed by its files.
fn import(bench: &Bench, id: FilesetId, files: u64) {
    let storage = &bench.storage;
    storage.begin_import(id, "pool", (ObjectSpace(id.0), object(1)), ObjectId(1 << 40)).unwrap();
    let assembly = storage.assemble(id).unwrap();
    assembly.apply(&imported(2, Kind::Directory, 1)).unwrap();
    for dir in (1..=files.div_ceil(FILES_IN_DIR)).map(|number| number * 10_000) {
        let files =
            (1..=files.min(FILES_IN_DIR)).flat_map(|it| imported(dir + it, Kind::File, dir));
        let all = imported(dir, Kind::Directory, 2).into_iter().chain(files);
        assembly.apply(&Vec::from_iter(all)).unwrap();
    }
    assembly.sync().unwrap();
    storage.finish_import(id).unwrap();
}

pub(crate) fn size() {
    let bench = Bench::new(Config::default());
    let (storage, small, large) = (&bench.storage, FilesetId(1), FilesetId(2));
    import(&bench, small, 100);
    println!("  import of 1,000,000 files: {:.1?}", timed(|| import(&bench, large, 1_000_000)));
    let snapshot = |id: FilesetId, round| FilesetId(id.0 * 1000 + round);
    let compare = |label: &str, step: &dyn Fn(FilesetId, u64) -> Duration| {
        let (few, many): (Vec<_>, Vec<_>) =
            (0..31).map(|it| (step(small, it), step(large, it))).unzip();
        let (few, many) = (median(few), median(many));
        let ratio = many.as_secs_f64() / few.as_secs_f64();
        println!("  {label}: 100 files {few:.2?}, 1,000,000 files {many:.2?}, ratio {ratio:.2}");
    };
    compare("snapshot (target 2)", &|id, round| {
        let store = storage.store(id).unwrap();
        (1..=10).for_each(|it| {
            assert!(store.write(object(10_000 + it), round, b"x", Stability::File).is_ok())
        });
        timed(|| storage.snapshot(id, snapshot(id, round)).unwrap())
    });
    compare("fork (target 2)", &|id, it| {
        timed(|| storage.fork(snapshot(id, it), snapshot(id, it + 500)).unwrap())
    });
    compare("what is touched, of 10 files", &|id, round| {
        let (new, old) = (snapshot(id, round.max(1)), snapshot(id, round.max(1) - 1));
        timed(|| assert!(storage.touched(new, old).unwrap().is_some()))
    });
    println!(
        "  check of 1,000,000 files: {:.1?}",
        timed(|| assert_eq!(storage.check(large).unwrap(), []))
    );
    for (files, dir) in [("1,000", 10_000), ("999,000", 2)] {
        let time = timed(|| storage.promote(large, object(dir), FilesetId(dir + 100_000)).unwrap());
        println!("  promote of {files} files: {time:.1?}");
    }
    println!("  memory at the peak: {:.0} MB", own_figure("status", "VmHWM:") * 1024.0 / 1e6);
}

#[derive(Clone, Copy, PartialEq)]
enum Round {
    Writes,
    Snapshot,
    Fork,
}

/// In each round, 32 scattered blocks of a 128 MiB file are overwritten.
fn aged(bench: &Bench, first: FilesetId, rounds: u64, kind: Round) -> (FilesetId, ObjectRef) {
    let (mut id, file) = (first, make_filled(&*bench.create(first), &name(0), 128));
    for round in 1..=rounds {
        let (store, snapshot) = (bench.storage.store(id).unwrap(), FilesetId(first.0 + 2 * round));
        for at in (0..32).map(|it| scatter(round * 32 + it, 128 << 8) << 12) {
            store.write(file, at, &[1; 4096], Stability::Unstable).unwrap();
        }
        if kind != Round::Writes {
            bench.storage.snapshot(id, snapshot).unwrap();
        }
        if kind == Round::Fork {
            id = FilesetId(snapshot.0 + 1);
            bench.storage.fork(snapshot, id).unwrap();
        }
    }
    (id, file)
}

pub(crate) fn depth() {
    let mut bench = Bench::new(Config::default());
    let cases = [
        (1, 0, Round::Writes),
        (2, 100, Round::Snapshot),
        (3, 100, Round::Writes),
        (4, 20, Round::Fork),
        (5, 20, Round::Writes),
    ];
    let files = cases.map(|(id, rounds, kind)| aged(&bench, FilesetId(id * 1000), rounds, kind));
    println!("  speed beside the same writes without history (target 0.8), and beside no writes");
    for (cache, memory_bytes) in [("cached", Config::default().memory_bytes), ("uncached", 0)] {
        bench.reopen(Config { memory_bytes, ..Config::default() });
        for length in [4096, MIB as u64] {
            let rounds =
                Vec::from_iter((0..15).map(|_| files.map(|it| read_rate(&bench, it, length))));
            let ratio =
                |case: usize, base: usize| median(rounds.iter().map(|it| it[case] / it[base]));
            let [snapshots, forks] =
                [1, 3].map(|it| format!("{:.2} and {:.2}", ratio(it, it + 1), ratio(it, 0)));
            println!(
                "  {length} bytes, metadata {cache}: 100 snapshots {snapshots}; 20 forks {forks}"
            );
        }
    }
}

fn read_rate(bench: &Bench, (id, file): (FilesetId, ObjectRef), length: u64) -> f64 {
    let store = bench.storage.store(id).unwrap();
    rate(1, Duration::from_millis(100), |_, count| {
        store.read(file, scatter(count, (128 << 20) / length) * length, length as u32).unwrap();
    })
}

pub(crate) fn write() {
    let bench = Bench::new(Config::default());
    let store = bench.create(MAIN);
    let file = make_filled(&*store, &name(0), 10_000_000_000 >> 20);
    bench.storage.snapshot(MAIN, FilesetId(2)).unwrap();
    let figures = || {
        bench.storage.tidy().unwrap();
        [
            own_figure("io", "write_bytes:"),
            bench.storage.describe(MAIN).unwrap().family_bytes as f64,
        ]
    };
    let before = figures();
    store.write(file, 5 << 30, &[1; 4096], Stability::File).unwrap();
    let after = figures();
    let [written, kept] = [0, 1].map(|at| (after[at] - before[at]) / 1024.0);
    println!(
        "  4 KiB to a 10 GB file after a snapshot: {written:.0} KiB written, {kept:.0} KiB kept (target 4096)"
    );
}
