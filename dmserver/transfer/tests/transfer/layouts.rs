//! Copies that hold the same files in different ways, and the updates that they must all repeat.

use std::sync::Arc;

use bytes::Bytes;
use fileset::managed::{Author, Deed, PlacementRule, Shared, Step, Storage};
use fileset::{AttrChanges, CopyRange, Error, FilesetId, ObjectRef, Region, Stability, Store};
use parking_lot::Mutex;
use transfer::Sender;

use crate::destination::Destination;
use crate::fixture::{FILE, Kind, MIB, Origin, SOURCE, control, name, noise};
use crate::picture::assert_same;
use crate::random::seeds;
use crate::scribbler::Dice;

const BLOCK: u64 = 4096;

/// Mostly at or near the first block, which is where layouts differ.
fn amount(dice: &mut Dice) -> u64 {
    match dice.below(8) {
        0 | 1 => 0,
        2 | 3 => dice.below(BLOCK),
        4 | 5 => dice.below(4) * BLOCK,
        6 => dice.below(5 * BLOCK),
        _ => dice.below(300) * BLOCK,
    }
}

fn change(store: &dyn Store, files: &[ObjectRef], dice: &mut Dice) {
    let [file, source] = [(); 2].map(|()| files[dice.below(files.len() as u64) as usize]);
    let (offset, length) = (amount(dice), amount(dice).max(1));
    let write = |data: &[u8]| store.write(file, offset, data, Stability::Unstable).map(drop);
    let changed = match dice.below(10) {
        0..3 => write(&noise(dice.below(1000), length.min(40_000) as usize)),
        3 => write(&vec![0; length.min(40_000) as usize]),
        4 => store.set_attrs(file, &AttrChanges { size_bytes: Some(offset), ..Default::default() }),
        5 => store.deallocate(file, offset, length),
        6 => store.allocate(file, offset, length),
        _ => {
            let [source_offset, target_offset] =
                [amount(dice), offset].map(|it| it / BLOCK * BLOCK);
            let rest = store.attrs(source).unwrap().size_bytes.saturating_sub(source_offset);
            let length =
                if dice.below(2) == 0 { rest } else { length.next_multiple_of(BLOCK).min(rest) };
            store.clone_range(CopyRange {
                source,
                source_offset,
                target: file,
                target_offset,
                length,
            })
        }
    };
    assert!(matches!(changed, Ok(()) | Err(Error::Invalid)), "{changed:?}");
}

/// The space that the file uses, and where its data begins and ends.
fn shape(store: &dyn Store, file: ObjectRef) -> (u64, Vec<u64>) {
    let mut edges = vec![0];
    while let Some(data) = store.seek(file, edges[edges.len() - 1], Region::Data).unwrap() {
        edges.extend([data, store.seek(file, data, Region::Hole).unwrap().unwrap()]);
    }
    (store.attrs(file).unwrap().used_bytes, edges)
}

#[track_caller]
fn assert_equal(copy: &Storage, original: &Storage, files: &[ObjectRef]) {
    let [ours, theirs] = [copy, original].map(|it| it.store(SOURCE).unwrap());
    assert_same(&*ours, &*theirs);
    files.iter().for_each(|&file| assert_eq!(shape(&*ours, file), shape(&*theirs, file)));
    assert_eq!(copy.fingerprint(SOURCE, None), original.fingerprint(SOURCE, None));
}

fn mirror(origin: &Origin, to: &Destination) {
    Sender::new(origin.source(), to, &control()).mirror(|take| take()).unwrap();
}

fn share(storage: &Storage) -> Shared {
    let shared = storage.share(SOURCE, Arc::new(|| Ok(()))).unwrap();
    shared.count_from(Some(0)).unwrap();
    shared
}

/// The updates that `work` makes.
fn deeds_of(work: impl FnOnce(&Author)) -> Vec<Bytes> {
    let deeds = Mutex::new(Vec::new());
    let record = |deed: Deed| deeds.lock().push(deed.bytes);
    work(&Author { rank: 0, ranks: 1, leaps: 0, record: &record });
    deeds.into_inner()
}

