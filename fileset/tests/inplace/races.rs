//! Calls that run while other threads change the tree.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering};

use fileset::{AttrChanges, Error, Stability, Store};
use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::fixture::{Fixture, name, patiently};

/// Repeats `disturb` on another thread for as long as `work` runs.
fn while_repeating(disturb: impl Fn() + Sync, work: impl FnOnce() + Send) {
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                disturb();
            }
        });
        let outcome = scope.spawn(work).join();
        done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn our_own_renames_never_make_a_handle_stale() {
    let mut store = Fixture::in_memory();
    let files = Vec::from_iter((0..6).map(|n| store.planted(&format!("a/moving/{n}/file"))));
    (0..100).for_each(|n| store.plant(&format!("{}/{n}/filler", ["a", "z"][n % 2])));
    for _ in 0..10 {
        store.restart_without_index();
        let (one, other, moving) = (store.find("a"), store.find("z"), name("moving"));
        let there_and_back = || {
            store.rename((one, &moving), (other, &moving)).unwrap();
            store.rename((other, &moving), (one, &moving)).unwrap();
            std::thread::sleep(std::time::Duration::from_micros(200));
        };
        while_repeating(there_and_back, || {
            for &file in files.iter().cycle().take(100) {
                assert_eq!(patiently(|| store.attrs(file)).unwrap().object, file);
            }
        });
    }
}

#[test]
fn a_file_that_is_moved_directly_now_and_then_is_not_lost() {
    let store = Fixture::in_memory();
    let file = store.planted("a/file");
    (0..20).for_each(|n| store.plant(&format!("{}/{n}/filler", ["m", "z"][n % 2])));
    let there_and_back = || {
        for (from, to) in [("a/file", "z/file"), ("z/file", "a/file")] {
            store.move_directly(from, to);
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    };
    while_repeating(there_and_back, || {
        (0..5000).for_each(|_| assert_eq!(store.text(file).unwrap(), "a/file"));
    });
}

#[test]
fn a_symlink_that_is_swapped_in_never_takes_a_change_outside() {
    let store = Fixture::in_memory();
    let (file, secret) = (store.planted("dir/file"), store.outside.path().join("file"));
    fs::write(&secret, "secret").unwrap();
    symlink(&secret, store.path("dir/link")).unwrap();
    symlink(store.outside.path(), store.path("link")).unwrap();
    let permissions = fs::metadata(&secret).unwrap().permissions();
    let swap_twice = || {
        let (files, dirs) = (("dir/file", "dir/link"), ("dir", "link"));
        for (one, other) in [files, files, dirs, dirs] {
            renameat_with(CWD, store.path(one), CWD, store.path(other), RenameFlags::EXCHANGE)
                .unwrap();
        }
    };
    let chmod = AttrChanges { mode: Some(0o707), ..Default::default() };
    while_repeating(swap_twice, || {
        for _ in 0..1000 {
            let written = store.write(file, 0, b"DIR", Stability::File).map(drop);
            for result in [written, store.set_attrs(file, &chmod)] {
                assert!(matches!(result, Ok(()) | Err(Error::Stale | Error::Busy)), "{result:?}");
            }
        }
    });
    assert_eq!(fs::read_to_string(&secret).unwrap(), "secret");
    assert_eq!(fs::metadata(&secret).unwrap().permissions(), permissions);
    assert_eq!(store.text(store.find("dir/file")).unwrap(), "DIR/file");
}

#[test]
fn a_retained_file_is_usable_at_every_moment_of_its_removal() {
    let store = Fixture::in_memory();
    for _ in 0..200 {
        let file = store.file("file", b"data");
        store.retain(file);
        let read = || assert_eq!(store.text(file).unwrap(), "data");
        while_repeating(read, || _ = store.remove(store.root(), &name("file")).unwrap());
        store.release(file);
    }
}
