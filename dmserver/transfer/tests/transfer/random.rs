//! Random changes, with writers at work, links that fail and receivers that crash.
//!
//! `TRANSFER_SEEDS=100..200` runs other seeds.

use std::ops::Range;

use fileset::FilesetId;
use transfer::{Error, Link, Sender};

use crate::destination::{Destination, faulty};
use crate::fixture::{Kind, Origin, SOURCE, control};
use crate::picture::{assert_same, picture};
use crate::scribbler::{Dice, Scribbler, meanwhile};

pub(crate) fn seeds() -> Range<u64> {
    let Ok(range) = std::env::var("TRANSFER_SEEDS") else { return 0..5 };
    let (first, end) = range.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

/// Loses one call, or its reply, or damages it.
fn unreliable(destination: &Destination, dice: &mut Dice) -> impl Link {
    let (at, fault) = (dice.below(20) as usize, dice.below(3));
    faulty(move |count, message| match fault {
        _ if count != at => destination.call(message),
        0 => Err("lost".into()),
        1 => destination.call(message).and(Err("the reply was lost".into())),
        _ => destination.call([&message[..message.len() - 1], b"??"].concat().into()),
    })
}

/// Leaves the target in some state on the way to `attempt`'s goal.
fn interrupt(
    to: &mut Destination,
    dice: &mut Dice,
    attempt: impl FnOnce(&dyn Link) -> Result<(), Error>,
) {
    let outcome = attempt(&unreliable(to, dice));
    assert!(matches!(outcome, Ok(()) | Err(Error::Cut(_))), "{outcome:?}");
    if dice.below(3) == 0 {
        to.crash();
    }
}

fn releases(kind: Kind) {
    for seed in seeds() {
        println!("seed {seed}");
        let (origin, mut to, mut dice) =
            (Origin::new(kind), Destination::for_replica(), Dice::new(seed));
        let mut scribbler = Scribbler::new(&origin.files, seed);
        for id in (10..50).step_by(10) {
            scribbler.scribble(60);
            meanwhile(&origin.files, seed + id, || {
                for abandoned in id + 1..id + 3 {
                    interrupt(&mut to, &mut dice, |link| {
                        origin.try_release(link, abandoned, &control())
                    });
                }
            });
            origin.release(&to, id);
            assert_same(&*to.released(id), &*origin.files);
            let objects = to.storage.describe(to.target).unwrap().objects;
            let paths = picture(&*origin.files).len() as u64;
            assert!(objects <= paths, "{objects} objects have {paths} paths");
        }
        to.take_over();
    }
}

fn moves(kind: Kind) {
    for seed in seeds() {
        println!("seed {seed}");
        let (origin, mut to, mut dice) =
            (Origin::new(kind), Destination::new(SOURCE), Dice::new(seed));
        let (mut scribbler, mut snapshots) = (Scribbler::new(&origin.files, seed), Vec::new());
        for snapshot in [FilesetId(10), FilesetId(11)] {
            scribbler.scribble(80);
            snapshots.extend(
                origin
                    .storage
                    .as_ref()
                    .map(|it| it.snapshot(SOURCE, snapshot).map(|()| snapshot).unwrap()),
            );
            meanwhile(&origin.files, seed + snapshot.0, || {
                let attempt = |link: &dyn Link| {
                    Sender::new(origin.source(), link, &control()).converge(&snapshots)
                };
                interrupt(&mut to, &mut dice, attempt);
            });
            let control = control();
            let mut sender = Sender::new(origin.source(), &to, &control);
            meanwhile(&origin.files, seed, || {
                sender.converge(&snapshots).unwrap();
                let _frozen = origin.tap.freeze();
                sender.finish(&[]).unwrap();
                assert_same(&*to.files(SOURCE), &*origin.files);
            });
            drop(sender);
            // The source has not given the fileset away, so the next turn finds a finished target.
            to.take_over();
        }
        for snapshot in snapshots {
            assert_same(&*to.files(snapshot), &*origin.storage().store(snapshot).unwrap());
        }
    }
}

#[test]
fn releases_of_a_managed_fileset_are_exact() {
    releases(Kind::Managed);
}

#[test]
fn releases_of_a_directory_are_exact() {
    releases(Kind::InPlace);
}

#[test]
fn moves_of_a_managed_fileset_are_exact() {
    moves(Kind::Managed);
}

#[test]
fn moves_of_a_directory_are_exact() {
    moves(Kind::InPlace);
}

#[test]
fn releases_amid_direct_writes_are_sound_and_the_next_is_exact() {
    for seed in seeds() {
        println!("seed {seed}");
        let (origin, to) = (Origin::new(Kind::InPlace), Destination::for_replica());
        let direct = origin.bypass();
        Scribbler::new(&direct, seed).scribble(100);
        meanwhile(&direct, seed, || {
            for id in 10..14 {
                match origin.try_release(&to, id, &control()) {
                    Ok(()) => drop(to.take_over()),
                    Err(error) => assert!(matches!(error, Error::DirectWrites(_)), "{error}"),
                }
            }
        });
        origin.release(&to, 20);
        assert_same(&*to.take_over(), &*origin.files);
    }
}
