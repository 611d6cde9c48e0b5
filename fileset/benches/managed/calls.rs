//! The calls behind common NFS requests, beside the same work on plain files of the same disk.

use std::fs::{self, File};
use std::hint::black_box;
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fileset::managed::Config;
use fileset::{Body, Cookie, ObjectRef, Stability, Store};

use crate::{Bench, FILE, MAIN, MIB, make, make_filled, median, name, rate, scatter, timed};

const THREADS: u64 = 8;
const FILE_MIB: u64 = 64;
const ENTRIES: u64 = 500;

fn compare(label: &str, managed: impl Fn(u64, u64) + Sync, plain: impl Fn(u64, u64) + Sync) {
    let settled = |call: &(dyn Fn(u64, u64) + Sync)| {
        rustix::fs::sync();
        rate(THREADS, Duration::from_millis(1500), call)
    };
    let (ours, theirs): (Vec<_>, Vec<_>) =
        (0..3).map(|_| (settled(&managed), settled(&plain))).unzip();
    let (ours, theirs) = (median(ours), median(theirs));
    println!(
        "  {label:<34} {ours:>9.0}/s, plain files {theirs:>9.0}/s, ratio {:.2}",
        ours / theirs
    );
}

pub(crate) fn run() {
    let bench = Bench::new(Config::default());
    let (store, plain) = (&*bench.create(MAIN), &bench.dir.path().join("plain"));
    names(store, plain);
    let files = Vec::from_iter((0..THREADS).map(|thread| {
        let path = plain.join(format!("data{thread}"));
        let file = File::options().read(true).write(true).create_new(true).open(path).unwrap();
        (0..FILE_MIB).for_each(|at| file.write_all_at(&vec![7; MIB], at << 20).unwrap());
        (make_filled(store, &name(thread), FILE_MIB), file)
    }));
    reads(store, &files);
    writes(store, &files);
    creates(store, plain);
}

fn names(store: &dyn Store, plain: &Path) {
    let (dir, plain) =
        (make(store, store.root(), &name("list"), Body::Directory), plain.join("list"));
    fs::create_dir_all(&plain).unwrap();
    let entries = Vec::from_iter((0..ENTRIES).map(|it| (name(it), plain.join(it.to_string()))));
    for (name, path) in &entries {
        make(store, dir, name, FILE);
        File::create(path).unwrap();
    }
    let entry = |count| -> &(_, PathBuf) { &entries[scatter(count, ENTRIES) as usize] };
    compare(
        "lookup and attributes",
        |_, count| assert!(store.attrs(store.lookup(dir, &entry(count).0).unwrap().object).is_ok()),
        |_, count| assert!(entry(count).1.metadata().is_ok()),
    );
    let visit = |entry| {
        black_box(entry);
        ControlFlow::Continue(())
    };
    compare(
        "list 500 entries with attributes",
        |_, _| assert!(store.list(dir, Cookie::START, true, &mut { visit }).is_ok()),
        |_, _| assert!(plain.read_dir().unwrap().all(|it| it.unwrap().metadata().is_ok())),
    );
}

fn reads(store: &dyn Store, files: &[(ObjectRef, File)]) {
    for (label, length) in [("4 KiB random read", 4096), ("1 MiB read", MIB as u64)] {
        let at = |count| scatter(count, (FILE_MIB << 20) / length) * length;
        compare(
            label,
            |thread, count| {
                assert!(store.read(files[thread as usize].0, at(count), length as u32).is_ok())
            },
            |thread, count| {
                files[thread as usize]
                    .1
                    .read_exact_at(&mut vec![0; length as usize], at(count))
                    .unwrap()
            },
        );
    }
}

fn writes(store: &dyn Store, files: &[(ObjectRef, File)]) {
    let (data, is_last) = (vec![9; MIB], |count| count % FILE_MIB == FILE_MIB - 1);
    let write = |thread, count| {
        let file = files[thread as usize].0;
        store.write(file, (count % FILE_MIB) << 20, &data, Stability::Unstable).unwrap();
        is_last(count).then(|| store.commit(file).unwrap());
    };
    // Until freed blocks come round again, each write takes new pages, as an append would.
    let first = timed(|| (0..THREADS * FILE_MIB).for_each(|count| write(count / FILE_MIB, count)));
    let first = (THREADS * FILE_MIB) as f64 / first.as_secs_f64();
    println!("  {:<34} {first:>9.0}/s", "1 MiB write, first 512, one thread");
    compare("1 MiB write, commit every 64", write, |thread, count| {
        let file = &files[thread as usize].1;
        file.write_all_at(&data, (count % FILE_MIB) << 20).unwrap();
        is_last(count).then(|| file.sync_all().unwrap());
    });
    let (data, at) = (&data[..4096], |count| scatter(count, FILE_MIB << 8) << 12);
    compare(
        "4 KiB stable write",
        |thread, count| {
            assert!(store.write(files[thread as usize].0, at(count), data, Stability::File).is_ok())
        },
        |thread, count| {
            let file = &files[thread as usize].1;
            file.write_all_at(data, at(count)).and_then(|()| file.sync_all()).unwrap();
        },
    );
}

/// The plain side syncs once a file, and so does not have the name on disk before it answers.
fn creates(store: &dyn Store, plain: &Path) {
    compare(
        "create and 4 KiB stable write",
        |_, count| {
            let file = make(store, store.root(), &name(count), FILE);
            store.write(file, 0, &[9; 4096], Stability::File).unwrap();
        },
        |_, count| {
            let file = File::create(plain.join(count.to_string())).unwrap();
            file.write_all_at(&[9; 4096], 0).and_then(|()| file.sync_all()).unwrap();
        },
    );
}
