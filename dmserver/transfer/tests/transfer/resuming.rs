//! Going on after a cut, a crash or a cancellation.

use fileset::managed::Step;
use transfer::{Control, Error, Link, Sender};

use crate::destination::{Destination, faulty};
use crate::fixture::{KINDS, Kind, MIB, Origin, SOURCE, control, name, noise};
use crate::picture::assert_same;

#[test]
fn what_reached_the_disk_is_not_sent_again() {
    for (kind, count) in KINDS.into_iter().flat_map(|kind| [(kind, 1), (kind, 96)]) {
        let (origin, mut to, total) = (Origin::new(kind), Destination::for_replica(), 24 * MIB);
        for seed in 0..count {
            origin.files.put(&seed.to_string(), &noise(seed as u64, total / count));
        }
        let cut = origin.try_release(&to.cut_after(total / 2), 10, &control());
        assert_eq!(cut, Err(Error::Cut("cut".into())));
        to.storage.tidy().unwrap();
        to.crash();
        let wire_bytes = origin.release(&to, 10).wire_bytes;
        assert!(wire_bytes < total as u64 * 51 / 100, "{kind:?}, {count} files: {wire_bytes}");
        assert_same(&*to.take_over(), &*origin.files);
    }
}

#[test]
fn a_sender_notices_that_the_receiver_has_lost_what_it_sent() {
    for kind in KINDS {
        let (origin, control) = (Origin::new(kind), control());
        let to = parking_lot::RwLock::new(Destination::new(SOURCE));
        let link = faulty(|_, message| to.read().call(message));
        origin.files.put("file", b"data");
        let mut sender = Sender::new(origin.source(), &link, &control);
        sender.converge(&[]).unwrap();
        *to.write() = Destination::new(SOURCE);
        assert!(matches!(sender.finish(&[]), Err(Error::Cut(_))));
        sender.finish(&[]).unwrap();
        assert_same(&*to.read().take_over(), &*origin.files);
    }
}

#[test]
fn a_message_from_an_earlier_sender_does_nothing() {
    let (origin, to) = (Origin::new(Kind::Managed), Destination::for_replica());
    let (file, late) = (origin.files.put("file", b"old"), parking_lot::Mutex::new(Vec::new()));
    let recording = faulty(|count, message| {
        late.lock().extend((count > 0).then(|| message.clone()));
        to.call(message)
    });
    origin.release(&recording, 10);
    origin.files.write_at(file, 0, b"new");
    origin.release(&to, 11);
    late.lock().drain(..).for_each(|message| drop(to.call(message)));
    assert_same(&*to.take_over(), &*origin.files);
}

#[test]
fn cancelling_ends_even_a_wait_for_the_limit() {
    let (origin, to) = (Origin::new(Kind::Managed), Destination::for_replica());
    origin.files.put("file", &noise(1, MIB));
    let control = Control::new(Some(10_000));
    std::thread::scope(|scope| {
        let sending = scope.spawn(|| origin.try_release(&to, 10, &control));
        std::thread::sleep(std::time::Duration::from_millis(300));
        control.cancel();
        assert_eq!(sending.join().unwrap(), Err(Error::Cancelled));
    });
    assert_eq!(to.snapshots(), []);
}

#[test]
fn directories_that_a_cut_has_left_holding_each_other_are_removed() {
    let (origin, to) = (Origin::new(Kind::Managed), Destination::for_replica());
    let [outer, inner] = ["outer", "outer/inner"].map(|path| origin.files.mkdir(path));
    origin.release(&to, 10);
    // Half of a round in which the two have changed places.
    let entry = |dir, child| Step::Entry { dir, name: name("outer"), child };
    let half = [entry(inner, Some(outer.id)), entry(origin.files.root(), None)];
    to.storage.assemble(to.target).unwrap().apply(&half).unwrap();
    origin.files.unlink("outer/inner");
    origin.files.unlink("outer");
    origin.release(&to, 11);
    assert_same(&*to.take_over(), &*origin.files);
}
