//! Releases.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fileset::{Body, CreateVerifier, FilesetId, Subtree};
use transfer::{Link, Receiver, Sender, Source, Tap, copy_of, size_of};

use crate::destination::{Destination, faulty};
use crate::fixture::{KINDS, Kind, MIB, Origin, SOURCE, control, name, new_object, noise};
use crate::picture::{assert_same, assert_shows, picture, picture_but_for_changes};

#[test]
fn a_release_of_a_directory_in_use_is_one_point_in_time() {
    let (origin, to) = (Origin::new(Kind::InPlace), Destination::for_replica());
    let counters = Vec::from_iter((0..20).map(|at| origin.files.put(&at.to_string(), &[0; 4])));
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for turn in (1u32..).take_while(|_| !is_over.load(SeqCst)) {
                counters.iter().for_each(|it| origin.files.write_at(*it, 0, &turn.to_be_bytes()));
            }
        });
        let outcomes = Vec::from_iter((10..15).map(|id| origin.try_release(&to, id, &control())));
        is_over.store(true, SeqCst);
        assert_eq!(outcomes, vec![Ok(()); 5]);
    });
    for copy in (10..15).map(|id| to.released(id)) {
        let turn = |file: &_| u32::from_be_bytes(copy.contents(*file).try_into().unwrap());
        let turns = Vec::from_iter(counters.iter().map(turn));
        assert!(
            turns.is_sorted_by(|one, next| one >= next) && turns[0] - turns[19] <= 1,
            "{turns:?}"
        );
    }
}

#[test]
fn a_release_that_the_destination_has_is_not_made_again() {
    for kind in KINDS {
        let (origin, to) = (Origin::new(kind), Destination::for_replica());
        origin.files.put("first", b"1");
        let first = picture(&*origin.files);
        origin.release(&to, 10);
        origin.files.put("second", b"2");
        assert_eq!(origin.release(&to, 10).rounds, 0);
        assert_shows(&*to.released(10), &first);
        assert_eq!(to.snapshots(), [copy_of(to.target, FilesetId(10))]);
    }
}

#[test]
fn caches_notice_a_restored_source() {
    let (origin, to) = (Origin::new(Kind::Managed), Destination::for_replica());
    let file = origin.files.put("file", b"old");
    origin.files.put("large", &noise(1, 2 * MIB));
    origin.release(&to, 10);
    origin.files.write_at(file, 0, b"new");
    origin.release(&to, 11);
    origin.storage().restore(SOURCE, FilesetId(10), 1).unwrap();
    assert!(origin.release(&to, 12).wire_bytes < 5000);

    assert_same(&*to.released(12), &*origin.storage().store(SOURCE).unwrap());
    assert_eq!(to.released(12).contents(file), b"old");
    assert!(
        [10, 11, 12]
            .map(|id| to.released(id).attrs(file).unwrap().change)
            .is_sorted_by(|a, b| a < b)
    );
}

#[test]
fn without_a_common_snapshot_only_what_differs_is_sent() {
    let (origin, to) = (Origin::new(Kind::Managed), Destination::for_replica());
    let [edited, ..] =
        ["edited", "same", "gone"].map(|path| origin.files.put(path, &noise(1, 3 * MIB)));
    origin.release(&to, 10);
    origin.storage().destroy_snapshot(FilesetId(10)).unwrap();
    to.storage.destroy_snapshot(copy_of(to.target, FilesetId(10))).unwrap();
    origin.files.write_at(edited, 2 * MIB, b"edit");
    origin.files.unlink("gone");
    assert!(origin.release(&to, 11).wire_bytes < 50_000);
    assert_same(&*to.released(11), &*origin.files);
    assert_eq!(to.snapshots(), [copy_of(to.target, FilesetId(11))]);
}