#[test]
fn an_update_means_the_same_in_copies_that_are_laid_out_differently() {
    for seed in seeds() {
        println!("seed {seed}");
        let (origin, mut dice) = (Origin::new(Kind::Managed), Dice::new(seed));
        // Each begins small and so inline, which a copy does not keep up once it has grown.
        let files =
            Vec::from_iter((0..12).map(|it| origin.files.put(&it.to_string(), &noise(it, 3000))));
        files[..8].iter().for_each(|&file| origin.files.write_at(file, 4096, &noise(9, 9000)));
        let (plain, ruled) = (Destination::new(SOURCE), Destination::new(SOURCE));
        mirror(&origin, &ruled);
        ruled.storage.add_pool("bulk", &ruled.scratch.path().join("bulk")).unwrap();
        let rule = PlacementRule::LargerThan { size_bytes: 100, pool: "bulk".into() };
        ruled.storage.set_placement(SOURCE, &[rule]).unwrap();
        (0..30).for_each(|_| change(&*origin.files, &files, &mut dice));
        for to in [&plain, &ruled] {
            mirror(&origin, to);
            to.take_over();
            assert_equal(&to.storage, origin.storage(), &files);
        }

        let storages = [origin.storage(), &plain.storage, &ruled.storage];
        let copies = storages.map(share);
        for step in 1..=120 {
            let at = dice.below(3) as usize;
            let deeds = deeds_of(|it| change(&copies[at].store(Some(it)), &files, &mut dice));
            for (_, copy) in copies.iter().enumerate().filter(|(other, _)| *other != at) {
                deeds.iter().for_each(|deed| _ = copy.repeat(deed).unwrap());
            }
            if step % 15 == 0 {
                storages[1..].iter().for_each(|it| assert_equal(it, storages[0], &files));
            }
        }
        storages.iter().for_each(|it| assert_eq!(it.check(SOURCE).unwrap(), []));
    }
}

#[test]
fn a_transfer_adds_and_removes_reservations() {
    let (origin, to) = (Origin::new(Kind::Managed), Destination::new(SOURCE));
    let (file, mib) = (origin.files.put("file", &noise(1, 10_000)), MIB as u64);
    let changes: [&dyn Fn() -> fileset::Result<()>; 4] = [
        &|| origin.files.allocate(file, 0, 3 * mib + 5),
        &|| origin.files.deallocate(file, 5 * BLOCK, mib),
        &|| origin.files.allocate(file, 9 * BLOCK, BLOCK),
        &|| origin.files.allocate(file, 3 * mib, 1100 * mib),
    ];
    for change in changes {
        change().unwrap();
        mirror(&origin, &to);
        assert_equal(&to.storage, origin.storage(), &[file]);
    }
}

#[test]
fn a_copy_whose_reservations_differ_shows_in_the_fingerprint_and_is_put_right() {
    let (origin, to) = (Origin::new(Kind::Managed), Destination::new(SOURCE));
    let file = origin.files.put("file", &noise(1, 10_000));
    origin.files.allocate(file, 0, 20 * BLOCK).unwrap();
    origin.files.resize(file, 40 * BLOCK);
    mirror(&origin, &to);
    let (offset, length) = (10 * BLOCK, 10 * BLOCK);
    let steps = [
        Step::Hole { file, offset, length },
        Step::Reserve { file, offset: 30 * BLOCK, length: BLOCK },
    ];
    to.storage.assemble(SOURCE).unwrap().apply(&steps).unwrap();
    let [ours, theirs] = [origin.storage(), &to.storage].map(|storage| {
        storage.snapshot(SOURCE, FilesetId(2)).unwrap();
        let pace = |_| std::ops::ControlFlow::Continue(());
        let fingerprint = storage.fingerprint_paced(FilesetId(2), &pace).unwrap().unwrap();
        storage.destroy_snapshot(FilesetId(2)).unwrap();
        fingerprint
    });
    assert!(ours.contents == theirs.contents && ours.whole() != theirs.whole());
    assert_eq!([ours.reserved_bytes, theirs.reserved_bytes], [17 * BLOCK, 8 * BLOCK]);
    mirror(&origin, &to);
    assert_equal(&to.storage, origin.storage(), &[file]);
}

#[test]
fn a_copy_that_was_filled_during_a_long_deletion_repeats_the_rest_of_it() {
    let (origin, twin, late) =
        (Origin::new(Kind::Managed), Destination::new(SOURCE), Destination::new(SOURCE));
    let file = origin.files.make("file", FILE);
    origin.files.allocate(file, 0, 1100 * MIB as u64).unwrap();
    mirror(&origin, &twin);
    twin.take_over();
    let (first, second) = (share(&twin.storage), share(origin.storage()));
    let deeds = deeds_of(|author| {
        first.store(Some(author)).remove(origin.files.root(), &name("file")).unwrap();
        first.reap(author, file).unwrap();
    });
    let [unlink, begin, end] = &deeds[..] else { panic!("{} updates", deeds.len()) };
    [unlink, begin].iter().for_each(|deed| _ = second.repeat(deed).unwrap());
    mirror(&origin, &late);
    late.take_over();
    share(&late.storage).repeat(end).unwrap();
    assert_equal(&late.storage, &twin.storage, &[]);
}
