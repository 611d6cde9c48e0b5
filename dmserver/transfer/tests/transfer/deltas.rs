//! What goes on the wire.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fileset::{Body, Region};
use transfer::{Control, Link};

use crate::destination::{Destination, faulty};
use crate::fixture::{KINDS, Kind, MIB, Origin, noise};
use crate::picture::assert_same;

#[test]
fn bytes_inserted_at_the_front_cost_under_one_percent() {
    for kind in KINDS {
        let (origin, to, data) =
            (Origin::new(kind), Destination::for_replica(), noise(1, 12 * MIB));
        let file = origin.files.put("file", &data);
        origin.release(&to, 10);

        origin.files.write_at(file, 0, &[b"rewrite", &data[..]].concat());
        let rewritten = origin.release(&to, 11);
        assert_same(&*to.released(11), &*origin.files);

        origin.files.put("temporary", &[b"renamed", b"rewrite", &data[..]].concat());
        origin.files.mv("temporary", "file");
        let replaced = origin.release(&to, 12);
        assert_same(&*to.released(12), &*origin.files);
        for wire_bytes in [rewritten.wire_bytes, replaced.wire_bytes] {
            assert!(wire_bytes < data.len() as u64 / 100, "{kind:?}: {wire_bytes}");
        }
    }
}

#[test]
fn small_files_that_an_editor_replaces_are_deltas_too() {
    for kind in KINDS {
        let (origin, to) = (Origin::new(kind), Destination::for_replica());
        for seed in 0..20 {
            origin.files.put(&seed.to_string(), &noise(seed, 40_000));
        }
        origin.release(&to, 10);
        // A file system gives each of these the inode that the one before has freed.
        for seed in 0..20 {
            origin.files.put("temporary", &[b"edit", &noise(seed, 40_000)[..]].concat());
            origin.files.mv("temporary", &seed.to_string());
        }
        let wire_bytes = origin.release(&to, 11).wire_bytes;
        assert!(wire_bytes < 20 * 40_000 / 10, "{kind:?}: {wire_bytes}");
        assert_same(&*to.released(11), &*origin.files);
    }
}

#[test]
fn a_rename_sends_no_data() {
    for kind in KINDS {
        let (origin, to) = (Origin::new(kind), Destination::for_replica());
        for path in ["a", "b"] {
            origin.files.mkdir(path);
        }
        for path in ["a/inner", "file"] {
            origin.files.put(path, &noise(1, 3 * MIB));
        }
        origin.release(&to, 10);
        origin.files.mv("a", "b/moved");
        origin.files.mv("file", "b/moved/file");
        let progress = origin.release(&to, 11);
        assert_eq!(progress.data_bytes, 0);
        assert!(progress.wire_bytes < 5000, "{kind:?}: {progress:?}");
        assert_same(&*to.released(11), &*origin.files);
    }
}

#[test]
fn a_managed_source_sends_nothing_about_what_has_not_changed() {
    let (origin, to) = (Origin::new(Kind::Managed), Destination::for_replica());
    let files = Vec::from_iter((0..300).map(|at| origin.files.put(&at.to_string(), b"small")));
    let large = origin.files.put("large", &noise(1, 8 * MIB));
    origin.release(&to, 10);
    origin.files.write_at(files[7], 0, b"other");
    origin.files.write_at(large, 5 * MIB, b"a few bytes");
    let progress = origin.release(&to, 11);
    assert_eq!((progress.objects, progress.data_bytes), (2, 5 + 4096));
    assert!(progress.wire_bytes < 5500, "{progress:?}");
}

#[test]
fn holes_stay_holes_and_text_is_compressed() {
    for kind in KINDS {
        let (origin, to) = (Origin::new(kind), Destination::for_replica());
        let file = origin.files.put("sparse", &b"text ".repeat(MIB));
        origin.files.write_at(file, 1 << 38, b"far");
        origin.files.resize(file, 1 << 39);
        assert!(origin.release(&to, 10).wire_bytes < 20_000);
        origin.files.deallocate(file, 8192, 8192).unwrap();
        origin.files.deallocate(file, MIB as u64, 3 * MIB as u64).unwrap();
        origin.release(&to, 11);

        let copy = to.released(11);
        assert_same(&*copy, &*origin.files);
        assert_eq!(copy.seek(file, 0, Region::Hole), Ok(Some(8192)));
        assert_eq!(copy.attrs(file).unwrap().used_bytes, 2 * MIB as u64 - 8192 + 4096);
    }
}

#[test]
fn a_directory_of_many_pages_is_sent_whole_with_several_calls_in_flight() {
    let (origin, to) = (Origin::new(Kind::InPlace), Destination::for_replica());
    let path = |at: usize| origin.path(&format!("{at}"));
    (0..5000).for_each(|at| std::fs::write(path(at), "small").unwrap());
    let (in_flight, most, calls) = (AtomicUsize::new(0), AtomicUsize::new(0), AtomicUsize::new(0));
    let slow = faulty(|_, message| {
        calls.fetch_add(1, SeqCst);
        most.fetch_max(in_flight.fetch_add(1, SeqCst) + 1, SeqCst);
        std::thread::sleep(Duration::from_millis(10));
        in_flight.fetch_sub(1, SeqCst);
        to.call(message)
    });
    origin.release(&slow, 10);
    assert!(most.load(SeqCst) >= 2 && calls.load(SeqCst) < 100, "{most:?} of {calls:?}");
    assert_same(&*to.released(10), &*origin.files);

    (10..5000).for_each(|at| std::fs::remove_file(path(at)).unwrap());
    origin.files.make("link", Body::Symlink("5".into()));
    origin.release(&to, 11);
    assert_same(&*to.take_over(), &*origin.files);
    assert_eq!(to.storage.describe(to.target).unwrap().objects, 12);
}

#[test]
fn the_limit_holds_on_the_wire() {
    let (origin, to) = (Origin::new(Kind::Managed), Destination::for_replica());
    origin.files.put("file", &noise(1, 4 * MIB));
    let began = Instant::now();
    origin.try_release(&to, 10, &Control::new(Some(8 * MIB as u64))).unwrap();
    assert!(began.elapsed() >= Duration::from_millis(500));
}

#[test]
fn a_file_too_large_for_one_update_can_shrink_and_go() {
    let (origin, to) = (Origin::new(Kind::Managed), Destination::for_replica());
    let files = ["shrinks", "goes"].map(|path| origin.files.put(path, b""));
    for (file, chunk) in files.into_iter().flat_map(|it| (1..1100).map(move |at| (it, at))) {
        origin.files.write_at(file, chunk * MIB - 4, b"data");
    }
    origin.release(&to, 10);
    origin.files.resize(files[0], MIB as u64 - 2);
    origin.files.unlink("goes");
    assert_eq!(origin.release(&to, 11).rounds, 1);
    assert_same(&*to.take_over(), &*origin.files);
}
