//! Stopping a store's writers.

use std::time::Duration;

use fileset::{Error, Stability};

use crate::fixture::{Kind, Origin};

#[test]
fn changes_wait_for_the_last_guard_and_reads_do_not() {
    let origin = Origin::new(Kind::Managed);
    let file = origin.files.put("file", b"old");
    let (outer, inner) = (origin.tap.freeze(), origin.tap.freeze());
    std::thread::scope(|scope| {
        scope.spawn(|| origin.files.write_at(file, 0, b"new"));
        for guard in [inner, outer] {
            std::thread::sleep(Duration::from_millis(50));
            assert_eq!(origin.files.contents(file), b"old");
            drop(guard);
        }
    });
    assert_eq!(origin.files.contents(file), b"new");
}

#[test]
fn a_seal_refuses_the_changes_that_wait_and_all_later_ones() {
    let origin = Origin::new(Kind::Managed);
    let file = origin.files.put("file", b"old");
    let write = || origin.files.write(file, 0, b"new", Stability::File);
    let frozen = origin.tap.freeze();
    std::thread::scope(|scope| {
        let waiting = scope.spawn(write);
        std::thread::sleep(Duration::from_millis(50));
        origin.tap.seal();
        drop(frozen);
        assert_eq!(waiting.join().unwrap(), Err(Error::Busy));
    });
    assert_eq!((write(), origin.files.contents(file)), (Err(Error::Busy), b"old".into()));
}
