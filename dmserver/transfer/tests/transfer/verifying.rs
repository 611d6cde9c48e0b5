//! Damage, at the target and on the wire.

use std::os::unix::fs::FileExt;

use bytes::Bytes;
use fileset::managed::{Record, Step};
use fileset::{Attrs, ObjectId, ObjectRef};
use transfer::{Error, Link};

use crate::destination::{Destination, faulty};
use crate::fixture::{KINDS, Kind, MIB, Origin, control, name, noise};
use crate::picture::assert_same;
use crate::scribbler::{Dice, Scribbler};

/// Gives a message that has been tampered with a checksum that fits.
fn with_checksum(mut message: Vec<u8>) -> Bytes {
    let sum = blake3::Hasher::new().update(&message[18..]).update(&message[1..2]).finalize();
    message[2..18].copy_from_slice(&sum.as_bytes()[..16]);
    message.into()
}

#[test]
fn data_that_does_not_read_back_as_sent_is_never_released() {
    for kind in KINDS {
        let (origin, to) = (Origin::new(kind), Destination::for_replica());
        origin.files.put("file", &noise(1, MIB));
        let corrupting = faulty(|_, message| {
            let mut message = message.to_vec();
            message.get_mut(500_000).into_iter().for_each(|byte| *byte ^= 1);
            to.call(with_checksum(message))
        });
        let error = origin.try_release(&corrupting, 10, &control()).unwrap_err();
        assert!(error.to_string().contains("does not read back as it was sent"), "{error}");
        assert_eq!(to.snapshots(), []);
        origin.release(&to, 10);
        assert_same(&*to.released(10), &*origin.files);
    }
}

#[test]
fn the_proof_finds_whatever_else_the_target_has_or_lacks() {
    let (origin, to) = (Origin::new(Kind::Managed), Destination::for_replica());
    let (file, dir) = (origin.files.put("file", &noise(1, 50_000)), origin.files.root());
    let attrs = origin.files.attrs(file).unwrap();
    // Sealed, so that only the proof can tell that it is wrong.
    let object = |attrs: Attrs| {
        let seal = Step::Seal { object: attrs.object, change: attrs.change };
        vec![Step::Open(Record { attrs, parent: None, verifier: None }), seal]
    };
    let stray = ObjectRef { id: ObjectId(999), ..file };
    let faults = [
        vec![Step::Data { object: file, offset: 9000, data: "wrong".into() }],
        vec![Step::Hole { file, offset: 0, length: 4096 }],
        vec![Step::Xattr { object: file, key: "extra".into(), value: Some("1".into()) }],
        object(Attrs { mode: 0o777, ..attrs.clone() }),
        [
            object(Attrs { object: stray, ..attrs }),
            vec![Step::Entry { dir, name: name("stray"), child: Some(stray.id) }],
        ]
        .concat(),
    ];
    origin.release(&to, 10);
    for (fault, id) in faults.iter().zip(11..) {
        origin.files.put(&id.to_string(), b"other");
        // The first two calls would tell the sender of it.
        let tampering = faulty(|count, message| {
            (count == 2).then(|| to.storage.assemble(to.target).unwrap().apply(fault).unwrap());
            to.call(message)
        });
        assert_eq!(origin.release(&tampering, id).rounds, 2, "{fault:?}");
        assert_same(&*to.released(id), &*origin.files);
    }
    to.take_over();
}

#[test]
fn a_damaged_block_of_an_unfinished_copy_is_sent_again() {
    let (origin, to) = (Origin::new(Kind::InPlace), Destination::for_replica());
    origin.files.put("file", &noise(1, 12 * MIB));
    assert!(origin.try_release(&to.cut_after(MIB), 10, &control()).is_err());
    let entries = |dir| std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let blocks = entries(to.scratch.path().join("pool")).find(|it| it.extension().is_some());
    for segment in entries(blocks.unwrap()) {
        std::fs::File::options()
            .write(true)
            .open(segment)
            .unwrap()
            .write_all_at(b"rot", 5000)
            .unwrap();
    }
    origin.release(&to, 10);
    assert_same(&*to.take_over(), &*origin.files);
}

#[test]
fn no_message_however_mangled_makes_either_side_panic() {
    let (origin, dice) = (Origin::new(Kind::Managed), parking_lot::Mutex::new(Dice::new(1)));
    let mangle = |message: Bytes| {
        let (mut message, mut dice) = (message.to_vec(), dice.lock());
        let at = 18 + dice.below(message.len().min(600) as u64 - 18) as usize;
        match dice.below(3) {
            0 => message[at] = dice.below(256) as u8,
            1 => drop(message.splice(at..=at, [0xff; 9].into_iter().chain([dice.below(2) as u8]))),
            _ => message.truncate(at),
        }
        with_checksum(message)
    };
    let (to, mut scribbler, mut errors) =
        (Destination::for_replica(), Scribbler::new(&origin.files, 1), 0);
    for id in 10..70 {
        scribbler.scribble(4);
        let mangling = faulty(|count, message| {
            (0..if count > 0 { 6 } else { 0 }).for_each(|_| drop(to.call(mangle(message.clone()))));
            to.call(message)
                .map(|reply| if count as u64 == id % 12 { mangle(reply) } else { reply })
        });
        errors += usize::from(origin.try_release(&mangling, id, &control()).is_err());
    }
    assert!(errors > 10, "{errors}");
}

#[test]
fn another_version_is_refused_in_words() {
    let (origin, to) = (Origin::new(Kind::Managed), Destination::for_replica());
    let newer = faulty(|_, message| to.call([&[2], &message[1..]].concat().into()));
    let outcome = origin.try_release(&newer, 10, &control());
    assert!(matches!(&outcome, Err(Error::Failed(it)) if it.contains("version 2")), "{outcome:?}");
    assert!(to.storage.store(to.target).is_none());
}
