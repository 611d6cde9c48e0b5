//! Moves.

use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fileset::{FilesetId, ObjectGeneration, ObjectRef};
use transfer::{Control, Error, Link, Sender, Source};

use crate::destination::{Destination, faulty};
use crate::fixture::{KINDS, Kind, MIB, Origin, SOURCE, control, noise};
use crate::picture::{assert_same, see};

#[test]
fn open_files_without_names_go_along_and_counters_go_on() {
    for kind in KINDS {
        let (origin, to, control) = (Origin::new(kind), Destination::new(SOURCE), control());
        let files = &origin.files;
        let [early, late, gone] = ["early", "late", "gone"].map(|it| files.put(it, &noise(1, MIB)));
        for file in [early, late] {
            files.retain(file);
        }
        for path in ["early", "gone"] {
            files.unlink(path);
        }
        let mut sender = Sender::new(origin.source(), &to, &control);
        sender.converge(&[]).unwrap();
        files.unlink("late");
        files.write_at(early, 9, b"still written");
        let before = control.progress().data_bytes;

        let _frozen = origin.tap.freeze();
        let foreign = ObjectRef { generation: ObjectGeneration(1), ..files.root() };
        sender.finish(&[early, late, foreign]).unwrap();
        assert_eq!(control.progress().data_bytes - before, 4096, "{kind:?}");
        drop(sender);
        let mut to = to;
        to.crash();
        let copy = to.take_over();
        assert_eq!(copy.space(), files.space());
        for file in [early, late] {
            assert_eq!(see(&*copy, file), see(&**files, file));
        }
        assert!(copy.attrs(gone).is_err());
        let new = copy.attrs(copy.put("new", b"")).unwrap();
        assert!(new.object.id > gone.id && new.change > files.attrs(early).unwrap().change);
    }
}

#[test]
fn snapshots_go_along_and_share_their_blocks() {
    let (origin, to, control) = (Origin::new(Kind::Managed), Destination::new(SOURCE), control());
    let (file, snapshots) =
        (origin.files.put("file", &noise(1, 8 * MIB)), [10, 11, 12].map(FilesetId));
    for snapshot in snapshots {
        origin.storage().snapshot(SOURCE, snapshot).unwrap();
        origin.files.write_at(file, snapshot.0 as usize * 50_000, &noise(snapshot.0, 30_000));
    }
    let mut sender = Sender::new(origin.source(), &to, &control);
    for _ in 0..3 {
        sender.converge(&snapshots).unwrap();
    }
    for snapshot in snapshots {
        assert_same(&*to.files(snapshot), &*origin.storage().store(snapshot).unwrap());
    }
    // And one temporary snapshot, however many rounds there were.
    assert_eq!((&to.snapshots()[..3], to.snapshots().len()), (&snapshots[..], 4));
    assert_eq!(origin.storage().describe(SOURCE).unwrap().snapshots, to.snapshots());
    to.storage.tidy().unwrap();
    assert!(to.storage.describe(SOURCE).unwrap().family_bytes < 10 * MIB as u64);
}

#[test]
fn writers_that_outrun_the_limit_are_slowed_until_the_sender_rests() {
    for kind in KINDS {
        let (origin, to) = (Origin::new(kind), Destination::new(SOURCE));
        let control = Control::new(Some(8 * MIB as u64)).with_quiet_time(Duration::ZERO);
        let (file, is_over) = (origin.files.put("file", b""), AtomicBool::new(false));
        let mut sender = Sender::new(origin.source(), &to, &control);
        let (converged, was_slowing) = std::thread::scope(|scope| {
            scope.spawn(|| {
                for turn in (0..).take_while(|_| !is_over.load(SeqCst)) {
                    origin.files.write_at(
                        file,
                        turn % 16 * (128 << 10),
                        &noise(turn as u64, 128 << 10),
                    );
                    std::thread::sleep(Duration::from_millis(1));
                }
            });
            std::thread::sleep(Duration::from_millis(100));
            let outcome = (sender.converge(&[]), control.progress().is_slowing_writers);
            sender.rest();
            is_over.store(true, SeqCst);
            outcome
        });
        assert_eq!((converged, was_slowing), (Ok(()), true), "{kind:?}");
        assert!(!control.progress().is_slowing_writers);
        sender.finish(&[]).unwrap();
        assert_same(&*to.take_over(), &*origin.files);
    }
}

