//! Administration, checkpoints and clients, all at once.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fileset::managed::Config;
use fileset::{FilesetId, ObjectRef, Stability};

use crate::fixture::{FILE, Files, MAIN, Server, config, name, new_object};

const LENGTH: usize = 40 * 4096;

/// Checkpoints, evictions and closes happen all the time.
fn restless() -> Server {
    let (tick, idle_time) = (Duration::from_millis(1), Duration::ZERO);
    Server::with(Config { memory_bytes: 64 << 10, tick, idle_time, ..config() })
}

/// Repeats each client, with a count from 1, for as long as `main` runs.
fn beside(clients: &[&(dyn Fn(u64) + Sync)], main: impl FnOnce() + Send) {
    let is_over = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        for client in clients {
            scope.spawn(move || (1..).take_while(|_| !is_over.load(Relaxed)).for_each(client));
        }
        let outcome = scope.spawn(main).join();
        is_over.store(true, Relaxed);
        outcome.unwrap();
    });
}

fn stamp(files: &Files, file: ObjectRef, count: u64) {
    files.write(file, 0, &count.to_be_bytes().repeat(LENGTH / 8), Stability::Unstable).unwrap();
}

/// The file is one write's, whole.
fn stamp_of(files: &Files, file: ObjectRef) -> u64 {
    let data = files.contents(file).unwrap();
    assert!(data == data[..8].repeat(LENGTH / 8));
    u64::from_be_bytes(data[..8].try_into().unwrap())
}

#[test]
fn a_snapshot_is_one_moment_while_clients_write() {
    let server = restless();
    let files = server.files(MAIN);
    let [first, second] = ["first", "second"].map(|path| files.put(path, &[0; LENGTH]));
    let write = |count| [first, second].into_iter().for_each(|file| stamp(&files, file, count));
    let read = |_| assert!(stamp_of(&files, second) <= stamp_of(&files, first));
    beside(&[&write, &read], || {
        for id in (2..40).map(FilesetId) {
            server.snapshot(MAIN, id).unwrap();
            let [ahead, behind] = [first, second].map(|file| stamp_of(&server.files(id), file));
            assert!(ahead == behind || ahead == behind + 1);
            server.destroy_snapshot(FilesetId(id.0.saturating_sub(3).max(2) | 1)).unwrap();
            assert_eq!(server.check(MAIN).unwrap(), []);
        }
    });
    server.assert_sound();
}

#[test]
fn no_call_fails_and_no_write_is_lost_across_promotes_and_demotes() {
    let server = restless();
    let files = server.files(MAIN);
    let (dir, target) = (files.mkdir("dir"), name("target"));
    let file = files.put("dir/file", &[0; LENGTH]);
    files.put("dir/target", b"");
    let write = |count| {
        stamp(&files, file, count);
        assert_eq!(stamp_of(&files, file), count);
    };
    let replace = |_| {
        files.create(dir, &name("new"), &new_object(FILE)).unwrap();
        files.rename((dir, &name("new")), (dir, &target)).unwrap();
    };
    let look = |_| {
        files.lookup(dir, &target).unwrap();
        assert!(files.entries(dir).iter().any(|entry| entry.name == target && entry.attrs.is_ok()));
    };
    beside(&[&write, &replace, &look], || {
        for child in (2..30).map(FilesetId) {
            server.promote(MAIN, dir, child).unwrap();
            server.demote(child, MAIN, files.root(), &name("dir")).unwrap();
        }
    });
    server.assert_sound();
}

#[test]
fn racing_renames_make_no_cycle() {
    let server = Server::new();
    let files = server.files(MAIN);
    let (root, a, b) = (files.root(), files.mkdir("a"), files.mkdir("b"));
    let nest = |text, other| {
        if files.rename((root, &name(text)), (other, &name(text))).is_ok() {
            files.rename((other, &name(text)), (root, &name(text))).unwrap();
        }
    };
    beside(&[&|_| nest("a", b)], || (0..300).for_each(|_| nest("b", a)));
    assert_eq!(files.picture().len(), 3);
    server.assert_sound();
}