#[test]
fn a_location_catches_up_from_its_sibling() {
    let origin = Origin::new(Kind::InPlace);
    let (sibling, late) = (Destination::for_replica(), Destination::for_replica());
    let file = origin.files.put("file", &noise(1, 2 * MIB));
    let relay = |id| {
        let (tap, control) = (Tap::default(), control());
        let source =
            Source::Managed { storage: &sibling.storage, fileset: sibling.target, tap: &tap };
        Sender::new(source, &late, &control).release(FilesetId(id)).unwrap();
        assert_same(&*late.released(id), &*origin.files);
        control.progress().wire_bytes
    };
    origin.release(&sibling, 10);
    relay(10);
    origin.files.write_at(file, 5, b"edit");
    origin.release(&sibling, 11);
    assert!(relay(11) < 10_000);
}

#[test]
fn a_replica_can_be_on_its_sources_server() {
    let (origin, receiver, replica) =
        (Origin::new(Kind::Managed), Receiver::default(), FilesetId(7));
    let link = faulty(|_, message| Ok(receiver.handle(origin.storage(), replica, "main", message)));
    let exclusive = Body::File { size_bytes: 0, verifier: Some(CreateVerifier([1; 8])) };
    origin.files.create(origin.files.root(), &name("file"), &new_object(exclusive)).unwrap();
    for id in [10, 11] {
        origin.files.put(&id.to_string(), &noise(id, MIB));
        assert_eq!(origin.release(&link, id).data_bytes, MIB as u64);
        let copy = origin.storage().store(copy_of(replica, FilesetId(id))).unwrap();
        assert_same(&*copy, &*origin.files);
    }
}

#[test]
fn a_subtree_takes_what_is_moved_into_it_and_nothing_else() {
    let (origin, to) = (Origin::new(Kind::InPlace), Destination::for_replica());
    let files = &origin.files;
    let [inside, ..] = ["inside", "outside", "outside/dir"].map(|path| files.mkdir(path));
    let [_, _, other] =
        ["inside/leaves", "outside/dir/comes", "other"].map(|it| files.put(it, b"data"));
    let (store, control) = (Arc::new(Subtree::new(files.0.clone(), inside)), control());
    let link = faulty(|count, message| {
        if count == 2 {
            files.mv("outside/dir", "inside/dir");
            files.mv("inside/leaves", "outside/left");
            files.write_at(other, 0, b"elsewhere");
        }
        to.call(message)
    });
    let source = || Source::InPlace { store: store.clone(), tap: &origin.tap };
    Sender::new(source(), &link, &control).release(FilesetId(10)).unwrap();
    // What clients changed during a release gets its source's change value with the next.
    assert_eq!(picture_but_for_changes(&*to.released(10)), picture_but_for_changes(&*store));
    Sender::new(source(), &to, &control).release(FilesetId(11)).unwrap();
    assert_same(&*to.take_over(), &*store);
    assert_eq!(to.storage.describe(to.target).unwrap().objects, 3);
}

#[test]
fn names_outside_the_directory_are_not_counted() {
    let (origin, to) = (Origin::new(Kind::InPlace), Destination::for_replica());
    let file = origin.files.put("file", b"data");
    std::fs::hard_link(origin.path("file"), origin.path("../outside")).unwrap();
    origin.release(&to, 10);
    assert_eq!(to.take_over().attrs(file).unwrap().links, 1);
}

#[test]
fn the_size_is_what_the_copy_takes() {
    for kind in KINDS {
        let (origin, to) = (Origin::new(kind), Destination::new(SOURCE));
        let file = origin.files.put("file", &noise(1, 2 * MIB));
        origin.files.link(file, origin.files.mkdir("dir"), &name("again")).unwrap();
        origin.files.resize(file, 1 << 30);
        origin.release(&to, 10);
        let used_bytes = to.storage.describe(SOURCE).unwrap().used_bytes;
        assert!(size_of(&origin.source(), &[]).unwrap().abs_diff(used_bytes) < 10_000);
        if kind == Kind::Managed {
            origin.files.write_at(file, 0, &noise(2, MIB));
            let with_snapshot = size_of(&origin.source(), &[FilesetId(10)]).unwrap();
            assert!(with_snapshot.abs_diff(used_bytes + MIB as u64) < 10_000, "{with_snapshot}");
        }
    }
}