fn write_directly(origin: &Origin, path: &str, offset: u64) {
    // Some kernels give all that happens within one tick the same change time.
    std::thread::sleep(Duration::from_millis(12));
    let file = std::fs::OpenOptions::new().write(true).open(origin.path(path)).unwrap();
    file.write_all_at(b"direct", offset).unwrap();
}

#[test]
fn direct_writes_hold_a_move_up_and_are_not_lost() {
    let (origin, to, control) = (Origin::new(Kind::InPlace), Destination::new(SOURCE), control());
    origin.files.mkdir("dir");
    let file = origin.files.put("dir/file", &noise(1, MIB));
    let mut sender = Sender::new(origin.source(), &to, &control);
    sender.converge(&[]).unwrap();

    write_directly(&origin, "dir/file", 0);
    assert_eq!(sender.converge(&[]), Err(Error::DirectWrites("/dir/file".into())));
    sender.converge(&[]).unwrap();

    // A write through the tap hides neither one before it, nor one between two, nor one after.
    for (before, after, offset) in
        [(false, true, 100_000), (true, true, 200_000), (true, false, 300_000)]
    {
        before.then(|| origin.files.write_at(file, 0, b"tapped"));
        write_directly(&origin, "dir/file", offset);
        after.then(|| origin.files.write_at(file, 0, b"tapped"));
        assert!(matches!(sender.finish(&[]), Err(Error::DirectWrites(_))), "at {offset}");
        sender.converge(&[]).unwrap();
    }
    sender.finish(&[]).unwrap();
    assert_same(&*to.take_over(), &*origin.files);
}

#[test]
fn a_directory_that_is_renamed_during_a_pass_is_not_sent_again() {
    let (origin, to, control) = (Origin::new(Kind::InPlace), Destination::new(SOURCE), control());
    for path in ["a", "b", "a/dir"] {
        origin.files.mkdir(path);
    }
    origin.files.put("a/dir/file", &noise(1, MIB));
    Sender::new(origin.source(), &to, &control).converge(&[]).unwrap();
    let (before, is_in_a) = (control.progress().data_bytes, parking_lot::Mutex::new(true));
    let restless = faulty(|count, message| {
        if (1..12).contains(&count) {
            let mut is_in_a = is_in_a.lock();
            let (from, to) = if *is_in_a { ("a/dir", "b/dir") } else { ("b/dir", "a/dir") };
            origin.files.mv(from, to);
            *is_in_a ^= true;
        }
        to.call(message)
    });
    let mut sender = Sender::new(origin.source(), &restless, &control);
    sender.converge(&[]).unwrap();
    sender.finish(&[]).unwrap();
    assert_eq!(control.progress().data_bytes, before);
    assert_same(&*to.take_over(), &*origin.files);
}

#[test]
fn both_sides_of_a_promote_and_a_fork_can_move() {
    let (origin, control) = (Origin::new(Kind::Managed), control());
    let (storage, child, fork) = (origin.storage(), FilesetId(2), FilesetId(3));
    let dir = origin.files.mkdir("dir");
    origin.files.put("dir/file", &noise(1, 9000));
    storage.snapshot(SOURCE, FilesetId(10)).unwrap();
    storage.fork(FilesetId(10), fork).unwrap();
    let destinations = [SOURCE, child, fork].map(Destination::new);
    Sender::new(origin.source(), &destinations[0], &control).converge(&[]).unwrap();
    storage.promote(SOURCE, dir, child).unwrap();

    let new_ids = destinations.each_ref().map(|to| {
        let source = Source::Managed { storage, fileset: to.target, tap: &origin.tap };
        let mut sender = Sender::new(source, to, &control);
        sender.converge(&[]).and_then(|()| sender.finish(&[])).unwrap();
        let copy = to.take_over();
        assert_same(&*copy, &*storage.store(to.target).unwrap());
        copy.put("new", b"").id
    });
    // They share a space, and now count apart.
    assert_ne!(new_ids[0], new_ids[1]);
}
